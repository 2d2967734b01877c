"""Devlaminck's multisubject filters (Eq. 9 of Moattari et al., 2019), as functions of covariances.

Subject s in cluster k has the filter ``w = u_k + v_s``, and the sum over subjects of

    w' A_s w / (w' B_s w + shared_penalty |u_k|^2 + own_penalty |v_s|^2)

is maximised over the shared parts ``u``, the own parts ``v`` and who belongs to which cluster.

Each ratio ``a(w) / d`` is at least ``2 w' A w0 / d0 - d a(w0) / d0^2``, with equality at the
current point ``w0``. The sum of these bounds is a concave quadratic in all the parts at once, so
each step jumps to its maximum and the objective never falls. For one subject and no penalties
the step is the power method.

Array axes: s subjects, p penalty pairs (solved side by side), k clusters, c channels.
"""

from typing import NamedTuple

import numpy as np
from scipy.cluster.hierarchy import cut_tree, linkage
from scipy.linalg import eigh, lapack

from wgtcsp._types import Array

_TINY = 1e-12


class Solution(NamedTuple):
    """Filters by penalty pair and component; a subject's own part is its filter less its shared part."""

    filters: Array  # (p, n_filters, s, c)
    shared: Array  # (p, n_filters, s, c): the shared part of each subject's cluster
    clusters: Array  # (p, n_filters, s)


def _apply(matrices: Array, vectors: Array) -> Array:
    """Each subject's row vectors ``(s, p, k, c)`` times that subject's matrix ``(s, c, c)``."""
    return (vectors.reshape(len(vectors), -1, vectors.shape[-1]) @ matrices).reshape(vectors.shape)


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("...c,...c->...", left, right)


class _RatioSum:
    """Eq. 9 with each subject's vectors held in the eigenbasis of its B, where the penalties are diagonal."""

    def __init__(self, A: Array, B: Array, penalties: Array) -> None:
        variances, self.basis = np.linalg.eigh(B)
        self.back = np.ascontiguousarray(self.basis.transpose(0, 2, 1))
        self.A = self.back @ A @ self.basis
        self.B = np.maximum(variances, 0)[:, None, None, :]
        self.shared_penalty, self.own_penalty = penalties.T[:, :, None, None]
        self.ridged = self.B + self.own_penalty
        # What a shared part costs each subject, once its own part has adapted: (p, s, c * c).
        cost = (self.shared_penalty + self.own_penalty * self.B / self.ridged).transpose(1, 0, 2, 3)
        self.cost = ((self.basis * cost) @ self.back).reshape(len(penalties), len(B), -1)
        self.removed: list[Array] = []

    def numerator_times(self, filters: Array) -> Array:
        product = _apply(self.A, filters)
        for source in self.removed:
            product -= source * _dot(source, filters)[..., None]
        return product

    def remove_source(self, filters: Array) -> None:
        """Regress what ``filters`` (s, p, 1, c) extract out of each A, so that the next ones differ."""
        product = self.numerator_times(filters)
        self.removed.append(product / np.sqrt(np.maximum(_dot(product, filters), _TINY))[..., None])

    def to_subjects(self, shared: Array) -> Array:
        return (shared.reshape(-1, shared.shape[-1]) @ self.basis).reshape(len(self.basis), *shared.shape)

    def ascend(self, start: Array, max_iter: int, tol: float) -> tuple[Array, Array, Array]:
        """From shared parts (k, c), return shared (p, k, c), filters (s, p, k, c) and clusters (s, p)."""
        shared = np.tile(start, (len(self.cost), 1, 1))
        filters = rotated = self.to_subjects(shared)
        previous = 0.0
        for iteration in range(max_iter + 1):
            # Every subject keeps a filter for every cluster, and so can see where it would do best.
            product = self.numerator_times(filters)
            penalty = self.shared_penalty * rotated**2 + self.own_penalty * (filters - rotated) ** 2
            denominator = (self.B * filters**2 + penalty).sum(axis=-1) + _TINY
            ratios = np.maximum(_dot(product, filters) / denominator, _TINY)
            clusters, objective = ratios.argmax(axis=-1), ratios.max(axis=-1).sum(axis=0)
            if iteration == max_iter or np.all(objective - previous <= tol * objective):
                break
            previous = objective
            # Outsiders keep a negligible say, which leaves an empty cluster solvable.
            member = np.where(clusters[..., None] == np.arange(len(start)), 1.0, _TINY)
            pull = product / (ratios[..., None] * self.ridged)
            shared = self._best_shared(pull, member * ratios / denominator)
            rotated = self.to_subjects(shared)
            filters = pull + self.own_penalty / self.ridged * rotated
        return shared, filters, clusters

    def _best_shared(self, pull: Array, say: Array) -> Array:
        target = self.own_penalty * _apply(self.back, pull * say[..., None]).sum(axis=0)
        system = (say.transpose(1, 2, 0) @ self.cost).reshape(*target.shape, -1)
        for index in np.ndindex(target.shape[:-1]):  # Cholesky's method takes half the time of numpy's solve
            _, solution, failed = lapack.dposv(system[index].T, target[index], lower=True)
            target[index] = np.linalg.solve(system[index], target[index]) if failed else solution
        return target


def _starts(A: Array, B: Array, n_filters: int, n_clusters: int) -> Array:
    """Plain CSP filters (n_filters, k, c) of groups of subjects whose classes differ in similar ways."""
    groups = np.zeros(len(A), dtype=int)
    if n_clusters > 1:
        contrasts = (A - B).reshape(len(A), -1)
        contrasts /= np.linalg.norm(contrasts, axis=1, keepdims=True) + _TINY
        groups = cut_tree(linkage(contrasts, "ward"), n_clusters)[:, 0]
    starts = []
    for group in np.unique(groups):
        first, second = A[groups == group].mean(axis=0), B[groups == group].mean(axis=0)
        vectors = eigh(first, first + second + 1e-9 * np.eye(len(first)))[1]
        starts.append(vectors.T[::-1][:n_filters])
    return np.stack(starts, axis=1)


def multisubject_filters(
    A: Array, B: Array, penalties: Array, n_filters: int, n_clusters: int, *, max_iter: int, tol: float
) -> Solution:
    """Solve Eq. 9 for each row (shared penalty, own penalty) of ``penalties``.

    ``A`` and ``B`` are (s, c, c): each subject's covariance of the class whose variance is raised,
    and of the rest, scaled so that a channel's variance is about 1. The search stops when no
    objective gains the fraction ``tol`` in a step.
    """
    problem = _RatioSum(A, B, penalties)
    found = []
    for start in _starts(A, B, n_filters, min(n_clusters, len(A))):
        shared, candidates, clusters = problem.ascend(start, max_iter, tol)
        filters = np.take_along_axis(candidates, clusters[..., None, None], axis=2)
        problem.remove_source(filters)
        in_channels = _apply(problem.back, filters)[:, :, 0].transpose(1, 0, 2)
        found.append((in_channels, np.take_along_axis(shared, clusters.T[..., None], axis=1), clusters.T))
    return Solution(*(np.stack(part, axis=1) for part in zip(*found, strict=True)))
