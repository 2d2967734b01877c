"""Operators that several optimizers use: fitness scaling, selection and the logistic map.

Costs may be infinite or of any scale.
"""

from typing import TypeVar

import numpy as np

from wgtcsp._types import Array

WORST_FITNESS = 0.01  # beside about 1 for the best: the worst keeps a small chance in a roulette


def rescaled(costs: Array) -> Array:
    """Map costs linearly onto [0, 1]; an infinite cost becomes 1."""
    halves = costs / 2  # the span of two finite floats can overflow
    low, high = halves.min(), halves.max()
    if high == np.inf:
        failed = np.isinf(costs)
        scaled = np.ones(len(costs))
        if low < np.inf:
            scaled[~failed] = rescaled(costs[~failed])
        return scaled
    return (halves - low) / ((high - low) or 1.0)


def linear_fitness(costs: Array) -> Array:
    """Fitness that falls in step with the cost, and is positive even when all costs are equal."""
    return 1 + WORST_FITNESS - rescaled(costs)


def rank_fitness(costs: Array, pressure: float) -> Array:
    """Fitness that falls with rank, from 1 for the lowest cost to about ``exp(-pressure)``."""
    return np.exp(costs.argsort().argsort() * (-pressure / len(costs)))


def roulette(weights: Array, n_draws: int, rng: np.random.Generator) -> Array:
    """Draw indices in proportion to ``weights``; several times faster than ``rng.choice``."""
    edges = weights.cumsum()
    return edges[:-1].searchsorted(rng.random(n_draws) * edges[-1], side="right")


def keep_better(points: Array, costs: Array, rivals: Array, rival_costs: Array) -> Array:
    """Replace, in place, each point whose rival costs less, and return which were replaced."""
    better = rival_costs < costs
    np.copyto(points, rivals, where=better[:, None])
    np.copyto(costs, rival_costs, where=better)
    return better


State = TypeVar("State", float, Array)


def logistic(state: State, growth: float = 4.0) -> State:
    """Take one step of the logistic map, which the chaotic variants use in place of random numbers."""
    return growth * state * (1 - state)
