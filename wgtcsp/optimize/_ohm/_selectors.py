"""The nine ways to pick the organization that attracts a solution (the paper's Table 3)."""

from typing import Literal, NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.optimize._fitness import linear_fitness, rescaled
from wgtcsp.optimize._ohm._hierarchy import Hierarchy


class Selector(NamedTuple):
    """``own`` is what becomes of the organization that holds the solution: it competes with the others, is
    always or never chosen, or is chosen by a coin toss. Organizations are judged by their best or mean cost.
    """

    own: Literal["competes", "always", "never", "toss"]
    by_mean: bool = False
    roulette: bool = False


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
    return linear_fitness(hierarchy.shares @ rescaled(hierarchy.costs))
