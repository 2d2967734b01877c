"""From labels to regression targets, and from regression scores to calibrated logits."""

import numpy as np

from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._matrices._ridge import Ridge

_LEAST_GAIN = 0.05  # scores that fail on held-out trials say nearly nothing, but are never turned round
_MOST_GAIN = 2.0  # beyond it, scores near zero would be blown up by chance


def class_codes(labels: Array, weights: Array, n_classes: int) -> Array:
    """A row of ``n_classes - 1`` targets per class, which over the trials are centred and white."""
    shares = np.bincount(labels, weights, n_classes).clip(1e-9 * weights.sum())
    roots = np.sqrt(shares / shares.sum())
    return np.linalg.qr(np.column_stack([roots, np.eye(n_classes)[:, 1:]]))[0][:, 1:] / roots[:, None]


def score_gain(scores: Array, wanted: Array, weights: Array, expected: float) -> float:
    """The factor by which scores best estimate the targets: 0 if the labels contradict them."""
    precision = tuning.GAIN_SPREAD**-2
    fit, size = (weights @ np.vecdot(scores, other) for other in (wanted, scores))
    return float(np.clip((precision * expected + fit) / (precision + size), 0, _MOST_GAIN))


def gain_beside(ridge: Ridge, scores: Array, wanted: Array) -> float:
    """The factor for scores that fit the targets alone, once ``ridge`` may explain those too.

    This is generalized least squares. Without it, other people's noisier scores would dilute the fit of a
    subject who is easily decoded.
    """
    if not scores.any():
        return 1.0
    duals, rest = ridge.duals(scores), wanted - scores
    noise = np.vdot(ridge.duals(rest), rest) / (rest.size - rest.shape[1])
    precision = noise / tuning.GAIN_SPREAD**2 + 1e-30
    gain = (precision + np.vdot(duals, wanted)) / (precision + np.vdot(duals, scores))
    return float(np.clip(gain, 0, _MOST_GAIN))


def to_logits(scores: Array, codes: Array, labels: Array, weights: Array) -> tuple[Array, Array]:
    """The matrix and the offsets that give a logit per class from scores, judged by held-out ``scores``.

    This is LDA on the scores with equal class priors. Comparing scores directly would favour large classes,
    and would mask a class that lies between two others.
    """
    directions = np.linalg.eigh((scores.T * weights) @ scores)[1]
    scores, codes = scores @ directions, codes @ directions
    size, fit = weights @ scores**2, weights @ (scores * codes[labels])
    unexplained = np.maximum(1 - fit**2 / (size * weights.sum() + 1e-30), 0)
    fit -= tuning.SELECTION_BIAS * np.sqrt(size * unexplained)
    precision = unexplained / tuning.GAIN_SPREAD**2
    gains = np.maximum((fit + precision) / (size + precision + 1e-30), _LEAST_GAIN)
    total = weights.sum()
    explained = np.minimum(gains**2 * size / total, total / (total + 2))  # few trials cannot prove perfection
    return (directions * gains / (1 - explained)) @ codes.T, -(codes**2) @ (explained / (1 - explained)) / 2
