"""A test function made ready to minimize: plain, shifted, rotated, or from CEC 2017."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.stats import ortho_group

from wgtcsp._benchmark._functions import FUNCTIONS
from wgtcsp._types import Array

VARIANTS = ("plain", "shifted", "rotated")
CEC = "cec2017"
CEC_FUNCTIONS = tuple(f"{CEC}-f{number}" for number in range(1, 31))
CEC_DIMS = (10, 30, 50, 100)


class Landscape(NamedTuple):
    """``error`` maps rows of points to their values less the known minimum."""

    error: Callable[[Array], Array]
    bounds: Array


def make_case(name: str, variant: str, n_dims: int, rng: np.random.Generator) -> Landscape:
    """``shifted`` moves the minimum to a random place in the middle 80% of the box; ``rotated`` also turns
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
    """Function ``number`` of CEC 2017, in the original numbering, whose minimum is 100 times the number."""
    if n_dims not in CEC_DIMS:
        raise ValueError(f"CEC 2017 is defined for `dims` {', '.join(map(str, CEC_DIMS))}, not {n_dims}.")
    try:
        from minionpy import CEC2017Functions
    except ImportError as error:
        raise ImportError("CEC 2017 needs the minionpy package: pip install minionpy") from error
    function = CEC2017Functions(number, n_dims)
    bounds = np.tile([-100, 100], (n_dims, 1))
    return Landscape(lambda points: np.array(function(points.tolist())) - 100 * number, bounds)
