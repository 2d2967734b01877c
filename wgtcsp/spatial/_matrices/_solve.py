"""Common spatial patterns of class covariances, scaled and ordered as in ``mne.decoding.CSP``."""

from typing import Any

import numpy as np

from wgtcsp._types import Array
from wgtcsp._validation import check_count
from wgtcsp.spatial._matrices._covariance import channel_power, inverse_root
from wgtcsp.spatial._matrices._joint_diagonalization import joint_diagonalizer

# Far below any EEG component, and above the rounding that average referencing leaves in float32 samples.
_RANK_TOLERANCE = 1e-10
_FLOOR = 1e-10  # keeps a class with fewer samples than channels positive definite


def principal_subspace(covariance: Array, rank: Any = None) -> Array:
    """Orthonormal columns that span the data, weakest first.

    ``rank`` is an integer, ``"full"``, a dict by channel type, or ``None`` or ``"info"`` to estimate it.
    """
    values, vectors = np.linalg.eigh(covariance)
    if values[-1] <= 0:
        raise ValueError("X is zero on every channel of every trial; check its unit and how it was filtered.")
    if rank is None or (isinstance(rank, str) and rank == "info"):
        # Negative eigenvalues can only be rounding, as in float32 covariances, so they tell its size.
        return vectors[:, values > max(_RANK_TOLERANCE * values[-1], -10 * values[0])]
    if isinstance(rank, str) and rank == "full":
        return vectors
    size = sum(rank.values()) if isinstance(rank, dict) else rank
    check_count('rank, unless it is None, "full" or "info",', size)
    if size > len(values):
        raise ValueError(f"rank is {size} but X has only {len(values)} channels; lower it.")
    return vectors[:, -size:]


def solve_csp(class_covariances: Array, order: str = "mutual_info", priors: Array | None = None) -> Array:
    """All filters, as rows, most useful first. The covariances must have no null space in common."""
    floor = _FLOOR * channel_power(class_covariances).mean()
    covariances = class_covariances + floor * np.eye(class_covariances.shape[1])
    if len(covariances) > 2:
        return _multiclass_filters(covariances, priors)
    shares, filters = generalized_eigenvectors(covariances[0], covariances.sum(axis=0))
    if order == "alternate":
        ascending = np.arange(len(shares))
        return filters[np.column_stack([ascending[::-1], ascending]).ravel()[: len(shares)]]
    return filters[np.argsort(-np.abs(shares - 0.5), kind="stable")]


def generalized_eigenvectors(numerators: Array, denominator: Array) -> tuple[Array, Array]:
    """Stationary values, ascending, and filters (rows) of each numerator's Rayleigh quotient."""
    whitener = inverse_root(denominator)
    values, vectors = np.linalg.eigh(whitener @ numerators @ whitener)
    return values, vectors.mT @ whitener


def filtered_power(filters: Array, covariances: Array) -> Array:
    """The power that each filter (row) passes from each covariance."""
    return np.vecdot(filters @ covariances, filters)


def _multiclass_filters(covariances: Array, priors: Array | None) -> Array:
    """Joint diagonalization, ordered by Grosse-Wentrup and Buss's approximation of mutual information."""
    filters = joint_diagonalizer(covariances)
    power = filtered_power(filters, covariances)
    priors = np.full(len(power), 1 / len(power)) if priors is None else priors / priors.sum()
    filters /= np.sqrt(priors @ power)[:, None]
    power /= priors @ power
    information = -priors @ np.log(power) / 2 - 3 / 16 * (priors @ power**2 - 1) ** 2
    return filters[np.argsort(-information, kind="stable")]
