"""Each test function's box and known minimum."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from wgtcsp._benchmark import _formulas as formulas
from wgtcsp._types import Array


@dataclass(frozen=True)
class Function:
    """``argmin`` maps a dimension to where ``minimum`` lies; ``n_dims`` is set if only one is defined.

    A ``noisy`` function has a uniform draw from [0, 1) added to each value.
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
    "sphere": Function(formulas.sphere, -100, 100),
    "sum-squares": Function(formulas.sum_squares, -10, 10),
    "elliptic": Function(formulas.elliptic, -100, 100),
    "quartic": Function(formulas.quartic, -1.28, 1.28),
    "noisy-quartic": Function(formulas.quartic, -1.28, 1.28, noisy=True),
    "sum-powers": Function(formulas.sum_powers, -1, 1),
    "step": Function(formulas.step, -100, 100),
    "schwefel-1.2": Function(formulas.schwefel_1_2, -100, 100),
    "schwefel-2.21": Function(formulas.schwefel_2_21, -100, 100),
    "schwefel-2.22": Function(formulas.schwefel_2_22, -10, 10),
    "schwefel-2.26": Function(formulas.schwefel_2_26, -500, 500, lambda n: np.full(n, 420.968746)),
    "rosenbrock": Function(formulas.rosenbrock, -30, 30, np.ones),
    "dixon-price": Function(formulas.dixon_price, -10, 10, _dixon_price_argmin),
    "zakharov": Function(formulas.zakharov, -5, 10),
    "rastrigin": Function(formulas.rastrigin, -5.12, 5.12),
    "ackley": Function(formulas.ackley, -32, 32),
    "griewank": Function(formulas.griewank, -600, 600),
    "weierstrass": Function(formulas.weierstrass, -0.5, 0.5),
    "levy": Function(formulas.levy, -10, 10, np.ones),
    "levy-montalvo": Function(formulas.levy_montalvo, -5, 5, np.ones),
    "alpine": Function(formulas.alpine, -10, 10),
    "cosine-mixture": Function(formulas.cosine_mixture, -1, 1),
    "pathological": Function(formulas.pathological, -100, 100),
    "salomon": Function(formulas.salomon, -100, 100),
    "schaffer": Function(formulas.schaffer, -100, 100),
    "expanded-schaffer": Function(formulas.expanded_schaffer, -100, 100),
    "stretched-v-sine": Function(formulas.stretched_v_sine, -10, 10),
    "beale": Function(formulas.beale, -4.5, 4.5, lambda _: np.array([3, 0.5]), n_dims=2),
    "easom": Function(formulas.easom, -100, 100, lambda n: np.full(n, np.pi), -1.0, n_dims=2),
    "michalewicz": Function(
        formulas.michalewicz, 0, np.pi, lambda _: np.array([2.20290552, np.pi / 2]), -1.8013034100985537, 2
    ),
}
