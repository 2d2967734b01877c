"""What the eyes or the muscles give away of the labels."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from scipy import special

from wgtcsp._types import Array
from wgtcsp.evaluation._audit._case import AuditedSubject
from wgtcsp.evaluation._statistics import Count, agreement

_READABLE = 0.15  # kappa; classes that differ by less, however surely, cannot be told apart by it
_OUTLIER = 3.0  # robust standard deviations at which a feature is clipped


class Trace(NamedTuple):
    """The most telling measure of one source of artefacts."""

    measure: str  # in words, as the subject of a sentence
    p: float
    correct: Count
    advice: str
    # Makes the scored signals without that activity; or says why no pipeline can be failed for it.
    cleaned: Callable[[], Array] | str


def most_telling(case: AuditedSubject, measures: Mapping[str, Array]) -> tuple[str, float, Count]:
    """The ``(n_trials, n_features)`` array that parts the classes best; ``p`` pays for the choice."""
    tests = {
        name: separation(each[case.distinct], case.codes[case.distinct]) for name, each in measures.items()
    }
    best = min(tests, key=lambda name: (tests[name][1].kappa < _READABLE, tests[name][0]))
    p, count = tests[best]
    return best, min(p * len(tests), 1) if count.kappa >= _READABLE else 1.0, count


def separation(features: Array, codes: Array) -> tuple[float, Count]:
    """How well a few features, ``(n_trials, n_features)``, tell the classes apart.

    The p-value is that of Pillai's trace, and the count that of a leave-one-out linear classifier
    that weighs the classes alike.
    """
    n = len(codes)
    deviations = features - np.median(features, axis=0)
    spread = 1.4826 * np.median(np.abs(deviations), axis=0)
    clipped = np.clip(deviations, -_OUTLIER * spread, _OUTLIER * spread)
    basis, sizes, _ = np.linalg.svd((clipped - clipped.mean(axis=0)) / np.where(spread, spread, 1), False)
    basis = basis[:, sizes > 1e-6 * sizes[0]]
    targets = codes[:, np.newaxis] == np.unique(codes)
    counts = targets.sum(axis=0)
    rank, contrasts = basis.shape[1], len(counts) - 1
    if not rank or not contrasts or n < 2 * (rank + len(counts)):
        return 1.0, Count(0, n, 0, 0)
    trace = np.sum(np.square(basis.T @ targets) / counts)
    least, between = min(rank, contrasts), rank * contrasts
    p = special.betaincc(between / 2, (least * (n - 1) - between) / 2, min(trace / least, 1))
    leverage = np.square(basis).sum(axis=1, keepdims=True) + 1 / n
    residuals = targets - counts / n - basis @ (basis.T @ targets)
    held_out = targets - residuals / np.maximum(1 - leverage, 1e-9)
    return float(p), agreement(targets.argmax(axis=1), (held_out / counts).argmax(axis=1))
