"""One CSP filter, for a strong source that the spatial prior does not expect.

With many channels and few trials, a regression on all pairs of channels drowns a single source in noise, and
only the prior saves it. The leading eigenvector of the classes' difference finds such a source in any shape.
It depends on the labels, so it cannot be a kernel, and is judged by cross-validation instead.
"""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import nnls

from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._matrices import pack, unpack

_FOLDS = 6


def with_single_source(
    features: Array,
    views: Sequence[slice],
    targets: Array,
    weights: Array,
    groups: Array | None,
    regression: tuple[Array, Array],
) -> tuple[Array, Array]:
    """A ``regression``'s coefficients and held-out scores, with a filter added if that clearly helps.

    The ``views`` are the columns of ``features`` that hold packed matrices.
    """
    coefficients, held_out = regression
    if not views or not 2 * _FOLDS <= weights.sum() < views[0].stop - views[0].start:
        return regression
    # Trials of like targets take turns, so that every fold has every class.
    folds = np.lexsort(targets.round(6).T).argsort() % _FOLDS if groups is None else groups % _FOLDS
    kept = (folds != np.arange(_FOLDS + 1)[:, None]) * weights  # the last row keeps every trial
    kept /= kept.sum(axis=1, keepdims=True).clip(1e-12)
    contrasts = (kept[:, None] * (targets.T - (kept @ targets)[..., None])).astype(features.dtype)

    def prominence(view: slice) -> float:
        values = np.linalg.eigvalsh(unpack(contrasts[-1] @ features[:, view])) ** 2
        return float((values.max(axis=1) / values.sum(axis=1).clip(1e-30)).max())

    view = max(views, key=prominence)
    values, vectors = np.linalg.eigh(unpack(contrasts @ features[:, view]))
    leading = np.abs(values).argmax(axis=-1)[..., None]
    filters = np.take_along_axis(vectors, leading[..., None], axis=-1)
    forms = pack(filters @ filters.mT) * np.take_along_axis(values, leading, axis=-1)
    scores = features[:, view] @ forms.mT
    scores = (scores - kept[:, None] @ scores)[folds, np.arange(len(folds))]

    wanted, known, new = ((each * np.sqrt(weights)[:, None]).ravel() for each in (targets, held_out, scores))
    (keep, gain), misfit = nnls(np.column_stack([known, new]), wanted)
    needed = (tuning.SWITCH_EVIDENCE + np.log(len(views))) / (weights.sum() * targets.shape[1])
    if misfit >= nnls(known[:, None], wanted)[1] * np.exp(-needed):
        return regression
    coefficients = keep * coefficients
    coefficients[:, view] += gain * forms[-1]
    return coefficients, keep * held_out + gain * scores
