"""How far a count or a difference between classes is beyond what shuffled labels would give."""

from typing import NamedTuple

import numpy as np
from scipy import special

from wgtcsp._types import Array

# Two folds each train on the other's test trials, so their luck is shared. For a linear classifier on
# noise, that raises the variance of the number correct by 2 / pi once all folds are counted.
_SHARED_LUCK = 2 / np.pi
_CLEAR = 0.001
_OUTLIER = 3.0  # robust standard deviations at which a feature is clipped


class Count(NamedTuple):
    """``hits`` of ``n``, with their mean and variance by chance."""

    hits: float
    n: float
    expected: float
    variance: float

    @property
    def share(self) -> float:
        return self.hits / max(self.n, 1)

    @property
    def chance(self) -> float:
        return self.expected / max(self.n, 1)

    @property
    def kappa(self) -> float:
        """0 at chance, 1 if all are hits."""
        return (self.hits - self.expected) / max(self.n - self.expected, 1e-9)

    @property
    def is_clear(self) -> bool:
        return self.p() < _CLEAR

    def p(self, other_folds: float = 0.0) -> float:
        """The tail of a binomial of this mean and variance, given the share of the other folds counted."""
        if self.hits <= self.expected or self.variance < 1e-9:
            return 1.0
        rate = max(1 - self.variance / self.expected, 1e-6)
        inflation = 1 + _SHARED_LUCK * other_folds
        if rate > 0.5:  # the upper tail is then the lighter one, and the normal errs on the safe side
            return float(special.ndtr((self.expected + 0.5 - self.hits) / np.sqrt(inflation * self.variance)))
        hits, tries = np.array([self.hits, self.expected / rate]) / inflation
        return float(special.betainc(hits, max(tries - hits, 0) + 1, rate))


def agreement(labels: Array, predicted: Array, strata: Array | None = None) -> Count:
    """Correct predictions, against labels shuffled within each stratum."""
    classes, codes = np.unique(np.r_[labels, predicted], return_inverse=True)
    pairs = codes.reshape(2, -1)
    strata = np.zeros(len(labels)) if strata is None else strata
    expected = variance = 0.0
    for stratum in np.unique(strata):
        true, guessed = (np.bincount(each[strata == stratum], minlength=len(classes)) for each in pairs)
        n = true.sum()
        mean = true @ guessed / n
        centred = np.eye(len(classes)) - (guessed[:, np.newaxis] + true - mean) / n
        expected += mean
        variance += true @ np.square(centred) @ guessed / max(n - 1, 1)
    return Count(int(np.sum(pairs[0] == pairs[1])), len(labels), expected, variance)


def repeats(codes: Array, units: Array | None = None) -> Count:
    """Trials with the label of the one before in their unit, against labels shuffled within each unit."""
    units = np.zeros(len(codes)) if units is None else units
    total = np.zeros(4)
    for unit in np.unique(units):
        own = codes[units == unit]
        counts = np.bincount(own)
        if np.count_nonzero(counts) > 1:
            rate = counts @ (counts - 1) / len(own) / (len(own) - 1)
            steps = len(own) - 1
            total += steps * np.array([np.mean(own[1:] == own[:-1]), 1, rate, rate * (1 - rate)])
    return Count(*total.tolist())


def separation(features: Array, codes: Array) -> tuple[float, Count]:
    """How well a few features, ``(n_trials, n_features)``, tell the classes apart.

    The p-value is that of Pillai's trace, and the count that of a leave-one-out linear classifier
    that weighs the classes alike.
    """
    n = len(codes)
    deviations = features - np.median(features, axis=0)
    spread = 1.4826 * np.median(np.abs(deviations), axis=0)
    clipped = np.clip(deviations, -_OUTLIER * spread, _OUTLIER * spread)
    basis, sizes, _ = np.linalg.svd((clipped - clipped.mean(axis=0)) / np.where(spread, spread, 1), False)
    basis = basis[:, sizes > 1e-6 * sizes[0]]
    targets = codes[:, np.newaxis] == np.unique(codes)
    counts = targets.sum(axis=0)
    rank, contrasts = basis.shape[1], len(counts) - 1
    if not rank or not contrasts or n < 2 * (rank + len(counts)):
        return 1.0, Count(0, n, 0, 0)
    trace = np.sum(np.square(basis.T @ targets) / counts)
    least, between = min(rank, contrasts), rank * contrasts
    p = special.betaincc(between / 2, (least * (n - 1) - between) / 2, min(trace / least, 1))
    leverage = np.square(basis).sum(axis=1, keepdims=True) + 1 / n
    residuals = targets - counts / n - basis @ (basis.T @ targets)
    held_out = targets - residuals / np.maximum(1 - leverage, 1e-9)
    return float(p), agreement(targets.argmax(axis=1), (held_out / counts).argmax(axis=1))
