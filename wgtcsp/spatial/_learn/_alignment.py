"""Trials as vectors that can be compared across days and people.

In each view a trial is whitened by the weighted mean of its recording, and mapped to the tangent space there.
Its faulty directions are then set to what is usual.
"""

from typing import NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._learn._faults import Faults, Limits, find_faults, learn_limits
from wgtcsp.spatial._matrices._covariance import (
    channel_power,
    chunks,
    class_shares,
    diagonal_places,
    pack,
    packed_inverse,
    unpack,
    weighted_quantiles,
    weighted_sum,
    whitener_of,
)


class Reference(NamedTuple):
    """What is usual in one recording; the arrays have a row per view."""

    means: Array
    whiteners: Array
    centres: Array  # packed, in the tangent space
    limits: Limits
    #: The squared distances from the centres that usual trials keep within: in the first view, which has the
    #: least noise, and in the average view, which also sees the spectrum.
    distances: Array


class Aligned(NamedTuple):
    """Trials in a reference's space."""

    features: Array  # (n_trials, n_views, n_pairs)
    faults: Faults
    remoteness: Array  # the squared distance from the centres, even after repair, over the reference's

    def usable(self) -> Array:
        """How much of each trial there is to learn from."""
        return self.faults.kept / np.maximum(self.remoteness / tuning.REMOTE_DISTANCE, 1) ** 2

    def credibility(self) -> Array:
        """How far to believe each trial's scores. One faulty direction leaves the rest sound; many do not."""
        n_channels = np.sqrt(2 * self.features.shape[2]) // 1
        sound = np.minimum(self.faults.kept + 1 / n_channels, 1) * (self.faults.kept > 0)
        return (sound / np.maximum(self.remoteness, 1)) ** 3


def learn_reference(
    stacks: Array, labels: Array, weights: Array, shrinkage: float
) -> tuple[Reference, Aligned]:
    """Align a recording on itself, with its classes balanced. ``stacks`` become the features, in place."""
    labels = np.unique(labels, return_inverse=True)[1]
    shares = class_shares(labels, weights).mean(axis=0)
    means = mean_views(stacks, shares)
    whiteners = whitener_of(means, shrinkage)
    limits = learn_limits(stacks[:, 0], whiteners[0], labels, shares)
    faults = find_faults(stacks, whiteners, limits)
    to_tangent_space(stacks, whiteners, faults)
    centres = trial_mean(stacks, shares * faults.kept + 1e-12)
    distances = _centre(stacks, centres, faults)
    members = class_shares(labels, shares) > 0
    usual = [
        max(weighted_quantiles(each[at], shares[at], [0.9])[0] for at in members) for each in distances.T
    ]
    # New trials lie further out than those that the centres were taken from.
    bounds = tuning.FAR_DISTANCE * np.maximum(usual, 1e-3) / max(1 - shares @ shares, 0.1) ** 2
    return Reference(means, whiteners, centres, limits, bounds), Aligned(
        stacks, faults, (distances / bounds).max(axis=1)
    )


def align(stacks: Array, reference: Reference) -> Aligned:
    """Map new trials, each by itself. ``stacks`` become the features, in place."""
    faults = find_faults(stacks, reference.whiteners, reference.limits)
    to_tangent_space(stacks, reference.whiteners, faults)
    distances = _centre(stacks, reference.centres, faults)
    return Aligned(stacks, faults, (distances / reference.distances).max(axis=1))


def trial_mean(stacks: Array, weights: Array) -> Array:
    """The weighted mean over the first axis. The sum is in the stacks' precision, so they are not copied."""
    return weighted_sum((weights / weights.sum()).astype(stacks.dtype), stacks).astype(float)


def mean_views(stacks: Array, weights: Array) -> Array:
    """Each view's mean covariance."""
    return unpack(trial_mean(stacks, weights))


def to_tangent_space(stacks: Array, whiteners: Array, faults: Faults) -> None:
    """Overwrite packed covariances with their whitened logarithms; faulty directions get average power."""
    size, working = whiteners.shape[1], whiteners.astype(stacks.dtype)
    transposed = np.ascontiguousarray(working.mT)
    for part in chunks(stacks):
        block = unpack(stacks[part])
        faulty = [trial for trial in range(len(stacks))[part] if trial in faults.directions]
        repaired = [
            _repaired(block[trial - part.start], whiteners, faults.directions[trial]) for trial in faulty
        ]
        block[[trial - part.start for trial in faulty]] = 0  # they might overflow
        block = working @ block @ transposed
        for trial, matrices in zip(faulty, repaired, strict=True):
            block[trial - part.start] = matrices
        stacks[part] = _bounded_logarithm(block, size)


def _repaired(covariances: Array, whiteners: Array, faulty: Array) -> Array:
    rest = whiteners - faulty @ (faulty.mT @ whiteners)
    whitened = rest @ covariances @ rest.mT
    n_rest = whiteners.any(axis=1).sum(axis=1) - faulty.any(axis=1).sum(axis=1)
    whitened[n_rest == 0] = 0  # rounding
    power = np.where(n_rest > 0, channel_power(whitened).sum(axis=1) / n_rest.clip(1), 1)
    # Rounding leaves a little of a huge artefact, of either sign, which must not make the matrix indefinite.
    loudness = np.vecdot(whiteners**2, channel_power(covariances)[:, None]).sum(axis=1) * (n_rest > 0)
    channel_power(whitened)[...] += np.finfo(covariances.dtype).eps * loudness[:, None]
    return whitened + (faulty * power[:, None, None]) @ faulty.mT


def _bounded_logarithm(matrices: Array, size: int) -> Array:
    """The logarithm of the mean eigenvalue, plus ``2 (x - 1) / (x + 1)`` of each eigenvalue over that mean.

    That is the logarithm's first Padé approximant. It decodes as well, for an inverse instead of an
    eigendecomposition. The result is packed, and ``matrices`` are overwritten.
    """
    scales = channel_power(matrices).mean(axis=-1).clip(1e-6)
    matrices /= scales[..., None, None]
    channel_power(matrices)[...] += 1
    vectors = packed_inverse(matrices)
    vectors *= -4
    vectors[..., diagonal_places(size)] += np.log(scales)[..., None] + 2
    return vectors


def _centre(features: Array, centres: Array, faults: Faults) -> Array:
    """Centre in place, zero the faulty directions, and return the squared distances, as of whole trials."""
    features -= centres.astype(features.dtype)
    for trial, faulty in faults.directions.items():
        matrices = unpack(features[trial])
        matrices -= faulty @ (faulty.mT @ matrices)
        features[trial] = pack(matrices - (matrices @ faulty) @ faulty.mT) * (faults.kept[trial] > 0)
    squares = np.vecdot(features, features).astype(float) / faults.kept.clip(1e-3)[:, None]
    return np.column_stack([squares[:, 0], squares.mean(axis=1)])
