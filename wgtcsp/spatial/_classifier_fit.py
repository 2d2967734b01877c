"""The classifier's fitted attributes, by way of views or of a few filters."""

from typing import Any, NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._base import shared_attributes
from wgtcsp.spatial._donors._matching import Match
from wgtcsp.spatial._donors._sources import Sources
from wgtcsp.spatial._input._training import TrainingSet
from wgtcsp.spatial._learn._bank import Bank
from wgtcsp.spatial._learn._filter_classifier import learn_on_filters
from wgtcsp.spatial._learn._patterns import discriminant_filters, view_shares
from wgtcsp.spatial._learn._view_model import ViewModel
from wgtcsp.spatial._learn._views_fit import Borrowed, ViewsFit
from wgtcsp.spatial._matrices._filters import Filters, join
from wgtcsp.spatial._weights._named import TrialWeights

_DONOR_FILTERS = 2  # per component: the donors' discriminant spans several people's sources


class FilterChoices(NamedTuple):
    """The parameters that concern filters and their features."""

    per_band: int
    rank: int
    tangent: bool
    classifier: str


def on_views(
    training: TrainingSet, classes: Array, fit: ViewsFit, chosen: FilterChoices, shrinkage: float
) -> dict[str, Any]:
    """The filters only describe this model. MNE's plots take no more of them than there are channels."""
    found, weights = fit.discriminant, fit.found._replace(weights=fit.weights)
    filters = discriminant_filters(fit, found.regression, chosen.per_band, chosen.rank)
    filters = filters.take(slice(training.covariances.shape[1]))
    bank = Bank.of(filters, len(filters.filters), training, fit.weights, tangent=False)
    known: float = len(training.labels) * (training.classes is not None)
    known += fit.borrowed.transfer.gain**2 * tuning.DONOR_TRIALS if fit.borrowed else 0
    return shared_attributes(training, classes, weights, filters, bank) | {
        "coef_": found.coefficients.reshape(len(classes), -1),
        "intercept_": found.intercepts,
        "views_": fit.frame.layout.views,
        "view_weights_": view_shares(fit),
        "_view_model": ViewModel.of(fit, shrinkage, float(known)),
        "_recent_logits": None,
    }


def on_discriminant_filters(
    training: TrainingSet, classes: Array, fit: ViewsFit, chosen: FilterChoices
) -> dict[str, Any]:
    """The subject's own filters, then the donors'."""
    own = discriminant_filters(fit, fit.discriminant.regression, chosen.per_band, chosen.rank)
    borrowed = own.take(slice(0))
    if fit.borrowed:
        borrowed = discriminant_filters(
            fit, fit.borrowed.regression, _DONOR_FILTERS * chosen.per_band, chosen.rank
        )
    own = own.take(slice(0)) if training.classes is None else own
    return on_filters(training, classes, fit.found, own, borrowed, chosen)


def on_filters(
    training: TrainingSet,
    classes: Array,
    weights: TrialWeights,
    own: Filters,
    borrowed: Filters,
    chosen: FilterChoices,
) -> dict[str, Any]:
    """A linear classifier on the filters' features; either bank may be empty."""
    filters, labels = join(own, borrowed), None if training.classes is None else training.labels
    n_used = len((filters if labels is None else own).filters)
    bank = Bank.of(filters, n_used, training, weights.weights, chosen.tangent and labels is not None)
    features = bank.features(training.trials)
    coefficients, intercepts = learn_on_filters(
        features, own, borrowed, labels, weights.weights, chosen.classifier
    )
    absent = dict.fromkeys(("views_", "view_weights_", "_view_model", "_recent_logits"))
    linear = {"coef_": coefficients, "intercept_": intercepts}
    return shared_attributes(training, classes, weights, filters, bank) | linear | absent


def source_weights(
    sources: Sources, matches: list[Match], borrowed: Borrowed | None, n_trials: int
) -> dict[str, Any]:
    """The weights of the trials in ``X``, if they served as the first donors."""
    if not (sources.donors and borrowed):
        return {}
    positions = [match.position for match in matches]
    weights = np.zeros(n_trials)
    for position, donor, share in zip(positions, borrowed.pool.donors, borrowed.transfer.shares, strict=True):
        if position < len(sources.rows):
            weights[sources.rows[position]] = share * donor.trial_weights * len(donor.trial_weights)
    return {"trial_weights_": weights / (weights.mean() or 1), "denominator_weights_": None}
