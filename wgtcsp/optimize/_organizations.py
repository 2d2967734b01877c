"""OHM's nested organizations: their hierarchy, their centres, and the choice of one for each move."""

import math
from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.optimize._operators import linear_fitness, rescaled
from wgtcsp.optimize._problem import Problem


def shrink(branching: Sequence[int], n_solutions: int) -> list[int]:
    """Thin the widest levels until there are at most ``n_solutions``; every level is kept."""
    counts = list(branching)
    while math.prod(counts) > n_solutions:
        widest = max(counts)
        # Ties thin the deeper organizations first, but not the last level: a region needs two solutions.
        inner = [level for level, size in enumerate(counts[:-1]) if size == widest]
        counts[inner[-1] if inner else -1] -= 1
    return counts


def nested_sample(problem: Problem, branching: Sequence[int], radius_ratio: float) -> Array:
    """Scatter each level's centres around their parent's, down to the solutions.

    The best starting point, if there is one, is the centre of the first organization of every level.
    """
    points = problem.sample(branching[0])
    radius = problem.width / 2
    for n_children in branching[1:]:
        points[: len(problem.x0[:1])] = problem.x0[:1]
        radius = radius * radius_ratio
        parents = points.repeat(n_children, axis=0)
        low, high = np.maximum(parents - radius, problem.lower), np.minimum(parents + radius, problem.upper)
        points = low + (high - low) * problem.rng.random(parents.shape)
    return points


class Hierarchy:
    """Solutions in a tree of organizations: level 0 is the whole population, the last level the leaves.

    Organizations are numbered level by level, and each one's solutions are consecutive rows of ``points``.

    Attributes
    ----------
    levels : (n_organizations,) the level of each organization
    members : (n_organizations, n_solutions) whether it holds the solution
    weights : (n_organizations, n_solutions) the same, with rows that sum to 1
    starts : (n_organizations,) the row of its first solution
    tags : (n_solutions, n_levels) the organization that holds the solution at each level
    """

    def __init__(self, branching: Sequence[int], points: Array, costs: Array) -> None:
        self.points, self.costs = points, costs
        self.leaf_size = branching[-1]
        self.n_levels = len(branching)
        counts = [math.prod(branching[:level]) for level in range(self.n_levels)]
        firsts = np.array([0, *counts[:-1]]).cumsum()
        tags = firsts + np.arange(len(points))[:, None] * counts // len(points)
        self.levels = np.arange(self.n_levels).repeat(counts)
        self._index(tags.T[self.levels] == np.arange(len(self.levels))[:, None])

    def _index(self, members: Array) -> None:
        self.members = members
        self.tags = members.T.nonzero()[1].reshape(-1, self.n_levels)
        self.weights = members / members.sum(axis=1, keepdims=True)
        self.starts = members.argmax(axis=1)

    @property
    def n_leaves(self) -> int:
        return len(self.costs) // self.leaf_size

    def spreads(self) -> Array:
        """The standard deviation of each organization's solutions along each axis."""
        offsets = self.points - self.points[self.costs.argmin()]  # keeps the digits as the search closes in
        return np.sqrt(np.abs(self.weights @ offsets**2 - (self.weights @ offsets) ** 2))

    def admit(self, points: Array, costs: Array, sources: Array) -> None:
        """Add each new solution to the leaf of its source; each leaf then drops its worst."""
        leaves = self.tags[:, -1]
        joined = np.concatenate([leaves[sources], leaves])
        costs = np.concatenate([costs, self.costs])
        order = np.lexsort((costs, joined))
        firsts = joined[order].searchsorted(leaves[:: self.leaf_size])
        kept = order[(firsts[:, None] + np.arange(self.leaf_size)).ravel()]
        self.points, self.costs = np.concatenate([points, self.points])[kept], costs[kept]

    def prune(self, n_leaves: int) -> None:
        """Keep the leaves with the best solutions, and dissolve the organizations that this empties."""
        if n_leaves >= self.n_leaves:
            return
        ranks = self.costs.reshape(-1, self.leaf_size).min(axis=1).argsort().argsort()
        kept = (ranks < n_leaves).repeat(self.leaf_size)
        members = self.members[:, kept]
        alive = members.any(axis=1)
        self.points, self.costs, self.levels = self.points[kept], self.costs[kept], self.levels[alive]
        self._index(members[alive])


# The five ways to place an organization's centre (the paper's Table 2). Each takes the hierarchy and its
# solutions' fitness, and returns a row per organization.


