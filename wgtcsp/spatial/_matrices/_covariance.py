"""Covariances of trials, and functions of stacks of symmetric matrices."""

from collections.abc import Callable, Iterator

import numpy as np

from wgtcsp._types import Array

_CHUNK_VALUES = 2**18  # 2 MB of float64: stays in cache, and a memory map is never loaded whole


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


def correlation(covariances: Array) -> Array:
    """Covariances scaled to a unit diagonal; flat channels get zeros."""
    scales = channel_scales(covariances)
    return covariances * scales[..., :, None] * scales[..., None, :]


def log_determinant(matrices: Array) -> Array:
    """Of positive definite matrices."""
    return 2 * np.log(channel_power(np.linalg.cholesky(matrices))).sum(axis=-1)


def matrix_function(matrices: Array, function: Callable[[Array], Array]) -> Array:
    """Apply ``function`` to the eigenvalues, which are first raised clear of zero."""
    values, vectors = np.linalg.eigh(matrices)
    values = np.maximum(values, np.maximum(1e-12 * values[..., -1:], 1e-150))
    return (vectors * function(values)[..., None, :]) @ vectors.mT


def inverse_root(matrices: Array) -> Array:
    """The symmetric whitener."""
    return matrix_function(matrices, lambda values: values**-0.5)


def pack(matrices: Array) -> Array:
    """Upper triangles as vectors whose dot products are those of the full matrices."""
    rows, columns = np.triu_indices(matrices.shape[-1])
    return matrices[..., rows, columns] * np.where(rows == columns, 1, np.sqrt(2))


def unpack(vectors: Array) -> Array:
    """The inverse of :func:`pack`."""
    size = int(np.sqrt(2 * vectors.shape[-1]))
    rows, columns = np.triu_indices(size)
    matrices = np.empty((*vectors.shape[:-1], size, size))
    values = vectors / np.where(rows == columns, 1, np.sqrt(2))
    matrices[..., rows, columns] = matrices[..., columns, rows] = values
    return matrices
