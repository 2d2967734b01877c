"""From a file or folder to subjects: which files there are, and whose."""

import os
import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from wgtcsp.datasets import _formats
from wgtcsp.datasets._formats import NATIVE_SUFFIXES, SUFFIXES, read_recordings, split_suffix
from wgtcsp.datasets._formats._reader import RecordingFile
from wgtcsp.datasets._formats._sidecars import read_labels
from wgtcsp.datasets._options import ReadOptions, refuse_unused
from wgtcsp.datasets._recording import Recording, listing
from wgtcsp.datasets._sources import _layout, _trial_files
from wgtcsp.datasets._sources._archives import Unpacker, folder_parts, is_archive, is_unpacked, members
from wgtcsp.datasets._sources._discover import natural_order, recordings_among, walk
from wgtcsp.datasets._sources._file_subject import FileSubject, RunFile, SharedReads
from wgtcsp.datasets._sources._layout import Place, place_by_convention, task_of
from wgtcsp.datasets._sources._pairing import pair_files
from wgtcsp.datasets._sources._trial_files import TrialName, are_trials, label_trials, name_trials
from wgtcsp.datasets._trials._tasks import is_wanted_task, task_error


def file_subjects(data: Path, options: ReadOptions) -> list[FileSubject]:
    """Group the recordings at ``data``, a file, a folder or an archive, by subject."""
    if not data.exists():
        raise FileNotFoundError(f"{data} does not exist. Give a file, a folder or moabb:NAME.")
    data = Path(os.path.abspath(data))  # workers may run in another folder
    root, files = _find_files(data, options)
    unpacker = Unpacker()

    def peek(path: Path) -> list[Recording]:
        return unpacker.call(lambda file: read_recordings(file, options), RecordingFile(path, one_trial=True))

    def labels_of(file: RecordingFile) -> Any:
        return unpacker.call(lambda found: found.labels and read_labels(found.labels, options), file)

    if options.pattern:
        places, trials = _by_pattern(root, list(files), options.pattern)
    else:
        places, trials = _by_convention(root, files, options), {}
    if not trials and len(places) > 1:
        names = name_trials(root, [path for path in places if files[path] == RecordingFile(path)])
        with suppress(ValueError):  # a folder for each trial, with its label in a file
            names = names or label_trials(root, [files[path] for path in places], labels_of)
        trials = names if are_trials(names, peek) else {}
        places = _with_trials(places, trials, options)
    if not options.pattern:
        places = _without_stray_arrays(places, files, trials)
        _warn_of_guesses(places)
    if not places:
        raise ValueError(f"Found no recordings in {data}. wgtcsp looks for {', '.join(SUFFIXES)} and .zip.")

    usable = {name for path in places for name in _formats.usable_options(files[path])}
    refuse_unused(options, usable, f"the files in {data}")
    runs: dict[str, list[RunFile]] = defaultdict(list)
    has_several = len({place.subject for place in places.values()}) > 1
    for path, place in _of_chosen_task(data, places, options).items():
        file = files[path]._replace(one_trial=path in trials)
        label = trials[path].label if path in trials else ""
        run = RunFile(file, place.session or "1", place.run, task_of(path.name), label)
        people: list[str] = []
        if not file.one_trial and _formats.may_hold_several(path):
            with suppress(ValueError):  # loading will say why it cannot be read
                people = unpacker.call(lambda found: _formats.people_in(found, options), file)
        if len(people) < 2:
            runs[place.subject].append(run)
        for person in people if people[1:] else ():
            runs[f"{place.subject}_" * has_several + person].append(run._replace(person=person))
    shared, people = SharedReads(), sorted(runs, key=natural_order)
    return [FileSubject(name, options, _as_runs(runs[name]), shared) for name in people]


def _find_files(data: Path, options: ReadOptions) -> tuple[Path, dict[Path, RecordingFile]]:
    """The folder that paths count from, and the recordings in it."""
    also = Path(options.pattern or "").suffix.casefold()  # a pattern may ask for an ending such as .txt
    if is_archive(data):
        root, paths = data, list(members(data))
    elif data.is_dir() and split_suffix(data.name)[1] not in NATIVE_SUFFIXES:
        root, paths = data, list(walk(data))
    else:
        beside: list[Path] = []
        with suppress(OSError):
            beside = list(data.parent.iterdir())
        paired = pair_files([data, *(path for path in recordings_among(beside) if path != data)], beside)
        return data.parent, {data: next((file for file in paired if file.path == data), RecordingFile(data))}
    unreadable = []
    for archive in [path for path in paths if is_archive(path)]:
        try:
            inside = list(members(archive))
            paths += [] if is_unpacked(archive, inside) else inside
        except ValueError:
            unreadable.append(RecordingFile(archive))
    found = recordings_among(paths, "" if also == ".zip" else also) or recordings_among(paths, ".txt")
    for bids in (path.parent for path in paths if path.name == "dataset_description.json"):
        tops = {path: path.relative_to(bids).parts[0] for path in found if bids in path.parents}
        if any(top.startswith("sub-") for top in tops.values()):
            found = [path for path in found if tops.get(path, "sub-").startswith("sub-")]
    files = pair_files(found, paths)
    return root, {file.path: file for file in files + unreadable}


def _place(root: Path, path: Path) -> Place:
    return place_by_convention(root, folder_parts(path, root), *split_suffix(path.name))


