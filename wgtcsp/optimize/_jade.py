"""JADE (Zhang and Sanderson, 2009), with the settings of the HIDE paper."""

from dataclasses import dataclass

import numpy as np

from wgtcsp._types import Array
from wgtcsp.optimize._de import binomial_crossover, distinct_others, halfway_inside
from wgtcsp.optimize._operators import keep_better
from wgtcsp.optimize._optimizer import Optimizer, choice, count, fraction
from wgtcsp.optimize._problem import Problem


@dataclass(kw_only=True, repr=False, eq=False)
class JADE(Optimizer):
    """DE/current-to-pbest/1 that learns its mutation and crossover rates from the trials that succeed.

    Members move towards one of the best ``elite_share`` (p); ``learning_rate`` is c. With ``archive``, beaten
    parents stay available for the difference vector.
    """

    population_size: int = count(100, minimum=4)
    elite_share: float = fraction(0.05)
    learning_rate: float = fraction(0.1)
    archive: bool = choice(True, (False, True))

    def search(self, problem: Problem) -> None:
        rng = problem.rng
        points, costs = problem.populate(problem.sample(problem.affordable(self.population_size)))
        size = len(points)
        beaten = points[:0]
        means = np.array([0.5, 0.5])
        while True:
            mutations, rates = draw_rates(means, size, rng)
            mutants = points + mutations[:, None] * self._directions(points, costs, beaten, rng)
            trials = binomial_crossover(points, halfway_inside(mutants, points, problem), rates[:, None], rng)
            parents = points.copy()
            won = keep_better(points, costs, trials, problem.evaluate(trials))
            if won.any():
                means += self.learning_rate * (successful_means(mutations[won], rates[won]) - means)
            if self.archive:
                beaten = np.concatenate([beaten, parents[won]])
                beaten = beaten[rng.permutation(len(beaten))[:size]]

    def _directions(self, points: Array, costs: Array, beaten: Array, rng: np.random.Generator) -> Array:
        size = len(points)
        elites = costs.argsort()[rng.integers(max(1, round(self.elite_share * size)), size=size)]
        plus, minus = distinct_others(size, 2, rng)
        anyone = rng.integers(2, size + len(beaten), size=size)  # two members are taken already
        minus = np.where(anyone >= size, anyone, minus)
        return points[elites] - points + points[plus] - np.concatenate([points, beaten])[minus]


def draw_rates(means: Array, size: int, rng: np.random.Generator) -> tuple[Array, Array]:
    """Mutation factors from a Cauchy law, kept positive and capped at 1, and normal crossover rates."""
    angles = rng.uniform(np.arctan(-means[0] / 0.1), np.pi / 2, size)  # the inverse of the truncated law
    return np.clip(means[0] + 0.1 * np.tan(angles), 1e-12, 1), np.clip(rng.normal(means[1], 0.1, size), 0, 1)


def successful_means(mutations: Array, rates: Array) -> Array:
    """The Lehmer mean of the mutation factors, which leans to large ones, and the mean crossover rate."""
    return np.array([mutations @ mutations / mutations.sum(), rates.mean()])
