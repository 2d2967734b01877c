"""From one recording's views to its trial weights, its reference and its spatial prior."""

from typing import Any, NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.spatial._learn._alignment import Aligned, Reference, learn_reference
from wgtcsp.spatial._learn._prior import SpatialPrior, learn_prior
from wgtcsp.spatial._matrices._covariance import channel_power, keep_class_totals, unpack
from wgtcsp.spatial._weights._named import TrialWeights, learn_weights
from wgtcsp.spatial._weights._robust import soundness
from wgtcsp.spatial._weights._search import Search


class Choices(NamedTuple):
    """The parameters that a subject and their donors share."""

    objective: str
    search: Search
    bands: Any  # None, "auto", or a tuple of (low, high) in Hz
    spatial_prior: bool | str
    shrinkage: float


class Typicality(NamedTuple):
    """The objective's weights, and what they count for in a recording's reference."""

    found: TrialWeights
    weights: Array  # at most about 1


class AlignedRecording(NamedTuple):
    """A recording in its own space."""

    reference: Reference
    trials: Aligned
    prior: SpatialPrior


def weigh(stacks: Array, labels: Array, prior: Array, objective: str, search: Search) -> Typicality:
    """Weight the trials by their first view. ``prior`` has a mean of 1."""
    covariances = unpack(stacks[:, 0]).astype(float, copy=False)
    # Single precision leaves a trial of low rank a little short of definite.
    channel_power(covariances)[...] *= 1 + 4 * covariances.shape[1] * float(np.finfo(stacks.dtype).eps)
    found = learn_weights(objective, covariances, labels, prior, search)
    weights = found.weights * len(prior)
    if objective == "robust":
        weights = prior * soundness(weights, prior)
    return Typicality(found, weights.clip(1e-12 * prior))


def align_recording(
    stacks: Array, labels: Array, typical: Array, split: bool, shrinkage: float
) -> AlignedRecording:
    """``stacks`` become the features, in place. If ``split``, the second view is the band's lower half."""
    reference, trials = learn_reference(stacks, labels, typical, shrinkage)
    return AlignedRecording(
        reference, trials, learn_prior(reference.means[0], reference.means[1] if split else None)
    )


def evidence_weights(trials: Aligned, typical: Array, prior: Array, objective: str) -> Array:
    """What each trial counts for in a regression. An untypical one counts as far as it could be repaired."""
    return ((typical if objective == "rayleigh" else prior) * trials.usable()).clip(1e-6)


def summary_weights(trials: Aligned, typical: Array, votes: Array, labels: Array, prior: Array) -> Array:
    """One number a trial for its label and its signal: a faulty trial has its weight in the reference."""
    faulty = trials.usable() < 1
    weights = votes * trials.usable() * np.where(faulty, typical, prior)
    return keep_class_totals(weights.clip(1e-12 * prior), labels, prior / prior.sum())
