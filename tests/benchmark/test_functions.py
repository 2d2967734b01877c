from importlib.resources import files

import numpy as np
import pytest
from scipy import optimize

from wgtcsp._benchmark._functions import FUNCTIONS, VARIANTS, cec_case, make_case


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
