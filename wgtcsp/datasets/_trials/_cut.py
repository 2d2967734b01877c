"""Cutting the trials out of a subject's recordings, into one ``mne.Epochs``."""

from collections.abc import Callable, Sequence
from itertools import pairwise
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets._channels import marked_bad, positions_of
from wgtcsp.datasets._recording import ACROSS_GAP, MARKED_BAD, Recording
from wgtcsp.datasets._trials._groups import trial_groups
from wgtcsp.datasets._trials._window import epoch_samples

Prefilter = Callable[[Array, float], Array]
_METADATA = ("label", "session", "run", "onset", "spoilt", "file", "group")


def with_usable_events(recording: Recording, window: range) -> Recording:
    """Keep the events whose window lies in the recording, unbroken and not marked bad."""
    events = recording.events
    if recording.is_epoched:
        return recording
    first = _first_samples(recording, window)
    stop = first + len(window)
    # A gap after the cue would shift the window, and a mark without length may be on the cue itself.
    cues = first - window.start
    since, until = np.minimum(first, cues), np.maximum(stop, cues)
    breaks = np.sort(recording.breaks)
    marked = np.zeros(len(events), bool)
    for begin, end in np.multiply(recording.bad_spans, recording.sfreq):
        is_point = end - begin < 1.5
        marked |= (since <= begin + 0.5) & (begin < stop) if is_point else (first < end) & (begin < stop)
    reasons = {
        "past the end or start of the recording": (first < 0) | (stop > recording.n_times),
        ACROSS_GAP: np.searchsorted(breaks, since, "right") != np.searchsorted(breaks, until),
        MARKED_BAD: marked,
    }
    kept = np.ones(len(events), bool)
    for reason, applies in reasons.items():
        recording = recording.without(applies[kept], reason)
        kept &= ~applies
    return recording


def build_epochs(
    recordings: Sequence[Recording],
    picks: Sequence[list[int]],
    window: range,
    prefilter: Prefilter | None,
    selection: Array | None = None,
    *,
    filter_alone: bool = False,
) -> mne.Epochs:
    """Read the samples, one run at a time. With ``filter_alone``, trials are cut before they are filtered."""
    first = recordings[0]
    data = np.empty((sum(len(run.events) for run in recordings), len(picks[0]), len(window)))
    tables, done = [], 0
    for run, channels in zip(recordings, picks, strict=True):
        if not len(run.events):
            continue
        samples = run.read(channels)
        block = data[done : done + len(run.events)]
        block[:] = _cut(run, samples, channels, window, None if filter_alone else prefilter)
        if filter_alone:
            block[:] = _filtered(block, run.sfreq, prefilter)
        files = run.events.get("file", Path(run.source).name)
        tables.append(run.events.assign(file=files, group=done + trial_groups(run, samples, window)))
        done += len(block)

    trials = pd.concat(tables, ignore_index=True)
    trials = trials[[name for name in _METADATA if name in trials]]
    names, codes = np.unique(trials["label"].to_numpy(str), return_inverse=True)
    events = np.c_[np.arange(len(codes)) * len(window), np.zeros_like(codes), codes + 1]
    return mne.EpochsArray(
        data,
        _info(recordings, [first.ch_names[pick] for pick in picks[0]], prefilter),
        events=events,
        tmin=window.start / first.sfreq,
        event_id={str(name) or "unlabelled": code for code, name in enumerate(names, 1)},
        metadata=trials.astype(dict.fromkeys(("label", "session", "run", "file"), object)),
        selection=selection,
        verbose="error",
    )


def _info(recordings: Sequence[Recording], names: list[str], prefilter: Prefilter | None) -> mne.Info:
    first = recordings[0]
    types = [first.ch_types.get(name, "eeg") for name in names]
    info = mne.create_info(names, first.sfreq, types, verbose="error")
    eeg = [name for name, kind in zip(names, types, strict=True) if kind == "eeg"]
    if positions := positions_of(first, eeg):
        montage = mne.channels.make_dig_montage(positions, coord_frame="head")
        info.set_montage(montage, on_missing="ignore", verbose="error")
    info["bads"] = marked_bad(recordings, names)
    low, high = _band(recordings, prefilter)
    return mne.Info(info, highpass=low, lowpass=high)  # they can be given, but not assigned


