"""Hierarchy influenced differential evolution (Dokania, Chopra, Ahmad and Parihar, 2017)."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from wgtcsp._types import Array
from wgtcsp.optimize._de import binomial_crossover, distinct_others, halfway_inside
from wgtcsp.optimize._operators import keep_better
from wgtcsp.optimize._optimizer import Optimizer, choice, count, fraction, number
from wgtcsp.optimize._problem import Problem


@dataclass(kw_only=True, repr=False, eq=False)
class HIDE(Optimizer):
    """DE led first by a global leader, then by the local leader nearest to each member.

    Parameters
    ----------
    population_size, n_leaders : int
    hierarchical_crossover : float
        HC: the share of the budget that the global leader directs.
    mutation, crossover_rate : float
        F and CR.
    crossover : {"equation-5", "algorithm-2"}
        The paper gives two: keeping each coordinate of the parent with chance HC, or binomial with CR.
    leader_spread, member_spread : float
        Standard deviations, in widths of the box, of the first local leaders around the global one and of the
        first members around them. The paper's unit variance is a ``member_spread`` of 0.005, which gave
        higher errors on eight of nine CEC 2017 functions.
    """

    population_size: int = count(100, minimum=2)
    n_leaders: int = count(5)
    hierarchical_crossover: float = fraction(0.27)
    mutation: float = number(0.48)
    crossover_rate: float = fraction(0.9)
    crossover: str = choice("equation-5", ("equation-5", "algorithm-2"))
    leader_spread: float = number(0.2)
    member_spread: float = number(0.25)

    def search(self, problem: Problem) -> None:
        rng, size = problem.rng, problem.affordable(self.population_size)
        leaders = self._first_leaders(problem, min(self.n_leaders, size))
        members = leaders[np.arange(size) % len(leaders)]
        points, costs = problem.populate(rng.normal(members, self.member_spread * problem.width))
        leader_costs = np.full(len(leaders), np.inf)
        while True:
            clusters = nearest(points, leaders)
            promote(leaders, leader_costs, points, costs, clusters)
            trials = self._cross(points, self._mutants(points, leaders[clusters], problem), rng)
            keep_better(points, costs, trials, problem.evaluate(trials))

    def _first_leaders(self, problem: Problem, n_leaders: int) -> Array:
        center = problem.x0[0] if len(problem.x0) else problem.sample(1)[0]
        leaders = problem.rng.normal(center, self.leader_spread * problem.width, (n_leaders, problem.n_dims))
        return halfway_inside(leaders, center, problem)

    def _mutants(self, points: Array, local_leaders: Array, problem: Problem) -> Array:
        others = points[distinct_others(len(points), 1, problem.rng)[0]]
        if problem.progress < self.hierarchical_crossover:
            return problem.best_x + self.mutation * (local_leaders - others)  # Eq. 3
        return local_leaders + self.mutation * (points - others)  # Eq. 4

    def _cross(self, points: Array, mutants: Array, rng: np.random.Generator) -> Array:
        if self.crossover == "algorithm-2":
            return binomial_crossover(points, mutants, self.crossover_rate, rng)
        return np.where(rng.random(points.shape) < self.hierarchical_crossover, points, mutants)


def nearest(points: Array, leaders: Array) -> Array:
    return cdist(points, leaders, "sqeuclidean").argmin(axis=1)


def promote(leaders: Array, leader_costs: Array, points: Array, costs: Array, clusters: Array) -> None:
    """In place, let the best member of each cluster replace a leader that it beats."""
    by_cluster = np.where(clusters == np.arange(len(leaders))[:, None], costs, np.inf)
    keep_better(leaders, leader_costs, points[by_cluster.argmin(axis=1)], by_cluster.min(axis=1))
