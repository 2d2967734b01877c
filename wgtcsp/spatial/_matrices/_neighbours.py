"""How far apart the channels are, found from their correlations, so that no montage is needed."""

import numpy as np
from scipy.sparse.csgraph import shortest_path

from wgtcsp._types import Array
from wgtcsp.spatial._matrices._covariance import channel_power, correlation

_N_NEIGHBOURS = 4  # as on a square grid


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
