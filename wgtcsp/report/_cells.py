"""Numbers as the report's tables show them."""

import math

from wgtcsp.report._markup import Html, join, tag

MISSING = "\N{EN DASH}"


def number(value: float, style: str = ".2f") -> str:
    """A number, or a dash for NaN."""
    return MISSING if math.isnan(value) else format(value, style)


def percent(value: float, sign: str = "") -> str:
    """A fraction as a percentage, without the percent sign."""
    return number(100 * value, f"{sign}.1f")


def interval(low: float, high: float, sign: str = "") -> str:
    """Two fractions as percentages."""
    return MISSING if math.isnan(low) else f"{percent(low, sign)} to {percent(high, sign)}"


def with_spread(mean: float, spread: float, *, as_percent: bool = True) -> Html:
    """A mean and, if there is one, its standard deviation in small print."""
    show = percent if as_percent else number
    return join(show(mean), "" if math.isnan(mean + spread) else tag("small", f" ± {show(spread)}"))


def p_value(p: float) -> str:
    """Three decimals."""
    return "< 0.001" if p < 0.001 else number(p, ".3f")


def window_label(start: float, stop: float) -> str:
    """A stretch of time in seconds."""
    return f"{round(start, 2) + 0:g} to {round(stop, 2) + 0:g} s"  # + 0 turns -0 into 0
