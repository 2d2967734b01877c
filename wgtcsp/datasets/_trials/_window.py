"""Which samples around an event make a trial, and which before it a baseline."""

import warnings
from collections.abc import Sequence

import numpy as np

from wgtcsp._types import Array
from wgtcsp.datasets._recording import COMPLETE, Recording
from wgtcsp.datasets._trials._groups import overlap

DEFAULT_WINDOW = (0.5, 3.5)
TOO_SHORT = "shorter than the others"
_SHORTEST_TASK = 0.75  # seconds; an event that lasts less is a cue or a trigger pulse, not the task
_SHORT_TRIAL = 2.0  # seconds; below this, skipping the reaction to the cue would cost too much
_MARGIN = 0.1  # seconds left free before the cue, whose marker may come late
_SHORTEST = 0.5  # seconds; less gives no usable band power
_AFTERMATH = 0.5  # seconds after a task, in which its rhythms rebound
_SHARE_WITH_LESS_ROOM = 0.1  # a few trials, such as a run's first, must not decide


def choose_window(subject: str, recordings: Sequence[Recording], window: tuple[float, float] | None) -> range:
    """The samples of a trial, counted from its event. As in MNE, both ends of ``window`` are included."""
    sfreq = recordings[0].sfreq
    if recordings[0].is_epoched:
        return _within_epochs(recordings, window)
    if window is None and recordings[0].task_length:
        cue = recordings[0].cue_delay
        window = (cue, cue + min(recording.task_length or np.inf for recording in recordings))
    samples = window_samples(subject, recordings, window)
    if overlapping := int(overlap(_spacings(recordings), len(samples), sfreq).sum()):
        warnings.warn(
            f"{subject}: {overlapping} trials overlap the next one, so training and test trials can share "
            "samples. Shorten `window`, or check `events`.",
            stacklevel=2,
        )
    return samples


def window_samples(
    subject: str, recordings: Sequence[Recording], window: tuple[float, float] | None
) -> range:
    """The samples of ``window``, or of the default one, checked against the recordings."""
    if recordings[0].is_epoched:
        return _within_epochs(recordings, window)
    samples = _samples(window, recordings[0].sfreq) if window else _default(subject, recordings)
    if len(samples) < 2:
        raise ValueError(f"The trials of {subject} are under two samples long. Check `window` and `events`.")
    return samples


def find_baseline(recordings: Sequence[Recording], window: range) -> tuple[float, float] | None:
    """A stretch before the cue that holds no task, in seconds and no longer than ``window``; or None."""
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


def shared_length(source: str, lengths: Array) -> int:
    """How many samples to use of cut trials of these lengths. Those with fewer are ``TOO_SHORT``."""
    n_times = int(lengths[lengths >= COMPLETE * np.median(lengths)].min())
    if n_times < COMPLETE * lengths.max():
        message = f"{source}: trials have up to {lengths.max()} samples; using the first {n_times} of each."
        warnings.warn(message, stacklevel=2)
    return n_times


def epoch_samples(recording: Recording) -> range:
    """The samples that the trials of an epoched recording hold, counted from their event."""
    first = round((recording.tmin or 0.0) * recording.sfreq)
    return range(first, first + recording.n_times)


def _samples(window: tuple[float, float], sfreq: float) -> range:
    return range(round(window[0] * sfreq), round(window[1] * sfreq) + 1)


def _spacings(recordings: Sequence[Recording]) -> np.ndarray:
    return np.concatenate([np.diff(recording.events["onset"]) for recording in recordings])


def _default(subject: str, recordings: Sequence[Recording]) -> range:
    """``DEFAULT_WINDOW``, unless the task ends sooner or the next trial starts sooner."""
    sfreq = recordings[0].sfreq
    duration = np.median(np.concatenate([recording.events["duration"] for recording in recordings]))
    length = duration if duration >= _SHORTEST_TASK else np.inf
    if len(spacings := _spacings(recordings)):  # not the minimum: one double trigger must not decide
        length = min(length, np.quantile(spacings, 0.1, method="lower"))
    cue = max(recording.cue_delay for recording in recordings)
    start, end = (cue + time for time in DEFAULT_WINDOW)
    if length > end or length <= cue:
        return _samples((start, end), sfreq)
    start = start if length - cue >= _SHORT_TRIAL else cue
    warnings.warn(
        f"{subject}: trials last only {length:.3g} s, so {start:g} to {length:.3g} s of each is used. "
        "Set `window` to choose.",
        stacklevel=2,
    )
    return range(round(start * sfreq), round(length * sfreq))


def _within_epochs(recordings: Sequence[Recording], window: tuple[float, float] | None) -> range:
    sfreq = recordings[0].sfreq
    wanted = _samples(window, sfreq) if window else epoch_samples(recordings[0])
    stop = wanted.stop
    for recording in recordings:
        held = epoch_samples(recording)
        span = f"The trials of {recording.source} span {held.start / sfreq:g} to {held.stop / sfreq:g} s"
        # One sample of grace: 0 to 4 s of a trial that is 4 s long, and cuts that round differently.
        if window is None and (held.start != wanted.start or abs(held.stop - wanted.stop) > 1):
            raise ValueError(f"{span}, unlike those of {recordings[0].source}. Choose a `window` in both.")
        if wanted.start < held.start or wanted.stop > held.stop + 1:
            raise ValueError(f"{span}; `window` must lie within that.")
        stop = min(stop, held.stop)
    if stop - wanted.start < 2:
        raise ValueError(f"The trials of {recordings[0].source} are under two samples long. Check `window`.")
    return range(wanted.start, stop)
