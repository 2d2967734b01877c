"""The papers' test functions. Each maps points ``(n_points, n_dims)`` to ``(n_points,)``."""

import numpy as np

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