def _min_cost_solution(hierarchy: Hierarchy, fitness: Array) -> Array:
    return hierarchy.points[(hierarchy.members * fitness).argmax(axis=1)]


def _weighted_mean_of_solutions(hierarchy: Hierarchy, fitness: Array) -> Array:
    weights = hierarchy.members * fitness
    return (weights / weights.sum(axis=1, keepdims=True)) @ hierarchy.points


def _weighted_mean_of_suborganizations(hierarchy: Hierarchy, fitness: Array) -> Array:
    """Work up from the solutions; a sub-organization is as fit as its best solution."""
    centers = [hierarchy.points]
    first_solutions = np.arange(len(fitness))
    for level in reversed(range(hierarchy.n_levels)):
        in_level = hierarchy.levels == level
        weights = hierarchy.members[in_level][:, first_solutions] * fitness
        centers.insert(0, (weights / weights.sum(axis=1, keepdims=True)) @ centers[0])
        fitness, first_solutions = weights.max(axis=1), hierarchy.starts[in_level]
    return np.concatenate(centers[:-1])


def _mean_of_suborganizations(hierarchy: Hierarchy, fitness: Array) -> Array:
    return _weighted_mean_of_suborganizations(hierarchy, np.ones_like(fitness))


def _region_center(hierarchy: Hierarchy, fitness: Array) -> Array:
    """The middle of the smallest box around the organization's solutions."""
    centers = []
    for level in range(hierarchy.n_levels):
        starts = hierarchy.starts[hierarchy.levels == level]
        low, high = (edge.reduceat(hierarchy.points, starts) for edge in (np.minimum, np.maximum))
        centers.append((low + high) / 2)
    return np.concatenate(centers)


CENTERS: dict[str, Callable[[Hierarchy, Array], Array]] = {
    "MinCostSolution": _min_cost_solution,
    "WeightedMeanOfSolutions": _weighted_mean_of_solutions,
    "MeanCostSubOrganization": _mean_of_suborganizations,
    "WeightedMeanOfSubOrganizations": _weighted_mean_of_suborganizations,
    "RegionCenter": _region_center,
}


class Selector(NamedTuple):
    """``own`` is what becomes of the organization that holds the solution: it competes with the others, is
    always or never chosen, or is chosen by a coin toss. Organizations are ranked by their best or mean cost.
    """

    own: Literal["competes", "always", "never", "toss"]
    by_mean: bool = False
    roulette: bool = False


# The nine ways to pick the organization that attracts a solution (the paper's Table 3).
SELECTORS = {
    "MinCostSolution": Selector("competes"),
    "MinCostSolutionRWS": Selector("competes", roulette=True),
    "MeanOfSubOrgCosts": Selector("competes", by_mean=True),
    "MeanOfSubOrgCostsRWS": Selector("competes", by_mean=True, roulette=True),
    "EntailingOrg": Selector("always"),
    "MinCostExcludingOrg": Selector("never"),
    "MinCostExcludingOrgRWS": Selector("never", roulette=True),
    "EntailingOrgExcludingOrg": Selector("toss"),
    "EntailingOrgExcludingOrgRWS": Selector("toss", roulette=True),
}


def select_organizations(
    selector: Selector,
    hierarchy: Hierarchy,
    own: Array,
    fitness: Array,
    entailing_rate: float,
    rng: np.random.Generator,
) -> Array:
    """For each organization in ``own``, pick one of the same level."""
    if selector.own == "always":
        return own
    scores = _organization_fitness(hierarchy, fitness, selector.by_mean)
    scores = (hierarchy.levels == hierarchy.levels[own, None]) * scores
    if selector.roulette:  # the winner of a race of exponential clocks is drawn in proportion to its rate
        scores /= rng.standard_exponential(scores.shape)
    if selector.own == "competes":
        return scores.argmax(axis=1)
    scores[np.arange(len(own)), own] = np.finfo(float).tiny  # chosen only where it has no rival
    rivals = scores.argmax(axis=1)
    return rivals if selector.own == "never" else np.where(rng.random(len(own)) < entailing_rate, own, rivals)


def _organization_fitness(hierarchy: Hierarchy, fitness: Array, by_mean: bool) -> Array:
    if not by_mean:
        return (hierarchy.members * fitness).max(axis=1)
    return linear_fitness(hierarchy.weights @ rescaled(hierarchy.costs))
