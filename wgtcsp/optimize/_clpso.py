"""Comprehensive learning PSO (Liang et al., 2006), as set by Moattari, Moradi and Boostani (2019)."""

from dataclasses import dataclass

import numpy as np

from wgtcsp._types import Array
from wgtcsp.optimize._optimizer import Optimizer, count, number
from wgtcsp.optimize._problem import Problem
from wgtcsp.optimize._pso import Swarm


@dataclass(kw_only=True, repr=False, eq=False)
class CLPSO(Optimizer):
    """Each coordinate of a particle follows the best point of its own exemplar; there is no global leader.

    A particle draws new exemplars after ``refresh_gap`` flights without improving. The rest is as in PSO.
    """

    population_size: int = count(40, minimum=3)
    initial_inertia: float = number(0.9)
    final_inertia: float = number(0.7)
    acceleration: float = number(1.49445)
    speed_limit: float = number(0.125)
    refresh_gap: int = count(7)

    def search(self, problem: Problem) -> None:
        swarm = Swarm(problem, self.population_size)
        exemplars = np.empty(swarm.points.shape, dtype=int)
        stalls = np.full(len(exemplars), self.refresh_gap)
        axes = np.arange(problem.n_dims)
        while True:
            stalled = np.flatnonzero(stalls >= self.refresh_gap)
            if len(stalled):
                exemplars[stalled] = draw_exemplars(stalled, swarm.best_costs, problem.n_dims, problem.rng)
                stalls[stalled] = 0
            inertia = self.initial_inertia + (self.final_inertia - self.initial_inertia) * problem.progress
            pull = swarm.pull(swarm.best_points[exemplars, axes], self.acceleration)
            swarm.set_velocities(inertia * swarm.velocities + pull, self.speed_limit)
            stalls = np.where(swarm.move_to(swarm.points + swarm.velocities), 0, stalls + 1)


def draw_exemplars(particles: Array, best_costs: Array, n_dims: int, rng: np.random.Generator) -> Array:
    """For each particle and axis, the particle itself or the better of two others.

    The chance of learning from others rises from 0.05 for the first particle to 0.5 for the last, and every
    particle does so along at least one axis.
    """
    size, own = len(best_costs), particles[:, None]
    first, second = (own + rng.integers(1, size, (2, len(particles), n_dims))) % size
    winners = np.where(best_costs[first] < best_costs[second], first, second)
    draws = rng.random(winners.shape)
    chances = 0.05 + 0.45 * np.expm1(10 * own / (size - 1)) / np.expm1(10)
    return np.where(draws <= np.maximum(chances, draws.min(axis=1, keepdims=True)), winners, own)
