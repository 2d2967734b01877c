"""Checks of users' arguments, for every layer.

Each ``check_*(name, value)`` returns the value in its standard form, or raises a ``ValueError`` that begins
with ``name``.
"""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

import numpy as np


def is_count(value: Any, minimum: int = 1) -> bool:
    """Return whether ``value`` is an integer, and not a boolean, of at least ``minimum``."""
    return isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= minimum


def check_count(name: str, value: Any, minimum: int = 1, maximum: float = math.inf) -> int:
    """Return an integer from ``minimum`` to ``maximum`` as an int."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, not {value}.")
    if int(value) > maximum:
        raise ValueError(f"{name} must be at most {maximum}, not {value}.")
    return int(value)


def check_option(name: str, value: Any, allowed: Sequence[Any]) -> Any:
    """Return ``value`` if it is one of ``allowed``."""
    if not (value is None or np.isscalar(value)) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}; got {value!r}.")
    return value


def check_positive(name: str, value: Any) -> float:
    """Return a finite, positive number as a float."""
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a positive number, not {value!r}.")
    return float(value)


def check_jobs(name: str, value: Any) -> int:
    """Return a number of worker processes, where -1 stands for one per core."""
    if not is_count(value) and value != -1:
        raise ValueError(f"{name} must be 1 or more, or -1 for every core, not {value!r}.")
    return int(value)
