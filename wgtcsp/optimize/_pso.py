"""The swarm that all PSO variants use, and plain PSO as set by Moattari, Moradi and Boostani (2019)."""

from dataclasses import dataclass

import numpy as np

from wgtcsp._types import Array
from wgtcsp.optimize._operators import keep_better
from wgtcsp.optimize._optimizer import Optimizer, count, number
from wgtcsp.optimize._problem import Problem


class Swarm:
    """Particles with a position, a velocity and a memory of their own best position."""

    def __init__(self, problem: Problem, population_size: int, minimum: int = 4) -> None:
        self.problem = problem
        self.points, self.costs = problem.populate(
            problem.sample(problem.affordable(population_size, minimum))
        )
        self.velocities = np.zeros_like(self.points)
        self.best_points, self.best_costs = self.points.copy(), self.costs.copy()

    def pull(self, targets: Array, strength: float) -> Array:
        """An acceleration towards ``targets``, scaled at random for each particle and axis."""
        return self.problem.rng.uniform(0, strength, self.points.shape) * (targets - self.points)

    def set_velocities(self, velocities: Array, speed_limit: float) -> None:
        """Store ``velocities``, held to ``speed_limit`` widths of the box along each axis."""
        limit = speed_limit * self.problem.width
        self.velocities = np.minimum(np.maximum(velocities, -limit), limit)

    def move_to(self, points: Array) -> Array:
        """Evaluate the particles at ``points``, and return which of them beat their own best."""
        self.points, self.costs = points, self.problem.evaluate(points)
        return keep_better(self.best_points, self.best_costs, self.points, self.costs)


@dataclass(kw_only=True, repr=False, eq=False)
class PSO(Optimizer):
    """Each particle is pulled towards its own best point (``cognitive``) and the swarm's (``social``).

    Inertia falls linearly over the budget. ``speed_limit`` is a share of the box's width. The
    accelerations are 1, since the usual 2 is unstable at these inertias.
    """

    population_size: int = count(40)
    initial_inertia: float = number(0.9)
    final_inertia: float = number(0.7)
    cognitive: float = number(1.0)
    social: float = number(1.0)
    speed_limit: float = number(0.125)

    def search(self, problem: Problem) -> None:
        swarm = Swarm(problem, self.population_size)
        while True:
            self._fly(swarm, problem)

    def _fly(self, swarm: Swarm, problem: Problem) -> None:
        inertia = self.initial_inertia + (self.final_inertia - self.initial_inertia) * problem.progress
        pull = swarm.pull(swarm.best_points, self.cognitive) + swarm.pull(problem.best_x, self.social)
        swarm.set_velocities(inertia * swarm.velocities + pull, self.speed_limit)
        swarm.move_to(swarm.points + swarm.velocities)
