"""GDF, whose event codes have fixed meanings, as the BCI Competitions use it."""

from dataclasses import replace

import mne
import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets import _graz
from wgtcsp.datasets._channels import maybe_eeg, without_strangers
from wgtcsp.datasets._formats._marks import with_notes
from wgtcsp.datasets._formats._mne import from_raw, open_raw
from wgtcsp.datasets._formats._reader import Reader, RecordingFile
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import Recording, stretches

_SHORTEST_GAP = 5  # samples; fewer at the lowest value may be a clipped artefact


def read(file: RecordingFile, options: ReadOptions) -> list[Recording]:
    raw, notes = open_raw(file.path, options, mne.io.read_raw_gdf)
    recording = from_raw(raw, str(file.path), options, notes)
    return [with_gdf_codes(without_strangers(recording, options), options)]


def with_gdf_codes(recording: Recording, options: ReadOptions) -> Recording:
    """Give rejections and new segments their meaning."""
    recording = with_notes(recording, recording.events.replace({_graz.NEW_SEGMENT: "New Segment"}), options)
    events = recording.events
    rejected = _rejected(events, recording.sfreq)
    # A duration here is how long the cue was on the screen, not how long the task lasted.
    events = events.assign(duration=0.0, lost=np.where(rejected, "rejected (event 1023)", ""))
    if _graz.REJECTED not in (options.events or ()):
        events = events[events["label"] != _graz.REJECTED]
    breaks = sorted({*recording.breaks, *_gap_edges(recording).tolist()})
    return replace(recording, events=_graz.with_class_numbers(events), breaks=breaks)


def _rejected(events: pd.DataFrame, sfreq: float) -> Array:
    """The events of each trial that holds a rejection. That is put at its start, seconds before its cue."""
    onsets, labels = events["onset"].to_numpy(), events["label"].to_numpy()
    marks, slack = labels == _graz.REJECTED, 1.5 / sfreq
    if (starts := np.sort(onsets[labels == _graz.TRIAL_START])).size:
        trials = np.searchsorted(starts, onsets + slack)
        return np.isin(trials, trials[marks]) & ~marks
    rejected = np.zeros(len(events), bool)
    cues = np.isin(labels, (*_graz.CUES, _graz.UNKNOWN_CUE))
    for onset in onsets[marks]:
        later = (cues if cues.any() else ~marks) & (onsets >= onset - slack)
        rejected |= later & (onsets <= onsets[later].min(initial=np.inf) + slack)
    return rejected


def _gap_edges(recording: Recording) -> Array:
    """Runs are parted by missing values, which files of integers hold as the lowest that they can."""
    samples = recording.read(maybe_eeg(recording)[:4] or [0])
    lowest = np.fmin.reduce(samples, axis=1, keepdims=True)
    missing = (~np.isfinite(samples) | (samples == lowest)).all(axis=0)
    starts, lengths = stretches(missing)
    gaps = missing[starts] & (lengths >= _SHORTEST_GAP)
    return np.r_[starts[gaps], (starts + lengths)[gaps]]


READER = Reader((".gdf",), read)
