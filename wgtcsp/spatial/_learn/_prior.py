"""The spatial prior: a rescaling of the tangent space that favours smooth, focal and rhythmic sources."""

from typing import NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._matrices._covariance import chunks, matrix_function, pack, unpack, whitener_of
from wgtcsp.spatial._matrices._neighbours import channel_distances


class SpatialPrior(NamedTuple):
    """A linear map of packed tangent vectors."""

    smoother: Array  # blurs a whitened pattern
    focus: Array  # for each pair of channels, how much their product counts

    def apply(self, features: Array) -> Array:
        """The features as the prior sees them."""
        smoother, focus = (each.astype(features.dtype) for each in self)
        seen = np.empty(features.shape, features.dtype)
        for part in chunks(features):
            seen[part] = pack(smoother @ unpack(features[part]) @ smoother.T) * focus
        return seen

    def pull_back(self, coefficients: Array) -> Array:
        """Coefficients of the features that score as ``coefficients`` do on those of :meth:`apply`."""
        return pack(self.smoother.T @ unpack(coefficients * self.focus) @ self.smoother)


def learn_prior(whole: Array, lower_half: Array | None) -> SpatialPrior:
    """From the mean covariance of the whole band and, if it was split, of its lower half."""
    squared = channel_distances(whole) ** 2
    width = tuning.SMOOTHING_STEPS * np.sqrt(len(whole) / 64)  # the same width on the head, whatever the cap
    smoother = np.exp(-squared / (2 * width**2))
    if lower_half is not None:
        whitener = whitener_of(whole, tuning.WHITENING_SHRINKAGE / 10)
        rhythm = matrix_function(
            whitener @ lower_half @ whitener.T, lambda share: share**tuning.RHYTHM_EXPONENT
        )
        smoother = smoother @ rhythm
    return SpatialPrior(smoother, np.exp(-squared / (2 * tuning.FOCUS_STEPS**2))[np.triu_indices(len(whole))])
