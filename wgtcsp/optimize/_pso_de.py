"""PSO-DE (Liu, Cai and Wang, 2010), with the settings of the HIDE paper."""

from dataclasses import dataclass

from wgtcsp._types import Array
from wgtcsp.optimize._de import binomial_crossover, distinct_others, halfway_inside
from wgtcsp.optimize._operators import keep_better
from wgtcsp.optimize._optimizer import Optimizer, count, fraction, number
from wgtcsp.optimize._problem import Problem
from wgtcsp.optimize._pso import Swarm


@dataclass(kw_only=True, repr=False, eq=False)
class PSODE(Optimizer):
    """The worse half of the swarm flies, then three kinds of DE trial try to improve each personal best.

    The mutation factor and the crossover rate are drawn uniformly between their minimum and 1.
    """

    population_size: int = count(100, minimum=6)
    inertia: float = number(0.7298)
    cognitive: float = number(1.49618)
    social: float = number(1.49618)
    min_mutation: float = fraction(0.9)
    min_crossover_rate: float = fraction(0.95)

    def search(self, problem: Problem) -> None:
        swarm = Swarm(problem, self.population_size, minimum=6)
        while True:
            self._fly(swarm, problem)
            self._evolve(swarm.best_points, swarm.best_costs, problem)

    def _fly(self, swarm: Swarm, problem: Problem) -> None:
        flying = swarm.costs.argsort()[len(swarm.costs) // 2 :]
        pull = swarm.pull(swarm.best_points, self.cognitive) + swarm.pull(problem.best_x, self.social)
        origins = swarm.points[flying]
        moved = halfway_inside(origins + (self.inertia * swarm.velocities + pull)[flying], origins, problem)
        swarm.costs[flying] = problem.evaluate(moved)
        swarm.points[flying], swarm.velocities[flying] = moved, moved - origins
        keep_better(swarm.best_points, swarm.best_costs, swarm.points, swarm.costs)

    def _evolve(self, points: Array, costs: Array, problem: Problem) -> None:
        rng, column = problem.rng, (len(points), 1)
        a, b, c, d, e = points[distinct_others(len(points), 5, rng)]
        factors = rng.uniform(self.min_mutation, 1, column)
        rand_1 = a + factors * (b - c)
        current_to_best_1 = points + factors * (problem.best_x - points + d - e)
        rand_2 = e + factors * (a - b + c - d)
        for mutants in (rand_1, current_to_best_1, rand_2):
            rates = rng.uniform(self.min_crossover_rate, 1, column)
            trials = binomial_crossover(points, halfway_inside(mutants, points, problem), rates, rng)
            keep_better(points, costs, trials, problem.evaluate(trials))
