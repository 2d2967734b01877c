"""The label objective: how likely each trial is to show the class that it is labelled with.

A trial's margin is how far the other trials favour its label. Informative trials have the usual margin
``m``, give or take ``s``; the others have none. With ``w`` the probabilities of being informative, the loss
is this mixture's variational free energy,

    -(m / s^2) [ (margins - m / 2)' w + (w - 1)' J (w - 1) / 2 ] + sum KL(w_i | start)

where ``J_ij`` is what trial ``j`` adds to the margin of trial ``i``. So dismissing one wrong label restores
the margins of the trials that it contradicted.
"""

from collections.abc import Callable

import numpy as np
from scipy.special import expit, log_expit, logit, softmax

from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._matrices import class_shares, inverse_and_log_determinant, weighted_quantiles
from wgtcsp.spatial._ridge import Ridge
from wgtcsp.spatial._weights._objective import Objective, Schedule, Simplex
from wgtcsp.spatial._weights._search import Search

# m / s. The least still ranks the trials of a person who cannot be decoded; the most keeps rounding in very
# clean data from counting as evidence.
_SEPARATIONS = (0.2, 3.0)
_REFITS, _EM_STEPS = 4, 6


def learn_label_weights(
    ridge: Ridge, targets: Array, scores: Array, labels: Array, sessions: Array, search: Search
) -> tuple[Array, Array]:
    """The probabilities that each trial, and that its session, shows the labels, given held-out ``scores``.

    A whole session may show nothing, as when it is drowned in noise, which its trials together make plain.
    """
    objective = LabelObjective(ridge, targets, scores, labels)
    share = tuning.INFORMATIVE_SHARE
    by_trial = np.logaddexp(np.log(share) + objective.evidence, np.log1p(-share)) * np.minimum(
        ridge.weights, 1
    )
    by_session = np.bincount(sessions, by_trial) + 2 * tuning.SWITCH_EVIDENCE
    return search.run(objective).weights, (expit(by_session) / expit(by_session.max())).clip(1e-6)[sessions]


def true_classes(
    held_out: Callable[[Array], Array],
    plain: Array,
    codes: Array,
    labels: Array,
    weights: Array,
    start: Array,
) -> Array:
    """Each trial's probability of belonging to each class, if some labels may be wrong.

    ``held_out`` gives the trials' scores when the others are fitted to some targets, and ``codes`` are the
    classes' targets. In each true class the scores are Gaussian. Expectation-maximization begins with each
    label believed as far as ``start`` says. Its result counts by the odds of this mixture against every label
    being right. ``plain`` are the scores for the labels as given.
    """
    given, weights = np.eye(labels.max() + 1)[labels], np.minimum(weights, 1)
    shares = (weights @ given / weights.sum()).clip(1e-9)
    prior = (1 - tuning.RANDOM_LABEL_SHARE) * given + tuning.RANDOM_LABEL_SHARE * shares
    # Only someone who is clearly decoded can show that a label is wrong.
    products = weights * np.vecdot(plain, codes[labels])
    if max(products.sum(), 0) ** 2 / 2 <= 1.5 * tuning.SWITCH_EVIDENCE * products @ products:
        return given
    classes = shares + start[:, None] * (given - shares)
    for _ in range(_REFITS):
        scores, classes = held_out(classes @ codes), prior
        for _ in range(_EM_STEPS):
            densities = _log_densities(scores, classes, weights)
            classes = softmax(np.log(prior) + densities, axis=1)

    def likelihood(densities: Array, prior: Array) -> float:
        """The log probability of the labels, given the scores."""
        return weights @ np.log(np.vecdot(softmax(densities + np.log(shares), axis=1), prior / shares) + 1e-9)

    # Refitting can make clusters out of nothing, so the new scores must also predict the labels better.
    mixed = np.logaddexp.reduce(np.log(prior) + densities, axis=1)
    odds = weights @ (mixed - np.vecdot(given, _log_densities(scores, given, weights)))
    odds += likelihood(densities, prior) - likelihood(_log_densities(plain, given, weights), given)
    return given + expit(odds - tuning.SWITCH_EVIDENCE) * (classes - given)


