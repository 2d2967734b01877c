"""Ridge regression with a unit penalty, a free intercept and a weight per trial, and its held-out scores.

It is solved among the trials or among the features, whichever are fewer. scikit-learn's would give neither
the hat matrix nor one factorization for several sets of targets.
"""

from collections.abc import Callable
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from wgtcsp._types import Array
from wgtcsp.spatial._matrices._covariance import inverse_and_log_determinant


class Ridge:
    """With ``R = I - hat``, on rows scaled by the roots of the weights; ``diagonal`` is that of ``R``."""

    def __init__(self, residuals: Callable[[Array], Array], diagonal: Array, weights: Array) -> None:
        self.residuals, self.diagonal, self.weights = residuals, diagonal.clip(1e-12), weights
        self.roots = np.sqrt(weights)[:, None]

    @classmethod
    def from_gram(cls, gram: Array, weights: Array) -> Self:
        """``gram`` holds the features' dot products, and is overwritten."""
        gram = centred_gram(gram, weights)
        gram[np.diag_indices_from(gram)] += 1
        constant = np.sqrt(weights / weights.sum())
        inverse = inverse_and_log_determinant(gram, floor=1)[0]
        inverse -= np.outer(constant, constant)
        return cls(inverse.__matmul__, inverse.diagonal(), weights)

    @classmethod
    def from_features(cls, features: Array, weights: Array) -> Self:
        """``features`` has a row per trial."""
        rows = (features - weights @ features / weights.sum()) * np.sqrt(weights)[:, None]
        factor = np.linalg.cholesky(rows.T @ rows + np.eye(rows.shape[1]))
        basis = np.vstack([solve_triangular(factor, rows.T, lower=True), np.sqrt(weights / weights.sum())])
        return cls(lambda values: values - basis.T @ (basis @ values), 1 - (basis**2).sum(axis=0), weights)

    def duals(self, wanted: Array) -> Array:
        """A factor per trial and target: the coefficients are the trials' features summed with these."""
        return self.roots * self.residuals(self.roots * wanted)

    def held_out(self, wanted: Array) -> Array:
        """Each trial's scores from a fit on the others, less the mean of the others' targets."""
        scores = wanted - self.residuals(self.roots * wanted) / self.roots / self.diagonal[:, None]
        weights = self.weights[:, None]
        return scores - (self.weights @ wanted - weights * wanted) / (weights.sum() - weights).clip(1e-12)


def centred_gram(grams: Array, weights: Array) -> Array:
    """Overwrite Gram matrices with those of features less their weighted mean, times the weights' roots."""
    shares, roots = weights / weights.sum(), np.sqrt(weights)
    means = grams @ shares
    means -= (means @ shares)[..., None] / 2
    grams -= means[..., :, None]
    grams -= means[..., None, :]
    grams *= np.outer(roots, roots)
    return grams
