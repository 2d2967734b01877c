"""Fitted spatial filters, applied to trials."""

from typing import NamedTuple, Self

import numpy as np
from sklearn.exceptions import NotFittedError

from wgtcsp._types import Array
from wgtcsp.preprocessing._trials import Trials
from wgtcsp.spatial._input._training import TrainingSet
from wgtcsp.spatial._input._trials import check_result
from wgtcsp.spatial._matrices._covariance import inverse_root, weighted_sum
from wgtcsp.spatial._matrices._filters import (
    Filters,
    log_power,
    source_covariances,
    source_power,
    tangent_vectors,
)


class Bank(NamedTuple):
    """Filters with their bands, of which the first ``n_used`` are the components."""

    filters: Array
    edges: Array
    n_used: int
    precomputed: bool
    whiteners: list[Array] | None = None  # of the components' covariance in each band, for tangent vectors

    @classmethod
    def of(cls, filters: Filters, n_used: int, training: TrainingSet, weights: Array, tangent: bool) -> Self:
        """The tangent space, if it is wanted, lies at the trials' mean under ``weights``."""
        bank = cls(filters.filters, filters.edges, min(n_used, len(filters.filters)), training.precomputed)
        if not tangent:
            return bank
        stacks = bank._covariances(training.trials)
        return bank._replace(whiteners=[inverse_root(weighted_sum(weights, stack)) for stack in stacks])

    def power(self, trials: Trials, rows: slice) -> Array:
        """The mean square of some filters' outputs."""
        power = source_power(self.filters[rows], self.edges[rows], trials.data, self.precomputed)
        check_result(power, trials)
        return power

    def tangent(self, trials: Trials) -> Array:
        """The tangent vectors of the components' covariances."""
        if self.whiteners is None:
            raise NotFittedError("Tangent features were asked for after the fit; call fit again.")
        return tangent_vectors(self._covariances(trials), self.whiteners)

    def features(self, trials: Trials) -> Array:
        """Every filter's log power, the components' replaced by their tangent vectors if there are any."""
        power = log_power(self.power(trials, slice(None)))
        return power if self.whiteners is None else np.hstack([self.tangent(trials), power[:, self.n_used :]])

    def n_features(self) -> int:
        """The width of :meth:`features`."""
        if self.whiteners is None:
            return len(self.filters)
        return (
            len(self.filters) - self.n_used + sum(len(each) * (len(each) + 1) // 2 for each in self.whiteners)
        )

    def _covariances(self, trials: Trials) -> list[Array]:
        used = slice(self.n_used)
        stacks = source_covariances(self.filters[used], self.edges[used], trials.data, self.precomputed)
        check_result(stacks[0], trials)
        return stacks
