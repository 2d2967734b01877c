"""Which trials were recorded under the same conditions, and so share a centre."""

from typing import Any

import numpy as np

from wgtcsp._types import Array
from wgtcsp.preprocessing import epochs_in
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._matrices import class_shares
from wgtcsp.spatial._trial_set import TrialSet

_FEWEST_FOUND = 20  # trials of a session that is found: a shorter stretch is taken for a passing artefact
_FEWEST_NAMED = 10  # trials of a session that is named: the mean of fewer is further off than another day's
_FEWEST_OF_A_CLASS = 2


def sessions_in(X: Any) -> Array | None:
    """Each trial's session, if ``X`` is Epochs whose metadata name it."""
    tables = [] if isinstance(X, np.ndarray) else [epochs.metadata for epochs in epochs_in(X) or ()]
    if not tables or any(table is None or "session" not in table for table in tables):
        return None
    return np.concatenate([np.asarray(table["session"]).astype(str) for table in tables])


def sessions_of(trials: TrialSet) -> tuple[Array, list[list[str]]]:
    """Each trial's session, numbered from 0, and the names that each number stands for.

    Named sessions are kept apart. Without names, the trials are split wherever the channels' power changes
    for good. A session needs trials of every class, or its centre would hold the difference between them.
    """
    labels, names = np.unique(trials.labels, return_inverse=True)[1], trials.sessions
    if names is None or len(set(names)) == 1:
        starts = _change_points(trials.power, labels)
        return np.searchsorted(starts, np.arange(len(labels)), "right"), [[] for _ in range(len(starts) + 1)]
    joined: list[list[str]] = [[]]
    for name in dict.fromkeys(names.tolist()):
        joined[-1].append(name)
        if _can_be_aligned(labels, np.isin(names, joined[-1]), _FEWEST_NAMED):
            joined.append([])
    if len(joined) > 1:  # what is left over joins the session before it
        joined[-2:] = [joined[-2] + joined[-1]]
    return np.argmax([np.isin(names, each) for each in joined], axis=0), joined


def _can_be_aligned(labels: Array, rows: Array | slice, fewest: int) -> bool:
    counts = np.bincount(labels[rows], minlength=labels.max() + 1)
    return bool(counts.sum() >= fewest and counts.min() >= _FEWEST_OF_A_CLASS)


def _change_points(power: Array, labels: Array) -> list[int]:
    """Binary segmentation of the channels' log power, less its class means (Scott and Knott, 1974)."""
    n_trials = len(labels)
    if n_trials < 2 * _FEWEST_FOUND:
        return []
    values = np.log(np.maximum(power, 1e-12 * power.max()))
    values -= (class_shares(labels, np.ones(n_trials)) @ values)[labels]
    before = np.arange(1, n_trials)
    explained = (values.cumsum(axis=0)[:-1] ** 2).sum(axis=1) * n_trials / (before * (n_trials - before))
    start = int(explained.argmax()) + 1
    squared_shift = explained.max() * n_trials / (start * (n_trials - start))
    variance = ((values**2).sum() - explained.max()) / n_trials
    earlier, later = slice(start), slice(start, None)
    if squared_shift <= tuning.SESSION_SHIFT * variance + 1e-9 or not all(
        _can_be_aligned(labels, rows, _FEWEST_FOUND) for rows in (earlier, later)
    ):
        return []
    rest = [start + point for point in _change_points(power[later], labels[later])]
    return [*_change_points(power[earlier], labels[earlier]), start, *rest]
