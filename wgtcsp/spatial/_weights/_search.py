"""The weight search: Adam, started and restarted by a global optimizer."""

from typing import Any, NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.optimize import Adam, minimize
from wgtcsp.spatial._weights._objective import Objective


class BestWeights(NamedTuple):
    """The best weights met, and the best loss so far at the start and at each point of each descent."""

    weights: Array
    loss_curve: Array


class Search(NamedTuple):
    """The user's choices about the search."""

    initializer: Any
    max_evals: int | None
    seed: int

    def run(self, objective: Objective) -> BestWeights:
        """Minimize ``objective``. With no initializer, Adam restarts from its own best point."""
        rng = np.random.default_rng(self.seed)
        best = _Best(objective)
        for _ in range(objective.schedule.rounds):
            start = best.logits if self.initializer is None else self._explore(objective, best.logits, rng)
            if start is not best.logits or not best.converged:
                _descend(objective, start, best)
        return BestWeights(objective.simplex.weights(best.logits), np.array(best.curve))

    def _explore(self, objective: Objective, best: Array, rng: np.random.Generator) -> Array:
        """A new start for Adam, or ``best`` itself if the optimizer finds nothing better in its place."""
        basis, reach = objective.basis, objective.schedule.reach
        loss = objective.population_loss(best)

        def to_logits(points: Array) -> Array:
            return points if basis is None else points @ basis.T

        def gradients(points: Array) -> Array:
            by_logits = np.array([objective.logit_gradient(logits) for logits in to_logits(points)])
            return by_logits if basis is None else by_logits @ basis

        known = np.clip(best if basis is None else np.linalg.lstsq(basis, best)[0], -reach, reach)
        result = minimize(
            lambda points: loss(to_logits(points)),
            np.tile([-reach, reach], (len(known), 1)),
            self.initializer,
            max_evals=self.max_evals or objective.schedule.max_evals,
            seed=rng,
            vectorized=True,
            x0=known,
            jac=gradients,
        )
        return best if np.array_equal(result.x, known) else to_logits(result.x)


class _Best:
    """The best point so far, which no restart can lose."""

    def __init__(self, objective: Objective) -> None:
        self.logits = np.zeros(len(objective.simplex.start))
        self.curve = [objective.loss_and_gradient(self.logits)[0]]
        self.converged = False

    def offer(self, logits: Array, loss: float) -> None:
        if loss < self.curve[-1]:
            self.logits, self.converged = logits, False
        self.curve.append(min(self.curve[-1], loss))


def _descend(objective: Objective, logits: Array, best: _Best) -> None:
    schedule, simplex = objective.schedule, objective.simplex
    adam = Adam(*schedule.adam)
    previous: Array | float = np.inf
    for _ in range(schedule.steps + 1):
        loss, gradient = objective.loss_and_gradient(logits)
        best.offer(logits, loss)
        weights, log_ratios = simplex.weights_and_log_ratios(logits)
        if np.abs(weights - previous).sum() < schedule.tolerance:
            best.converged = True
            return
        gradient = gradient - simplex.group_mean(gradient, weights)
        direction = weights * gradient if objective.curvature is None else gradient / objective.curvature
        logits, previous = log_ratios + adam.step(direction), weights
