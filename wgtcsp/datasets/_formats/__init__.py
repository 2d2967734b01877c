"""One reader per kind of file, each giving a ``Recording`` per run."""

import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np

from wgtcsp.datasets._formats import _bci2000, _edf, _gdf, _mne, _xdf
from wgtcsp.datasets._formats._arrays import _layouts
from wgtcsp.datasets._formats._bids import is_bids
from wgtcsp.datasets._formats._marks import with_interpolated_gaps
from wgtcsp.datasets._formats._reader import Reader, RecordingFile, reading
from wgtcsp.datasets._formats._sidecars import with_sidecars
from wgtcsp.datasets._formats._text import _csv
from wgtcsp.datasets._options import VOLTS_PER_UNIT, ReadOptions
from wgtcsp.datasets._recording import Recording, as_text

READERS = (_edf.READER, _gdf.READER, _mne.READER, _xdf.READER, _bci2000.READER, _layouts.READER, _csv.READER)
SUFFIXES = tuple(suffix for reader in READERS for suffix in reader.suffixes)
NATIVE_SUFFIXES = tuple(suffix for reader in READERS if reader.is_native for suffix in reader.suffixes)


def split_suffix(name: str) -> tuple[str, str]:
    """A file's name without its ending, and the ending in lower case."""
    suffix = ".fif.gz" if name.casefold().endswith(".fif.gz") else Path(name).suffix.casefold()
    return name[: len(name) - len(suffix)], suffix


def read_recordings(file: RecordingFile, options: ReadOptions) -> list[Recording]:
    """Read one file. Whatever goes wrong is a ``ValueError`` that names it."""
    reader = _reader_of(file.path)
    with reading(file.path):
        _check_file(file.path)
        recordings = reader.read(file, options)
    recordings = [with_interpolated_gaps(recording) for recording in recordings]
    if len(recordings) == 1 and not file.one_trial:
        recordings = [with_sidecars(recordings[0], file, options)]
    if options.unit and not reader.is_native:
        recordings = [_scaled(recording, VOLTS_PER_UNIT[options.unit]) for recording in recordings]
    return recordings


def usable_options(file: RecordingFile) -> set[str]:
    """Which of the options that only some formats use have a meaning for this file and its sidecars."""
    usable = set(_reader_of(file.path).options)
    if file.labels or file.events or is_bids(file.path):
        usable |= {"label_column", "encoding", *(["y_var"] if file.labels else [])}
    return usable


def may_hold_several(path: Path) -> bool:
    """Whether a file of this name could hold more than one person's trials."""
    return not _reader_of(path).is_native or split_suffix(path.name)[0].endswith("epo")


def people_in(file: RecordingFile, options: ReadOptions) -> list[str]:
    """The subjects that a file names in a column or variable."""
    with warnings.catch_warnings(action="ignore"), reading(file.path):
        _check_file(file.path)
        people = _reader_of(file.path).people(file, options)
        return [name for name in dict.fromkeys(map(as_text, people)) if name]


def _reader_of(path: Path) -> Reader:
    """MNE may know an ending that no reader lists."""
    suffix = split_suffix(path.name)[1]
    return next((reader for reader in READERS if suffix in reader.suffixes), _mne.READER)


def _check_file(path: Path) -> None:
    if not path.exists():
        raise ValueError(f"{path} is a link to a file that is not there. With DataLad, run 'datalad get'.")
    if not path.is_dir() and not (path.is_file() and path.stat().st_size):
        raise ValueError(f"{path} is empty, or is not an ordinary file.")


def _scaled(recording: Recording, factor: float) -> Recording:
    return replace(recording, read=lambda picks: recording.read(picks) * np.float64(factor))
