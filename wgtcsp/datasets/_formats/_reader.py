"""What a reader is given, and what it must offer."""

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import Recording


class RecordingFile(NamedTuple):
    """A file of samples, and the files beside it that belong to it."""

    path: Path
    labels: Path | None = None  # a label per trial
    events: Path | None = None  # a table of times and labels
    variables: tuple[Path, ...] = ()  # further arrays, such as subjects.npy
    one_trial: bool = False  # the whole file is a trial, so it needs no events

    @property
    def paths(self) -> list[Path]:
        return [path for path in (self.path, self.labels, self.events, *self.variables) if path]


class Reader(NamedTuple):
    """One format. ``READERS`` lists them all."""

    suffixes: tuple[str, ...]
    read: Callable[[RecordingFile, ReadOptions], list[Recording]]  # one for each run in the file
    is_native: bool = True  # made for EEG: it states its unit, and tables and arrays beside it are logs
    people: Callable[[RecordingFile], Iterable[Any]] = lambda file: ()  # whom a file of several names
