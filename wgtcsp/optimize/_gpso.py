"""Gradient-based PSO (Noel, 2012), as described by Moattari, Moradi and Boostani (2019)."""

from dataclasses import dataclass

import numpy as np

from wgtcsp._types import Array
from wgtcsp.optimize._optimizer import count
from wgtcsp.optimize._problem import Problem
from wgtcsp.optimize._pso import PSO, Swarm

FIRST_STEP = 0.05  # in widths of the box; only a start, as the ladder corrects it at every step
STEP_LADDER = 4.0 ** np.arange(-3, 3)  # one batch spans three decades, more of them below the last length
MIN_DESCENTS = 3  # a small budget pays for only a few flights, and must still reach its descents
PROBE_STEP = 1e-8  # the finite-difference step, in widths of the box: about the root of float64's precision
MAX_PROBES = 1000  # a batch of probes is square, so memory would grow with the square of the dimension


@dataclass(kw_only=True, repr=False, eq=False)
class GPSO(PSO):
    """PSO whose best point takes up to ``descent_steps`` gradient steps after every ``interval`` flights.

    Without ``jac``, the gradient comes from finite differences, which are paid for from the budget.
    Each step is the best of six lengths.
    """

    interval: int = count(5)
    descent_steps: int = count(5)

    def search(self, problem: Problem) -> None:
        swarm = Swarm(problem, self.population_size)
        length = FIRST_STEP
        interval = min(
            self.interval,
            max(1, problem.max_evals // (MIN_DESCENTS * problem.affordable(self.population_size))),
        )
        while True:
            for _ in range(interval):
                self._fly(swarm, problem)
            # The swarm follows the descent, because it is drawn to problem.best_x.
            length = self._descend(problem, length)

    def _descend(self, problem: Problem, length: float) -> float:
        """Try a ladder of steps around ``length`` down each gradient, and return the length that last won."""
        for _ in range(self.descent_steps):
            start, cost = problem.best_x, problem.best_cost
            slope = scaled_gradient(problem) if cost < np.inf else np.zeros(1)
            if not slope.any():
                break
            lengths = length * STEP_LADDER
            costs = problem.evaluate(start - lengths[:, None] * (slope / np.abs(slope).max() * problem.width))
            length = float(np.clip(lengths[costs.argmin()], 1e-16, 1.0))
            if costs.min() >= cost:
                break
        return length


def scaled_gradient(problem: Problem) -> Array:
    """The gradient at the best point, up to a positive factor, in widths of the box; 0 where not finite."""
    with np.errstate(over="ignore", invalid="ignore"):
        if problem.gradient is None:
            slope = _forward_differences(problem)
        else:
            slope = problem.gradient(np.array([problem.best_x]))[0] * problem.width
    return np.where(np.isfinite(slope), slope, 0.0)


def _forward_differences(problem: Problem) -> Array:
    """Probe every axis, or a random few if all of them would eat the budget."""
    start, cost = problem.best_x, problem.best_cost
    axes = problem.rng.permutation(problem.n_dims)[: problem.affordable(min(problem.n_dims, MAX_PROBES))]
    inward = np.where(start > problem.lower + problem.width / 2, -1.0, 1.0)[axes]
    probes = np.tile(start, (len(axes), 1))
    probes[np.arange(len(axes)), axes] += inward * PROBE_STEP * problem.width[axes]
    slope = np.zeros(problem.n_dims)
    slope[axes] = inward * (problem.evaluate(probes) - cost)
    return slope
