import numpy as np
import pytest
from scipy.optimize import Bounds, OptimizeResult

from tests.optimize.helpers import Spy, box, make_problem, shifted_sphere, sphere
from wgtcsp.optimize import CMAES, METHODS, Optimizer, minimize
from wgtcsp.optimize._operators import rescaled, roulette


class Scripted(Optimizer):
    def __init__(self, script):
        self.script = script

    def search(self, problem):
        self.script(problem)


def test_pointwise_and_vectorised_functions_and_both_kinds_of_bounds_give_one_result():
    one = minimize(shifted_sphere, box(3), max_evals=300, seed=0)
    many = minimize(shifted_sphere, Bounds([-5] * 3, 5), max_evals=3e2, seed=0, vectorized=True)
    assert isinstance(one, OptimizeResult)
    np.testing.assert_allclose(one.x, many.x)


def test_a_function_that_overwrites_its_argument_does_no_harm():
    def careless(x):
        value = shifted_sphere(x)
        x[:] = 99
        return np.array([value])

    clean = minimize(shifted_sphere, box(3), max_evals=200, seed=0)
    np.testing.assert_allclose(minimize(careless, box(3), max_evals=200, seed=0).x, clean.x)


@pytest.mark.parametrize(
    "bounds",
    [
        [],
        (0, 1),
        [(0, 1, 2)],
        [(0, 1), (2,)],
        [(1, 0)],
        [(0, np.inf)],
        [(None, 1)],
        [(0, 1e308)],
        "box",
        None,
    ],
)
def test_bad_bounds_are_refused_with_what_is_valid(bounds):
    with pytest.raises(ValueError, match=r"bounds.*\(low, high\) pair"):
        minimize(sphere, bounds)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "annealing"}, "'annealing'.*" + ", ".join(METHODS)),
        ({"method": ["pso"]}, "Unknown optimizer"),
        ({"method": CMAES(sigma=0)}, "sigma must be a positive number"),
        ({"max_evals": 0}, "max_evals"),
        ({"max_evals": 2.5}, "max_evals"),
        ({"x0": [1, 2, 3]}, r"x0 must have shape \(2,\)"),
        ({"x0": [1, np.nan]}, "x0 holds NaN"),
        ({"fun": lambda x: x}, "fun must return one number"),
        ({"fun": np.sum, "vectorized": True}, "one per row"),
        ({"method": "gpso", "jac": np.sum}, r"jac must return shape \(2,\)"),
        ({"method": Scripted(lambda problem: problem.evaluate(np.zeros(2)))}, r"\(n_points, 2\)"),
    ],
)
def test_other_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        minimize(**{"fun": sphere, "bounds": box(2), **options})


def test_the_callback_sees_every_batch_and_can_stop_the_run():
    seen = []
    result = minimize(sphere, box(2), seed=0, callback=lambda state: seen.append(state) or state.nit == 3)
    assert [state.fun for state in seen] == pytest.approx(list(result.history)) and len(seen) == 3
    assert result.nfev == seen[-1].nfev and "callback" in result.message
    assert minimize(sphere, box(2), callback=lambda state: next(iter([]))).nit == 1


def test_starting_points_join_the_first_population_best_first_and_are_paid_for_once():
    seen = []
    x0, spy = np.array([[9.0, 0], [1, 1]]), Spy(sphere)
    optimizer = Scripted(lambda problem: seen.extend(problem.populate(np.zeros((3, 2)))))
    result = minimize(spy, box(2), optimizer, x0=x0, vectorized=True)
    assert seen[0].tolist() == [[1, 1], [5, 0], [0, 0]] and seen[1].tolist() == [2, 25, 0]
    assert result.nfev == 3 and x0[0, 0] == 9 and "before the budget" in result.message


def test_an_optimizer_that_catches_every_error_still_stops_at_the_budget():
    def stubborn(problem):
        for _ in range(100):
            try:
                problem.evaluate(problem.sample(7))
            except Exception:
                pytest.fail("the end of the budget was caught")

    assert minimize(sphere, box(2), Scripted(stubborn), max_evals=20).nfev == 20


def test_an_error_in_the_function_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        minimize(lambda x: 1 // 0, box(2))


def test_points_that_diverged_are_put_back_in_the_box():
    points = np.array([[np.nan, np.inf, -7.0]])
    assert make_problem().evaluate(points) == 75 and np.abs(points).tolist() == [[5, 5, 5]]


def test_rescaled_spans_any_costs():
    assert rescaled(np.array([-1.7e308, 0, 1.7e308, np.inf])).tolist() == [0, 0.5, 1, 1]


def test_roulette_draws_in_proportion():
    draws = roulette(np.array([0, 1.0, 3, 0]), 20_000, np.random.default_rng(0))
    assert np.bincount(draws) / 20_000 == pytest.approx([0, 0.25, 0.75], abs=0.01)
