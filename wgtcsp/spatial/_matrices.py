"""Covariances of trials, and functions of stacks of symmetric matrices."""

from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.linalg import get_lapack_funcs, lapack

from wgtcsp._types import Array
from wgtcsp._validation import check_count

_CHUNK_VALUES = 2**18  # 2 MB of float64: stays in cache, and a memory map is never loaded whole
# Far below any EEG component, and above the rounding that average referencing leaves in float32 samples.
_RANK_TOLERANCE = 1e-10
_LOOP_SIZE = 12  # channels from which a call to LAPACK for each matrix beats one to numpy for all


def chunks(stack: Array) -> Iterator[slice]:
    """Slices of the first axis that are cheap to copy."""
    size = max(1, _CHUNK_VALUES // stack[0].size)
    return (slice(start, start + size) for start in range(0, len(stack), size))


def trial_covariances(data: Array) -> Array:
    """``X X' / n_times`` of each trial, in float64. As in MNE's CSP, the mean is not removed."""
    n_trials, n_channels, n_times = data.shape
    covariances = np.empty((n_trials, n_channels, n_channels))
    with np.errstate(invalid="ignore", over="ignore"):  # the caller names the trial at fault
        for part in chunks(data):
            block = np.ascontiguousarray(data[part], dtype=float)
            np.matmul(block, block.mT, out=covariances[part])
    covariances /= n_times
    return covariances


def weighted_quantiles(values: Array, weights: Array, levels: list[float]) -> Array:
    """Weighted quantiles along the first axis; numpy's take longer than a step of the search."""
    order = np.argsort(values, axis=0)
    reached = weights[order].cumsum(axis=0)
    ranks = np.array([(reached < level * (1 - 1e-9) * reached[-1]).sum(axis=0) for level in levels])
    return np.take_along_axis(values, np.take_along_axis(order, ranks, 0), 0)


def channel_power(covariances: Array) -> Array:
    """The diagonals, as a view."""
    return np.einsum("...ii->...i", covariances)


def weighted_sum(weights: Array, stack: Array) -> Array:
    """``sum_i weights[..., i] * stack[i]`` as one matrix product."""
    return (weights @ stack.reshape(len(stack), -1)).reshape(weights.shape[:-1] + stack.shape[1:])


def class_shares(labels: Array, weights: Array) -> Array:
    """Each trial's share of each class, of shape ``(n_classes, n_trials)``; rows sum to 1."""
    shares = (labels == np.arange(labels.max() + 1)[:, None]) * weights
    return shares / shares.sum(axis=1, keepdims=True)


def keep_class_totals(weights: Array, labels: Array, prior: Array) -> Array:
    """``weights`` rescaled so that each class has the total that it has under ``prior``."""
    return weights * (np.bincount(labels, prior) / np.bincount(labels, weights).clip(1e-300))[labels]


def unit_trace(covariances: Array) -> Array:
    """Each matrix over its trace; zero matrices stay zero."""
    traces = channel_power(covariances).sum(axis=-1)[..., None, None]
    return covariances / np.where(traces > 0, traces, 1)


def shrink(covariances: Array, amount: float) -> Array:
    """Blend with the multiple of the identity that has the same trace."""
    shrunk = (1 - amount) * covariances
    channel_power(shrunk)[...] += amount * channel_power(covariances).mean(axis=-1, keepdims=True)
    return shrunk


def channel_scales(covariance: Array) -> Array:
    """One over each channel's amplitude; 0 for a flat channel, whose rounding noise must not be amplified."""
    power = channel_power(covariance)
    live = power > 1e-14 * power.max(axis=-1, keepdims=True)
    return live / np.sqrt(np.where(live, power, 1))


def filtered_power(filters: Array, covariances: Array) -> Array:
    """The power that each filter (row) passes from each covariance."""
    return np.vecdot(filters @ covariances, filters)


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


def correlation(covariances: Array) -> Array:
    """Covariances scaled to a unit diagonal; flat channels get zeros."""
    scales = channel_scales(covariances)
    return covariances * scales[..., :, None] * scales[..., None, :]


def log_determinant(matrices: Array) -> Array:
    """Of positive definite matrices."""
    return 2 * np.log(channel_power(np.linalg.cholesky(matrices))).sum(axis=-1)


def inverse_and_log_determinant(matrix: Array, floor: float) -> tuple[Array, float]:
    """Of one matrix whose eigenvalues are at least ``floor``, but for rounding."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    if failed:
        values, vectors = np.linalg.eigh(matrix)
        return (vectors / values.clip(floor)) @ vectors.T, float(np.log(values.clip(floor)).sum())
    log_volume = 2 * np.log(factor.diagonal()).sum()
    lower = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    inverse = lower + lower.T
    inverse.flat[:: len(inverse) + 1] /= 2
    return inverse, float(log_volume)


def matrix_function(matrices: Array, function: Callable[[Array], Array]) -> Array:
    """Apply ``function`` to the eigenvalues, which are first raised clear of zero."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, np.maximum(1e-12 * values[..., -1:], 1e-150))
    return (vectors * function(values)[..., None, :]) @ vectors.mT


def inverse_root(matrices: Array) -> Array:
    """The symmetric whitener."""
    return matrix_function(matrices, lambda values: values**-0.5)


def generalized_eigenvectors(numerators: Array, denominator: Array) -> tuple[Array, Array]:
    """Stationary values, ascending, and filters (rows) of each numerator's Rayleigh quotient."""
    whitener = inverse_root(denominator)
    values, vectors = np.linalg.eigh(whitener @ numerators @ whitener)
    return values, vectors.mT @ whitener


def whitener_of(covariances: Array, shrinkage: float) -> Array:
    """Rows stay tied to their channels, and a channel's gain, or one very loud channel, changes nothing."""
    return (
        inverse_root(shrink(correlation(covariances), shrinkage)) * channel_scales(covariances)[..., None, :]
    )


def packed_inverse(matrices: Array) -> Array:
    """:func:`pack` of the inverses of positive definite matrices, which may be overwritten."""
    size = matrices.shape[-1]
    if size < _LOOP_SIZE:
        return pack(np.linalg.inv(matrices))
    # numpy ignores the symmetry, and turns single precision into double: five times the work.
    factorize, invert = get_lapack_funcs(("potrf", "potri"), (matrices,))
    matrices = np.ascontiguousarray(matrices)
    for matrix in matrices.reshape(-1, size, size):
        invert(factorize(matrix.T, 1, 0, 1)[0], 1, 1)
    return pack(matrices)


def pack(matrices: Array) -> Array:
    """Upper triangles as vectors whose dot products are those of the full matrices."""
    upper, factors, _ = _triangle(matrices.shape[-1])
    vectors = matrices.reshape(*matrices.shape[:-2], -1).take(upper, axis=-1, mode="wrap")
    vectors = vectors.astype(np.result_type(vectors, np.float32), copy=False)
    vectors *= factors.astype(vectors.dtype, copy=False)
    return vectors


def unpack(vectors: Array) -> Array:
    """The inverse of :func:`pack`."""
    _, factors, places = _triangle(int(np.sqrt(2 * vectors.shape[-1])))
    return (vectors / factors.astype(vectors.dtype, copy=False)).take(places, axis=-1, mode="wrap")


def diagonal_places(size: int) -> Array:
    """Where a packed matrix has its diagonal."""
    return np.diagonal(_triangle(size)[2])


def n_pairs(size: int) -> int:
    """The length of a packed matrix."""
    return size * (size + 1) // 2


@lru_cache(maxsize=32)
def _triangle(size: int) -> tuple[Array, Array, Array]:
    """The upper triangle's flat positions and factors, and each entry's place among them."""
    rows, columns = np.triu_indices(size)
    places = np.empty((size, size), dtype=np.intp)
    places[rows, columns] = places[columns, rows] = np.arange(len(rows))
    return rows * size + columns, np.where(rows == columns, 1, np.sqrt(2)), places
