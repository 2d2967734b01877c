"""The base class of the optimizers, and dataclass fields that declare a setting with its valid values."""

import dataclasses
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection
from numbers import Real
from typing import Any

from sklearn.base import BaseEstimator

from wgtcsp._validation import is_count
from wgtcsp.optimize._problem import Problem


class Optimizer(BaseEstimator, ABC):
    """Base class of the optimizers; subclass it to plug in your own.

    As in scikit-learn, the constructor only stores its arguments, so that ``get_params``, ``set_params``,
    ``clone`` and ``GridSearchCV`` work. The state of a run belongs in local variables of :meth:`search`.

    Examples
    --------
    >>> class RandomSearch(Optimizer):
    ...     def search(self, problem):
    ...         while True:
    ...             problem.evaluate(problem.sample(50))
    """

    @abstractmethod
    def search(self, problem: Problem) -> None:
        """Pass points to ``problem.evaluate``, which ends the search when the budget is spent.

        Returning ends it sooner. Draw random numbers from ``problem.rng`` only.

        Parameters
        ----------
        problem : Problem
            The function, its box and the budget.
        """


def is_number(value: Any, low: float = 0.0, high: float = math.inf) -> bool:
    return isinstance(value, Real) and math.isfinite(value) and low <= float(value) <= high


def setting(default: Any, is_valid: Callable[[Any], bool], expected: str) -> Any:
    return dataclasses.field(default=default, metadata={"rule": (is_valid, expected)})


def count(default: int, minimum: int = 1) -> Any:
    return setting(default, lambda value: is_count(value, minimum), f"an integer of at least {minimum}")


def number(default: float, low: float = 0.0, high: float = math.inf) -> Any:
    expected = f"a number of at least {low:g}" if high == math.inf else f"a number from {low:g} to {high:g}"
    return setting(default, lambda value: is_number(value, low, high), expected)


def fraction(default: float) -> Any:
    return number(default, 0.0, 1.0)


def choice(default: Any, options: Collection[Any]) -> Any:
    options = tuple(options)
    return setting(default, options.__contains__, f"one of {', '.join(map(str, options))}")


def several(default: tuple[Any, ...], is_valid: Callable[[Any], bool], expected: str) -> Any:
    """A non-empty list or tuple whose items each pass ``is_valid``."""
    return setting(
        default,
        lambda values: isinstance(values, list | tuple) and len(values) > 0 and all(map(is_valid, values)),
        f"a list or tuple of {expected}",
    )


def check_settings(optimizer: Any) -> None:
    """Raise ``ValueError`` for the first setting that breaks its rule."""
    if not dataclasses.is_dataclass(optimizer):
        return
    for field in dataclasses.fields(optimizer):
        if "rule" in field.metadata:
            is_valid, expected = field.metadata["rule"]
            value = getattr(optimizer, field.name)
            if not is_valid(value):
                raise ValueError(
                    f"{type(optimizer).__name__}'s {field.name} must be {expected}; got {value!r}."
                )