def _by_convention(
    root: Path, files: Mapping[Path, RecordingFile], options: ReadOptions
) -> dict[Path, Place]:
    places = {path: _place(root, path) for path in files}
    # Beside EDF and its like, a subject's tables and arrays are logs.
    native = {path for path in files if split_suffix(path.name)[1] in NATIVE_SUFFIXES}
    recorded = {places[path].subject for path in native}
    kept = {path: place for path, place in places.items() if path in native or place.subject not in recorded}
    return _layout.join_graz_sessions(kept, options.subjects)


def _by_pattern(
    root: Path, paths: Sequence[Path], pattern: str
) -> tuple[dict[Path, Place], dict[Path, TrialName]]:
    expression = _layout.compile_pattern(pattern)
    places, trials = {}, {}
    for path in paths:
        # An archive may be named with its ending or as a folder; or stand for what is in it.
        relative = path.relative_to(root).as_posix()
        as_folders = "/".join([*folder_parts(path, root), path.name])
        spellings = relative, as_folders, "".join(relative.partition(".zip")[:2])
        if match := next(filter(None, map(expression.fullmatch, spellings)), None):
            fields: dict[str, Any] = match.groupdict()
            is_trial = "label" in fields or "trial" in fields
            place = place_by_convention(root, *_unmatched(match)) if is_trial else _place(root, path)
            places[path] = place._replace(**{name: fields[name] for name in Place._fields if name in fields})
            if is_trial:
                trials[path] = TrialName(places[path], fields.get("label", ""))
    if not places:
        found = listing((path.relative_to(root).as_posix() for path in paths), limit=3)
        raise ValueError(f"`pattern` {pattern} matches no recording in {root}, which has: {found}.")
    return places, trials


def _unmatched(match: re.Match[str]) -> tuple[list[str], str]:
    """The folders of a trial's path but for its label, and what its name says of whose it is."""
    start, end = match.span("label") if "label" in match.groupdict() else (0, 0)
    *folders, name = f"{match.string[:start]}{match.string[end:]}".replace(".zip/", "/").split("/")
    return list(filter(None, folders)), _layout.split_placing(split_suffix(name)[0])[0]


def _with_trials(
    places: dict[Path, Place], trials: Mapping[Path, TrialName], options: ReadOptions
) -> dict[Path, Place]:
    """Place the files that are trials, and leave out the odd ones among them."""
    folders = {(path.parent, path.suffix) for path in trials}
    if odd := [path for path in places if path not in trials and (path.parent, path.suffix) in folders]:
        warnings.warn(
            f"Left out {listing(path.name for path in odd)} in {odd[0].parent}, whose names are unlike those "
            "of the trials. To use them, give a `pattern` with {label}.",
            stacklevel=2,
        )
    if not options.pattern:
        _trial_files.warn_of_compound_labels({trial.label for trial in trials.values()})
    said = [name for name in Place._fields if f"{{{name}}}" in (options.pattern or "")]
    placed = {
        path: trial.place._replace(**{name: getattr(places[path], name) for name in said})
        for path, trial in trials.items()
    }
    return {path: at for path, at in places.items() if (path.parent, path.suffix) not in folders} | placed


def _without_stray_arrays(
    places: dict[Path, Place], files: Mapping[Path, RecordingFile], trials: Mapping[Path, TrialName]
) -> dict[Path, Place]:
    """Scripts leave .npy files everywhere. Beside other recordings, only labelled ones can be meant."""
    has_native = any(split_suffix(path.name)[1] in NATIVE_SUFFIXES for path in places)
    arrays = {path for path in places if path.suffix.casefold() == ".npy" and path not in trials}
    strays = {path for path in arrays if has_native or not (files[path].labels or files[path].events)}
    return {path: place for path, place in places.items() if path not in strays} or places


def _warn_of_guesses(places: Mapping[Path, Place]) -> None:
    neighbours = defaultdict(set)
    for path, place in places.items():
        neighbours[path.parent].add(place.subject)
    if split := [path for path in places if places[path].guessed_apart and len(neighbours[path.parent]) > 1]:
        warnings.warn(
            f"Took each file in {split[0].parent} for a different person. If a folder is one person, "
            "say so with `pattern` '{subject}/*'.",
            stacklevel=2,
        )


def _of_chosen_task(data: Path, places: dict[Path, Place], options: ReadOptions) -> dict[Path, Place]:
    """Choose by the task in the names. Within a subject, only the events tell which tasks have trials."""
    tasks: dict[str, set[str]] = defaultdict(set)
    for path, place in places.items():
        tasks[place.subject] |= {task_of(path.name)} - {""}
    everyones = set().union(*tasks.values())
    if not options.task:
        if len(everyones) > 1 and all(len(own) < 2 for own in tasks.values()):
            raise task_error(str(data), everyones, options)
        return places
    # If no name has the task, labels such as inner/up may.
    return {path: at for path, at in places.items() if is_wanted_task(task_of(path.name), options)} or places


def _as_runs(files: Sequence[RunFile]) -> tuple[RunFile, ...]:
    """Give each file of a session a run of its own, unless it is one trial, and put them in order."""
    trials = [file._replace(run=file.run or "1") for file in files if file.file.one_trial]
    files = [file for file in files if not file.file.one_trial]
    for rename in (lambda p: split_suffix(p.name)[0], lambda p: f"{p.parent.name}/{p.name}", str):
        counts = Counter((file.session, file.run) for file in files if file.run)
        files = [f if counts[f.session, f.run] == 1 else f._replace(run=rename(f.file.path)) for f in files]

    def order(file: RunFile) -> Any:
        return _layout.SPLIT_ORDER.get(file.session, 0), natural_order(file.session), natural_order(file.run)

    return tuple(sorted([*files, *trials], key=order))
