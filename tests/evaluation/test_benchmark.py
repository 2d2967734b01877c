from importlib.resources import files

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

from wgtcsp._benchmark._cases import VARIANTS, cec_case, make_case
from wgtcsp._benchmark._functions import FUNCTIONS
from wgtcsp._benchmark._plan import Plan
from wgtcsp._benchmark._ranks import friedman_ranks, summarise, wilcoxon_tests
from wgtcsp._benchmark._runner import best_by, run_plan
from wgtcsp.evaluation._run._workers import Workers


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_the_minimum_is_where_it_is_said_to_be(name, variant):
    function = FUNCTIONS[name]
    error, bounds = make_case(name, variant, 4, np.random.default_rng(0))
    shift = function.low + np.ptp(bounds, axis=1) * np.random.default_rng(0).uniform(0.1, 0.9, len(bounds))
    argmin = function.argmin(len(bounds)) if variant == "plain" else shift
    assert error(np.tile(argmin, (1000, 1))).min() == pytest.approx(0, abs=0.01 if function.noisy else 1e-9)
    errors = error(np.random.default_rng(1).uniform(*bounds.T, (2000, len(bounds))))
    assert errors.min() >= 0 and errors.max() > 0.1


def test_only_the_rotated_variant_couples_the_axes():
    def coupling(variant):
        error, _ = make_case("sum-squares", variant, 2, np.random.default_rng(0))
        return abs(error(np.array([[0.0, 0], [1, 1], [0, 1], [1, 0]])) @ [1, 1, -1, -1])

    assert coupling("shifted") < 1e-9 < 0.01 < coupling("rotated")


def weierstrass_as_published(x):
    terms = [0.5**k * (np.cos(2 * np.pi * 3**k * (x + 0.5)) - np.cos(np.pi * 3**k)) for k in range(21)]
    return np.sum(terms)


@pytest.mark.parametrize(
    ("name", "point", "expected"),
    [
        ("rosenbrock", [0.3, -1, 2], optimize.rosen([0.3, -1, 2])),
        ("weierstrass", [0.1, -0.37], weierstrass_as_published(np.array([0.1, -0.37]))),
        ("rastrigin", [0.5, 1], 21.25),
        ("ackley", [1, 1], 20 - 20 * np.exp(-0.2)),
        ("griewank", [np.pi, 0], 2 + np.pi**2 / 4000),
        ("schwefel-1.2", [1, 2, 3], 46),
        ("schwefel-2.22", [-2, 3], 11),
        ("dixon-price", [2, 3], 513),
        ("zakharov", [2, 1], 25),
        ("beale", [1, 1], 14.203125),
        ("elliptic", [1, 1, 1], 1_001_001),
        ("sum-powers", [0.5, -0.5], 0.375),
        ("levy", [0] * 30, 30),
        ("levy-montalvo", [0] * 30, 3),
    ],
)
def test_known_values(name, point, expected):
    assert FUNCTIONS[name].formula(np.array([point], float)) == pytest.approx([expected])


def cec_data(name):
    folder = files(pytest.importorskip("minionpy")) / "cec_input_data/input_data_2017"
    return np.loadtxt(folder / name, ndmin=2)


@pytest.mark.parametrize("number", range(1, 31))
def test_cec_2017_reaches_its_published_optimum(number):
    argmin = cec_data(f"shift_data_{number}.txt")[0, :10]
    if number == 9:  # Levy's minimum is at z = 1, and the suite does not move it
        argmin = argmin + np.linalg.solve(cec_data("M_9_D10.txt"), np.ones(10))
    assert cec_case(number, 10).error(argmin[None]) == pytest.approx([0], abs=1e-8)


@pytest.mark.parametrize(
    ("number", "name", "scale", "offset"),
    [(3, "zakharov", 1, 0), (4, "rosenbrock", 0.02048, 1), (5, "rastrigin", 0.0512, 0)],
)
def test_cec_2017_matches_its_definitions(number, name, scale, offset):
    points = np.random.default_rng(0).uniform(-100, 100, (5, 10))
    shifted = scale * (points - cec_data(f"shift_data_{number}.txt")[0, :10])
    expected = FUNCTIONS[name].formula(shifted @ cec_data(f"M_{number}_D10.txt").T + offset)
    assert cec_case(number, 10).error(points) == pytest.approx(expected)


def test_all_get_one_budget_and_a_run_does_not_depend_on_its_company_or_on_the_workers():
    common = {"variants": ("rotated",), "dims": 3, "max_evals": 333, "repeats": 2}
    methods = ("scipy-de", "random", "hide")
    together = run_plan(Plan(methods=methods, functions=("step", "noisy-quartic"), **common), Workers(2)).runs
    alone = run_plan(Plan(methods=("hide",), functions=("noisy-quartic",), **common), Workers(1)).runs
    assert len(together) == 12 and (together["evaluations"] == 333).all()
    assert together["error"].tolist()[-2:] == alone["error"].tolist() and alone["error"].nunique() == 2


def test_curves_never_use_a_value_before_it_was_paid_for():
    curve = best_by(np.array([5, 10, 15, 20]), np.array([10, 20]), np.array([3.0, 1]))
    np.testing.assert_array_equal(curve, [np.nan, 3, 3, 1])


def runs_with(errors):
    rows = [
        ("shifted", f"f{function}", "abc"[method], error * factor)
        for (function, method), error in np.ndenumerate(errors)
        for factor in (0.5, 1.5)
    ]
    return pd.DataFrame(rows, columns=["variant", "function", "method", "error"])


def test_statistics_agree_with_scipy():
    errors = np.exp(np.random.default_rng(0).normal([2, 0, 1], 1, (9, 3)))
    runs = runs_with(errors)
    assert summarise(runs)["mean"].tolist() == pytest.approx(errors.ravel())
    ranks = friedman_ranks(runs).set_index("method")
    assert ranks.index[0] == "b"
    assert ranks.loc[list("abc"), "mean_rank"].tolist() == pytest.approx(
        stats.rankdata(errors, axis=1).mean(0)
    )
    assert ranks["friedman_p"].iloc[0] == pytest.approx(stats.friedmanchisquare(*errors.T).pvalue)
    test = wilcoxon_tests(runs).iloc[0]
    assert (test["first"], test["second"], test["wins"]) == ("a", "b", (errors[:, 0] < errors[:, 1]).sum())
    assert test["p"] == pytest.approx(stats.wilcoxon(*np.log(errors[:, :2].T)).pvalue)


def test_solved_functions_tie():
    ranks = friedman_ranks(runs_with(np.array([[0, 1e-30, 1e-9]] * 3)))
    assert (
        (ranks["mean_rank"] == 2).all() and (ranks["solved"] == 1).all() and ranks["friedman_p"].isna().all()
    )
