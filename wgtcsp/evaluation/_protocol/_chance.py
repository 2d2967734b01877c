"""What luck can give. The audit, the tables and the verdict of a calibration all ask here."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from wgtcsp._types import Array

ALPHA = 0.05
# Two folds each train on the other's test trials, so two alike trials are right or wrong together. Each such
# pair then counts twice, which at most doubles the variance. A linear classifier on noise reaches 1 + 2 / pi.
SHARED_LUCK = 2.0
_CLEAR = 0.001


@lru_cache(256)
def _tail(n_trials: int, chance: float, shared: bool) -> Array:
    """How often guessing gives at least 0, 1, ..., ``n_trials`` hits."""
    hits = np.arange(n_trials + 1)
    if shared and chance < 1:
        size = max((n_trials - 1) / (SHARED_LUCK - 1) - 1, 1e-3)  # of the beta-binomial with that variance
        odds = stats.betabinom.pmf(hits, n_trials, size * chance, size * (1 - chance))
    else:
        odds = stats.binom.pmf(hits, n_trials, chance)
    return np.minimum(odds[::-1].cumsum()[::-1], 1)


def p_chance(accuracy: float, n_trials: int, chance: float, *, shared: bool) -> float:
    """How often guessing scores as well. ``shared`` says that the folds train on each other's test trials."""
    return float(_tail(n_trials, chance, shared)[int(np.ceil(accuracy * n_trials - 1e-9))])


def chance_bound(n_trials: int, chance: float, *, shared: bool) -> float:
    """The highest accuracy whose :func:`p_chance` is above ``ALPHA``."""
    return (np.count_nonzero(_tail(n_trials, chance, shared) > ALPHA) - 1) / n_trials


def accuracy_interval(accuracy: float, n_trials: int, *, shared: bool) -> tuple[float, float]:
    """Clopper and Pearson's interval on the effective number of trials (Korn and Graubard, 1998)."""
    right, wrong = np.array([accuracy, 1 - accuracy]) * n_trials / (SHARED_LUCK if shared else 1)
    low = special.betaincinv(right, wrong + 1, ALPHA / 2) if right > 0 else 0.0
    high = special.betaincinv(right + 1, wrong, 1 - ALPHA / 2) if wrong > 0 else 1.0
    return float(low), float(high)


def mcnemar(wins: float, losses: float) -> float:
    """How often at least ``wins`` of the trials on which two pipelines differ go to the first by luck."""
    return float(special.betainc(wins, losses + 1, 0.5)) if wins else 1.0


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
        inflation = 1 + (SHARED_LUCK - 1) * other_folds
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
