"""Filters from a ridge discriminant in aligned space, which can draw on a spatial prior and on donors."""

from typing import NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.spatial._donors._matching import Match
from wgtcsp.spatial._input._training import TrainingSet
from wgtcsp.spatial._learn._alignment import Alignment, Geometry
from wgtcsp.spatial._learn._transfer import Transfer, align_donors, learn_transfer
from wgtcsp.spatial._matrices._filters import Filters
from wgtcsp.spatial._matrices._linear import linear_scores, ridge, targets
from wgtcsp.spatial._weights._search import Search


class Discriminant(NamedTuple):
    """Coefficients in a subject's aligned space, from their own labels and from their donors."""

    alignment: Alignment
    edges: Array
    own: Array | None
    transfer: Transfer | None

    def total(self) -> Array:
        """Both parts as one."""
        parts = [self.own, self.transfer and self.transfer.coefficients]
        return np.sum([part for part in parts if part is not None], axis=0)

    def guessed_labels(self) -> Array:
        """A group for each training trial, by the scores less their medians: the centre may still be off."""
        scores = linear_scores(self.alignment.features, self.total())
        return np.unique((scores - np.median(scores, axis=0)).argmax(axis=1), return_inverse=True)[1]

    def filters(self, coefficients: Array, count: int, rank: int) -> Filters:
        """``count`` filters in each band, those that matter most to ``coefficients`` first."""
        filters, slopes = self.alignment.filters(coefficients, count, rank)
        n_channels = filters.shape[2]
        bank = Filters(
            filters.reshape(-1, n_channels),
            (filters @ self.alignment.means).reshape(-1, n_channels),
            self.edges.repeat(filters.shape[1], axis=0),
            slopes.reshape(len(slopes), -1).T,
        )
        return bank.take(np.argsort(-np.vecdot(bank.slopes, bank.slopes), kind="stable"))


def learn_discriminant(
    training: TrainingSet,
    weights: Array,
    edges: Array,
    matches: list[Match],
    objective: str,
    geometry: Geometry,
    search: Search,
) -> Discriminant:
    """Align the subject and the donors, and fit a discriminant to each."""
    alignment = Alignment(training.band_stacks(edges), training.labels, weights, geometry)
    wanted = None if training.classes is None else targets(training.labels, len(training.classes))
    own = transfer = None
    if matches:
        donors = align_donors(matches, training.covariances.shape[1], objective, geometry, search)
        transfer = learn_transfer(donors, alignment, wanted, search)
    if wanted is not None:
        relevance = 1.0 if transfer is None else transfer.relevance
        features = alignment.features if transfer is None else alignment.features * relevance
        own = ridge(features, wanted, alignment.weights) * relevance
    return Discriminant(alignment, edges, own, transfer)
