"""The organized hierarchical metaheuristic of Moattari, Moradi and Boostani (2019).

The search follows the paper's Algorithm 1, but moves a batch of solutions at a time.
"""

import math
from dataclasses import dataclass

import numpy as np

from wgtcsp._types import Array
from wgtcsp._validation import is_count
from wgtcsp.optimize._operators import rank_fitness, roulette
from wgtcsp.optimize._optimizer import Optimizer, choice, fraction, is_number, number, several
from wgtcsp.optimize._organizations import (
    CENTERS,
    SELECTORS,
    Hierarchy,
    nested_sample,
    select_organizations,
    shrink,
)
from wgtcsp.optimize._problem import Problem

MIN_BATCH = 24  # below this, the time goes to Python rather than to moves
MIN_ROUNDS = 4  # a budget too small for this many full batches is split evenly among them
TUNING_RATE = 0.1  # the levels' effectiveness then follows about ten batches, not the luck of one


@dataclass(kw_only=True, repr=False, eq=False)
class OHM(Optimizer):
    """Nested organizations pull solutions towards themselves, so that many scales are searched at once.

    A move picks a solution, a level and an organization of that level, and takes the solution towards the
    organization's centre or a random point of its region. High levels give long moves, and low ones short.
    A batch moves half as many solutions as there are. Small budgets thin the widest levels, but keep all.

    Parameters
    ----------
    branching : tuple of int
        The objects in an organization of each level: sub-organizations, and solutions at the last.
    level_effectiveness : tuple of float
        How often each level is chosen, from the whole population down to the leaves.
    solution_selector, organization_selector, center : str
        Tags from the paper's Tables 1, 3 and 2, where RWS is roulette wheel selection. Solutions:
        ``"FitnessRWS"`` or ``"UniformRWS"``. Organizations: ``"EntailingOrg"``; or ``"MinCostSolution"``,
        ``"MeanOfSubOrgCosts"``, ``"MinCostExcludingOrg"`` or ``"EntailingOrgExcludingOrg"``, each also with
        ``RWS`` appended. Centres: ``"WeightedMeanOfSolutions"``, ``"MinCostSolution"``,
        ``"MeanCostSubOrganization"``, ``"WeightedMeanOfSubOrganizations"`` or ``"RegionCenter"``.
    self_tuning : bool
        Move effectiveness towards the levels whose new solutions are fittest.
    entailing_rate : float
        How often the two mixed selectors pick the solution's own organization.
    random_rate : float
        The share of moves that aim at a random point of the organization's region, not at its centre.
    step : float
        Each coordinate moves up to this multiple of its distance to the target.
    reach : float
        A region's half-width, in standard deviations of its solutions.
    radius_ratio : float
        In the first sample, each level's radius as a share of the one above.
    pruning : float
        The share of the leaves that is dissolved, worst first, by the end of the budget.
    pressure : float
        Fitness falls with rank, to ``exp(-pressure)`` for the worst solution.

    Notes
    -----
    The paper gives no value for the last six settings. They were chosen on shifted sphere, Rosenbrock,
    Rastrigin and ellipsoid functions.
    """

    branching: tuple[int, ...] = several((2, 4, 5, 5), is_count, "positive integers")
    level_effectiveness: tuple[float, ...] = several((5, 15, 30, 50), is_number, "non-negative numbers")
    solution_selector: str = choice("FitnessRWS", ("FitnessRWS", "UniformRWS"))
    organization_selector: str = choice("EntailingOrg", SELECTORS)
    center: str = choice("WeightedMeanOfSolutions", CENTERS)
    self_tuning: bool = choice(False, (False, True))
    entailing_rate: float = fraction(0.5)
    random_rate: float = fraction(0.7)
    step: float = number(2.0)
    reach: float = number(2.2)
    radius_ratio: float = fraction(0.9)
    pruning: float = fraction(0.9)
    pressure: float = number(4.0, high=100.0)

    def search(self, problem: Problem) -> None:
        effectiveness = self._initial_effectiveness()
        branching = shrink(self.branching, problem.affordable(math.prod(self.branching)))
        hierarchy = Hierarchy(
            branching, *problem.populate(nested_sample(problem, branching, self.radius_ratio))
        )
        n_leaves = hierarchy.n_leaves
        min_batch = min(MIN_BATCH, math.ceil((problem.max_evals - problem.n_evals) / MIN_ROUNDS))
        while True:
            n_moves = max(len(hierarchy.costs) // 2, min_batch)
            levels = roulette(effectiveness, n_moves, problem.rng)
            sources, points = self._move(hierarchy, levels, problem.rng)
            costs = problem.evaluate(points)
            hierarchy.admit(points, costs, sources)
            hierarchy.prune(max(2, round(n_leaves * (1 - self.pruning * problem.progress))))
            if self.self_tuning:
                effectiveness = tuned(effectiveness, levels, rank_fitness(costs, self.pressure))

    def _initial_effectiveness(self) -> Array:
        if len(self.level_effectiveness) != len(self.branching) or not any(self.level_effectiveness):
            raise ValueError(
                f"OHM's level_effectiveness needs one number for each of branching's {len(self.branching)} "
                f"levels, not all zero; got {self.level_effectiveness!r}."
            )
        return np.array(self.level_effectiveness) / sum(self.level_effectiveness)

    def _move(self, hierarchy: Hierarchy, levels: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Pick a solution and an organization per level drawn; return the solutions and where they go."""
        fitness = rank_fitness(hierarchy.costs, self.pressure)
        chances = fitness if self.solution_selector == "FitnessRWS" else np.ones_like(fitness)
        sources = roulette(chances, len(levels), rng)
        selector, own = SELECTORS[self.organization_selector], hierarchy.tags[sources, levels]
        chosen = select_organizations(selector, hierarchy, own, fitness, self.entailing_rate, rng)
        targets = CENTERS[self.center](hierarchy, fitness)[chosen]
        n_random = rng.binomial(len(levels), self.random_rate)  # the rows are in random order already
        offsets = rng.uniform(-self.reach, self.reach, targets[:n_random].shape)
        targets[:n_random] += offsets * hierarchy.spreads()[chosen[:n_random]]
        origins = hierarchy.points[sources]
        return sources, origins + rng.uniform(0, self.step, origins.shape) * (targets - origins)


def tuned(effectiveness: Array, levels: Array, fitness: Array) -> Array:
    """Let the levels that were tried share out their effectiveness by the mean fitness of their solutions."""
    tries = np.bincount(levels, minlength=len(effectiveness))
    merit = np.bincount(levels, fitness, len(effectiveness)) / np.maximum(tries, 1)
    earned = np.where(tries, merit * (effectiveness[tries > 0].sum() / merit.sum()), effectiveness)
    return effectiveness + TUNING_RATE * (earned - effectiveness)
