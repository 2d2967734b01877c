"""The label objective: how likely each trial is to show the class that it is labelled with.

A trial's margin is how far the other trials' votes favour its label. Informative trials have the usual margin
``m``, give or take ``s``; the others have none. With ``w`` the probabilities of being informative, the loss
is this mixture's variational free energy,

    -(m / s^2) [ (margins - m / 2)' w + (w - 1)' J (w - 1) / 2 ] + sum KL(w_i | prior)

where ``J_ij`` is what trial ``j`` adds to the margin of trial ``i``. So dismissing one wrong label restores
the margins of the trials that it contradicted.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, log_expit, logit

from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._matrices._covariance import class_shares, weighted_quantiles
from wgtcsp.spatial._matrices._ridge import Ridge
from wgtcsp.spatial._weights._objective import Objective, Schedule, Simplex

# m / s. The least still ranks the trials of a person who cannot be decoded; the most keeps rounding in very
# clean data from counting as evidence.
_SEPARATIONS = (0.2, 3.0)


class Probabilities(Simplex):
    """Each weight is a simplex of its own, shared with its complement."""

    def __init__(self, prior: Array) -> None:
        self.prior = prior

    def group_mean(self, values: Array, weights: Array) -> Array:
        return np.zeros_like(values)

    def weights_and_log_ratios(self, logits: Array) -> tuple[Array, Array]:
        return expit(logits + logit(self.prior)), logits


class LabelObjective(Objective):
    """See the module. ``codes`` are the trials' targets, and ``scores`` their held-out scores."""

    # As in the robust objective, Adam's steps are those of the mean-field update, here damped by half.
    schedule = Schedule(rounds=1, max_evals=40, reach=3.0, steps=30, adam=(8, 0.1, 0.5, 8), tolerance=1e-2)
    curvature = 2.0

    def __init__(self, ridge: Ridge, codes: Array, scores: Array, labels: Array) -> None:
        self.simplex = Probabilities(np.full(len(labels), tuning.INFORMATIVE_SHARE))
        self._ridge = ridge
        directions = codes / np.linalg.norm(codes, axis=1, keepdims=True).clip(1e-12)
        self._votes = directions / np.sqrt(ridge.diagonal)[:, None]
        usual_diagonal = np.average(ridge.diagonal, weights=ridge.weights)
        # A trial far from all others has a vague score, which says less.
        margins = np.vecdot(directions, scores) * np.sqrt(ridge.diagonal / usual_diagonal)
        class_means = class_shares(labels, ridge.weights) @ margins
        margins -= (class_means - class_means.mean())[labels]
        low, usual, high = weighted_quantiles(margins, ridge.weights, [0.31, 0.5, 0.84])
        spread = max((high - low) / 1.5, margins.std() / 4, 1e-9)  # quantiles that wrong labels do not reach
        separation = np.clip(usual / spread, *_SEPARATIONS)
        slope = separation / max(spread, usual / _SEPARATIONS[1])
        self._evidence = slope * (margins - usual) + separation**2 / 2
        # Withdrawing every vote may take away the margins and no more, or dismissing all trials would pay.
        support = np.average(-self._shifts(-np.ones((1, len(labels))))[0], weights=ridge.weights)
        self._coupling = slope * min(max(usual, 0) / max(support, 1e-12), 1)
        self.basis = np.column_stack([self._evidence, np.ones(len(labels))])

    def loss_and_gradient(self, logits: Array) -> tuple[float, Array]:
        losses, fields = self._losses_and_fields(logits[None])
        return float(losses[0]), logits - self._evidence - fields[0]

    def logit_gradient(self, logits: Array) -> Array:
        weights = self.simplex.weights(logits)
        return weights * (1 - weights) * self.loss_and_gradient(logits)[1]

    def population_loss(self, best: Array) -> Callable[[Array], Array]:
        return lambda logits: self._losses_and_fields(logits)[0]

    def _shifts(self, changes: Array) -> Array:
        """``J`` times each row of ``changes``."""
        votes = self._votes[:, :, None] * changes.T[:, None]
        residuals = self._ridge.residuals(votes.reshape(len(votes), -1)).reshape(votes.shape)
        return changes - (self._votes[:, :, None] * residuals).sum(axis=1).T

    def _losses_and_fields(self, logits: Array) -> tuple[Array, Array]:
        prior = self.simplex.prior
        weights = self.simplex.weights(logits)
        fields = self._coupling * self._shifts(weights - 1)
        divergences = weights * logits + log_expit(-logits - logit(prior)) - np.log1p(-prior)
        return (divergences - weights * self._evidence - (weights - 1) * fields / 2).sum(axis=1), fields
