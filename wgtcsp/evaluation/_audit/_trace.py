"""What the eyes or the muscles give away of the labels."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from wgtcsp._types import Array
from wgtcsp.evaluation._audit._case import Case
from wgtcsp.evaluation._audit._chance import Count, separation


class Trace(NamedTuple):
    """The most telling measure of one source of artefacts."""

    measure: str  # in words, as the subject of a sentence
    p: float
    count: Count
    advice: str
    # The scored signals without that activity; None if it is out of their band, or may be the brain's.
    cleaned: Callable[[], Array] | None


def most_telling(case: Case, measures: Mapping[str, Array]) -> tuple[str, float, Count]:
    """The ``(n_trials, n_features)`` array that parts the classes best; ``p`` pays for the choice."""
    tests = {
        name: separation(each[case.distinct], case.codes[case.distinct]) for name, each in measures.items()
    }
    best = min(tests, key=lambda name: tests[name][0])
    p, count = tests[best]
    return best, 1 - (1 - p) ** len(tests) if p > 1e-9 else p * len(tests), count
