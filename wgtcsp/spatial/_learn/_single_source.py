"""One CSP filter, for a strong source that the spatial prior does not expect.

With many channels and few trials, a regression on all pairs of channels drowns a single source in noise, and
only the prior saves it. The leading eigenvector of the class difference finds such a source in any shape.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._matrices._covariance import pack, unpack

_FOLDS = 6


class SingleSource(NamedTuple):
    """What to add to a regression, once that is scaled by ``keep``."""

    view: int
    coefficients: Array  # (n_targets, n_pairs)
    held_out: Array  # (n_trials, n_targets)
    keep: float


def find_single_source(
    features: Array, views: Array, labels: Array, codes: Array, weights: Array, held_out: Array
) -> SingleSource | None:
    """The best of ``views``, if on held-out trials it clearly adds to a regression's ``held_out`` scores."""
    n_trials, _, n_pairs = features.shape
    if not len(views) or not 2 * _FOLDS <= n_trials < n_pairs:
        return None
    roots = np.sqrt(weights)[:, None]
    wanted, known = (codes[labels] * roots).ravel(), (held_out * roots).ravel()
    misfit = nnls(known[:, None], wanted)[1]
    best, least = None, misfit**2 * np.exp(-(tuning.SOURCE_EVIDENCE**2) / len(wanted))
    for view in views.tolist():
        coefficients, scores = _cross_validated(features[:, view], labels, codes, weights)
        (keep, gain), misfit = nnls(np.column_stack([known, (scores * roots).ravel()]), wanted)
        if misfit**2 < least:
            best, least = SingleSource(view, gain * coefficients, gain * scores, keep), misfit**2
    return best


def _cross_validated(features: Array, labels: Array, codes: Array, weights: Array) -> tuple[Array, Array]:
    """The coefficients from all trials, and each trial's scores from the other folds."""
    members = labels[:, None] == np.arange(len(codes))
    folds = (members.cumsum(axis=0)[members] - 1) % _FOLDS
    kept = (folds != np.arange(_FOLDS + 1)[:, None]) * weights  # the last row keeps every trial
    shares = kept[:, None] * members.T
    shares /= shares.sum(axis=2, keepdims=True).clip(1e-12)
    centres = shares.mean(axis=1, keepdims=True)
    contrasts = (shares - centres)[:, : 1 if len(codes) == 2 else None]  # two are each other's negative
    values, vectors = np.linalg.eigh(unpack(contrasts.astype(features.dtype) @ features))
    leading = np.abs(values).argmax(axis=-1)[..., None]
    filters = np.take_along_axis(vectors, leading[..., None], axis=-1)
    forms = pack(filters @ filters.mT) * np.take_along_axis(values, leading, axis=-1)
    coefficients = (codes[:1] - codes[1:] if len(codes) == 2 else codes - codes.mean(axis=0)).T @ forms
    scores = features @ coefficients[:_FOLDS].mT.astype(features.dtype)
    scores = scores - (kept[:_FOLDS] / kept[:_FOLDS].sum(axis=1, keepdims=True).clip(1e-12))[:, None] @ scores
    return coefficients[-1], scores[folds, np.arange(len(labels))]
