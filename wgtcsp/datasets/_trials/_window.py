"""Which samples around an event make a trial."""

import warnings
from collections.abc import Sequence

import numpy as np

from wgtcsp.datasets._recording import Recording
from wgtcsp.datasets._trials._groups import overlap

DEFAULT_WINDOW = (0.5, 3.5)
_SHORTEST_TASK = 0.75  # seconds; an event that lasts less is a cue or a trigger pulse, not the task
_SHORT_TRIAL = 2.0  # seconds; below this, skipping the reaction to the cue would cost too much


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
    length = np.inf
    duration = np.median(np.concatenate([recording.events["duration"] for recording in recordings]))
    if duration >= _SHORTEST_TASK:
        length = duration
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
