"""Particle swarm optimization, with the settings of Moattari, Moradi and Boostani (2019)."""

from dataclasses import dataclass

from wgtcsp.optimize._optimizer import Optimizer
from wgtcsp.optimize._problem import Problem
from wgtcsp.optimize._settings import count, number
from wgtcsp.optimize._swarm import Swarm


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
