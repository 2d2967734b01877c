"""The spatial prior: a linear map of tangent vectors that favours smooth, focal and rhythmic sources.

Distances between channels come from their correlations, so no montage is needed.
"""

from typing import NamedTuple, Self

import numpy as np
from scipy.sparse.csgraph import shortest_path

from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._matrices import (
    channel_power,
    chunks,
    correlation,
    matrix_function,
    pack,
    unpack,
    whitener_of,
)

_N_NEIGHBOURS = 4  # as on a square grid


class SpatialPrior(NamedTuple):
    """Maps a tangent matrix ``F`` to ``focus * (smoother @ F @ smoother.T)``."""

    smoother: Array  # blurs a whitened pattern
    focus: Array  # packed: for each pair of channels, how much their product counts

    @classmethod
    def of(cls, mean: Array, mu: Array | None) -> Self:
        """From a recording's mean covariance and, if there is one, the part of it in the mu band."""
        squared = channel_distances(mean) ** 2
        width = tuning.SMOOTHING_STEPS * np.sqrt(len(mean) / 64)  # one width on the head, whatever the cap
        smoother = np.exp(-squared / (2 * width**2))
        if mu is not None:
            whitener = whitener_of(mean, tuning.WHITENING_SHRINKAGE / 10)
            smoother @= matrix_function(
                whitener @ mu @ whitener.T, lambda share: share**tuning.RHYTHM_EXPONENT
            )
        return cls(smoother, np.exp(-squared / (2 * tuning.FOCUS_STEPS**2))[np.triu_indices(len(mean))])

    def weighted(self, factors: Array) -> Self:
        """The same prior with a factor on each channel."""
        return self._replace(focus=self.focus * np.outer(factors, factors)[np.triu_indices(len(factors))])

    def apply(self, features: Array) -> Array:
        """Map a packed matrix in each row."""
        smoother, focus = (each.astype(features.dtype) for each in self)
        mapped, size = np.empty(features.shape, features.dtype), len(smoother)
        for part in chunks(features):
            # Two large products are faster than two for every matrix, and F is its own transpose.
            half = (unpack(features[part]).reshape(-1, size) @ smoother.T).reshape(-1, size, size)
            np.multiply(pack(smoother @ half), focus, out=mapped[part])
        return mapped

    def transpose(self, coefficients: Array) -> Array:
        """Coefficients that score the features as ``coefficients`` score the mapped features."""
        return pack(self.smoother.T @ unpack(coefficients * self.focus) @ self.smoother)


def channel_distances(covariance: Array) -> Array:
    """Path lengths through the graph that joins each channel to those most like it, in steps of about 1."""
    correlations = correlation(covariance)
    # A flat channel is equally unlike all others; in the graph it would be a short cut between any two.
    live = np.ix_(*[channel_power(correlations) > 0] * 2)
    between_live = _path_lengths(correlations[live])
    distances = np.full_like(correlations, between_live.max(initial=0) + 1)
    distances[live] = between_live
    np.fill_diagonal(distances, 0)
    return distances


def _path_lengths(correlations: Array) -> Array:
    n_channels = len(correlations)
    if n_channels < 3:
        return 1 - np.eye(n_channels)
    unlike = np.sqrt(np.maximum(1 - correlations, 1e-6))  # a zero would mean "no edge"
    np.fill_diagonal(unlike, 0)
    radius = np.sort(unlike, axis=1)[:, min(_N_NEIGHBOURS, n_channels - 1)]
    joined = unlike <= radius[:, None] * (1 + 1e-5)  # duplicated channels tie
    # Correlation falls off faster in some regions than in others; the radii take that out.
    steps = np.where(joined | joined.T, unlike / np.sqrt(np.outer(radius, radius)), 0)
    distances = shortest_path(steps)
    distances /= np.median(np.sort(distances, axis=1)[:, 1])
    return np.minimum(distances, distances[np.isfinite(distances)].max() + 1)
