"""Moving a reference to a new day."""

import numpy as np
from scipy.linalg import eigvalsh

from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._learn._alignment import Reference, align, mean_views, trial_mean
from wgtcsp.spatial._learn._recording import weigh
from wgtcsp.spatial._matrices._covariance import (
    channel_power,
    class_shares,
    matrix_function,
    packed_diagonal,
    whitener_of,
)
from wgtcsp.spatial._weights._search import Search

_OTHER_UNIT = 100.0  # a ratio of power that no change of day brings about
_FLOOR = 1e-3  # of whitened power: both days may lack the same directions
_FEWEST_TO_WEIGH = 4  # trials: fewer have no majority to be judged by


def adapted_reference(base: Reference, stacks: Array, labels: Array | None, shrinkage: float) -> Reference:
    """``base`` moved towards new trials, the further the more there are. Labels balance their classes."""
    live = base.whiteners[0].any(axis=0)
    heard = packed_diagonal(stacks[:, 0])[:, live].any(axis=1)
    if not heard.any():
        return base
    stacks = stacks[heard]
    groups = (
        np.zeros(len(stacks), int) if labels is None else np.unique(labels[heard], return_inverse=True)[1]
    )
    base = _in_unit_of(base, stacks, live)
    weights = np.ones(len(stacks))
    if len(stacks) >= _FEWEST_TO_WEIGH:
        weights = weigh(stacks, groups, weights, "robust", Search(None, None, 0)).weights
    share = weights.sum() / (weights.sum() + tuning.REFERENCE_TRIALS)
    weights = class_shares(groups, weights).mean(axis=0)

    means = _with_dead_channels_filled(mean_views(stacks, weights), base)
    if len(stacks) >= _FEWEST_TO_WEIGH:  # a shift larger than a trial's own is no accident of few trials
        share = 1 - (1 - share) * min(base.distances[0] / _squared_shift(base, means), 1)
    means = _towards(base, means, share)
    gains = channel_power(means[0]) / channel_power(base.means[0]).clip(1e-300)
    limits = base.limits._replace(quietest=base.limits.quietest * gains)
    whiteners = whitener_of(means * np.outer(live, live), shrinkage)
    moved = base._replace(means=means, whiteners=whiteners, limits=limits)
    return moved._replace(centres=base.centres + share * trial_mean(align(stacks, moved).features, weights))


def _in_unit_of(base: Reference, stacks: Array, live: Array) -> Reference:
    ratios = packed_diagonal(stacks[:, 0])[:, live] / channel_power(base.means[0])[live]
    gain = float(np.median(ratios[ratios > 0]))
    if 1 / _OTHER_UNIT < gain < _OTHER_UNIT:
        return base
    limits = base.limits._replace(quietest=base.limits.quietest * gain)
    return base._replace(means=base.means * gain, whiteners=base.whiteners / np.sqrt(gain), limits=limits)


def _with_dead_channels_filled(means: Array, base: Reference) -> Array:
    """A dead channel keeps its old relation to the others, so that it is still found dead, and repaired."""
    dead = channel_power(means[0]) < base.limits.quietest
    if not dead.any():
        return means
    completion = np.tile(np.diag(~dead).astype(float), (len(means), 1, 1))
    between, among = base.means[:, dead][:, :, ~dead], base.means[:, ~dead][:, :, ~dead]
    completion[np.ix_(np.arange(len(means)), dead, ~dead)] = between @ np.linalg.pinv(
        among, 1e-6, hermitian=True
    )
    return base.means + completion @ (means - base.means) @ completion.mT


def _squared_shift(base: Reference, means: Array) -> float:
    old, new = (base.whiteners[0] @ each[0] @ base.whiteners[0].T for each in (base.means, means))
    floor = _FLOOR * np.eye(len(old))
    return float(np.sum(np.log(eigvalsh(new + floor, old + floor).clip(_FLOOR)) ** 2) + 1e-12)


def _towards(base: Reference, means: Array, share: float) -> Array:
    """The point on the geodesic from the base's means, where a loud direction counts by its logarithm."""
    old, new = (base.whiteners @ each @ base.whiteners.mT for each in (base.means, means))
    # A few trials have too few samples for a narrow band.
    floor = _FLOOR * np.eye(old.shape[1])
    old, new = old + floor, new + floor + (1 - share) / tuning.REFERENCE_TRIALS * old
    root = matrix_function(old, np.sqrt)
    inverse_root = np.linalg.inv(root)
    moved = root @ matrix_function(inverse_root @ new @ inverse_root, lambda values: values**share) @ root
    mixing = np.linalg.pinv(base.whiteners)
    return mixing @ moved @ mixing.mT
