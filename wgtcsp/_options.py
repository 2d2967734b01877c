"""Options that are declared once, each with its default, its check and its flag.

A set of options is a frozen dataclass that derives from :class:`Options`, with fields from :func:`option`.
The library checks its keyword arguments by making one, and the command line makes a flag of each field.
"""

import math
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields
from typing import Any, Self

Span = tuple[float, float]  # a band in Hz, or a window in seconds

_NUMBER = r"\s*(-?(?:\d+\.?\d*|\.\d+))\s*"


def option(
    default: Any,
    help: str | None = None,
    *,
    check: Callable[[str, Any], Any] | None = None,
    group: str | None = None,
    flag: str | None = None,
    **argument: Any,
) -> Any:
    """Declare a field of an :class:`Options` dataclass.

    Parameters
    ----------
    default : object
    help : str, optional
        The text of ``--help``. Without it, the option has no flag.
    check : callable, optional
        ``check(name, value)`` returns the value in its standard form, or raises ``ValueError``. It gets the
        name in backticks, ready for a message. It is not called for a default of None.
    group : str, optional
        The heading under which ``--help`` lists the flag.
    flag : str, optional
        The flag without its dashes, if it is not the field's name.
    **argument
        For :meth:`argparse.ArgumentParser.add_argument`, such as ``metavar`` and ``type``.
    """
    metadata = {"help": help, "check": check, "group": group, "flag": flag, "argument": argument}
    return field(default=default, metadata=metadata)


@dataclass(frozen=True, kw_only=True)
class Options:
    """Base of the sets of options. A subclass extends ``__post_init__`` to check combinations of fields."""

    def __post_init__(self) -> None:
        for each in fields(self):
            value, check = getattr(self, each.name), each.metadata.get("check")
            if check and not (value is None and each.default is None):
                self._set(each.name, check(f"`{each.name}`", value))

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """Make the options from those of a function's ``arguments`` that are fields."""
        return cls(**{each.name: arguments[each.name] for each in fields(cls) if each.name in arguments})

    def _set(self, name: str, value: Any) -> None:
        """Give a field its standard form, while the frozen instance is being made."""
        object.__setattr__(self, name, value)


def check_band(name: str, value: Any) -> Span:
    """Return a band in Hz as two floats."""
    return _check_span(name, value, 0, "a low edge above 0 Hz and a higher one")


def check_window(name: str, value: Any) -> Span:
    """Return a window in seconds as two floats."""
    return _check_span(name, value, -math.inf, "a start and a later end in seconds")


def _check_span(name: str, value: Any, above: float, expected: str) -> Span:
    try:
        first, last = (math.nan, math.nan) if isinstance(value, str) else map(float, value)
    except (TypeError, ValueError):
        first = last = math.nan
    if not above < first < last < math.inf:
        raise ValueError(f"{name} takes {expected}, not {value!r}.")
    return first, last


def parse_span(text: str) -> Span:
    """Parse ``8,30``, ``8-30`` or ``-3:-0.1``."""
    if match := re.fullmatch(f"{_NUMBER}[-:]{_NUMBER}", text):
        return float(match[1]), float(match[2])
    try:
        first, last = map(float, text.split(","))
    except ValueError:
        raise ValueError(f"expected two numbers, like 8,30; not {text!r}") from None
    return first, last


def parse_band(text: str) -> Span | None:
    """Parse a band, or ``none``."""
    return None if text.lower() == "none" else parse_span(text)
