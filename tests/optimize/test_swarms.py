"""The distinctive mechanism of each particle swarm and of the beetles."""

import numpy as np
import pytest
from scipy import stats

from tests.optimize.helpers import Spy, batches, box, make_problem, shifted_sphere, sphere
from wgtcsp.optimize import METHODS, minimize
from wgtcsp.optimize._almi_pso import Memory, select
from wgtcsp.optimize._clpso import draw_exemplars
from wgtcsp.optimize._gpso import scaled_gradient
from wgtcsp.optimize._hpso_ssm import correction_factor, spiral
from wgtcsp.optimize._pso import Swarm


def best(name, fun, n_dims, max_evals, **options):
    return minimize(fun, box(n_dims), name, max_evals=max_evals, seed=0, vectorized=True, **options).fun


def test_pso_flies_towards_the_leader_under_its_speed_limit():
    first, second = batches("pso")[:2]
    leader = first[shifted_sphere(first).argmin()]
    np.testing.assert_array_equal(np.sign(second - first), np.sign(leader - first))
    assert np.abs(second - first).max() == pytest.approx(10 / 8)


def test_clpso_learns_from_tournament_winners_at_graded_rates():
    costs, rng = np.arange(20.0), np.random.default_rng(0)
    exemplars = draw_exemplars(np.arange(20), costs, 5000, rng)
    borrowed = exemplars != np.arange(20)[:, None]
    assert borrowed.mean(axis=1)[[0, -1]] == pytest.approx([0.05, 0.5], abs=0.02)
    assert costs[exemplars[-1, borrowed[-1]]].mean() == pytest.approx(6, abs=0.5)  # a blind pick gives 9
    assert (draw_exemplars(np.arange(20), costs, 2, rng) != np.arange(20)[:, None]).any(axis=1).all()


@pytest.mark.parametrize("jac", [None, lambda x: 2 * (x - 1)])
def test_gpso_descends_where_pso_crawls(jac):
    def fun(x):
        return sphere(x - 1)

    assert best("gpso", fun, 30, 1500, jac=jac) < 1e-6 < 1 < best("pso", fun, 30, 1500)


def test_gpso_descends_on_the_small_budget_of_a_weight_search():
    assert best("gpso", sphere, 30, 180, jac=lambda x: 2 * x) < best("pso", sphere, 30, 180) / 10


def test_gpso_finite_differences_point_along_the_gradient_even_at_the_walls():
    problem = make_problem()
    problem.evaluate(np.array([[5.0, -5, 1]]))
    slope = scaled_gradient(problem)
    assert slope / slope[2] == pytest.approx([5, -5, 1], rel=1e-4) and problem.n_evals == 4


def test_hpso_correction_factor_follows_the_formula():
    points = np.array([[1.0, 0], [0, 2]])
    assert correction_factor(points, 2.0, 3) == pytest.approx(1 / (1 + np.exp(-2 / 4)) ** 3)


def test_hpso_spiral_spans_a_logarithmic_spiral_around_the_best_point():
    turns = np.linspace(-1, 1, 100_001)
    radii = 3 * np.exp(2 * turns) * np.cos(2 * np.pi * turns)
    points = spiral(np.full((50_000, 1), 4.0), np.array([1.0]), 2.0, np.random.default_rng(0))
    assert stats.ks_2samp(points.ravel() - 1, radii).statistic < 0.01


def test_hpso_is_drawn_to_the_origin():
    assert best("hpso-ssm", sphere, 30, 15_000) < 1e-20 < 1 < best("hpso-ssm", shifted_sphere, 30, 15_000)


@pytest.mark.parametrize("inertia", [0.25, 0.5, 0.75])
def test_hpso_refuses_an_inertia_at_which_the_logistic_map_sticks(inertia):
    with pytest.raises(ValueError, match="logistic map"):
        batches("hpso-ssm", initial_inertia=inertia)


def test_almi_memory_keeps_the_best_points_and_ages_them():
    memory = Memory(3, 1)
    memory.remember(np.array([[10.0], [50]]), np.array([1.0, 5]))
    memory.remember(np.array([[20.0], [30]]), np.array([2.0, 3]))
    assert (memory.points.ravel().tolist(), memory.ages.tolist()) == ([10, 20, 30], [2, 1, 1])


def test_almi_breeds_weighted_centres_and_reprojects_them_away_from_the_bad_mean():
    first, bred = batches("almi-pso")[:2]
    scores = (shifted_sphere(first) - shifted_sphere(first).mean()) / shifted_sphere(first).std()
    center = np.average(first, axis=0, weights=np.exp(-scores))
    bad_mean = np.average(first, axis=0, weights=np.exp(scores))
    offset = center - bad_mean
    beyond = bad_mean + offset * (1 + first.std(axis=0).max() / np.linalg.norm(offset))
    assert len(bred) == 4
    assert bred[[0, 2]] == pytest.approx(np.array([center, beyond.clip(-5, 5)]))


def test_almi_selection_keeps_the_best_of_old_and_new():
    swarm = Swarm(make_problem(), 6)
    newcomers = np.array([[0.1] * 3, [5.0] * 3, [0.2] * 3])
    expected = np.sort([*swarm.costs, *sphere(newcomers)])[:6]
    select(swarm, newcomers, sphere(newcomers))
    assert np.sort(sphere(swarm.points)) == pytest.approx(expected)
    assert swarm.costs == pytest.approx(sphere(swarm.points))


def test_bas_steps_towards_the_better_antenna_with_a_shrinking_step():
    probes = np.array(batches("bas", max_evals=301, x0=np.zeros(5), step=0.03, antenna=0.02)[1:])
    better = probes[np.arange(100), 1 + shifted_sphere(probes[:, 1:]).argmin(axis=1)]
    steps = np.diff(probes[:, 0], axis=0)
    assert steps == pytest.approx(1.5 * (better - probes[:, 0])[:-1])
    assert np.linalg.norm(steps[-1]) / np.linalg.norm(steps[0]) == pytest.approx(1e-6, rel=0.4)


def test_bas_adam_takes_a_full_step_on_every_axis_down_the_estimated_gradient():
    slopes = np.array([1.0, -2, 3])
    spy = Spy(lambda x: x @ slopes)
    optimizer = METHODS["bas-adam"](n_fibers=200)
    minimize(spy, box(3), optimizer, max_evals=2000, seed=0, vectorized=True, x0=np.zeros(3))
    _, fibers, (low, high), (candidate,) = spy.batches[:4]
    ordered = fibers[(fibers @ slopes).argsort()]
    assert high - low == pytest.approx(ordered[-60:].mean(axis=0) - ordered[:60].mean(axis=0))
    assert candidate == pytest.approx(-1.5 * np.sign(slopes), rel=1e-4)


def test_bas_adam_stays_put_unless_the_step_improves():
    for fibers in batches("bas-adam", fun=sphere, x0=np.zeros(5), max_evals=131)[1::3]:
        assert np.ptp(sphere(fibers)) < 1e-12  # still centred on the minimum
