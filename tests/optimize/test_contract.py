"""What every optimizer promises."""

import pickle
import random

import numpy as np
import pytest
from sklearn.base import clone

from tests.optimize.helpers import Spy, box, shifted_sphere, sphere
from wgtcsp.optimize import CMAES, METHODS, minimize

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
UNEVEN = [(2, 3), (-1e-3, 1e-3), (-1e4, -7), (0.5, 0.5)]


@pytest.fixture(params=[*METHODS, "cma"])
def method(request):
    if request.param == "cma":
        pytest.importorskip("cma")
        return CMAES()
    return METHODS[request.param]()


def run(fun, bounds, method, max_evals=600, seed=0, **options):
    return minimize(fun, bounds, method, max_evals=max_evals, seed=seed, vectorized=True, **options)


def points(optimizer, seed=0, max_evals=400):
    spy = Spy()
    run(spy, box(4), optimizer, max_evals, seed)
    return spy.points


@pytest.mark.parametrize(
    ("max_evals", "bounds"), [(1, UNEVEN), (2, [(-1, 3)]), (7, UNEVEN), (61, [(-1, 3)]), (703, UNEVEN)]
)
def test_keeps_to_the_budget_and_the_box_and_reports_the_best_point(method, max_evals, bounds):
    spy = Spy()
    result = run(spy, bounds, method, max_evals)
    lower, upper = np.transpose(bounds)
    assert len(spy.points) == result.nfev == max_evals
    assert ((lower <= spy.points) & (spy.points <= upper)).all()
    assert [shifted_sphere(result.x), shifted_sphere(spy.points).min()] == pytest.approx([result.fun] * 2)
    running_best = np.minimum.accumulate(shifted_sphere(spy.points))
    np.testing.assert_allclose(result.history, running_best[result.history_nfev - 1])


def test_the_seed_alone_decides_the_run(method):
    states = pickle.dumps((np.random.get_state(), random.getstate(), method))  # noqa: NPY002
    first = points(method, 1)
    assert pickle.dumps((np.random.get_state(), random.getstate(), method)) == states  # noqa: NPY002
    np.testing.assert_allclose(points(clone(method), 1), first)
    np.testing.assert_allclose(points(pickle.loads(pickle.dumps(method)), np.random.default_rng(1)), first)
    assert not np.allclose(points(method, 2), first)


def test_searches_around_a_region_of_failures(method):
    failures = [np.nan, np.inf, -np.inf, 1.7e308]
    spy = Spy(
        lambda x: np.where(x[:, 0] > 1, np.choose(x[:, 0].astype(int), failures, mode="wrap"), sphere(x + 1))
    )
    result = run(spy, box(3), method, 1500)
    assert result.success and 0 <= result.fun < 1
    assert np.isfinite(spy.points).all()


@pytest.mark.parametrize("value", [np.nan, 3.0])
def test_survives_a_function_that_never_changes(method, value):
    result = run(lambda x: np.full(len(x), value), box(3), method)
    assert result.nfev == 600 and np.abs(result.x).max() <= 5
    assert (result.success, result.fun) == ((True, 3.0) if value == 3 else (False, np.inf))


@pytest.mark.parametrize("n_starts", [1, 150])
def test_is_never_worse_than_its_starting_points(method, n_starts):
    x0 = np.random.default_rng(0).uniform(-5, 5, (n_starts, 20))
    x0[-1] = 0.01
    spy, given = Spy(sphere), x0.copy()
    result = run(spy, box(20), method, 200, x0=x0)
    np.testing.assert_allclose(spy.batches[0], given)
    assert result.fun <= sphere(given[-1]) + 1e-12 and result.nfev == 200


def test_beats_random_search_on_a_shifted_sphere(method):
    random_best = shifted_sphere(np.random.default_rng(0).uniform(-5, 5, (5000, 10))).min()
    assert run(shifted_sphere, box(10), method, 5000).fun < random_best / 2


def test_finds_the_minimum_in_one_dimension(method):
    assert run(shifted_sphere, box(1), method, 1000).x == pytest.approx([-3.5], abs=0.02)


@pytest.mark.parametrize("name", METHODS)
def test_every_setting_is_checked_and_changes_the_run(name):
    default = METHODS[name]()
    # These two matter only under another choice, and have tests of their own.
    inert = {"entailing_rate", "crossover_rate" * (name == "hide")}
    unchanged = points(default, max_evals=1500)
    for key, value in default.get_params().items():
        with pytest.raises(ValueError, match=f"{key} must be"):
            run(sphere, box(4), clone(default).set_params(**{key: "nonsense"}))
        if isinstance(value, str | tuple) or key in inert:
            continue
        other = not value if isinstance(value, bool) else type(value)(value * 0.6)
        changed = points(clone(default).set_params(**{key: other}), max_evals=1500)
        assert not np.allclose(changed, unchanged), key
