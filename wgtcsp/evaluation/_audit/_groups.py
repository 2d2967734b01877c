"""Which trials are equal or overlap, and so must stay in one fold."""

from collections.abc import Hashable, Iterator

import numpy as np
import pandas as pd
from scipy.cluster.hierarchy import DisjointSet

from wgtcsp._types import Array
from wgtcsp.evaluation._audit._matching import Pair, matching_pairs


def trial_groups(
    signals: Array,
    sfreq: float,
    *,
    given: Array | None = None,
    unfiltered: Array | None = None,
) -> Array:
    """A group number for each trial, shared by trials that share samples. Labels play no part.

    Parameters
    ----------
    signals : ndarray of shape (n_trials, n_channels, n_times)
    sfreq : float
    given : ndarray of shape (n_trials,), optional
        Groups that the reader knows from onsets or the source; a missing or empty value is none.
    unfiltered : ndarray, optional
        The same trials before they were filtered one by one, which hides short overlaps.

    Returns
    -------
    ndarray of shape (n_trials,)
        Numbered by first appearance, so ``arange(n_trials)`` if nothing is shared.
    """
    groups = DisjointSet(range(len(signals)))
    pairs = [] if given is None else list(_declared_pairs(given))
    pairs += matching_pairs(signals, sfreq)
    if unfiltered is not None:
        pairs += matching_pairs(unfiltered, sfreq * unfiltered.shape[2] / signals.shape[2])
    for first, second in pairs:
        groups.merge(first, second)
    return pd.factorize(np.array([groups[trial] for trial in range(len(signals))]))[0]


def _declared_pairs(given: Array) -> Iterator[Pair]:
    firsts: dict[Hashable, int] = {}
    for trial, name in enumerate(given):
        if not pd.isna(name) and name != "":
            yield firsts.setdefault(name, trial), trial
