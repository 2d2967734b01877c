"""EDF and BDF. MNE reads the samples; it takes no note of pauses, nor of each channel's own rate."""

import re
import warnings
from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import mne
import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets._channels import is_electrode, maybe_eeg, without_strangers
from wgtcsp.datasets._formats._marks import on_samples
from wgtcsp.datasets._formats._mne import from_raw, open_raw, trigger_codes
from wgtcsp.datasets._formats._reader import Reader, RecordingFile
from wgtcsp.datasets._options import ReadOptions, volts_per_unit
from wgtcsp.datasets._recording import Clock, Recording, check_rate, event_table
from wgtcsp.preprocessing import same_rate

_ANNOTATION_CHANNELS = ("EDF Annotations", "BDF Annotations")
# A time-stamped annotation list of the EDF+ specification: onset, duration, texts.
_TAL = re.compile(rb"([+-]\d+\.?\d*)(?:\x15(\d+\.?\d*))?\x14([^\0]*)")
_SCALED_BY_MNE = {"uV": 1e-6, "\xb5V": 1e-6, "\x83\xcaV": 1e-6, "mV": 1e-3}


class _Header(NamedTuple):
    is_discontinuous: bool
    names: list[str]
    units: list[str]
    sizes: list[int]  # each channel's samples in a record

    @property
    def signals(self) -> list[int]:
        """The channels that MNE shows."""
        return [index for index, name in enumerate(self.names) if name not in _ANNOTATION_CHANNELS]


def read(file: RecordingFile, options: ReadOptions) -> list[Recording]:
    path, header = file.path, _read_header(file.path)
    is_bdf = path.suffix.casefold() == ".bdf"
    # MNE would round a scaled trigger code down, and make 0.9999 nothing. BioSemi's are not scaled.
    read_raw = mne.io.read_raw_bdf if is_bdf else mne.io.read_raw_edf
    settings = {"encoding": "latin1", "stim_channel": ["status"] if is_bdf else None}
    notes, starts = _read_annotations(path, header, 3 if is_bdf else 2, options.encoding or "utf-8")
    raw, notes = open_raw(path, options, read_raw, notes, **settings)
    sfreq, per_record = raw.info["sfreq"], max(header.sizes[index] for index in header.signals)
    clock, breaks = None, []
    is_overruled = options.sfreq is not None and not same_rate(options.sfreq, sfreq)
    if is_overruled and (steps := np.diff(starts)).size and (step := np.median(steps)) > 0:
        # Annotations are on the clock of the records, which may be right where the header is wrong.
        pace = per_record / sfreq / step
        notes, starts = _stretched(notes, pace), starts * pace
    if header.is_discontinuous:
        if np.isnan(starts).any() or (np.diff(starts) <= 0).any():
            raise ValueError(f"{path} has pauses, but the times of its records are missing or out of order.")
        clock = Clock((starts[:, np.newaxis] + np.arange(per_record) / sfreq).ravel()[: raw.n_times], 1.0)
        pauses = np.abs(np.diff(starts) - per_record / sfreq) > max(0.5 / sfreq, 1e-3)
        breaks = ((np.flatnonzero(pauses) + 1) * per_record).tolist()
        notes = on_samples(notes, clock.seconds, sfreq)
    triggers = partial(_trigger_at_own_rate, header, partial(read_raw, path, **settings))
    recording = from_raw(raw, str(path), options, notes, triggers)
    recording = replace(recording, breaks=sorted({*recording.breaks, *breaks}), clock=clock)
    recording = without_strangers(_without_other_sensors(recording, header), options)
    return [_at_true_rate(recording, options.sfreq) if options.sfreq and is_overruled else recording]


def _at_true_rate(recording: Recording, sfreq: float) -> Recording:
    check_rate(recording.source, sfreq)
    warnings.warn(
        f"{recording.source} states {recording.sfreq:g} Hz, but is taken to be sampled at the {sfreq:g} Hz "
        "of `sfreq`. If the header is right, use `resample` instead.",
        stacklevel=2,
    )
    pace = recording.sfreq / sfreq
    return replace(
        recording,
        sfreq=sfreq,
        events=_stretched(recording.events, pace),
        bad_spans=[(start * pace, end * pace) for start, end in recording.bad_spans],
        band=(recording.band[0] / pace, recording.band[1] / pace),
        clock=None,
    )


