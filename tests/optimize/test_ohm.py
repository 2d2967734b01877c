import math

import numpy as np
import pytest

from tests.optimize.helpers import batches, box, make_problem, shifted_sphere
from wgtcsp.optimize import METHODS, minimize
from wgtcsp.optimize._ohm import tuned
from wgtcsp.optimize._operators import rank_fitness
from wgtcsp.optimize._organizations import (
    CENTERS,
    SELECTORS,
    Hierarchy,
    nested_sample,
    select_organizations,
    shrink,
)


def small_hierarchy():
    """Organization 0 holds all; 1 and 2 hold half each; 3 to 6 are the leaves, with two solutions each."""
    points = np.array([0.0, 1, 2, 6, 10, 12, 20, 28])[:, None]
    return Hierarchy((2, 2, 2), points, np.array([0.0, 9, 2, 3, 4, 5, 6, 7]))


def test_the_default_tree_is_the_papers():
    hierarchy = Hierarchy(METHODS["ohm-pso"]().branching, np.zeros((200, 1)), np.zeros(200))
    assert np.bincount(hierarchy.levels).tolist() == [1, 2, 8, 40]
    assert hierarchy.tags[[0, 137]].tolist() == [[0, 1, 3, 11], [0, 2, 3 + 5, 11 + 27]]


def test_each_level_is_sampled_in_a_smaller_region():
    points = nested_sample(make_problem(), (3, 4, 50), 0.1).reshape(3, 4, 50, 3)
    assert 0.08 < np.ptp(points, axis=2).max() <= 0.1
    assert 0.5 < np.ptp(points, axis=(1, 2)).max() <= 1.1


@pytest.mark.parametrize("limit", [4, 10, 50, 199])
def test_a_shrunk_tree_keeps_its_levels(limit):
    counts = shrink((2, 4, 5, 5), limit)
    assert limit / 2 < math.prod(counts) <= limit and len(counts) == 4 and counts[-1] >= 2


def test_a_small_budget_goes_mostly_to_moves_in_four_even_batches():
    sizes = [len(batch) for batch in batches("ohm-pso", max_evals=60)]
    assert sizes[0] <= 10 and len(sizes) == 5 and max(sizes[1:]) - min(sizes[1:]) < 4


def test_a_new_solution_displaces_the_worst_of_its_own_leaf_only():
    hierarchy = small_hierarchy()
    hierarchy.admit(np.array([[-1.0], [-2], [-3]]), np.array([8.0, 8, 1]), np.array([0, 2, 7]))
    assert hierarchy.points.ravel().tolist() == [0, -1, 2, 6, 10, 12, -3, 20]
    assert hierarchy.costs.tolist() == [0, 8, 2, 3, 4, 5, 1, 6]


def test_pruning_dissolves_the_worst_leaves_and_their_empty_parent():
    hierarchy = small_hierarchy()
    hierarchy.prune(2)
    assert hierarchy.costs.tolist() == [0, 9, 2, 3] and hierarchy.levels.tolist() == [0, 1, 2, 2]
    assert hierarchy.tags.tolist() == [[0, 1, 2]] * 2 + [[0, 1, 3]] * 2


def test_regions_follow_the_spread_of_their_solutions():
    hierarchy = small_hierarchy()
    expected = [hierarchy.points[members].std() for members in hierarchy.members]
    assert hierarchy.spreads().ravel() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("MinCostSolution", 0),
        ("WeightedMeanOfSolutions", (4 * 0 + 1 * 1 + 3 * 2 + 1 * 6) / 9),
        ("MeanCostSubOrganization", (0.5 + 4) / 2),
        ("WeightedMeanOfSubOrganizations", (4 * (1 / 5) + 3 * (12 / 4)) / 7),
        ("RegionCenter", 3),
    ],
)
def test_centre_of_the_first_half(name, expected):
    centers = CENTERS[name](small_hierarchy(), np.array([4.0, 1, 3, 1, 1, 1, 1, 1]))
    assert centers.shape == (7, 1) and centers[1, 0] == pytest.approx(expected)


