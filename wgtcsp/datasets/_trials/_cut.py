"""Cutting the trials out of one recording."""

from collections.abc import Callable
from itertools import pairwise

import numpy as np

from wgtcsp._types import Array
from wgtcsp.datasets._channels import marked_bad
from wgtcsp.datasets._recording import ACROSS_GAP, MARKED_BAD, Recording
from wgtcsp.datasets._trials._window import epoch_samples

Prefilter = Callable[[Array, float], Array]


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


def cut(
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
            piece = filtered(data[:, begin:end], recording.sfreq, prefilter)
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
    return filtered(data, recording.sfreq, prefilter)[..., offset : offset + len(window)]


def _first_samples(recording: Recording, window: range) -> Array:
    onsets = np.clip(recording.events["onset"].to_numpy() * recording.sfreq, -1e15, 1e15)
    return np.rint(onsets).astype(np.int64) + window.start


def filtered(data: Array, sfreq: float, prefilter: Prefilter | None) -> Array:
    """``data`` after the user's filter, if there is one."""
    if prefilter is None:
        return data
    result = np.asarray(prefilter(data, sfreq))
    if result.shape != data.shape:
        raise ValueError(f"`prefilter` must keep the shape {data.shape}, but returned {result.shape}.")
    return result


def _not_finite(recording: Recording, channel: str, where: str) -> ValueError:
    return ValueError(
        f"{recording.source} has a missing or infinite value in channel {channel} {where}. "
        "Repair it, or leave the channel out with `exclude`."
    )
