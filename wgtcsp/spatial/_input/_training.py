"""The training set of one fit."""

from typing import Any, NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.preprocessing._trials import Trials
from wgtcsp.spatial._input._trials import covariances_of, holds_covariances, read_labels, read_sample_weight
from wgtcsp.spatial._input._units import check_one_unit
from wgtcsp.spatial._matrices._bands import band_covariances, is_whole
from wgtcsp.spatial._matrices._covariance import channel_power, class_shares, weighted_sum
from wgtcsp.spatial._matrices._solve import principal_subspace


class TrainingSet(NamedTuple):
    """The trials that take part: those of positive weight, or their averages."""

    trials: Trials
    precomputed: bool
    covariances: Array
    classes: Array | None  # None for unlabelled trials, whose labels are all 0, or guesses
    labels: Array
    prior: Array
    source: Array  # for each trial that was given, the one here that stands for it ...
    share: Array  # ... and its part in that one

    def band_stacks(self, edges: Array) -> list[Array]:
        """The trials' covariances in each band."""
        return [self.covariances] if is_whole(edges) else band_covariances(self.trials.data, edges)

    def class_means(self, stack: Array, weights: Array) -> Array:
        """Each class's weighted mean of ``stack``."""
        return weighted_sum(class_shares(self.labels, weights), stack)

    def rank(self, weights: Array, given: Any) -> int:
        """The dimension of the data: as ``given``, or estimated."""
        return principal_subspace(weighted_sum(weights, self.covariances), given).shape[1]

    def as_given(self, weights: Array) -> Array:
        """Weights that sum to 1 over these trials, as weights with a mean of 1 over the trials given."""
        return weights[self.source] * self.share * len(self.source)


def read_training_set(
    trials: Trials, y: Any, sample_weight: Any, *, input_type: str, erp_size: int, needs_labels: bool
) -> TrainingSet:
    """Check the arguments of ``fit`` and compute the covariances, in one pass over the samples."""
    n_trials = len(trials.data)
    labelled = needs_labels or y is not None
    classes, labels = read_labels(y, n_trials) if labelled else (None, np.zeros(n_trials, dtype=int))
    prior = read_sample_weight(sample_weight, n_trials)
    precomputed = holds_covariances(trials.data, input_type)
    covariances = covariances_of(trials, precomputed)

    kept = prior > 0
    source, share = kept.cumsum() - 1, kept.astype(float)
    if not kept.all():
        trials, covariances = trials._replace(data=trials.data[kept]), covariances[kept]
        labels, prior = labels[kept], prior[kept]
        if classes is not None:
            classes, labels = read_labels(classes[labels], len(labels))
    if erp_size > 1:
        if precomputed:
            raise ValueError(
                "erp_size averages signals, not covariances; pass the signals or use erp_size=1."
            )
        groups, averaging = _erp_averaging(labels, prior, erp_size)
        trials = trials._replace(data=weighted_sum(averaging, trials.data))
        covariances = covariances_of(trials, precomputed)
        labels, prior = labels[averaging.argmax(axis=1)], np.bincount(groups, prior)
        source, share = groups[source], share * averaging.sum(axis=0)[source]
    if not channel_power(covariances).any():
        raise ValueError("X is zero on every channel of every trial; check its unit and how it was filtered.")
    check_one_unit(channel_power(covariances))
    return TrainingSet(trials, precomputed, covariances, classes, labels, prior, source, share)


def _erp_averaging(labels: Array, prior: Array, size: int) -> tuple[Array, Array]:
    """Group each class's trials, ``size`` at a time in the order given.

    Returns each trial's group, and the matrix that averages trials into their groups.
    """
    position = (labels[:, None] == np.arange(labels.max() + 1)).cumsum(axis=0)[np.arange(len(labels)), labels]
    n_groups = np.maximum(np.bincount(labels) // size, 1)  # a remainder joins the last group of its class
    groups = np.minimum((position - 1) // size, n_groups[labels] - 1) + (n_groups.cumsum() - n_groups)[labels]
    return groups, class_shares(groups, prior)
