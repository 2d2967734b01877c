"""Synthetic imagery trials, clean or with one known flaw, for the audit's benchmark and tests."""

from collections.abc import Callable, Sequence

import mne
import numpy as np
import pandas as pd

from wgtcsp._types import Array

SFREQ = 128.0
TIMES = np.arange(-160, 256) / SFREQ
WINDOW = (0.25, 1.95)
CHANNELS = ("C3", "C4", "Cz", "Pz", "F7", "F8", "T7", "T8")
_FREQS = np.fft.rfftfreq(len(TIMES), 1 / SFREQ)
_BACKGROUND = 1 / np.maximum(_FREQS, 1) ** 0.8
_RHYTHM = np.exp(-(((_FREQS - 11) / 2) ** 2))
_MUSCLE = _FREQS / np.hypot(_FREQS, 30)

Order = Callable[[np.random.Generator, int, int], Array]


def in_shuffled_sets(size: int) -> Order:
    """Block randomisation: each set holds every class ``size`` times."""
    return lambda rng, n, k: (np.arange(n) % k)[np.lexsort((rng.random(n), np.arange(n) // (size * k)))]


def in_blocks(length: int) -> Order:
    """The classes take turns, ``length`` trials at a time."""
    return lambda rng, n, k: np.arange(n) // length % k


def in_every_run(length: int) -> Order:
    """One random order of ``length`` trials, over and over."""
    return lambda rng, n, k: np.resize(rng.permutation(np.arange(length) % k), n)


def with_drifting_proportions(length: int) -> Order:
    """Two classes, the second of which grows from 10 to 90% of the cues in every ``length`` trials."""
    return lambda rng, n, k: (rng.random(n) < np.resize(np.linspace(0.1, 0.9, length), n)).astype(int)


ORDERS: dict[str, Order] = {
    "random": lambda rng, n, k: rng.permutation(np.arange(n) % k),
    "alternating": in_blocks(1),
    "block-randomised": in_shuffled_sets(1),
    "blocks of 5": in_blocks(5),
    "sorted": lambda rng, n, k: np.arange(n) * k // n,
}


def subject(
    seed: int | Sequence[int],
    order: str | Order = "random",
    *,
    n_trials: int = 60,
    n_classes: int = 2,
    task: float = 0.5,
    early: float = 0.0,
    lingering: float = 0.0,
    gaze: float = 0.0,
    muscle: float = 0.0,
    **metadata: Array,
) -> mne.EpochsArray:
    """Trials whose rhythms and background drift from trial to trial; ``metadata`` adds columns.

    A class damps its own rhythm by the fraction ``task`` after the cue, ``early`` before it, and
    ``lingering`` before the next cue. The first class moves the eyes by ``gaze`` and tenses the left jaw by
    ``muscle``, in standard deviations of the background.
    """
    rng = np.random.default_rng(seed)
    draw = ORDERS[order] if isinstance(order, str) else order
    codes, rows = draw(rng, n_trials, n_classes), np.arange(n_trials)

    def noise(n_sources: int, spectrum: Array) -> Array:
        waves = np.fft.irfft(np.fft.rfft(rng.standard_normal((n_trials, n_sources, len(TIMES)))) * spectrum)
        drift = np.cumsum(rng.normal(0, 0.03, (n_trials, n_sources, 1)), axis=0)
        return waves / waves.std() * np.exp(drift)

    rhythms = noise(max(n_classes, 4), _RHYTHM)
    rhythms[rows, codes] *= 1 - np.where(TIMES > 0, task, early)
    rhythms[rows[1:], codes[:-1]] *= 1 - lingering * (TIMES <= 0)
    mixing = np.eye(len(CHANNELS)) + rng.normal(0, 0.15, (len(CHANNELS),) * 2)
    signals = mixing @ noise(len(CHANNELS), _BACKGROUND) + 0.7 * mixing[:, : rhythms.shape[1]] @ rhythms
    first = (codes == 0)[:, np.newaxis, np.newaxis]
    signals += gaze * first * np.outer([0.1, -0.1, 0, 0, 1, -1, 0.3, -0.3], (TIMES > 0.4) & (TIMES < 1.2))
    if muscle:
        signals += muscle * first * np.c_[[0.3, 0, 0.1, 0, 0.4, 0, 1, 0]] * noise(1, _MUSCLE) * (TIMES > 0)
    return as_epochs(signals, codes, tmin=TIMES[0], **metadata)


def as_epochs(signals: Array, codes: Array, *, tmin: float = 0.0, **metadata: Array) -> mne.EpochsArray:
    """Trials without onsets, as they come in an array."""
    return mne.EpochsArray(
        1e-5 * signals,
        mne.create_info(list(CHANNELS[: signals.shape[1]]), SFREQ, "eeg"),
        events=np.c_[np.arange(len(codes)), 0 * codes, codes + 1],
        tmin=tmin,
        metadata=pd.DataFrame(metadata) if metadata else None,
        verbose="error",
    )


def windowed_noise(seed: int | Sequence[int], n_trials: int = 30) -> mne.EpochsArray:
    """Three half-overlapping windows from each trial of noise, as Nguyen et al. (2017) cut theirs."""
    rng = np.random.default_rng(seed)
    trials = rng.standard_normal((n_trials, len(CHANNELS), 512))
    windows = np.stack([trials[..., start : start + 256] for start in (0, 128, 256)], axis=1)
    return as_epochs(np.concatenate(windows), np.repeat(ORDERS["random"](rng, n_trials, 3), 3))


def doubled(epochs: mne.EpochsArray) -> mne.EpochsArray:
    """The trials, and as a second run a rescaled and rounded copy of them."""
    signals, codes = 1e5 * epochs.get_data(), epochs.events[:, 2] - 1
    runs = np.repeat([1, 2], len(codes))
    return as_epochs(np.r_[signals, (3 * signals).round(2)], np.r_[codes, codes], tmin=epochs.tmin, run=runs)
