"""The stretch before the cue, in which the labels cannot be read unless the study is confounded."""

from collections.abc import Sequence

import numpy as np

from wgtcsp._types import Array
from wgtcsp.datasets._recording import Recording

_MARGIN = 0.1  # seconds left free before the cue, whose marker may come late
_SHORTEST = 0.5  # seconds; less gives no usable band power
_AFTERMATH = 0.5  # seconds after a task, in which its rhythms rebound
_SHARE_WITH_LESS_ROOM = 0.1  # a few trials, such as a run's first, must not decide


def find_baseline(recordings: Sequence[Recording], window: range) -> tuple[float, float] | None:
    """Start and end in seconds from the event, no longer than ``window``; or None if there is no room."""
    sfreq = recordings[0].sfreq
    rooms = np.concatenate([_room(recording, window) for recording in recordings])
    end = min(-max(recording.cue_lead for recording in recordings), window.start / sfreq) - _MARGIN
    room = np.quantile(rooms, _SHARE_WITH_LESS_ROOM, method="lower")
    start = max(-room, end - max(len(window) / sfreq, _SHORTEST))
    first, last = int(np.ceil(start * sfreq - 1e-6)), round(end * sfreq)
    return (first / sfreq, last / sfreq) if last - first + 2 >= _SHORTEST * sfreq else None


def _room(recording: Recording, window: range) -> Array:
    """For each trial, the seconds before its event that are recorded and free of the task before."""
    events = recording.events
    if recording.tmin is not None:
        return np.full(len(events), -recording.tmin)
    onsets = events["onset"].to_numpy()
    ends = onsets + np.maximum(events["duration"].to_numpy(), window.stop / recording.sfreq) + _AFTERMATH
    starts = np.sort([0, *recording.breaks]) / recording.sfreq
    recorded_since = starts[np.searchsorted(starts, onsets + 0.5 / recording.sfreq, "right") - 1]
    return onsets - np.maximum(np.r_[0.0, ends[:-1]], recorded_since)
