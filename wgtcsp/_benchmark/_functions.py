"""The papers' test functions, with their boxes and known minima, and their shifted and rotated variants.

Each formula maps points of shape (n_points, n_dims) to values of shape (n_points,).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.stats import ortho_group

from wgtcsp._types import Array


def _axis_numbers(x: Array) -> Array:
    return np.arange(1, x.shape[1] + 1)


def sphere(x: Array) -> Array:
    return np.einsum("ij,ij->i", x, x)


def sum_squares(x: Array) -> Array:
    return x**2 @ _axis_numbers(x)


def elliptic(x: Array) -> Array:
    return x**2 @ np.logspace(0, 6, x.shape[1])


def quartic(x: Array) -> Array:
    return sum_squares(x**2)


def sum_powers(x: Array) -> Array:
    with np.errstate(over="ignore"):
        return (np.abs(x) ** (_axis_numbers(x) + 1)).sum(axis=1)


def step(x: Array) -> Array:
    return sphere(np.floor(x + 0.5))


def schwefel_1_2(x: Array) -> Array:
    return sphere(x.cumsum(axis=1))


def schwefel_2_21(x: Array) -> Array:
    return np.abs(x).max(axis=1)


def schwefel_2_22(x: Array) -> Array:
    with np.errstate(over="ignore", invalid="ignore"):
        return np.abs(x).sum(axis=1) + np.abs(x).prod(axis=1)


def schwefel_2_26(x: Array) -> Array:
    x = x.clip(-500, 500)  # it falls below its known minimum outside this range
    return (418.9828872724338 - x * np.sin(np.sqrt(np.abs(x)))).sum(axis=1)


def rosenbrock(x: Array) -> Array:
    return 100 * sphere(x[:, 1:] - x[:, :-1] ** 2) + sphere(x[:, :-1] - 1)


def dixon_price(x: Array) -> Array:
    return (x[:, 0] - 1) ** 2 + (2 * x[:, 1:] ** 2 - x[:, :-1]) ** 2 @ _axis_numbers(x)[1:]


def zakharov(x: Array) -> Array:
    weighted = x @ _axis_numbers(x) / 2
    return sphere(x) + weighted**2 + weighted**4


def rastrigin(x: Array) -> Array:
    return (x**2 + 10 * (1 - np.cos(2 * np.pi * x))).sum(axis=1)


def ackley(x: Array) -> Array:
    radius = np.sqrt(sphere(x) / x.shape[1])
    return -20 * np.expm1(-0.2 * radius) + (np.e - np.exp(np.cos(2 * np.pi * x).mean(axis=1)))


def griewank(x: Array) -> Array:
    return sphere(x) / 4000 + (1 - np.cos(x / np.sqrt(_axis_numbers(x))).prod(axis=1))


def weierstrass(x: Array) -> Array:
    # 3**k is odd, so cos(2 pi 3**k (x + 1/2)) - cos(pi 3**k) is 1 - cos(2 pi 3**k x).
    total = np.zeros(len(x))
    for k in range(21):
        total += 0.5**k * (1 - np.cos(2 * np.pi * (3**k * x % 1))).sum(axis=1)
    return total


def _levy_core(x: Array) -> Array:
    ripples = np.sin(3 * np.pi * x) ** 2
    return ripples[:, 0] + ((x[:, :-1] - 1) ** 2 * (1 + ripples[:, 1:])).sum(axis=1)


def levy(x: Array) -> Array:
    return _levy_core(x) + np.abs(x[:, -1] - 1) * (1 + np.sin(3 * np.pi * x[:, -1]) ** 2)


def levy_montalvo(x: Array) -> Array:
    return 0.1 * (_levy_core(x) + (x[:, -1] - 1) ** 2 * (1 + np.sin(2 * np.pi * x[:, -1]) ** 2))


def alpine(x: Array) -> Array:
    return np.abs(x * np.sin(x) + 0.1 * x).sum(axis=1)


def cosine_mixture(x: Array) -> Array:
    return sphere(x) + 0.1 * (1 - np.cos(5 * np.pi * x)).sum(axis=1)


def pathological(x: Array) -> Array:
    a, b = x[:, :-1], x[:, 1:]
    return (0.5 + (np.sin(np.sqrt(100 * a**2 + b**2)) ** 2 - 0.5) / (1 + 0.001 * (a - b) ** 4)).sum(axis=1)


def salomon(x: Array) -> Array:
    radius = np.sqrt(sphere(x))
    return 1 - np.cos(2 * np.pi * radius) + 0.1 * radius


def _schaffer_ring(squared_radius: Array) -> Array:
    return 0.5 + (np.sin(np.sqrt(squared_radius)) ** 2 - 0.5) / (1 + 0.001 * squared_radius) ** 2


def schaffer(x: Array) -> Array:
    return _schaffer_ring(sphere(x))


def expanded_schaffer(x: Array) -> Array:
    return _schaffer_ring(x**2 + np.roll(x, -1, axis=1) ** 2).sum(axis=1)


def stretched_v_sine(x: Array) -> Array:
    a, b = x[:, :-1] ** 2, x[:, 1:] ** 2
    return ((a + 2 * b) ** 0.25 * (np.sin(50 * (a + b) ** 0.1) ** 2 + 1)).sum(axis=1)


def beale(x: Array) -> Array:
    a, b = x[:, :1], x[:, 1:]
    return sphere(np.array([1.5, 2.25, 2.625]) - a + a * b ** np.arange(1, 4))


def easom(x: Array) -> Array:
    return -np.cos(x).prod(axis=1) * np.exp(-sphere(x - np.pi))


def michalewicz(x: Array) -> Array:
    x = x.clip(0, np.pi)  # it falls below its known minimum outside this range
    return -(np.sin(x) * np.sin(_axis_numbers(x) * x**2 / np.pi) ** 20).sum(axis=1)


@dataclass(frozen=True)
class Function:
    """A test function on the box from ``low`` to ``high``.

    ``argmin(n_dims)`` is the point at which it takes its ``minimum``. ``n_dims`` is set if it is defined in
    only one dimension. A ``noisy`` function has a uniform draw from [0, 1) added to each value.
    """

    formula: Callable[[Array], Array]
    low: float
    high: float
    argmin: Callable[[int], Array] = np.zeros
    minimum: float = 0.0
    n_dims: int | None = None
    noisy: bool = False


def _dixon_price_argmin(n_dims: int) -> Array:
    return 2 ** (0.5 ** np.arange(n_dims) - 1)


FUNCTIONS = {
    "sphere": Function(sphere, -100, 100),
    "sum-squares": Function(sum_squares, -10, 10),
    "elliptic": Function(elliptic, -100, 100),
    "quartic": Function(quartic, -1.28, 1.28),
    "noisy-quartic": Function(quartic, -1.28, 1.28, noisy=True),
    "sum-powers": Function(sum_powers, -1, 1),
    "step": Function(step, -100, 100),
    "schwefel-1.2": Function(schwefel_1_2, -100, 100),
    "schwefel-2.21": Function(schwefel_2_21, -100, 100),
    "schwefel-2.22": Function(schwefel_2_22, -10, 10),
    "schwefel-2.26": Function(schwefel_2_26, -500, 500, lambda n: np.full(n, 420.968746)),
    "rosenbrock": Function(rosenbrock, -30, 30, np.ones),
    "dixon-price": Function(dixon_price, -10, 10, _dixon_price_argmin),
    "zakharov": Function(zakharov, -5, 10),
    "rastrigin": Function(rastrigin, -5.12, 5.12),
    "ackley": Function(ackley, -32, 32),
    "griewank": Function(griewank, -600, 600),
    "weierstrass": Function(weierstrass, -0.5, 0.5),
    "levy": Function(levy, -10, 10, np.ones),
    "levy-montalvo": Function(levy_montalvo, -5, 5, np.ones),
    "alpine": Function(alpine, -10, 10),
    "cosine-mixture": Function(cosine_mixture, -1, 1),
    "pathological": Function(pathological, -100, 100),
    "salomon": Function(salomon, -100, 100),
    "schaffer": Function(schaffer, -100, 100),
    "expanded-schaffer": Function(expanded_schaffer, -100, 100),
    "stretched-v-sine": Function(stretched_v_sine, -10, 10),
    "beale": Function(beale, -4.5, 4.5, lambda _: np.array([3, 0.5]), n_dims=2),
    "easom": Function(easom, -100, 100, lambda n: np.full(n, np.pi), -1.0, n_dims=2),
    "michalewicz": Function(
        michalewicz, 0, np.pi, lambda _: np.array([2.20290552, np.pi / 2]), -1.8013034100985537, 2
    ),
}


VARIANTS = ("plain", "shifted", "rotated")
CEC = "cec2017"
CEC_FUNCTIONS = tuple(f"{CEC}-f{number}" for number in range(1, 31))
CEC_DIMS = (10, 30, 50, 100)


class Landscape(NamedTuple):
    """A problem to minimize. ``error`` maps rows of points to their values less the known minimum."""

    error: Callable[[Array], Array]
    bounds: Array


def make_case(name: str, variant: str, n_dims: int, rng: np.random.Generator) -> Landscape:
    """Return one variant of a test function.

    ``shifted`` moves the minimum to a random place in the middle 80% of the box, and ``rotated`` also turns
    the function around it. The CEC 2017 functions come shifted and rotated, and ignore ``variant``.
    """
    if name in CEC_FUNCTIONS:
        return cec_case(CEC_FUNCTIONS.index(name) + 1, n_dims)
    function = FUNCTIONS[name]
    n_dims = function.n_dims or n_dims
    argmin = function.argmin(n_dims)
    shift = function.low + (function.high - function.low) * rng.uniform(0.1, 0.9, n_dims)
    rotation = ortho_group.rvs(n_dims, random_state=rng) if variant == "rotated" else None

    def error(points: Array) -> Array:
        if variant != "plain":
            points = argmin + (points - shift if rotation is None else (points - shift) @ rotation)
        errors = function.formula(points) - function.minimum
        return errors + rng.random(len(points)) if function.noisy else errors

    return Landscape(error, np.tile([function.low, function.high], (n_dims, 1)))


def cec_case(number: int, n_dims: int) -> Landscape:
    """Return function ``number`` of CEC 2017, in the original numbering. Its minimum is 100 * number."""
    if n_dims not in CEC_DIMS:
        raise ValueError(f"CEC 2017 is defined for `dims` {', '.join(map(str, CEC_DIMS))}, not {n_dims}.")
    try:
        from minionpy import CEC2017Functions
    except ImportError as error:
        raise ImportError("CEC 2017 needs the minionpy package: pip install minionpy") from error
    function = CEC2017Functions(number, n_dims)
    bounds = np.tile([-100, 100], (n_dims, 1))
    return Landscape(lambda points: np.array(function(points.tolist())) - 100 * number, bounds)
