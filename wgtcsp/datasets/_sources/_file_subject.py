"""A subject whose recordings are files, which may hold other people too."""

import hashlib
import os
import uuid
import warnings
import weakref
from collections import Counter, defaultdict
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from wgtcsp.datasets._formats import read_recordings
from wgtcsp.datasets._formats._reader import NoChosenRows, RecordingFile
from wgtcsp.datasets._formats._triggers import with_unnamed_triggers
from wgtcsp.datasets._recording import Recording
from wgtcsp.datasets._sources._archives import Unpacker, archive_of, checksums, is_archive, members
from wgtcsp.datasets._sources._discover import companions
from wgtcsp.datasets._sources._trial_files import stack_trials
from wgtcsp.datasets._subject import Subject, in_run

_Result = TypeVar("_Result")
# Of the latest search alone, and outside the subjects, which stay cheap to send to a worker.
_kept: dict[str, dict[Hashable, tuple[Any, list[Warning | str]]]] = {}


class SharedReads:
    """What the subjects of one search have read. It is forgotten with them."""

    def __init__(self) -> None:
        self._name = uuid.uuid4().hex
        weakref.finalize(self, _kept.pop, self._name, None)

    def once(self, key: Hashable, function: Callable[[], _Result]) -> _Result:
        """``function()``, computed only the first time in each process; its warnings come every time."""
        if self._name not in _kept:
            _kept.clear()
        kept = _kept.setdefault(self._name, {})
        if key not in kept:
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                kept[key] = function(), [warning.message for warning in caught]
        result, messages = kept[key]
        for message in messages:
            warnings.warn(message, stacklevel=2)
        return result


class RunFile(NamedTuple):
    file: RecordingFile
    session: str
    run: str
    task: str = ""
    label: str = ""  # of a file that is one trial
    person: str | None = None  # whose trials to take from a file that holds several people's


@dataclass(frozen=True)
class FileSubject(Subject):
    """A file that cannot be read fails here, when its subject is loaded, and costs no other subject."""

    files: tuple[RunFile, ...]
    shared: SharedReads = field(compare=False, repr=False)

    def _recordings(self) -> list[Recording]:
        # A file that is plainly not asked for is not opened, so `runs` also gets round a broken one.
        files = [file for file in self.files if self._wants(file.session, file.run)] or self.files
        runs: dict[tuple[str, str, str], list[RunFile]] = defaultdict(list)
        for file in files:
            runs[file.session, file.run, file.task].append(file)
        runs_in = Counter(session for session, _ in {(file.session, file.run) for file in self.files})
        unpacker, found, unchosen = Unpacker(), [], []
        for (session, run, task), parts in runs.items():
            try:
                recordings = self._read_run(parts, unpacker)
            except NoChosenRows as error:  # some headsets save a file per stage
                unchosen.append(str(error))
                continue
            for recording in recordings:
                recording = with_unnamed_triggers(recording, self.options)
                events = recording.events
                if "run" in events and runs_in[session] > 1:  # each file counts from 1
                    events = events.assign(run=[f"{run}-{own}" for own in events["run"]])
                found.append((session, in_run(replace(recording, events=events, task=task), session, run)))
        if not found:
            raise ValueError([*unchosen, f"{self.name} has no events or labels in {files[0].file.path}."][0])
        dates = {session: recording.date for session, recording in found}
        if all(dates.values()) and not all(session.isdecimal() for session in dates):
            found.sort(key=lambda pair: str(dates[pair[0]]))  # "pre" and "post" do not sort into time order
        return [recording for _, recording in found]

    def _read_run(self, parts: Sequence[RunFile], unpacker: Unpacker) -> list[Recording]:
        def read(file: RecordingFile) -> list[Recording]:
            if is_archive(file.path):  # the search could not list it, and this says why
                members(file.path)
            recordings = unpacker.call(lambda found: read_recordings(found, self.options), file)
            return [unpacker.holding(recording) for recording in recordings]

        file, person = parts[0].file, parts[0].person
        if file.one_trial:
            trials = [(part.file.path, part.label, read(part.file)[0]) for part in parts]
            return [stack_trials(os.path.commonpath([path.parent for path, _, _ in trials]), trials)]
        if person is not None:
            return self.shared.once((file, repr(self.options)), lambda: _by_person(read(file))).get(
                person, []
            )
        recordings = read(file)
        if len({name for run in recordings for name in run.events.get("subject", ())}) > 1:
            raise ValueError(f"{file.path} holds trials of several subjects. Save a file for each.")
        return recordings

    def _content(self) -> object:
        content: list[object] = []
        packed: dict[Path, list[Path]] = defaultdict(list)
        for file, session, run, _, label, person in self.files:
            for path in file.paths:
                if archive := archive_of(path):
                    packed[archive].append(path)
            digests = _digests(file) if person is None else self.shared.once(file, partial(_digests, file))
            content.append((session, run, person, digests, *[label, file.path.name] * file.one_trial))
        for archive, paths in packed.items():
            with suppress(ValueError):  # load() reports it
                content.append(checksums(archive, paths))
        return content


def _digests(file: RecordingFile) -> list[str]:
    """Of the file and those that are read with it, unless they are in an archive."""
    digests = []
    try:
        around = [] if archive_of(file.path) else companions(file.path)
        for path in dict.fromkeys([*around, *(path for path in file.paths if not archive_of(path))]):
            with path.open("rb") as opened:
                digests.append(hashlib.file_digest(opened, "sha256").hexdigest())
    except OSError as error:  # load() reports it
        digests.append(type(error).__name__)
    return digests


def _by_person(recordings: Sequence[Recording]) -> dict[str, list[Recording]]:
    """Each person's part of some recordings."""
    parts = defaultdict(list)
    for recording in recordings:
        table = recording.events
        people = list(table.groupby("subject", sort=False)) if "subject" in table else []
        read = lru_cache(1)(lambda picks, whole=recording: whole.read(list(picks)))
        for person, events in people:
            parts[str(person)].append(_part(recording, events, read) if people[1:] else recording)
    return dict(parts)


def _part(recording: Recording, events: pd.DataFrame, read: Callable[[tuple[int, ...]], Any]) -> Recording:
    if not recording.is_epoched:
        return replace(recording, events=events, read=lambda picks: np.array(read(tuple(picks))))
    rows, events = events.index.to_numpy(), events.reset_index(drop=True)
    return replace(recording, events=events, read=lambda picks: read(tuple(picks))[rows])
