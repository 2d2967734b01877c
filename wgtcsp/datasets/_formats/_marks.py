"""Annotations that are no events: breaks, bad stretches and the recorder's remarks."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import ACROSS_GAP, Recording, plain, stretches

_COMMENT = "(comment/)?"  # what a mark becomes when MNE exports it to BrainVision
BREAK = re.compile(_COMMENT + r"(edge|(bad[ _])?boundary|bad_acq_skip|new[ _]?segment|dc correction)", re.I)
# Not the word "badge", which someone may imagine.
_BAD = re.compile(_COMMENT + r"(bad([-/: _]|interval|$)|(?-i:BAD[a-z]))", re.I)
_REMARK = re.compile(r"comment/(no usb|actiCAP|$)|syncstatus|recording (start|end)|impedance|time 0/", re.I)
_LONGEST_FILLED = 0.1  # seconds; over the air, single samples are lost and filled in all the time


def matching(notes: pd.DataFrame, pattern: re.Pattern[str]) -> Array:
    """Which of the annotations begin with ``pattern``."""
    return np.array([bool(pattern.match(label)) for label in notes["label"]], bool)


def with_notes(recording: Recording, notes: pd.DataFrame, options: ReadOptions) -> Recording:
    """Take ``notes`` for the recording's events, and add its marks to the breaks and bad spans."""
    asked_for = notes["label"].isin(list(options.events or ())).to_numpy()  # "bad" may be a word to imagine
    is_break, is_bad, is_remark = (matching(notes, kind) & ~asked_for for kind in (BREAK, _BAD, _REMARK))
    timed = notes["onset"].notna().to_numpy()
    starts, ends = notes["onset"].to_numpy(), (notes["onset"] + notes["duration"]).to_numpy()
    # A skipped acquisition is filled with zeros, so the signal breaks again at its end.
    skipped = is_break & is_bad & timed
    times = np.r_[starts[is_break & timed], ends[skipped]]
    breaks = np.rint(times * recording.sfreq).clip(0, recording.n_times).astype(int)
    spans = is_bad & timed & (~is_break | (ends > starts))
    return replace(
        recording,
        events=notes[~(is_break | is_bad | is_remark)].reset_index(drop=True),
        breaks=sorted({*recording.breaks, *breaks.tolist()}),
        bad_spans=[*recording.bad_spans, *zip(starts[spans].tolist(), ends[spans].tolist(), strict=True)],
    )


def with_interpolated_gaps(recording: Recording) -> Recording:
    """Emotiv's programs fill in lost samples, and flag them in a channel. A long stretch of them is a gap."""
    names = [plain(name).removeprefix("eeg") for name in recording.ch_names]
    picks = [pick for pick, name in enumerate(names) if name in ("interpolated", "interpolate")]
    if not picks or recording.is_epoched:
        return recording
    flags = np.nan_to_num(recording.read(picks[:1])[0])
    filled = flags > (flags.min() + flags.max()) / 2
    starts, lengths = stretches(filled)
    long = filled[starts] & (lengths > _LONGEST_FILLED * recording.sfreq)
    spans = np.c_[starts[long], (starts + lengths)[long]]
    return replace(
        recording,
        breaks=sorted({*recording.breaks, *spans.ravel().tolist()}),
        bad_spans=[*recording.bad_spans, *map(tuple, (spans / recording.sfreq).tolist())],
    )


def on_samples(notes: pd.DataFrame, clock: Array, sfreq: float) -> pd.DataFrame:
    """Move annotations from the ``clock`` that stamped each sample to seconds of unbroken signal."""
    times, clock = notes["onset"].to_numpy(), np.maximum.accumulate(clock)
    rows = np.searchsorted(clock, times - 0.5 / sfreq).clip(0, len(clock) - 1)
    early = times - clock[rows]
    outside = ~((clock[0] <= times) & (times <= clock[-1]))
    in_gap = ~outside & (early < -1.5 / sfreq)
    return notes.assign(
        onset=rows / sfreq + np.where(outside, early, 0.0),
        duration=np.maximum(notes["duration"] + np.where(in_gap, early, 0.0), 0.0),
        lost=np.where(in_gap, ACROSS_GAP, ""),
    )
