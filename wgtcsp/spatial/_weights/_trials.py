"""Step 3: a weight for each trial, under each named objective."""

from typing import NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.spatial._weights._rayleigh import RayleighObjective
from wgtcsp.spatial._weights._robust import RobustObjective, soundness
from wgtcsp.spatial._weights._search import Search


class TrialWeights(NamedTuple):
    """What an objective makes of the trials."""

    weights: Array  # they sum to 1, and leave each class its total
    typicality: Array  # how far each trial shows what is usual: about 1 if it is ordinary, 0 for an artefact
    loss_curve: Array
    denominator: Array | None = None  # Eq. 11's b


def _robust(covariances: Array, labels: Array, start: Array, search: Search) -> TrialWeights:
    weights, loss_curve = search.run(RobustObjective(covariances, labels, start))
    return TrialWeights(weights, start * len(start) * soundness(weights, start), loss_curve)


def _rayleigh(covariances: Array, labels: Array, start: Array, search: Search) -> TrialWeights:
    solution = search.run(RayleighObjective(covariances, labels, start))
    a, b = solution.weights.reshape(2, -1) * np.bincount(labels, start)[labels]
    return TrialWeights(a, a * len(a), solution.loss_curve, b)


def _uniform(covariances: Array, labels: Array, start: Array, search: Search) -> TrialWeights:
    return TrialWeights(start, start * len(start), np.zeros(1))


OBJECTIVES = {"robust": _robust, "rayleigh": _rayleigh, "uniform": _uniform}


def learn_trial_weights(
    covariances: Array,
    labels: Array,
    sample_weight: Array,
    objective: str,
    search: Search,
    sessions: Array | None = None,
) -> TrialWeights:
    """Minimize ``objective`` from ``sample_weight``. A trial is only compared with those of its session."""
    if sessions is None or not sessions.any():
        labels = np.unique(labels, return_inverse=True)[1]
        return OBJECTIVES[objective](covariances, labels, sample_weight / sample_weight.sum(), search)
    weights, typicality, denominator = np.zeros((3, len(labels)))
    curves = []
    for rows in sessions == np.unique(sessions)[:, None]:
        part = learn_trial_weights(covariances[rows], labels[rows], sample_weight[rows], objective, search)
        share = sample_weight[rows].sum() / sample_weight.sum()
        weights[rows], typicality[rows] = share * part.weights, part.typicality * share / rows.mean()
        denominator[rows] = 0 if part.denominator is None else share * part.denominator
        curves.append(share * part.loss_curve)
    longest = max(map(len, curves))
    loss_curve = np.sum([np.pad(curve, (0, longest - len(curve)), "edge") for curve in curves], axis=0)
    return TrialWeights(weights, typicality, loss_curve, denominator if denominator.any() else None)