BY_BEST = np.exp(-np.array([0, 1, 3, 5]) / 4)  # the leaves' best solutions have these ranks
BY_MEAN = 1.01 - np.array([2, 0, 2, 4]) / 4  # their mean costs are 4.5, 2.5, 4.5 and 6.5
RIVALS = np.array([0, *BY_BEST[1:]]) / BY_BEST[1:].sum()
CHANCES = {
    "MinCostSolution": [1, 0, 0, 0],
    "MinCostSolutionRWS": BY_BEST / BY_BEST.sum(),
    "MeanOfSubOrgCosts": [0, 1, 0, 0],
    "MeanOfSubOrgCostsRWS": BY_MEAN / BY_MEAN.sum(),
    "EntailingOrg": [1, 0, 0, 0],
    "MinCostExcludingOrg": [0, 1, 0, 0],
    "MinCostExcludingOrgRWS": RIVALS,
    "EntailingOrgExcludingOrg": [0.3, 0.7, 0, 0],
    "EntailingOrgExcludingOrgRWS": [0.3, *(0.7 * RIVALS[1:])],
}


def select(name, own):
    hierarchy, rng = small_hierarchy(), np.random.default_rng(0)
    fitness = rank_fitness(hierarchy.costs, 2.0)
    return select_organizations(SELECTORS[name], hierarchy, np.array(own), fitness, 0.3, rng)


@pytest.mark.parametrize("name", SELECTORS)
def test_chances_of_each_leaf_for_a_solution_in_the_best_leaf(name):
    shares = np.bincount(select(name, [3] * 20_000), minlength=7) / 20_000
    assert shares == pytest.approx([0, 0, 0, *CHANCES[name]], abs=0.012)
    assert select(name, [0]) == 0  # the whole population has no rival


def test_entailing_stays_home_where_min_cost_leaves():
    assert select("EntailingOrg", [2, 6]).tolist() == [2, 6]
    assert select("MinCostSolution", [2, 6]).tolist() == [1, 3]


def test_self_tuning_favours_the_fitter_level_and_leaves_untried_ones():
    after = tuned(np.array([0.4, 0.4, 0.2]), np.array([0, 0, 0, 1]), np.array([0.1, 0.1, 0.1, 0.3]))
    assert after == pytest.approx([0.38, 0.42, 0.2])


def test_level_effectiveness_sets_the_scale_of_the_moves():
    def distances(effectiveness):
        settings = {"level_effectiveness": effectiveness, "radius_ratio": 0.01, "random_rate": 0}
        first, moved = batches("ohm-pso", **settings)[:2]
        return np.linalg.norm(moved[:, None] - first, axis=2).min(axis=1)

    assert distances((0, 0, 0, 1)).max() < 1e-4 < 0.1 < np.median(distances((1, 0, 0, 0)))


def test_fitness_selection_moves_better_solutions_than_uniform_selection():
    def mean_cost(selector):
        first, unmoved = batches("ohm-pso", solution_selector=selector, step=0)[:2]
        return (shifted_sphere(unmoved)[:, None] > shifted_sphere(first)).mean()

    assert mean_cost("FitnessRWS") < 0.3 < 0.4 < mean_cost("UniformRWS")


@pytest.mark.parametrize(
    "settings",
    [{"center": name} for name in CENTERS]
    + [{"organization_selector": name} for name in SELECTORS]
    + [{"solution_selector": "UniformRWS"}, {"branching": [30], "level_effectiveness": [1]}],
    ids=str,
)
def test_every_configuration_converges(settings):
    optimizer = METHODS["ohm-pso"](**settings)
    assert minimize(shifted_sphere, box(5), optimizer, max_evals=6000, seed=0, vectorized=True).fun < 1e-5


@pytest.mark.parametrize("name", ["ohm-pso", "ohm-ica", "ohm-pso-st", "ohm-ica-st"])
def test_presets_find_the_global_minimum_of_a_shifted_rastrigin(name):
    def rastrigin(x):
        return ((x - 1.3) ** 2 + 10 - 10 * np.cos(2 * np.pi * (x - 1.3))).sum(axis=1)

    assert minimize(rastrigin, box(3), name, seed=0, vectorized=True).fun < 1e-8


@pytest.mark.parametrize("effectiveness", [(1, 2), (0, 0, 0, 0)])
def test_effectiveness_must_fit_the_levels(effectiveness):
    with pytest.raises(ValueError, match="each of branching's 4 levels"):
        batches("ohm-pso", level_effectiveness=effectiveness)
