"""What the eyes or the muscles give away of the labels."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

from wgtcsp._types import Array
from wgtcsp.evaluation._audit._case import AuditCase
from wgtcsp.evaluation._audit._chance import Count, separation

_READABLE = 0.15  # kappa; classes that differ by less, however surely, cannot be told apart by it


class Trace(NamedTuple):
    """The most telling measure of one source of artefacts."""

    measure: str  # in words, as the subject of a sentence
    p: float
    correct: Count
    advice: str
    # Makes the scored signals without that activity; or says why no pipeline can be failed for it.
    cleaned: Callable[[], Array] | str


def most_telling(case: AuditCase, measures: Mapping[str, Array]) -> tuple[str, float, Count]:
    """The ``(n_trials, n_features)`` array that parts the classes best; ``p`` pays for the choice."""
    tests = {
        name: separation(each[case.distinct], case.codes[case.distinct]) for name, each in measures.items()
    }
    best = min(tests, key=lambda name: (tests[name][1].kappa < _READABLE, tests[name][0]))
    p, count = tests[best]
    return best, min(p * len(tests), 1) if count.kappa >= _READABLE else 1.0, count
