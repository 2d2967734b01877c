"""What donors teach: which channels matter, and a discriminant in aligned space."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from joblib import hash as content_hash

from wgtcsp._types import Array
from wgtcsp.spatial._donors._matching import Match
from wgtcsp.spatial._learn._alignment import Alignment, Geometry
from wgtcsp.spatial._learn._donor_weights import (
    DonorObjective,
    agreement,
    donor_gain,
    prior_gain,
    prior_shares,
)
from wgtcsp.spatial._matrices._covariance import pack, unpack
from wgtcsp.spatial._matrices._linear import linear_scores, ridge, targets
from wgtcsp.spatial._weights._named import learn_weights
from wgtcsp.spatial._weights._search import Search

_PENALTY = 2.0
_RELEVANCE_EXPONENT = 0.35
_MAX_RELEVANCE = 8.0  # the subject's sources may lie elsewhere, so no channel is ever ruled out
_DOUBT = 2  # donors' worth of evidence that all channels are alike


class AlignedDonor(NamedTuple):
    """A donor in the subject's aligned space."""

    features: Array
    wanted: Array
    weights: Array
    contrasts: Array  # (n_classes, n_bands, n_features): the features' covariance with the targets
    signal: Array  # per channel, the squared contrasts that involve it ...
    noise: Array  # ... and what chance alone would make of them


class Transfer(NamedTuple):
    """The donors' part of a fit."""

    coefficients: Array  # (n_classes, n_bands, n_features)
    relevance: Array  # (n_features,): the scale at which the subject's own ridge should see each feature
    shares: Array  # one per donor, summing to 1
    gain: float  # already applied to the coefficients


def align_donors(
    matches: Sequence[Match], n_channels: int, objective: str, geometry: Geometry, search: Search
) -> list[AlignedDonor]:
    """Weight and align each donor's trials. Nothing here depends on the subject's trials, so it is cached."""
    choices = (n_channels, objective, geometry, search._replace(seed=0))
    digest, aligned = content_hash(choices), []
    for match in matches:
        key = (digest, *(indices.tobytes() for indices in match[2:]))
        cached = match.donor.cache.get("aligned")
        if cached is None or cached[0] != key:
            cached = match.donor.cache["aligned"] = key, _align(match, *choices)
        aligned.append(cached[1])
    return aligned


def learn_transfer(
    donors: Sequence[AlignedDonor], own: Alignment, wanted: Array | None, search: Search
) -> Transfer:
    """Weight the donors and pool their trials. ``wanted`` is ``None`` for a subject without labels."""
    contrasts = np.array([donor.contrasts for donor in donors])
    total = contrasts.sum(axis=0)
    agreements = np.array(
        [agreement(linear_scores(d.features, total - d.contrasts), d.wanted, d.weights) for d in donors]
    )
    shares = prior_shares(agreements)
    if wanted is not None and len(donors) > 1:
        votes = np.array([linear_scores(own.features, contrast) for contrast in contrasts])
        shares = search.run(DonorObjective(votes, wanted, own.weights, shares)).weights

    relevance = _relevance(donors)
    features = np.concatenate([donor.features for donor in donors])
    features *= relevance
    weights = np.concatenate(
        [d.weights * share * len(donors) for d, share in zip(donors, shares, strict=True)]
    )
    length = np.sqrt(weights @ np.vecdot(features, features).sum(axis=1) / weights.sum()).clip(1e-9)
    pooled = ridge(
        features, np.concatenate([donor.wanted for donor in donors]), weights, _PENALTY * length**2
    )
    pooled *= relevance
    gain = 1.0
    if wanted is not None:
        gain = donor_gain(linear_scores(own.features, pooled), wanted, own.weights, prior_gain(agreements))
    return Transfer(gain * pooled, relevance / length, shares, gain)


def _align(match: Match, n_channels: int, objective: str, geometry: Geometry, search: Search) -> AlignedDonor:
    donor, labels = match.donor, match.labels
    [covariances] = donor.select(match.trials, match.channels)
    weights = learn_weights(objective, covariances, labels, np.ones(len(labels)), search).weights
    aligned = Alignment(donor.select(match.trials, match.channels, geometry.bands), labels, weights, geometry)

    shared = np.isin(np.arange(n_channels), match.own_channels)
    present = pack(np.outer(shared, shared)) > 0
    features = np.zeros((*aligned.features.shape[:2], len(present)))  # a missing channel has no say
    features[..., present] = aligned.features

    wanted = targets(labels, labels.max() + 1)
    shares = aligned.weights / len(labels)
    contrasts = np.tensordot(wanted.T * shares, features, axes=1)
    signal, noise = (contrasts**2).sum(axis=(0, 1)), shares**2 @ (features**2).sum(axis=1)
    return AlignedDonor(features, wanted, aligned.weights, contrasts, _by_channel(signal), _by_channel(noise))


def _by_channel(squares: Array) -> Array:
    return (unpack(np.sqrt(squares)) ** 2).sum(axis=1)


def _relevance(donors: Sequence[AlignedDonor]) -> Array:
    """Favour the channels on which donors' classes differ, in whichever direction."""
    signal, noise = np.sum([(donor.signal, donor.noise) for donor in donors], axis=0)
    doubt = noise * _DOUBT / len(donors) + 1e-30
    ratio = np.clip((signal + doubt) / (noise + doubt), 1, None)
    ratio = np.minimum(ratio, _MAX_RELEVANCE * ratio.min())
    return (np.outer(ratio, ratio) ** _RELEVANCE_EXPONENT)[np.triu_indices(len(ratio))]
