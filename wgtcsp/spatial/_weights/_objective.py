"""What the weight search needs from an objective."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from wgtcsp._types import Array


class Simplex:
    """Weights as a softmax of logits within groups. Each group keeps its total; zeros give ``start``."""

    def __init__(self, start: Array, groups: Array) -> None:
        self.start = start
        self.groups = groups
        self._members = (groups[:, None] == np.arange(groups.max() + 1)).astype(float)
        self._totals = start @ self._members

    def group_mean(self, values: Array, weights: Array) -> Array:
        """For each member, its group's mean of ``values`` under ``weights`` from this simplex."""
        return ((values * weights) @ self._members / self._totals)[..., self.groups]

    def weights_and_log_ratios(self, logits: Array) -> tuple[Array, Array]:
        """The weights, and the logarithm of each over its starting value."""
        logits = np.minimum(np.maximum(logits, -300), 300)  # np.clip takes three times as long
        log_ratios = logits - np.log(self.group_mean(np.exp(logits), self.start))
        return self.start * np.exp(log_ratios), log_ratios

    def weights(self, logits: Array) -> Array:
        """The weights alone."""
        return self.weights_and_log_ratios(logits)[0]


class Schedule(NamedTuple):
    """How the global optimizer and Adam take turns."""

    rounds: int  # each is one global search, then one descent
    max_evals: int  # of each global search
    reach: float  # half the width of its box
    steps: int  # of each descent, at most
    adam: tuple[float, float, float, float]  # learning rate, beta1, beta2, epsilon
    tolerance: float  # the total change of the weights at which a descent has converged


class Objective(ABC):
    """A loss over weights on a :class:`Simplex`."""

    schedule: Schedule
    simplex: Simplex

    #: Columns that span the logits which the global optimizer explores; ``None`` for all of them.
    basis: Array | None = None

    #: If set, Adam follows the gradient by the weights over this. Unlike the gradient by the logits, that
    #: does not vanish for a weight near zero, so a trial that was wrongly dismissed can come back.
    curvature: Array | float | None = None

    @abstractmethod
    def loss_and_gradient(self, logits: Array) -> tuple[float, Array]:
        """The loss at one point, and its gradient by the weights, up to a constant per group."""

    @abstractmethod
    def population_loss(self, best: Array) -> Callable[[Array], Array]:
        """A function from rows of logits to their losses, or to upper bounds that are tight at ``best``."""

    def logit_gradient(self, logits: Array) -> Array:
        """The gradient by the logits."""
        weights = self.simplex.weights(logits)
        gradient = self.loss_and_gradient(logits)[1]
        return weights * (gradient - self.simplex.group_mean(gradient, weights))
