"""Synthetic continuous recordings."""

import mne
import numpy as np

CHANNELS = ["C3", "C4", "Cz", "Fz", "Pz", "Oz"]
SFREQ, N_TRIALS = 128, 20
TASK, PAUSE = 4, 4  # seconds, in a `session`


def recording(seed):
    """Synthetic noise under a large slow wave; C3 has more power after T1, and C4 after T2. No rest."""
    data = np.random.default_rng(seed).normal(size=(len(CHANNELS), (5 * N_TRIALS + 2) * SFREQ))
    onsets = 1 + 5 * np.arange(N_TRIALS)
    for trial, onset in enumerate(onsets):
        data[trial % 2, onset * SFREQ : (onset + 4) * SFREQ] *= 1.6
    data += 50 * np.sin(np.arange(data.shape[1]) / SFREQ)
    raw = mne.io.RawArray(1e-5 * data, mne.create_info(CHANNELS, SFREQ, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(onsets, 4, ["T1", "T2"] * (N_TRIALS // 2)))


def session(seed, labels=12, task=TASK, pause=PAUSE, sources=None, marked=False):
    """Synthetic tasks with pauses, which T0 may mark. ``sources`` has the channel that each class raises."""
    rng, sources = np.random.default_rng(seed), {"left": 0, "right": 1} if sources is None else sources
    labels = rng.permutation(["left", "right"] * (labels // 2)) if isinstance(labels, int) else labels
    data = rng.normal(size=(4, (pause + len(labels) * (task + pause)) * SFREQ))
    onsets = pause + (task + pause) * np.arange(len(labels))
    for onset, label in zip(onsets, labels, strict=True):
        data[sources.get(label, []), onset * SFREQ : (onset + task) * SFREQ] *= 1.8
    raw = mne.io.RawArray(1e-5 * data, mne.create_info(CHANNELS[:4], SFREQ, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations(onsets, task, labels))
    if marked:
        raw.annotations.append(onsets - pause, pause, "T0")
    return raw


def saved(raw, folder):
    folder.mkdir(parents=True)
    raw.save(folder / "run_raw.fif", fmt="double", verbose="error")
    return folder


def cut(data, start=1.5, n_times=3 * SFREQ + 1):
    firsts = [round((start + 5 * trial) * SFREQ) for trial in range(N_TRIALS)]
    return np.array([data[:, first : first + n_times] for first in firsts])
