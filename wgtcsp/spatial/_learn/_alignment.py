"""One subject's trials as vectors that can be compared with another subject's.

In each band the trials are whitened by their weighted mean and mapped to the tangent space there. The spatial
prior then rescales that space, so that a ridge penalty prefers sources that are smooth, focal and rhythmic.
"""

from typing import Any, NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.spatial._matrices._covariance import (
    channel_power,
    channel_scales,
    chunks,
    class_shares,
    correlation,
    inverse_root,
    matrix_function,
    pack,
    shrink,
    unpack,
    weighted_sum,
)
from wgtcsp.spatial._matrices._neighbours import channel_distances
from wgtcsp.spatial._matrices._solve import filtered_power

_WHITENING_SHRINKAGE = 0.01  # the weakest directions hold only sensor noise
_TRIAL_SHRINKAGE = 0.15  # keeps a short trial's smallest eigenvalues from dominating its logarithm
_SMOOTHING = 0.7  # in steps between neighbours on a 64-channel cap, about 2 cm
_FOCUS = 2.8  # in steps between neighbours: how far apart two channels may be and still see one source
_RHYTHM = 0.35  # the exponent of a direction's share of power in the lower band


class Geometry(NamedTuple):
    """The choices that a subject and their donors must share."""

    bands: Any  # None, "auto", or a tuple of (low, high) in Hz
    spatial_prior: bool
    reg: float | None


class Alignment:
    """The map to aligned space, and the training trials in it.

    Attributes
    ----------
    features : array of shape (n_trials, n_bands, n_channels * (n_channels + 1) / 2)
        Centred, and scaled to a mean squared length of 1.
    weights : array of shape (n_trials,)
        The trial weights with the classes balanced; their mean is 1.
    means : array of shape (n_bands, n_channels, n_channels)
    """

    def __init__(self, bands: list[Array], labels: Array, weights: Array, geometry: Geometry) -> None:
        """``bands`` is emptied, so that each stack of covariances is freed as soon as it is mapped."""
        shares = class_shares(labels, weights).mean(axis=0)
        self.weights = shares * len(shares)
        self.means = np.array([weighted_sum(shares, band) for band in bands])
        self._whiteners = np.array(
            [_whitener(mean, geometry.reg or _WHITENING_SHRINKAGE) for mean in self.means]
        )
        self._smoother, self._focus = _spatial_prior(self.means, geometry)

        features = np.stack([self._tangent(bands.pop(0), whitener) for whitener in self._whiteners], axis=1)
        features -= weighted_sum(shares, features)
        self._scales = np.sqrt(len(self.means) * shares @ np.vecdot(features, features)).clip(1e-9)
        features /= self._scales[:, None]
        self.features = features

    def filters(self, coefficients: Array, count: int, rank: int) -> tuple[Array, Array]:
        """Approximate linear scores of the features by the log power of ``count`` filters per band.

        ``coefficients`` has shape ``(n_classes, n_bands, n_features)``. Returns filters of shape
        ``(n_bands, count, n_channels)``, and their log power's coefficients, ``(n_classes, n_bands, count)``.
        """
        forms = unpack(coefficients / self._scales[:, None]) * self._focus
        forms = self._smoother.T @ forms @ self._smoother
        filters, slopes = [], []
        for band, (whitener, mean) in enumerate(zip(self._whiteners, self.means, strict=True)):
            whitened_mean = whitener @ mean @ whitener.T
            live = np.linalg.eigh(whitened_mean)[1][:, -rank:]
            directions = _leading_directions(live.T @ forms[:, band] @ live, min(count, rank)) @ live.T
            power = filtered_power(directions, whitened_mean).clip(1e-12)
            floor = _TRIAL_SHRINKAGE / (1 - _TRIAL_SHRINKAGE) * channel_power(whitened_mean).mean()
            filters.append(directions @ whitener / np.sqrt(power)[:, None])
            slopes.append(filtered_power(directions, forms[:, band]) * power / (power + floor))
        return np.array(filters), np.stack(slopes, axis=1)

    def _tangent(self, covariances: Array, whitener: Array) -> Array:
        vectors = np.empty((len(covariances), len(whitener) * (len(whitener) + 1) // 2))
        for part in chunks(covariances):
            whitened = shrink(whitener @ covariances[part] @ whitener.T, _TRIAL_SHRINKAGE)
            vectors[part] = pack(
                self._smoother @ _bounded_logarithm(whitened) @ self._smoother.T * self._focus
            )
        return vectors


def _bounded_logarithm(matrices: Array) -> Array:
    """The logarithm of the mean eigenvalue, plus ``2 (x - 1) / (x + 1)`` of each eigenvalue over that mean.

    That is the logarithm's first Padé approximant. It decodes as well, for an inverse instead of an
    eigendecomposition.
    """
    identity = np.eye(matrices.shape[-1])
    scales = channel_power(matrices).mean(axis=-1).clip(1e-6)[:, None, None]
    return (np.log(scales) + 2) * identity - 4 * np.linalg.inv(matrices / scales + identity)


def _whitener(covariance: Array, shrinkage: float) -> Array:
    """Rows stay tied to their channels, and a channel's gain, or one very loud channel, changes nothing."""
    return inverse_root(shrink(correlation(covariance), shrinkage)) * channel_scales(covariance)


def _spatial_prior(means: Array, geometry: Geometry) -> tuple[Array, Array]:
    """The matrix that smooths a whitened pattern, and the mask that keeps products of nearby channels."""
    total = means.sum(axis=0)
    if not geometry.spatial_prior:
        return np.eye(len(total)), np.ones_like(total)
    squared = channel_distances(total) ** 2
    width = _SMOOTHING * np.sqrt(len(total) / 64)  # the same width on the head, whatever the cap
    smoother = np.exp(-squared / (2 * width**2))
    if geometry.bands == "auto":  # rhythms are strongest low in the band; muscle and sensor noise are not
        whitener = _whitener(total, _WHITENING_SHRINKAGE / 10)
        smoother = smoother @ matrix_function(whitener @ means[0] @ whitener.T, lambda share: share**_RHYTHM)
    return smoother, np.exp(-squared / (2 * _FOCUS**2))


def _leading_directions(forms: Array, count: int) -> Array:
    """Orthonormal rows, each the strongest eigenvector of any class's form, less the earlier rows."""
    if len(forms) == 2:  # the forms are each other's negative, so one decomposition gives every row
        values, vectors = np.linalg.eigh(forms[1])
        return vectors.T[np.argsort(-np.abs(values))[:count]]
    remaining, directions = np.eye(forms.shape[1]), []
    for _ in range(count):
        values, vectors = np.linalg.eigh(remaining.T @ forms @ remaining)
        form, column = np.unravel_index(np.abs(values).argmax(), values.shape)
        directions.append(remaining @ vectors[form, :, column])
        remaining = remaining @ np.delete(vectors[form], column, axis=1)
    return np.array(directions)