def _band(recordings: Sequence[Recording], prefilter: Prefilter | None) -> tuple[float, float]:
    """The band outside which no run has signal, as far as the files and the prefilter say."""
    lows, highs = zip(*(recording.band for recording in recordings), strict=True)
    nyquist = recordings[0].sfreq / 2
    bandpass = getattr(prefilter, "__self__", prefilter)
    passed = float(getattr(bandpass, "low", 0.0)), float(getattr(bandpass, "high", nyquist))
    low, high = max(min(lows), passed[0]), min(max(highs), passed[1], nyquist)
    return (low, high) if low < high else passed


def _cut(
    recording: Recording, data: Array, picks: list[int], window: range, prefilter: Prefilter | None
) -> Array:
    """The trials of ``recording.events`` in its samples ``data``, filtered before they are cut."""
    names = [recording.ch_names[pick] for pick in picks]
    if bad := marked_bad([recording], names):  # asked for by name, so that a model can repair them
        data = np.where(np.isin(names, bad)[:, np.newaxis] & ~np.isfinite(data), 0.0, data)
    if recording.is_epoched:
        return _crop(recording, data, names, window, prefilter)

    first = _first_samples(recording, window)
    finite = np.asarray(np.isfinite(data).all(axis=0))
    # A filter would smear a jump or a NaN over its neighbours, so each unbroken piece is filtered alone.
    edges = np.unique([0, *recording.breaks, *np.flatnonzero(np.diff(finite)) + 1, len(finite)]).astype(int)
    for start in first:
        if not finite[start : start + len(window)].all():
            channel, sample = np.argwhere(~np.isfinite(data[:, start : start + len(window)]))[0]
            raise _not_finite(recording, names[channel], f"at {(start + sample) / recording.sfreq:.3f} s")
    trials = np.empty((len(first), len(picks), len(window)))
    for begin, end in pairwise(edges):
        inside = np.flatnonzero((begin <= first) & (first < end))
        if len(inside):
            piece = _filtered(data[:, begin:end], recording.sfreq, prefilter)
            for index in inside:
                trials[index] = piece[:, first[index] - begin :][:, : len(window)]
    return trials


def _crop(
    recording: Recording, data: Array, names: list[str], window: range, prefilter: Prefilter | None
) -> Array:
    rows = recording.events.index.to_numpy()
    if len(rows) < len(data):
        data = data[rows]
    if not (finite := np.isfinite(data).all(axis=2)).all():
        trial, channel = np.argwhere(~finite)[0]
        raise _not_finite(recording, names[channel], f"in trial {rows[trial]}, counting from 0")
    offset = window.start - epoch_samples(recording).start
    return _filtered(data, recording.sfreq, prefilter)[..., offset : offset + len(window)]


def _first_samples(recording: Recording, window: range) -> Array:
    onsets = np.clip(recording.events["onset"].to_numpy() * recording.sfreq, -1e15, 1e15)
    return np.rint(onsets).astype(np.int64) + window.start


def _filtered(data: Array, sfreq: float, prefilter: Prefilter | None) -> Array:
    """``data`` after the user's filter, if there is one."""
    if prefilter is None:
        return data
    if (result := np.asarray(prefilter(data, sfreq))).shape != data.shape:
        raise ValueError(f"`prefilter` must keep the shape {data.shape}, but returned {result.shape}.")
    return result


def _not_finite(recording: Recording, channel: str, where: str) -> ValueError:
    return ValueError(
        f"{recording.source} has a missing or infinite value in channel {channel} {where}. "
        "Repair it, or leave the channel out with `exclude`."
    )
