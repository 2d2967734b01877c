"""The distinctive mechanism of each differential evolution and of the imperialist algorithms."""

from itertools import islice, permutations

import numpy as np
import pytest

from tests.optimize.helpers import batches, make_problem, shifted_sphere
from wgtcsp.optimize import METHODS
from wgtcsp.optimize._de import binomial_crossover, distinct_others, halfway_inside
from wgtcsp.optimize._hide import nearest, promote
from wgtcsp.optimize._ica import compete, exchange, found_empires, turned
from wgtcsp.optimize._jade import draw_rates, successful_means


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def is_among(point, candidates):
    return np.isclose(point, np.clip(candidates, -5, 5)).all(axis=1).any()


def test_partners_are_distinct_and_equally_likely(rng):
    picks = np.array([distinct_others(4, 3, rng) for _ in range(1200)])
    orders, counts = np.unique(picks[:, :, 1], axis=0, return_counts=True)
    assert orders.tolist() == [list(order) for order in permutations([0, 2, 3])]
    assert counts == pytest.approx(200, abs=45)


def test_crossover_takes_its_share_and_at_least_one_coordinate(rng):
    parents, mutants = np.zeros((50, 400)), np.ones((50, 400))
    assert binomial_crossover(parents, mutants, 0.3, rng).mean() == pytest.approx(0.3, abs=0.02)
    assert (binomial_crossover(parents, mutants, 0.0, rng).sum(axis=1) == 1).all()


def test_a_mutant_outside_the_box_lands_halfway_to_the_wall():
    inside = halfway_inside(np.array([[9.0, -9, 2]]), np.ones((1, 3)), make_problem())
    assert inside.tolist() == [[3, -2, 2]]


def test_de_mutants_add_a_scaled_difference_of_three_other_members():
    first, trials = batches("de", population_size=5, crossover_rate=1)[:2]
    for index, trial in enumerate(trials):
        others = np.delete(first, index, axis=0)
        assert is_among(trial, [a + 0.5 * (b - c) for a, b, c in permutations(others, 3)])


def test_jade_draws_truncated_cauchy_factors_and_learns_their_lehmer_mean(rng):
    mutations, rates = draw_rates(np.array([0.2, 0.7]), 40_000, rng)
    cauchy = 0.2 + 0.1 * rng.standard_cauchy(40_000)
    levels = [0.05, 0.5, 0.9, 1]
    expected = np.quantile(np.minimum(cauchy[cauchy > 0], 1), levels)
    assert np.quantile(mutations, levels) == pytest.approx(expected, abs=0.02)
    assert (rates.mean(), rates.std()) == pytest.approx((0.7, 0.1), abs=0.005)
    assert successful_means(np.array([0.2, 0.6]), np.array([0.1, 0.3])) == pytest.approx([0.5, 0.2])


def test_jade_learns_a_low_crossover_rate_on_a_separable_function():
    def ripples(x):
        return (x**2 - 10 * np.cos(2 * np.pi * x)).sum(axis=1)

    trials = batches("jade", fun=ripples, n_dims=20, max_evals=20_000)
    early, late = ((trials[index] == trials[index + 1]).mean() for index in (1, -2))
    assert early < 0.5 < 0.65 < late


def test_pso_de_flies_the_worse_half_then_tries_three_mutants_of_each():
    run = batches("pso-de")
    assert [len(batch) for batch in run[:6]] == [100, 50, 100, 100, 100, 50]
    first, flown = batches("pso-de", social=0)[:2]
    np.testing.assert_allclose(flown, first[shifted_sphere(first).argsort()[50:]])


@pytest.mark.parametrize("share", [0.0, 1.0])
def test_hide_mutates_around_the_global_leader_first_and_the_local_leader_after(share):
    settings = {"population_size": 6, "n_leaders": 1, "crossover": "algorithm-2", "crossover_rate": 1}
    first, trials = batches("hide", hierarchical_crossover=share, **settings)[:2]
    leader = first[shifted_sphere(first).argmin()]
    for member, trial in zip(first, trials, strict=True):
        assert is_among(trial, leader + 0.48 * ((leader if share else member) - first))


@pytest.mark.parametrize(("crossover", "kept"), [("equation-5", 0.27), ("algorithm-2", 0.1)])
def test_hide_crossovers_keep_their_share_of_the_parent(crossover, kept):
    first, trials = batches("hide", n_dims=100, crossover=crossover, member_spread=0.01)[:2]
    assert (first == trials).mean() == pytest.approx(kept, abs=0.02)


def test_hide_leaders_give_way_to_better_members_of_their_own_cluster():
    leaders, leader_costs = np.array([[0.0], [10], [99]]), np.array([5.0, 1, 9])
    points, costs = np.array([[1.0], [2], [9]]), np.array([4.0, 3, 2])
    promote(leaders, leader_costs, points, costs, nearest(points, leaders))
    assert (leaders.ravel().tolist(), leader_costs.tolist()) == ([2, 10, 99], [3, 1, 9])


def test_ica_gives_the_best_countries_colonies_by_their_power(rng):
    rulers = found_empires(np.arange(3000.0), 3, rng)
    assert rulers[:3].tolist() == [0, 1, 2]
    assert np.bincount(rulers) / 3000 == pytest.approx([2 / 3, 1 / 3, 0], abs=0.03)


def test_ica_turns_moves_by_the_angle_and_keeps_their_length(rng):
    moves, angles = rng.normal(size=(5, 4)), rng.uniform(-1, 1, 5)
    after = turned(moves, angles, rng)
    assert (after**2).sum(axis=1) == pytest.approx((moves**2).sum(axis=1))
    assert (after * moves).sum(axis=1) / (moves**2).sum(axis=1) == pytest.approx(np.cos(angles))


def test_ica_crowns_a_better_colony_and_the_weakest_empire_loses_colonies_until_it_falls(rng):
    costs = np.array([1.0, 0, 5, 7, 6])
    rulers = exchange(np.array([0, 0, 2, 2, 2]), costs)
    assert rulers.tolist() == [1, 1, 2, 2, 2]
    compete(rulers, costs, 0.1, rng)
    assert rulers.tolist() == [1, 1, 2, 1, 2]
    compete(rulers, costs, 0.1, rng)
    assert rulers.tolist() == [1] * 5


@pytest.mark.parametrize(("name", "chaotic"), [("cica", True), ("ica", False)])
def test_only_cica_takes_its_angles_from_the_logistic_map(name, chaotic, rng):
    states = (np.array(list(islice(METHODS[name]()._turns(4, rng), 20))) + 1) / 2
    assert np.allclose(states[1:], 4 * states[:-1] * (1 - states[:-1])) == chaotic
