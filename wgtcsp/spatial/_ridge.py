"""Ridge regression with a unit penalty, a free intercept and a weight per trial, and its held-out scores.

It is solved among the trials or among the features, whichever are fewer. scikit-learn's would give neither
the hat matrix nor one factorization for several sets of targets.
"""

from collections.abc import Callable
from typing import Self

import numpy as np
from scipy.linalg import solve_triangular

from wgtcsp._types import Array
from wgtcsp.spatial._matrices import inverse_and_log_determinant


class Ridge:
    """The matrix ``R = I - hat``, on rows scaled by the roots of the weights.

    ``residuals`` multiplies by ``R``, and ``block`` gives its entries among some trials.
    """

    def __init__(
        self,
        residuals: Callable[[Array], Array],
        block: Callable[[Array], Array],
        diagonal: Array,
        weights: Array,
    ) -> None:
        self.residuals, self.block, self.diagonal = residuals, block, diagonal.clip(1e-12)
        self.weights, self.roots = weights, np.sqrt(weights)[:, None]

    @classmethod
    def from_gram(cls, gram: Array, weights: Array) -> Self:
        """``gram`` holds the features' dot products, and is overwritten."""
        gram = centred_gram(gram, weights)
        gram[np.diag_indices_from(gram)] += 1
        constant = np.sqrt(weights / weights.sum())
        inverse = inverse_and_log_determinant(gram, floor=1)[0]
        inverse -= np.outer(constant, constant)
        return cls(inverse.__matmul__, lambda rows: inverse[rows[:, None], rows], inverse.diagonal(), weights)

    @classmethod
    def from_features(cls, features: Array, weights: Array) -> Self:
        """``features`` has a row per trial."""
        rows = (features - weights @ features / weights.sum()) * np.sqrt(weights)[:, None]
        factor = np.linalg.cholesky(rows.T @ rows + np.eye(rows.shape[1]))
        basis = np.vstack([solve_triangular(factor, rows.T, lower=True), np.sqrt(weights / weights.sum())])
        return cls(
            lambda values: values - basis.T @ (basis @ values),
            lambda rows: np.eye(len(rows)) - basis[:, rows].T @ basis[:, rows],
            1 - (basis**2).sum(axis=0),
            weights,
        )

    def duals(self, targets: Array) -> Array:
        """A factor per trial and target: the coefficients are the trials' features summed with these."""
        return self.roots * self.residuals(self.roots * targets)

    def held_out(self, targets: Array, groups: Array | None = None) -> Array:
        """Each trial's scores from a fit on the other trials, or groups, less the mean of their targets."""
        residuals = self.residuals(self.roots * targets)
        errors, weights = residuals / self.diagonal[:, None], self.weights[:, None].copy()
        sums = weights * targets
        for rows in [] if groups is None else np.split(np.argsort(groups), np.bincount(groups).cumsum()[:-1]):
            errors[rows] = np.linalg.solve(self.block(rows) + 1e-12 * np.eye(len(rows)), residuals[rows])
            weights[rows], sums[rows] = weights[rows].sum(), sums[rows].sum(axis=0)
        others = (self.weights @ targets - sums) / (self.weights.sum() - weights).clip(1e-12)
        return targets - errors / self.roots - others


def centred_gram(grams: Array, weights: Array) -> Array:
    """Overwrite Gram matrices with those of features less their weighted mean, times the weights' roots."""
    shares, roots = weights / weights.sum(), np.sqrt(weights)
    means = grams @ shares
    means -= (means @ shares)[..., None] / 2
    grams -= means[..., :, None]
    grams -= means[..., None, :]
    grams *= np.outer(roots, roots)
    return grams
