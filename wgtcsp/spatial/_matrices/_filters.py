"""A bank of fitted spatial filters, and the features that it gives."""

from typing import NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.spatial._matrices._bands import band_pass, band_power
from wgtcsp.spatial._matrices._covariance import chunks, matrix_function, pack, shrink, trial_covariances
from wgtcsp.spatial._matrices._solve import filtered_power

_POWER_FLOOR = 1e-20  # filters pass a power near 1, so only a flat trial comes near this


class Filters(NamedTuple):
    """A row per filter in every field."""

    filters: Array
    patterns: Array
    edges: Array
    slopes: Array  # (n_filters, n_classes): what a linear discriminant makes of each log power, if known
    shares: Array  # (n_filters, n_classes): each class's share of the power that the filter passes

    def take(self, rows: Array | slice) -> "Filters":
        """Some of the filters."""
        return Filters(*(values[rows] for values in self))


def join(*banks: Filters) -> Filters:
    """Several banks as one."""
    return Filters(*map(np.concatenate, zip(*banks, strict=True)))


def power_shares(filters: Array, class_means: Array) -> Array:
    """See :class:`Filters`."""
    power = filtered_power(filters, class_means).T.clip(1e-300)
    return power / power.sum(axis=1, keepdims=True)


def filter_attributes(filters: Array, patterns: Array, shares: Array) -> dict[str, Array]:
    """As the estimators show them. For two classes, ``evals_`` is MNE's: the first class's share."""
    evals = shares[:, 0] if shares.shape[1] == 2 else shares.max(axis=1)
    return {
        "filters_": filters,
        "patterns_": patterns,
        "evals_": evals,
        "pattern_classes_": shares.argmax(axis=1),
    }


def sources(filters: Array, edges: Array, data: Array) -> Array:
    """The filtered signals, each in its band."""
    with np.errstate(invalid="ignore", over="ignore"):  # the caller names the trial at fault
        return np.concatenate([band_pass(filters @ data[part], edges) for part in chunks(data)])


def source_power(filters: Array, edges: Array, data: Array, precomputed: bool) -> Array:
    """The mean square of each filter's output. Filtering first leaves few rows to transform."""
    with np.errstate(invalid="ignore", over="ignore"):
        if precomputed:
            return filtered_power(filters, data)
        return np.concatenate([band_power(filters @ data[part], edges) for part in chunks(data)])


def log_power(power: Array) -> Array:
    """The logarithm, finite even for a flat trial."""
    return np.log(np.maximum(power, _POWER_FLOOR))


def band_rows(edges: Array) -> list[Array]:
    """The filters of each band."""
    return [np.flatnonzero((edges == band).all(axis=1)) for band in np.unique(edges, axis=0)]


def source_covariances(filters: Array, edges: Array, data: Array, precomputed: bool) -> list[Array]:
    """For each band, the covariances of its filters' outputs."""
    with np.errstate(invalid="ignore", over="ignore"):
        whole = (
            filters @ data @ filters.T if precomputed else trial_covariances(sources(filters, edges, data))
        )
    return [whole[:, rows[:, None], rows] for rows in band_rows(edges)]


def tangent_vectors(stacks: list[Array], whiteners: list[Array]) -> Array:
    """Each band's covariances in the tangent space at the mean that its whitener belongs to, side by side."""
    whitened = (shrink(w @ stack @ w, 1e-6) for stack, w in zip(stacks, whiteners, strict=True))
    return np.hstack([pack(matrix_function(stack, log_power)) for stack in whitened])
