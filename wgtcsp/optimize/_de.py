"""The operators that all DE variants use, and DE/rand/1/bin with the settings of the HIDE paper."""

from dataclasses import dataclass

import numpy as np

from wgtcsp._types import Array
from wgtcsp.optimize._operators import keep_better
from wgtcsp.optimize._optimizer import Optimizer, count, fraction, number
from wgtcsp.optimize._problem import Problem


def distinct_others(size: int, n_picks: int, rng: np.random.Generator) -> Array:
    """Shape ``(n_picks, size)``: for each member, random members that differ from it and from one another."""
    taken = np.arange(size)[None]
    for n_taken in range(1, n_picks + 1):
        picks = rng.integers(size - n_taken, size=size)
        for skipped in np.sort(taken, axis=0):
            picks += picks >= skipped
        taken = np.concatenate([taken, picks[None]])
    return taken[1:]


def binomial_crossover(
    parents: Array, mutants: Array, rate: float | Array, rng: np.random.Generator
) -> Array:
    """Take each coordinate from the mutant with chance ``rate``, and one random coordinate for certain."""
    taken = rng.random(parents.shape) < rate
    taken[np.arange(len(parents)), rng.integers(parents.shape[1], size=len(parents))] = True
    return np.where(taken, mutants, parents)


def halfway_inside(mutants: Array, parents: Array, problem: Problem) -> Array:
    """Put a coordinate that left the box halfway between its parent and the wall, so none piles up there."""
    clipped = np.minimum(np.maximum(mutants, problem.lower), problem.upper)
    return np.where(clipped == mutants, mutants, (clipped + parents) / 2)


@dataclass(kw_only=True, repr=False, eq=False)
class DE(Optimizer):
    """A mutant is a random member plus ``mutation`` (F) times the difference of two others."""

    population_size: int = count(100, minimum=4)
    mutation: float = number(0.5)
    crossover_rate: float = fraction(0.9)

    def search(self, problem: Problem) -> None:
        points, costs = problem.populate(problem.sample(problem.affordable(self.population_size)))
        while True:
            base, plus, minus = points[distinct_others(len(points), 3, problem.rng)]
            mutants = base + self.mutation * (plus - minus)
            trials = binomial_crossover(points, mutants, self.crossover_rate, problem.rng)
            keep_better(points, costs, trials, problem.evaluate(trials))
