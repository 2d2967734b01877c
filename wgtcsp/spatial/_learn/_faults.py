"""Faults of single trials: dead channels, and directions far louder than in any usual trial.

An artefact of any shape is a few directions of a trial's covariance. Leaving out those directions, and not
the trial, treats training and new trials alike, so that nothing is hidden that could come back.
"""

from typing import NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._matrices._covariance import (
    channel_power,
    chunks,
    packed_diagonal,
    unpack,
    weighted_quantiles,
)


class Limits(NamedTuple):
    """What a usual trial stays within."""

    loudest: float  # the whitened power of any one direction
    quietest: Array  # the power of each channel


class Faults(NamedTuple):
    """What is wrong with each trial."""

    #: For a faulty trial, orthonormal or zero columns that span what to leave out of each whitened view.
    directions: dict[int, Array]
    kept: Array  # the share of the directions that remain, over all views
    excess: Array  # the strongest direction's power over the limit; infinite with a dead channel
    channel: Array  # the one most to blame, or -1


def learn_limits(stack: Array, whitener: Array, labels: Array, weights: Array) -> Limits:
    """From packed covariances, whitened by their mean under ``weights``. Every class must lie within."""
    inside = _strongest_power(stack, whitener)
    shares = weights / weights.sum()
    # What each trial would show against a mean that it is no part of, as a new trial will.
    outside = inside * (1 - shares) / np.maximum(1 - shares * inside, 0.1)
    power, loudest, quietest = packed_diagonal(stack).astype(float), [1.0], []
    for members in labels == np.unique(labels)[:, None]:
        loudest.append(weighted_quantiles(outside[members], weights[members], [0.5])[0])
        quietest.append(np.median(power[members & (weights >= np.median(weights[members]))], axis=0))
    live = whitener.any(axis=0)
    return Limits(
        float(tuning.ARTEFACT_POWER * max(loudest)), tuning.DEAD_POWER * np.min(quietest, axis=0) * live
    )


def find_faults(stacks: Array, whiteners: Array, limits: Limits) -> Faults:
    """Screen each trial by its first view, and then see which views its faults reach."""
    stack, whitener = stacks[:, 0], whiteners[0]
    n_live = whitener.any(axis=0).sum()
    dead = packed_diagonal(stack) < limits.quietest
    excess = np.where(dead.any(axis=1), np.inf, _strongest_power(stack, whitener) / limits.loudest)
    faults = Faults({}, np.ones(len(stack)), excess, np.full(len(stack), -1))
    suspects = np.flatnonzero(excess > 1)
    mixing = np.linalg.pinv(whitener) if len(suspects) else whitener
    for trial in suspects.tolist():
        covariances = unpack(stacks[trial]).astype(float)
        missing = np.linalg.qr(whitener[:, dead[trial]])[0]
        rest = whitener - missing @ (missing.T @ whitener)
        whitened = rest @ covariances[0] @ rest.T
        values, vectors = np.linalg.eigh(whitened)
        loud = vectors[:, ::-1][:, : min((values > limits.loudest).sum(), n_live - missing.shape[1])]
        if loud.size or missing.size:
            directions = _reach(covariances, whiteners, dead[trial], mixing @ loud, limits.loudest)
            faults.directions[trial] = directions.astype(stacks.dtype)
            faults.kept[trial] = 1 - directions.any(axis=1).sum(axis=1).mean() / n_live
            # How badly the other channels predict each one; a faulty channel's neighbours fare less badly.
            errors = channel_power(whitener.T @ whitened @ whitener) / (whitener**2).sum(axis=0).clip(1e-300)
            faults.channel[trial] = (dead[trial] if missing.size else errors).argmax()
    return faults


def _reach(covariances: Array, whiteners: Array, dead: Array, patterns: Array, loudest: float) -> Array:
    """Dead channels go from every view, and loud patterns from those they spoil: muscle spares mu."""
    basis = np.linalg.qr(np.concatenate([whiteners[:, :, dead], whiteners @ patterns], axis=2))[0]
    missing, suspect = np.split(basis, [dead.sum()], axis=2)
    filters = suspect.mT @ whiteners
    values, vectors = np.linalg.eigh(filters @ covariances @ filters.mT)
    return np.concatenate([missing, suspect @ vectors * (values > loudest / 2)[:, None]], axis=2)


def _strongest_power(stack: Array, whitener: Array) -> Array:
    """A close upper bound on each whitened trial's largest eigenvalue, for two products instead of many."""
    bounds = np.empty(len(stack))
    whitener = whitener.astype(stack.dtype)
    for part in chunks(stack):
        with np.errstate(over="ignore", invalid="ignore"):
            whitened = whitener @ unpack(stack[part]) @ whitener.T
            traces = np.abs(channel_power(whitened)).sum(axis=1).clip(1e-30)
            power = whitened / traces[:, None, None]
            power = power @ power * len(whitener)
            power = (power @ power).reshape(len(power), -1)
            bounds[part] = traces * (np.vecdot(power, power) / len(whitener) ** 4) ** (1 / 8)
    return np.nan_to_num(bounds, nan=1e30, posinf=1e30)
