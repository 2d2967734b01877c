"""From one subject's recordings to one ``mne.Epochs``."""

import hashlib
import warnings
from collections.abc import Sequence
from pathlib import Path

import mne
import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets._channels import marked_bad, positions_of
from wgtcsp.datasets._recording import Recording
from wgtcsp.datasets._trials._cut import Prefilter, cut, filtered
from wgtcsp.datasets._trials._groups import trial_groups

_METADATA = ("label", "session", "run", "onset", "spoilt", "file", "group")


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
    seen: dict[bytes, tuple[str, Array]] = {}
    tables, done = [], 0
    for run, channels in zip(recordings, picks, strict=True):
        if not len(run.events):
            continue
        samples = run.read(channels)
        block = data[done : done + len(run.events)]
        block[:] = cut(run, samples, channels, window, None if filter_alone else prefilter)
        if filter_alone:
            block[:] = filtered(block, run.sfreq, prefilter)
        groups = _as_in_original(done + trial_groups(run, samples, window), block, run.source, seen)
        files = run.events.get("file", Path(run.source).name)
        tables.append(run.events.assign(file=files, group=groups))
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


def _as_in_original(groups: Array, trials: Array, source: str, seen: dict[bytes, tuple[str, Array]]) -> Array:
    """A run that is there twice takes the groups of the first, or every test trial would be trained on."""
    digest = hashlib.blake2b(np.ascontiguousarray(trials[:, :, ::8]).data).digest()
    original, original_groups = seen.setdefault(digest, (source, groups))
    if original_groups is groups or not trials.any():
        return groups
    message = f"{source} holds the same trials as {original}. Remove the copy, or choose with `runs`."
    warnings.warn(message, stacklevel=2)
    return original_groups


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
