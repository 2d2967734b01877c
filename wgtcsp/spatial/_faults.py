"""Faults of single trials: dead channels, and directions that are far louder than the rest.

An artefact of any shape is a few directions of a trial's covariance. Leaving out those directions, and not
the trial, treats training and new trials alike. Every test compares parts of one trial with each other, so a
change of gain is never a fault.
"""

from typing import NamedTuple, Self

import numpy as np

from wgtcsp._state import Floats, Record
from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._matrices import (
    channel_power,
    chunks,
    filtered_power,
    inverse_root,
    matrix_function,
    shrink,
    weighted_quantiles,
    weighted_sum,
)

_MOST_PROMINENCE = 1e3  # a trial of low rank has directions of no power, against which any other stands out


class Faults(NamedTuple):
    """What is wrong with each trial."""

    rows: Array  # of the faulty trials
    patterns: Array  # for each of those, columns that span what to leave out of its channels; some are zero
    loudness: Array  # the log of the whitened power of what remains
    excess: Array  # the most prominent direction over its limit; infinite with a dead channel
    channel: Array  # the one most to blame, or -1
    #: How far that loudness exceeds the mean's, both at unit power. Whitening amplifies what channels do not
    #: share, so this is large for sensor noise, whatever its gain.
    incoherence: Array

    def n_removed(self) -> Array:
        """The number of directions to leave out of each faulty trial."""
        return self.patterns.any(axis=1).sum(axis=1)


