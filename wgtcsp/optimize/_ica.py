"""The imperialist competitive algorithm and its chaotic variant (Moattari, Moradi and Boostani, 2019)."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from wgtcsp._types import Array
from wgtcsp.optimize._operators import linear_fitness, logistic, rescaled, roulette
from wgtcsp.optimize._optimizer import Optimizer, count, fraction, number
from wgtcsp.optimize._problem import Problem


@dataclass(kw_only=True, repr=False, eq=False)
class ICA(Optimizer):
    """Colonies move towards their imperialists, and empires compete for colonies until one is left.

    A colony moves up to ``step`` times its distance, turned by up to ``max_angle`` radians, or with chance
    ``revolution_rate`` jumps anywhere. An empire's cost is its imperialist's plus ``colony_weight`` times the
    mean of its colonies'.
    """

    population_size: int = count(60, minimum=2)
    n_imperialists: int = count(10)
    step: float = number(2.0)
    max_angle: float = number(np.pi / 4, high=np.pi)
    revolution_rate: float = fraction(0.1)
    colony_weight: float = number(0.1)

    def search(self, problem: Problem) -> None:
        rng = problem.rng
        points, costs = problem.populate(problem.sample(problem.affordable(self.population_size)))
        n_empires = np.clip(self.n_imperialists * len(costs) // self.population_size, 1, len(costs) // 2)
        rulers = found_empires(costs, n_empires, rng)
        for turns in self._turns(len(costs), rng):
            colonies = np.flatnonzero(rulers != np.arange(len(rulers)))
            moves = turned(points[rulers[colonies]] - points[colonies], self.max_angle * turns[colonies], rng)
            moved = points[colonies] + rng.uniform(0, self.step, moves.shape) * moves
            revolts = np.flatnonzero(rng.random(len(colonies)) < self.revolution_rate)
            moved[revolts] = problem.sample(len(revolts))
            costs[colonies] = problem.evaluate(moved)
            points[colonies] = moved
            rulers = exchange(rulers, costs)
            compete(rulers, costs, self.colony_weight, rng)

    def _turns(self, n_countries: int, rng: np.random.Generator) -> Iterator[Array]:
        """For ever, each country's turn as a share of ``max_angle``, from -1 to 1."""
        while True:
            yield rng.uniform(-1, 1, n_countries)


def found_empires(costs: Array, n_empires: int, rng: np.random.Generator) -> Array:
    """Return each country's ruler. The best rule themselves, and get one colony each and more by power."""
    order = costs.argsort()
    imperialists = order[:n_empires]
    rulers = imperialists[roulette(linear_fitness(costs[imperialists]), len(costs), rng)]
    rulers[order[: 2 * n_empires]] = np.tile(imperialists, 2)
    return rulers


def turned(moves: Array, angles: Array, rng: np.random.Generator) -> Array:
    """Rotate each row by its angle, towards a random direction at right angles to it."""
    if moves.shape[1] == 1:
        return moves
    squares = np.einsum("ij,ij->i", moves, moves)
    sideways = rng.standard_normal(moves.shape)
    sideways -= (np.einsum("ij,ij->i", sideways, moves) / np.where(squares, squares, 1))[:, None] * moves
    scales = np.sin(angles) * np.sqrt(squares / np.einsum("ij,ij->i", sideways, sideways))
    return np.cos(angles)[:, None] * moves + scales[:, None] * sideways


def exchange(rulers: Array, costs: Array) -> Array:
    """Put the best country of each empire at its head."""
    order = np.lexsort((costs, rulers))
    return order[rulers[order].searchsorted(rulers)]


def compete(rulers: Array, costs: Array, colony_weight: float, rng: np.random.Generator) -> None:
    """In place, hand the weakest empire's worst colony to a rival; an empire left without colonies falls."""
    sizes = np.bincount(rulers)
    heads = np.flatnonzero(sizes)
    if len(heads) == 1:
        return
    costs = rescaled(costs)
    colony_means = (np.bincount(rulers, costs)[heads] - costs[heads]) / (sizes[heads] - 1)
    power = linear_fitness(costs[heads] + colony_weight * colony_means)
    weakest = power.argmin()
    power[weakest] = 0
    loser, winner = heads[weakest], heads[roulette(power, 1, rng)[0]]
    empire = np.flatnonzero(rulers == loser)
    colonies = empire[empire != loser]
    rulers[empire if len(colonies) == 1 else colonies[costs[colonies].argmax()]] = winner


class CICA(ICA):
    """ICA in which each colony's angle follows a logistic map instead of uniform draws."""

    def _turns(self, n_countries: int, rng: np.random.Generator) -> Iterator[Array]:
        state = rng.random(n_countries)
        while True:
            state = logistic(state)
            yield 2 * state - 1
