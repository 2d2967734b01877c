"""Counts and lists in words, for messages and reports."""

from collections.abc import Iterable
from typing import Any


def counted(count: int, noun: str) -> str:
    """Return ``1 trial`` or ``2 trials``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def in_prose(items: Iterable[object], limit: int | None = None) -> str:
    """Return ``a, b and c``. Beyond ``limit`` items, the rest are counted."""
    words = list(map(str, items))
    if limit and len(words) > limit:
        words[limit:] = [f"{len(words) - limit} more"]
    if len(words) < 2:
        return "".join(words)
    return f"{', '.join(words[:-1])} and {words[-1]}"


def listing(items: Iterable[Any], limit: int = 12) -> str:
    """Return ``a, b, c`` for a one-line message, with long names and long lists cut short."""
    shown = [printable(str(item)[:60]) for item in items]
    rest = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest if shown else "none"


def printable(text: str) -> str:
    """Replace control characters, so that a name from a file cannot steer the terminal."""
    return "".join(char if char.isprintable() else " " for char in text)
