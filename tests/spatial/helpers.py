"""Synthetic trials whose truth is known."""

import mne
import numpy as np


def trials(seed=0, n_trials=40, *, n_channels=8, n_times=128, n_classes=2, gain=2.0, head=0):
    """Class ``k`` multiplies source ``k`` by ``gain``. Subjects with the same ``head`` are mixed alike."""
    mixing = np.eye(n_channels) + 0.3 * np.random.default_rng(head).normal(size=(n_channels, n_channels))
    rng = np.random.default_rng([1, seed])
    y = np.arange(n_trials) % n_classes
    sources = rng.normal(size=(n_trials, n_channels, n_times)) * rng.lognormal(
        0, 0.1, (n_trials, n_channels, 1)
    )
    sources[np.arange(n_trials), y] *= gain
    return mixing @ sources, y


def with_bursts(X, fraction=0.15, seed=0):
    """Ten times the signal's amplitude on three channels, for a third of some trials."""
    rng = np.random.default_rng(seed)
    contaminated, hit = X.copy(), rng.permutation(len(X)) < round(fraction * len(X))
    length = X.shape[2] // 3
    for trial in np.flatnonzero(hit):
        channels, start = rng.choice(X.shape[1], 3, replace=False), rng.integers(X.shape[2] - length)
        contaminated[trial, channels, start : start + length] += 10 * X.std() * rng.normal(size=(3, length))
    return contaminated, hit


def covariances(X):
    return X @ X.mT / X.shape[2]


def names(count):
    return [f"E{index}" for index in range(count)]


def as_epochs(X, ch_names=None, sfreq=128.0):
    info = mne.create_info(ch_names or names(X.shape[1]), sfreq, "eeg")
    return mne.EpochsArray(X, info, verbose="error")