class FaultLimits(NamedTuple):
    """What a usual trial stays within. All are relative to a session's mean, and so hold for any session."""

    #: Shrinks the whitened directions in which one class is far louder than another. An artefact is loud and
    #: says nothing about the label, so these directions may be much louder before they count as one.
    damping: Array
    max_prominence: (
        Array  # of the strongest, second strongest, ... direction over the mean of the weaker ones
    )
    min_power: Array  # each channel's share of its usual power, over the median channel's share

    @classmethod
    def learn(cls, whitened: Array, relative_power: Array, class_shares: Array) -> Self:
        """From whitened covariances, their channels' power over the mean's, and each class's weights."""
        class_means = shrink(weighted_sum(class_shares, whitened), 1e-3)
        floor = 1e-3 * np.eye(whitened.shape[1])  # all classes may lack the same directions
        root = inverse_root(class_means.mean(axis=0) + floor)
        inverses = matrix_function(root @ (class_means + floor) @ root, np.reciprocal)
        damping = inverse_root(inverses.mean(axis=0))  # the root of the harmonic mean over the arithmetic one
        shares = class_shares.mean(axis=0)
        values = _eigenvalues(whitened, damping)
        # A trial is part of its own mean; a new one is not, and stands out more.
        inside = values / values.mean(axis=1, keepdims=True).clip(1e-300)
        prominence = _prominence(values / np.maximum(1 - shares[:, None] * inside, 0.1), 0)
        usual = np.max([_quantile(prominence, weights, 0.5) for weights in class_shares], axis=0)
        quiet = _quantile(_over_median(relative_power), shares, 0.1)
        return cls(damping, tuning.ARTEFACT_POWER * usual.clip(1), tuning.DEAD_POWER * quiet)

    def find(self, covariances: Array, mean: Array, whitener: Array) -> Faults:
        """Judge each covariance against a session's ``mean`` and its ``whitener``."""
        relative_power = power_over(covariances, mean, whitener)
        dead = (_over_median(relative_power) <= self.min_power) & whitener.any(axis=0)
        dead &= (self.min_power > 0) | ~relative_power.any(axis=1, keepdims=True)
        whitener, size = self.damping @ whitener, len(whitener)
        values = _eigenvalues(covariances, whitener)
        excess = (_prominence(values, 0) / self.max_prominence).max(axis=1, initial=0)
        loudness, channel = _log(values.mean(axis=1)), np.full(len(values), -1)
        rows = np.flatnonzero((excess > 1) | dead.any(axis=1))
        usual = _log(np.vdot(whitener @ mean, whitener) / size)
        if not len(rows):
            return Faults(rows, np.empty((0, size, 0)), loudness, excess, channel, (loudness - usual).clip(0))

        dead, n_dead = dead[rows], dead[rows].sum(axis=1, keepdims=True)
        first = np.argsort(~dead, axis=1)[:, : n_dead.max()]
        unit_patterns = (np.eye(size)[first] * np.take_along_axis(dead, first, 1)[..., None]).mT
        rest = complement(whitener @ unit_patterns) @ whitener
        whitened = rest @ covariances[rows] @ rest.mT
        strengths, directions = (each[..., ::-1] for each in np.linalg.eigh(whitened))
        ranks = np.arange(1, size + 1)
        candidates = ranks[: size // 2] * (ranks[: size // 2] <= (size - n_dead) // 2)
        n_loud = (candidates * (_prominence(strengths, n_dead) > self.max_prominence)).max(
            axis=1, initial=0, keepdims=True
        )
        loud_patterns = (
            np.linalg.pinv(whitener) @ (directions * (ranks <= n_loud)[:, None])[..., : n_loud.max()]
        )
        loudness[rows] = _log(np.vecdot(strengths, ranks > n_loud) / (size - n_dead - n_loud).clip(1)[:, 0])
        # How badly the other channels predict each one; a faulty channel's neighbours fare less badly.
        errors = filtered_power(whitener.T, whitened) / (whitener**2).sum(axis=0).clip(1e-300)
        channel[rows] = np.where(n_dead, dead, errors).argmax(axis=1)
        excess[rows[dead.any(axis=1)]] = np.inf
        return Faults(
            rows,
            np.concatenate([unit_patterns, loud_patterns], axis=2),
            loudness,
            excess,
            channel,
            (loudness - usual).clip(0),
        )


STORED_LIMITS = Record(
    FaultLimits, damping=Floats("rank", "rank"), max_prominence=Floats(None), min_power=Floats("rank")
)


def power_over(covariances: Array, mean: Array, whitener: Array) -> Array:
    """Each channel's power over that in ``mean``; 0 for a channel that is flat there."""
    live = whitener.any(axis=0)
    return channel_power(covariances) * live / np.where(live, channel_power(mean), 1)


def complement(columns: Array) -> Array:
    """The orthogonal projector that removes these columns, or one for each of a stack."""
    columns = columns / np.linalg.norm(columns, axis=-2, keepdims=True).clip(1e-300)
    gram = columns.mT @ columns + 1e-12 * np.eye(columns.shape[-1])
    return np.eye(columns.shape[-2]) - columns @ np.linalg.inv(gram) @ columns.mT


def _eigenvalues(covariances: Array, whitener: Array) -> Array:
    """Descending."""
    parts = [np.linalg.eigvalsh(whitener @ covariances[part] @ whitener.T) for part in chunks(covariances)]
    return np.concatenate(parts)[:, ::-1].clip(0)


def _prominence(values: Array, n_missing: Array | int) -> Array:
    """Each of the larger half of the descending ``values`` over the mean of those after it."""
    size, half = values.shape[1], values.shape[1] // 2
    after = values[:, ::-1].cumsum(axis=1)[:, ::-1][:, 1 : half + 1]
    means = after / np.maximum(size - n_missing - 1 - np.arange(half), 1)
    return values[:, :half] / np.maximum(means, values[:, :half] / _MOST_PROMINENCE + 1e-300)


def _over_median(power: Array) -> Array:
    floor = 1e-6 * power.max(axis=1, keepdims=True) + 1e-300  # most channels may be dead
    return power / np.maximum(np.sort(power)[:, power.shape[1] // 2, None], floor)


def _quantile(values: Array, weights: Array, level: float) -> Array:
    return weighted_quantiles(values, weights, [level])[0]


def _log(power: Array) -> Array:
    return np.log(np.maximum(power, 1e-20))
