"""Adaptively learning, memory incorporating PSO (Shchyrba and Paniczek, 2024)."""

from dataclasses import dataclass

import numpy as np

from wgtcsp._types import Array
from wgtcsp.optimize._operators import rescaled
from wgtcsp.optimize._optimizer import Optimizer, count, number, several
from wgtcsp.optimize._problem import Problem
from wgtcsp.optimize._pso import Swarm

# Each maps the z-scores of costs to positive weights that fall as the cost rises.
WEIGHT_FUNCTIONS = {
    "exponential": lambda scores: np.exp(-scores),
    "cubic": lambda scores: (scores + (1 - scores.min())) ** -3,
}


@dataclass(kw_only=True, repr=False, eq=False)
class ALMIPSO(Optimizer):
    """Particles reflect across their best neighbour, while a memory of good points breeds new ones.

    Each of ``weight_functions`` gives two particles a generation, which replace the worst. A remembered point
    weighs less with its age, to the power ``age_exponent``. Velocities are held to the box's width.

    Taken literally, the paper's Eqs. 10 and 12 lose their digits to rounding and set some coordinates to
    exactly 0, which draws the swarm to the origin. The weights here have no such pull.
    """

    population_size: int = count(10, minimum=3)
    memory_size: int = count(60)
    age_exponent: float = number(1.0, high=10.0)
    weight_functions: tuple[str, ...] = several(
        tuple(WEIGHT_FUNCTIONS), tuple(WEIGHT_FUNCTIONS).__contains__, " or ".join(WEIGHT_FUNCTIONS)
    )

    def search(self, problem: Problem) -> None:
        swarm = Swarm(problem, self.population_size)
        memory = Memory(self.memory_size, problem.n_dims)
        own = np.arange(len(swarm.costs))
        ring = np.array([np.roll(own, 1), np.roll(own, -1)])
        while True:
            memory.remember(swarm.points, swarm.costs)
            newcomers = self._breed(memory, swarm)
            newcomer_costs = problem.evaluate(newcomers)
            select(swarm, newcomers, newcomer_costs)
            neighbors = swarm.points[ring[swarm.costs[ring].argmin(axis=0), own]]
            push = swarm.pull(problem.best_x, 2.0) + swarm.pull(swarm.best_points, 2.0)
            swarm.set_velocities(-swarm.velocities - push, 1.0)  # Eq. 5
            swarm.move_to(2 * neighbors - swarm.points + swarm.velocities)  # Eq. 4

    def _breed(self, memory: "Memory", swarm: Swarm) -> Array:
        """The memory's weighted centres (Eq. 7), and a step beyond each, away from the bad mean (Eq. 12)."""
        scores = z_scores(memory.costs)
        weights = np.array([WEIGHT_FUNCTIONS[name](scores) for name in self.weight_functions])
        weights /= memory.ages**self.age_exponent
        centers = (weights / weights.sum(axis=1, keepdims=True)) @ memory.points
        badness = np.exp(z_scores(swarm.costs))
        away = centers - (badness / badness.sum()) @ swarm.points
        distances = np.sqrt((away * away).sum(axis=1, keepdims=True))
        span = np.sqrt(memory.points.var(axis=0).max())
        return np.concatenate([centers, centers + span * (away / np.where(distances, distances, 1))])


class Memory:
    """The best points that the swarm has held, with their costs and their ages in generations."""

    def __init__(self, size: int, n_dims: int) -> None:
        self.size = size
        self.points, self.costs, self.ages = np.empty((0, n_dims)), np.empty(0), np.empty(0)

    def remember(self, points: Array, costs: Array) -> None:
        kept = np.concatenate([costs, self.costs]).argsort(kind="stable")[: self.size]
        self.points = np.concatenate([points, self.points])[kept]
        self.costs = np.concatenate([costs, self.costs])[kept]
        self.ages = np.concatenate([np.zeros(len(costs)), self.ages])[kept] + 1


def z_scores(costs: Array) -> Array:
    scaled = rescaled(costs)
    scaled -= scaled.sum() / len(scaled)
    return scaled / (np.sqrt(scaled @ scaled / len(scaled)) or 1.0)


def select(swarm: Swarm, newcomers: Array, costs: Array) -> None:
    """Natural selection: the worst of the swarm and the newcomers go, and the survivors take their places."""
    entering = costs.argsort()[: len(swarm.costs)]
    leaving = swarm.costs.argsort()[::-1][: len(entering)]
    better = costs[entering] < swarm.costs[leaving]
    entering, leaving = entering[better], leaving[better]
    swarm.points[leaving] = swarm.best_points[leaving] = newcomers[entering]
    swarm.costs[leaving] = swarm.best_costs[leaving] = costs[entering]
    swarm.velocities[leaving] = 0
