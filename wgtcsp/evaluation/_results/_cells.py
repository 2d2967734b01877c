"""Laying tables out for a terminal or a notebook."""

import math
from collections.abc import Iterable, Mapping
from html import escape
from typing import Any, NamedTuple

import pandas as pd

_NUMBERS: dict[str, Any] = {"index": False, "float_format": "{:.1f}".format, "na_rep": "-"}


class Passage(NamedTuple):
    """Some lines, and perhaps a table under them, whose numbers get one decimal unless they are text."""

    text: str
    table: pd.DataFrame | None = None


def as_text(passages: Iterable[Passage]) -> str:
    """For a terminal."""
    return "\n\n".join(
        text if table is None else f"{text}\n{table.to_string(**_NUMBERS)}" for text, table in passages
    )


def as_html(passages: Iterable[Passage]) -> str:
    """For a notebook."""
    parts = []
    for text, table in passages:
        parts.append("<p>" + "<br>".join(map(escape, text.splitlines())) + "</p>")
        if table is not None:
            parts.append(table.to_html(border=0, escape=True, **_NUMBERS))
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def describe_data(settings: Mapping[str, Any]) -> str:
    """One line on what was evaluated."""
    count = len(settings["subjects"])
    data = "synthetic data from the simulator, not real EEG" if settings["synthetic"] else settings["data"]
    band = "{:g}-{:g} Hz".format(*settings["band"]) if settings["band"] else "no band-pass"
    notch = f"; notch at {settings['notch']:g} Hz" if settings.get("notch") else ""
    shuffled = "; LABELS SHUFFLED as a control" if settings["shuffle_labels"] else ""
    return f"Data: {data}; {count} subject{'s' * (count != 1)}; {band}{notch}{shuffled}"


def with_spread(means: Iterable[float], spreads: Iterable[float], *, digits: int = 1) -> list[str]:
    """``mean +/- spread``, or the mean alone where there is no spread."""
    return [
        "-"
        if math.isnan(mean)
        else f"{mean:.{digits}f}" + f" +/- {spread:.{digits}f}" * (not math.isnan(spread))
        for mean, spread in zip(means, spreads, strict=True)
    ]


def intervals(lows: Iterable[float], highs: Iterable[float], *, style: str = "+.1f") -> list[str]:
    """``low to high``."""
    pairs = zip(lows, highs, strict=True)
    return ["-" if math.isnan(low) else f"{low:{style}} to {high:{style}}" for low, high in pairs]
