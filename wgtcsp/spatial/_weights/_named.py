"""Trial weights under each named objective."""

from typing import NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.spatial._weights._rayleigh import RayleighObjective
from wgtcsp.spatial._weights._robust import RobustObjective
from wgtcsp.spatial._weights._search import Search


class TrialWeights(NamedTuple):
    """Weights that sum to 1 and leave each class its prior total."""

    weights: Array
    loss_curve: Array
    denominator: Array | None = None  # Eq. 11's b


def _robust(covariances: Array, labels: Array, prior: Array, search: Search) -> TrialWeights:
    return TrialWeights(*search.run(RobustObjective(covariances, labels, prior)))


def _rayleigh(covariances: Array, labels: Array, prior: Array, search: Search) -> TrialWeights:
    solution = search.run(RayleighObjective(covariances, labels, prior))
    a, b = solution.weights.reshape(2, -1) * np.bincount(labels, prior)[labels]
    return TrialWeights(a, solution.loss_curve, b)


def _uniform(covariances: Array, labels: Array, prior: Array, search: Search) -> TrialWeights:
    return TrialWeights(prior, np.zeros(1))


OBJECTIVES = {"robust": _robust, "rayleigh": _rayleigh, "uniform": _uniform}


def learn_weights(
    objective: str, covariances: Array, labels: Array, prior: Array, search: Search
) -> TrialWeights:
    """``labels`` are class indices, and ``prior`` holds a positive weight per trial."""
    return OBJECTIVES[objective](covariances, labels, prior / prior.sum(), search)
