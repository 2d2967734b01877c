"""What a reader is given, what it must offer, and how its failures are told."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import Recording, printable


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
    options: tuple[str, ...] = ("stim_channel",)  # which of those for only some formats it uses
    is_native: bool = True  # made for EEG: it states its unit, and tables and arrays beside it are logs
    people: Callable[[RecordingFile, ReadOptions], Iterable[Any]] = lambda *_: ()  # whose trials a file holds


class NoChosenRows(ValueError):
    """`where` leaves nothing of a table, which is no fault if another file has such rows."""


class FileError(ValueError):
    """An error of ours that already names its file, which may be a sidecar of the one being read."""


@contextmanager
def reading(source: object) -> Iterator[None]:
    """Turn any failure into a ``ValueError`` that names ``source``."""
    try:
        yield
    except (FileError, NoChosenRows):
        raise
    except UnicodeError as error:
        raise FileError(
            f"{source} holds text that is not in UTF-8, or in the `encoding` given. Say how it was "
            'saved, as with `encoding="cp1252"` (Western Windows), `encoding="cp1251"` (Cyrillic) or '
            '`encoding="utf-16"`.'
        ) from error
    except Exception as error:
        text = " ".join(str(error).split())
        if type(error) is ValueError and text.startswith(str(source)):  # one of ours
            raise FileError(str(error)) from error
        cause = f"{type(error).__name__}: {printable(text[:300])}"
        raise FileError(f"{source} cannot be read ({cause}).") from error
