"""Which trials are equal or overlap, and so must stay in one fold."""

from collections.abc import Hashable, Iterable, Iterator

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import DisjointSet

from wgtcsp._types import Array
from wgtcsp.evaluation._audit._matching import Pair, matching_pairs, overlap, probe_channels, unit_rows

_AGREEMENT = 0.7  # correlation of the stretches that onsets say are shared; filters' edges keep it below 1


def trial_groups(
    signals: Array,
    sfreq: float,
    *,
    onsets: Array | None = None,
    recordings: Iterable[Hashable] | None = None,
    given: Array | None = None,
    unfiltered: Array | None = None,
) -> Array:
    """A group number for each trial, shared by trials that share samples. Labels play no part.

    Parameters
    ----------
    signals : ndarray of shape (n_trials, n_channels, n_times)
    sfreq : float
    onsets : ndarray of shape (n_trials,), optional
        In seconds; NaN where unknown.
    recordings : iterable, optional
        For each trial, the clock that its onset is on. By default all share one.
    given : ndarray of shape (n_trials,), optional
        Groups that the source declares; a missing or empty value declares none.
    unfiltered : ndarray, optional
        The same trials before they were filtered one by one, which hides short overlaps.

    Returns
    -------
    ndarray of shape (n_trials,)
        Numbered by first appearance, so ``arange(n_trials)`` if nothing is shared.
    """
    groups = DisjointSet(range(len(signals)))
    probes = probe_channels(signals)
    pairs = [] if given is None else list(_declared_pairs(given))
    if onsets is not None:
        clocks = [0] * len(signals) if recordings is None else recordings
        pairs += _onset_pairs(probes, np.asarray(onsets, float) * sfreq, clocks)
    pairs += matching_pairs(probes, sfreq)
    if unfiltered is not None:
        pairs += matching_pairs(probe_channels(unfiltered), sfreq * unfiltered.shape[2] / signals.shape[2])
    for first, second in pairs:
        groups.merge(first, second)
    return pd.factorize(np.array([groups[trial] for trial in range(len(signals))]))[0]


def _declared_pairs(given: Array) -> Iterator[Pair]:
    firsts: dict[Hashable, int] = {}
    for trial, name in enumerate(given):
        if not pd.isna(name) and name != "":
            yield firsts.setdefault(name, trial), trial


def _onset_pairs(probes: Array, starts: Array, clocks: Iterable[Hashable]) -> Iterator[Pair]:
    """Neighbours whose windows overlap, if the samples bear it out: cut trials often have made-up onsets."""
    members: dict[Hashable, list[int]] = {}
    for trial, clock in enumerate(clocks):
        if np.isfinite(starts[trial]):
            members.setdefault(clock, []).append(trial)
    for trials in members.values():
        order = np.array(trials)[np.argsort(starts[trials], kind="stable")]
        lags = np.rint(np.diff(starts[order])).astype(int)
        # MNE numbers events 0, 1, 2 by default; and windows that include both ends touch in one sample.
        near = np.flatnonzero((lags > 1) & (lags < probes.shape[2] - 1))
        stretches = (overlap(probes, order[index], order[index + 1], lags[index]) for index in near)
        agreement = [np.sum(unit_rows(a.ravel()) * unit_rows(b.ravel())) for a, b in stretches]
        if agreement and np.median(agreement) > _AGREEMENT:
            yield from zip(order[near].tolist(), order[near + 1].tolist(), strict=True)