def _stretched(events: pd.DataFrame, pace: float) -> pd.DataFrame:
    return events.assign(onset=events["onset"] * pace, duration=events["duration"] * pace)


def _read_header(path: Path) -> _Header:
    with path.open("rb") as file:
        fixed = file.read(256).decode("latin-1").replace("\0", " ")
        count = int(fixed[252:256])
        fields = file.read(256 * max(count, 0)).decode("latin-1").replace("\0", " ")

    def field(offset: int, width: int) -> list[str]:
        return [fields[offset * count + width * index :][:width].strip() for index in range(count)]

    sizes = [int(size) for size in field(216, 8)]
    return _Header(fixed[195:197] == "+D", field(0, 16), field(96, 8), sizes)


def _read_annotations(path: Path, header: _Header, width: int, encoding: str) -> tuple[pd.DataFrame, Array]:
    """The annotations, and when each record starts, both in seconds from the first record.

    MNE drops those that are later than the samples last, as all after a long pause are.
    """
    edges, offset = width * np.cumsum([0, *header.sizes]), 256 * (len(header.names) + 1)
    spans = [edges[n : n + 2] for n, name in enumerate(header.names) if name in _ANNOTATION_CHANNELS]
    n_records = (path.stat().st_size - offset) // edges[-1]
    starts, found = np.full(n_records, np.nan), []
    with path.open("rb") as file:
        for record in range(n_records):
            for begin, end in spans:
                file.seek(offset + record * edges[-1] + begin)
                for onset, duration, texts in _TAL.findall(file.read(end - begin)):
                    if np.isnan(starts[record]) and texts.startswith(b"\x14"):
                        starts[record] = float(onset)
                    decoded = texts.decode("ascii" if texts.isascii() else encoding)  # UTF-16 is a sidecar's
                    labels = dict.fromkeys(text.partition("@@")[0] for text in decoded.split("\x14"))
                    found += [(text, float(onset), float(duration or 0)) for text in labels if text.strip()]
    origin = np.nan_to_num(starts[0]) if n_records else 0.0
    table = pd.DataFrame(found, columns=["label", "onset", "duration"])
    notes = event_table(table["label"], table["onset"] - origin, table["duration"].to_numpy(float))
    return notes, starts - origin


def _trigger_at_own_rate(header: _Header, reopen: Callable, raw: Any, pick: int) -> tuple[Array, float]:
    """Among faster channels MNE interpolates a marker channel, and its ringing would be events."""
    name = raw.ch_names[pick]
    if header.names.count(name) != 1:
        return trigger_codes(raw, pick)
    alone = reopen(include=[name], verbose="error")
    values = alone.get_data(verbose="error")[0]
    if alone.get_channel_types() != ["stim"]:
        values = values / _SCALED_BY_MNE.get(header.units[header.names.index(name)], 1.0)
    return values, alone.info["sfreq"]


def _without_other_sensors(recording: Recording, header: _Header) -> Recording:
    """Leave out what the header sets apart from the EEG: by its unit, its type, or fewer samples."""
    if len(header.signals) != len(recording.ch_names):
        return recording
    rows = {recording.ch_names[pick]: header.signals[pick] for pick in maybe_eeg(recording)}
    counts = Counter(header.sizes[row] for row in rows.values())
    usual = max(counts, key=lambda size: (counts[size], size), default=0)
    is_like_eeg: dict[str, Callable[[int], object]] = {
        "not of type EEG": lambda row: header.names[row].casefold().startswith("eeg "),
        "not a voltage": lambda row: volts_per_unit(header.units[row] or "V"),
    }
    reasons = {name: "sampled more slowly than the EEG" for name in rows if header.sizes[rows[name]] < usual}
    for reason, test in is_like_eeg.items():
        if any(map(test, rows.values())):
            reasons |= {name: reason for name, row in rows.items() if not (test(row) or is_electrode(name))}
    return replace(recording, left_out={**recording.left_out, **reasons})


READER = Reader((".edf", ".bdf"), read, ("stim_channel", "encoding"))