def _log_densities(scores: Array, classes: Array, weights: Array) -> Array:
    """Of each trial under each class's Gaussian, with the means and the one covariance that fit best."""
    members = classes * weights[:, None]
    totals = members.sum(axis=0).clip(1e-12)
    means = members.T @ scores / totals[:, None]
    scatter = (scores.T * weights) @ scores
    covariance = (scatter - (means.T * totals) @ means) / weights.sum()
    floor = 1e-3 * scatter.trace() / weights.sum() + 1e-30
    precision, log_volume = inverse_and_log_determinant(covariance + floor * np.eye(len(scatter)), floor)
    squares = np.vecdot(scores @ precision, scores)[:, None] + np.vecdot(means @ precision, means)
    return scores @ precision @ means.T - (squares + log_volume) / 2


class Probabilities(Simplex):
    """Each weight is a simplex of its own, shared with its complement."""

    def __init__(self, start: Array) -> None:
        self.start = start

    def group_mean(self, values: Array, weights: Array) -> Array:
        return np.zeros_like(values)

    def weights_and_log_ratios(self, logits: Array) -> tuple[Array, Array]:
        return expit(logits + logit(self.start)), logits


class LabelObjective(Objective):
    """See the module. ``targets`` are the trials' targets, and ``scores`` their held-out scores."""

    # As in the robust objective, Adam's steps are those of the mean-field update, here damped by half.
    schedule = Schedule(rounds=1, max_evals=40, reach=3.0, steps=30, adam=(8, 0.1, 0.5, 8), tolerance=1e-2)
    curvature = 2.0

    def __init__(self, ridge: Ridge, targets: Array, scores: Array, labels: Array) -> None:
        self.simplex = Probabilities(np.full(len(labels), tuning.INFORMATIVE_SHARE))
        self._ridge = ridge
        directions = targets / np.linalg.norm(targets, axis=1, keepdims=True).clip(1e-12)
        self._directions = directions / np.sqrt(ridge.diagonal)[:, None]
        usual_diagonal = np.average(ridge.diagonal, weights=ridge.weights)
        # A trial far from all others has a vague score, which says less.
        margins = np.vecdot(directions, scores) * np.sqrt(ridge.diagonal / usual_diagonal)
        class_means = class_shares(labels, ridge.weights) @ margins
        margins -= (class_means - class_means.mean())[labels]
        low, usual, high = weighted_quantiles(margins, ridge.weights, [0.31, 0.5, 0.84])
        spread = max((high - low) / 1.5, margins.std() / 4, 1e-9)  # quantiles that wrong labels do not reach
        separation = np.clip(usual / spread, *_SEPARATIONS)
        slope = separation / max(spread, usual / _SEPARATIONS[1])
        self.evidence = slope * (margins - usual) + separation**2 / 2
        # Dismissing every label may take away the margins and no more, or dismissing all trials would pay.
        support = np.average(-self._shifts(-np.ones((1, len(labels))))[0], weights=ridge.weights)
        self._coupling = slope * min(max(usual, 0) / max(support, 1e-12), 1)
        self.basis = np.column_stack([self.evidence, np.ones(len(labels))])

    def loss_and_gradient(self, logits: Array) -> tuple[float, Array]:
        losses, fields = self._losses_and_fields(logits[None])
        return float(losses[0]), logits - self.evidence - fields[0]

    def logit_gradient(self, logits: Array) -> Array:
        weights = self.simplex.weights(logits)
        return weights * (1 - weights) * self.loss_and_gradient(logits)[1]

    def population_loss(self, best: Array) -> Callable[[Array], Array]:
        return lambda logits: self._losses_and_fields(logits)[0]

    def _shifts(self, changes: Array) -> Array:
        """``J`` times each row of ``changes``."""
        scaled = self._directions[:, :, None] * changes.T[:, None]
        residuals = self._ridge.residuals(scaled.reshape(len(scaled), -1)).reshape(scaled.shape)
        return changes - (self._directions[:, :, None] * residuals).sum(axis=1).T

    def _losses_and_fields(self, logits: Array) -> tuple[Array, Array]:
        start = self.simplex.start
        weights = self.simplex.weights(logits)
        fields = self._coupling * self._shifts(weights - 1)
        divergences = weights * logits + log_expit(-logits - logit(start)) - np.log1p(-start)
        return (divergences - weights * self.evidence - (weights - 1) * fields / 2).sum(axis=1), fields
