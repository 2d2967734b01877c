"""Subjects whose recordings are files."""

import hashlib
import os
import warnings
from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

from wgtcsp.datasets._formats import MNE_SUFFIXES, SUFFIXES, people_in, read_recording, split_suffix
from wgtcsp.datasets._formats._errors import NoChosenRows
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import Recording, listing
from wgtcsp.datasets._sources._discover import companions, find_files, natural_order
from wgtcsp.datasets._sources._layout import Place, compile_pattern, place_by_convention
from wgtcsp.datasets._subject import Subject, in_run


class RunFile(NamedTuple):
    path: Path
    session: str
    run: str
    person: str | None  # whose trials to take from a file that holds several people's


@dataclass(frozen=True)
class FileSubject(Subject):
    """A file that cannot be read fails here, when its subject is loaded, and costs no other subject."""

    files: tuple[RunFile, ...]

    def _recordings(self) -> list[Recording]:
        # A file that is plainly not asked for is not opened, so `runs` also gets round a broken one.
        named = [file for file in self.files if self._wants(file.session, file.run)]
        recordings, unchosen = {}, []
        for file in named or self.files:
            try:
                recordings[file] = self._read(file)
            except NoChosenRows as error:  # some headsets save a file per stage
                unchosen.append(str(error))
        if not recordings:
            raise ValueError(unchosen[0])
        dates = {file.session: recording.date for file, recording in recordings.items()}
        if not all(dates.values()) or all(session.isdecimal() for session in dates):
            return list(recordings.values())
        # Names such as "pre" and "post" do not sort into time order.
        return [recordings[file] for file in sorted(recordings, key=lambda file: str(dates[file.session]))]

    def _read(self, file: RunFile) -> Recording:
        recording = read_recording(file.path, self.options)
        events = recording.events
        if file.person is not None:
            events = events[events["subject"] == file.person]
        elif "subject" in events and events["subject"].nunique() > 1:
            raise ValueError(f"{file.path} holds trials of several subjects. Save a file for each.")
        if "run" in events and sum(other.session == file.session for other in self.files) > 1:
            events = events.assign(run=[f"{file.run}-{run}" for run in events["run"]])  # each counts from 1
        return in_run(replace(recording, events=events), file.session, file.run)

    def _content(self) -> object:
        return [(*file[1:], _digests(file.path)) for file in self.files]


def file_subjects(data: Path, options: ReadOptions) -> list[FileSubject]:
    """Group the recordings at ``data``, a file or a folder, by subject."""
    if not data.exists():
        raise FileNotFoundError(f"{data} does not exist. Give a file, a folder or moabb:NAME.")
    data = Path(os.path.abspath(data))  # workers may run in another folder
    is_folder = data.is_dir() and split_suffix(data.name)[1] not in MNE_SUFFIXES
    # A pattern may ask for an ending that is too common to search for unasked, such as .txt.
    also = Path(options.pattern or "").suffix.casefold()
    root, paths = (data, find_files(data, also)) if is_folder else (data.parent, [data])
    if options.pattern:
        places = _places_by_pattern(root, paths, options.pattern)
    else:
        places = _places_by_convention(root, paths)
    if not places:
        raise ValueError(f"Found no recordings in {data}. wgtcsp looks for {', '.join(SUFFIXES)}.")

    files: dict[str, list[RunFile]] = defaultdict(list)
    for path, place in places.items():
        people = people_in(path)
        if len(people) < 2:
            files[place.subject].append(RunFile(path, place.session or "1", place.run, None))
        else:
            prefix = f"{place.subject}_" if len({p.subject for p in places.values()}) > 1 else ""
            for person in people:
                files[prefix + person].append(RunFile(path, place.session or "1", place.run, person))
    return [FileSubject(name, options, _as_runs(files[name])) for name in sorted(files, key=natural_order)]


def _by_convention(root: Path, path: Path) -> Place:
    return place_by_convention(root.name, path.relative_to(root).parts[:-1], split_suffix(path.name)[0])


def _places_by_convention(root: Path, paths: Sequence[Path]) -> dict[Path, Place]:
    places = {path: _by_convention(root, path) for path in paths}
    # Beside EDF and its like, a subject's tables and arrays are logs.
    native = {path for path in paths if split_suffix(path.name)[1] in MNE_SUFFIXES}
    recorded = {places[path].subject for path in native}
    places = {
        path: place for path, place in places.items() if path in native or place.subject not in recorded
    }

    neighbours = defaultdict(set)
    for path, place in places.items():
        neighbours[path.parent].add(place.subject)
    split = [
        path for path, place in places.items() if place.guessed_apart and len(neighbours[path.parent]) > 1
    ]
    if split:
        warnings.warn(
            f"Took each file in {split[0].parent} for a different person. If a folder is one person, "
            "say so with `pattern` '{subject}/*'.",
            stacklevel=2,
        )
    return places


def _places_by_pattern(root: Path, paths: Sequence[Path], pattern: str) -> dict[Path, Place]:
    expression = compile_pattern(pattern)
    places = {}
    for path in paths:
        if match := expression.fullmatch(path.relative_to(root).as_posix()):
            fields: dict[str, Any] = match.groupdict()
            places[path] = _by_convention(root, path)._replace(**fields)
    if not places:
        found = listing((path.relative_to(root).as_posix() for path in paths), limit=3)
        raise ValueError(f"`pattern` {pattern} matches no recording in {root}, which has: {found}.")
    return places


def _as_runs(files: Sequence[RunFile]) -> tuple[RunFile, ...]:
    """Give each file of a session a run of its own, and put them in order."""
    for rename in (lambda path: split_suffix(path.name)[0], lambda path: f"{path.parent.name}/{path.name}"):
        counts = Counter((file.session, file.run) for file in files)
        files = [
            file if file.run and counts[file.session, file.run] == 1 else file._replace(run=rename(file.path))
            for file in files
        ]
    return tuple(sorted(files, key=lambda file: (natural_order(file.session), natural_order(file.run))))


def _digests(path: Path) -> list[str]:
    digests = []
    try:
        for companion in companions(path):
            with companion.open("rb") as file:
                digests.append(hashlib.file_digest(file, "sha256").hexdigest())
    except OSError as error:  # load() reports it
        digests.append(type(error).__name__)
    return digests
