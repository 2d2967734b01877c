"""One reader per kind of file, each giving a ``Recording`` per run."""

import warnings
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from wgtcsp.datasets._formats import _edf, _gdf, _mne, _xdf
from wgtcsp.datasets._formats._arrays import _layouts
from wgtcsp.datasets._formats._errors import reading
from wgtcsp.datasets._formats._marks import with_interpolated_gaps
from wgtcsp.datasets._formats._reader import Reader, RecordingFile
from wgtcsp.datasets._formats._sidecars import with_sidecars
from wgtcsp.datasets._formats._text import _csv
from wgtcsp.datasets._options import VOLTS_PER_UNIT, ReadOptions
from wgtcsp.datasets._recording import Recording, as_text
from wgtcsp.preprocessing._base import same_rate

READERS = (_edf.READER, _gdf.READER, _mne.READER, _xdf.READER, _layouts.READER, _csv.READER)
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
    for recording in recordings:
        if options.sfreq and not same_rate(options.sfreq, recording.sfreq):
            raise ValueError(
                f"{file.path} says that it is sampled at {recording.sfreq:g} Hz, not {options.sfreq:g} Hz."
            )
    recordings = [with_interpolated_gaps(recording) for recording in recordings]
    if len(recordings) == 1:
        recordings = [with_sidecars(recordings[0], file, options)]
    if options.unit and not reader.is_native:
        recordings = [_scaled(recording, VOLTS_PER_UNIT[options.unit]) for recording in recordings]
    return recordings


def may_hold_several(path: Path) -> bool:
    """Whether a file of this name could hold more than one person's trials."""
    return not _reader_of(path).is_native or split_suffix(path.name)[0].endswith("epo")


def people_in(file: RecordingFile) -> list[str]:
    """The subjects that a file names in a column or variable; none if it cannot be read."""
    with suppress(ValueError), warnings.catch_warnings(action="ignore"), reading(file.path):
        _check_file(file.path)
        return [name for name in dict.fromkeys(map(as_text, _reader_of(file.path).people(file))) if name]
    return []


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
