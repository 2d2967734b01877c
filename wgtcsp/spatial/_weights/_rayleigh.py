"""Eq. 11 of Moattari, Moradi and Boostani (2019), with the schedule of their Algorithm 2.

For each class the filter maximizes the power of that class's trials, weighted by ``a``, over the power of all
classes' trials, weighted by ``b``. The loss is minus the mean of these quotients.
"""

from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh

from wgtcsp._types import Array
from wgtcsp.spatial._matrices import (
    class_shares,
    filtered_power,
    generalized_eigenvectors,
    inverse_root,
    principal_subspace,
    unit_trace,
    weighted_sum,
)
from wgtcsp.spatial._weights._objective import Objective, Schedule, Simplex


class RayleighObjective(Objective):
    """The weights are ``a`` followed by ``b``; each sums to 1 within every class."""

    # The optimum is a single trial, so only the small box and the few steps keep the weights spread.
    schedule = Schedule(
        rounds=7, max_evals=180, reach=1.0, steps=5, adam=(0.02, 0.9, 0.8, 1e-8), tolerance=1e-10
    )

    def __init__(self, covariances: Array, labels: Array, start: Array) -> None:
        shares = class_shares(labels, start)
        self.simplex = Simplex(np.tile(shares.sum(axis=0), 2), np.r_[labels, labels + len(shares)])
        self._members = (shares > 0).astype(float)
        normalized = unit_trace(covariances)  # Eq. 6
        subspace = principal_subspace(normalized.mean(axis=0))
        basis = subspace @ inverse_root(subspace.T @ normalized.mean(axis=0) @ subspace)
        self._covariances = basis.T @ normalized @ basis  # with a white mean, which changes no quotient

    def loss_and_gradient(self, logits: Array) -> tuple[float, Array]:
        a, b = np.split(self.simplex.weights(logits), 2)
        power = self._power(a, b)
        own = power * self._members
        total = (power @ b)[:, None]
        quotients = (own @ a)[:, None] / total
        # The filters are optimal, so their own change with the weights adds nothing to the gradient.
        gradient = np.hstack([-own / total, quotients * power / total]).mean(axis=0)
        return -float(quotients.mean()), gradient

    def population_loss(self, best: Array) -> Callable[[Array], Array]:
        """The loss with the filters held where ``best`` puts them: one half of the paper's alternation."""
        power = self._power(*np.split(self.simplex.weights(best), 2))

        def losses(logits: Array) -> Array:
            a, b = np.split(self.simplex.weights(logits), 2, axis=1)
            return -(a @ (power * self._members).T / (b @ power.T)).mean(axis=1)

        return losses

    def _power(self, a: Array, b: Array) -> Array:
        """Each trial's power under each class's best filter, of shape ``(n_classes, n_trials)``."""
        numerators = weighted_sum(self._members * a, self._covariances)
        denominator = weighted_sum(b, self._covariances)
        size = len(denominator)
        denominator.flat[:: size + 1] += 1e-12 * denominator.trace()
        # Where all the quotients tie, LAPACK may find no largest one, and any filter will do.
        best = (eigh(each, denominator, subset_by_index=[size - 1] * 2)[1] for each in numerators)
        filters = [each[:, 0] if each.size else np.ones(size) / np.sqrt(denominator.trace()) for each in best]
        return filtered_power(np.array(filters), self._covariances).T


def rayleigh_filters(numerators: Array, denominator: Array, order: str) -> Array:
    """Each class's best filters, as rows: by quotient, or with the classes taking turns."""
    quotients, filters = generalized_eigenvectors(numerators, denominator)
    size = len(denominator)
    in_turn = filters[:, ::-1].swapaxes(0, 1).reshape(-1, size)
    if order == "alternate":
        return in_turn[:size]
    return in_turn[np.argsort(-quotients[:, ::-1].T.ravel(), kind="stable")[:size]]
