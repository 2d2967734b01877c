"""What donors teach: a discriminant in aligned space, and which views and channels matter."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from joblib import hash as content_hash
from scipy.special import expit

from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._donors._matching import Match
from wgtcsp.spatial._learn._discriminant import linear_scores, summed_terms
from wgtcsp.spatial._learn._kernel import Kernel, learn_kernel, prior_terms
from wgtcsp.spatial._learn._logits import score_gain
from wgtcsp.spatial._learn._recording import (
    Choices,
    align_recording,
    evidence_weights,
    summary_weights,
    weigh,
)
from wgtcsp.spatial._matrices._covariance import class_shares, pack, unpack
from wgtcsp.spatial._matrices._linear import targets
from wgtcsp.spatial._matrices._views import Layout
from wgtcsp.spatial._weights._donors import DonorObjective
from wgtcsp.spatial._weights._search import Search


class AlignedDonor(NamedTuple):
    """A donor in the subject's views and channels."""

    features: Array  # as its own spatial prior sees them; each view has a mean squared length of 1
    wanted: Array
    weights: Array
    trial_weights: Array  # to show; they sum to 1
    contrasts: Array  # (n_classes, n_views, n_pairs): the features' covariance with the targets
    signal: Array  # per channel, the squared contrasts that involve it ...
    noise: Array  # ... and what chance alone would make of them


class Pool(NamedTuple):
    """What the donors say before the subject's labels are seen."""

    donors: Sequence[AlignedDonor]
    relevance: Array  # (n_pairs,): the scale at which to see each feature
    agreements: Array  # of each donor's labels with the other donors' scores, in standard errors
    kernel: Kernel


class Transfer(NamedTuple):
    """The donors' part of a fit."""

    coefficients: Array  # (n_classes, n_views, n_pairs): estimate the targets from features like the donors'
    shares: Array  # one per donor, summing to 1
    gain: float  # not yet applied to the coefficients
    explained: float  # the share of the targets' variance that they explain in held-out donors' trials


def pool_donors(matches: Sequence[Match], n_channels: int, layout: Layout, choices: Choices) -> Pool:
    """Weight, align and pool the donors. Nothing here depends on the subject's trials, so it is cached."""
    choices = choices._replace(search=choices.search._replace(seed=0))
    digest = content_hash((n_channels, choices, layout.counts, layout.weights))
    donors = [
        _cached(
            match,
            "aligned",
            (digest, *(each.tobytes() for each in match[2:])),
            _align,
            match,
            n_channels,
            layout,
            choices,
        )
        for match in matches
    ]
    # The pool holds its donors, so their ids stay theirs.
    return _cached(matches[0], "pool", tuple(map(id, donors)), _pool, donors, layout)


def learn_transfer(pool: Pool, own: tuple[Array, Array, Array] | None, search: Search) -> Transfer:
    """``own`` holds the subject's features, targets and weights, if there are labels."""
    donors, shares = pool.donors, expit(2 * (pool.agreements + 1)).clip(1e-3)  # low only if it contradicts
    shares /= shares.sum()
    if own is not None and len(donors) > 1:
        features, wanted, weights = own
        votes = linear_scores(features, np.concatenate([donor.contrasts for donor in donors]))
        votes = votes.reshape(len(features), len(donors), -1).swapaxes(0, 1)
        shares = search.run(DonorObjective(votes, wanted, weights, shares)).weights

    wanted = np.concatenate([donor.wanted for donor in donors])
    weights = np.concatenate(
        [d.weights * share * len(donors) for d, share in zip(donors, shares, strict=True)]
    )
    ridge = pool.kernel.ridge(weights.clip(1e-9))
    duals = np.split(ridge.duals(wanted), np.cumsum([len(donor.wanted) for donor in donors])[:-1])
    sums = sum(
        np.tensordot(part.T.astype(d.features.dtype), d.features, axes=1)
        for d, part in zip(donors, duals, strict=True)
    )
    held_out = ridge.held_out(wanted)
    fitting = score_gain(held_out, wanted, weights, 1.0)
    coefficients = (
        fitting * summed_terms(pool.kernel, np.asarray(sums, float)).sum(axis=0) * pool.relevance**2
    )
    explained = fitting**2 * weights @ np.vecdot(held_out, held_out) / weights.sum()
    gain = 1.0
    if own is not None:
        gain = score_gain(linear_scores(own[0], coefficients), own[1], own[2], _prior_gain(pool.agreements))
    return Transfer(coefficients, shares, gain, float(min(explained, 0.9)))


def as_donors_see(features: Array, weights: Array, view_weights: Array) -> tuple[Array, Array]:
    """Centre and scale each view in place, and return the features and the factors."""
    shares = (weights / weights.sum()).astype(features.dtype)
    features -= np.tensordot(shares, features, axes=1)
    factors = np.sqrt(view_weights / (shares @ np.vecdot(features, features)).clip(1e-12))[:, None]
    features *= factors.astype(features.dtype)
    return features, factors


def _cached(match: Match, name: str, key: Any, make: Any, *arguments: Any) -> Any:
    cached = match.donor.cache.get(name)
    if cached is None or cached[0] != key:
        cached = match.donor.cache[name] = key, make(*arguments)
    return cached[1]


def _align(match: Match, n_channels: int, layout: Layout, choices: Choices) -> AlignedDonor:
    labels, ones = match.labels, np.ones(len(match.labels))
    stacks = match.donor.stacks(match.trials, match.channels, layout, choices.bands)
    n_views = stacks.shape[1]
    typical = weigh(stacks, labels, ones, choices.objective, choices.search).weights
    _, trials, prior = align_recording(
        stacks, labels, typical, bool(layout.counts) and n_views > 1, choices.shrinkage
    )
    weights = evidence_weights(trials, typical, ones, choices.objective)
    weights = class_shares(labels, weights).mean(axis=0) * weights.sum()
    seen = prior.apply(trials.features) if choices.spatial_prior else trials.features

    shared = np.isin(np.arange(n_channels), match.own_channels)
    present = np.flatnonzero(pack(np.outer(shared, shared)))
    features = np.zeros((len(labels), len(layout.views), n_channels * (n_channels + 1) // 2), seen.dtype)
    features[:, :n_views, present] = as_donors_see(seen, weights, layout.weights[:n_views])[
        0
    ]  # the rest has no say

    wanted, shares = targets(labels, labels.max() + 1), weights / weights.sum()
    contrasts = np.tensordot(wanted.T * shares, features, axes=1)
    signal, noise = (contrasts**2).sum(axis=(0, 1)), shares**2 @ (features**2).sum(axis=1)
    shown = summary_weights(trials, typical, ones, labels, ones)
    return AlignedDonor(features, wanted, weights, shown, contrasts, _by_channel(signal), _by_channel(noise))


def _pool(donors: Sequence[AlignedDonor], layout: Layout) -> Pool:
    total = np.sum([donor.contrasts for donor in donors], axis=0)
    agreements = np.array([_agreement(donor, total - donor.contrasts) for donor in donors])
    relevance = _relevance(donors)

    def features(trials: Array | slice, view: int, smooth: bool) -> Array:
        rows = np.concatenate([donor.features[:, view] for donor in donors])[trials]
        return rows * relevance.astype(rows.dtype)

    wanted, weights = (
        np.concatenate(parts) for parts in zip(*((d.wanted, d.weights) for d in donors), strict=True)
    )
    terms = prior_terms(layout, False)
    terms = terms._replace(weight=terms.weight * tuning.DONOR_SIGNAL_SHARE)
    return Pool(donors, relevance, agreements, learn_kernel(features, terms, wanted, weights, weights))


def _agreement(donor: AlignedDonor, coefficients: Array) -> float:
    products = donor.weights * np.vecdot(linear_scores(donor.features, coefficients), donor.wanted)
    return float(products.sum() / np.sqrt(products @ products + 1e-30))


def _prior_gain(agreements: Array) -> float:
    """Near 0 if many donors cannot decode each other, for then they will not decode the subject either."""
    expected, credit = min(np.sqrt(len(agreements) - 1) / 2, 1), tuning.PRIOR_DONORS
    return float(np.clip((credit + agreements.sum()) / (credit + expected * len(agreements)), 0, 1))


def _by_channel(squares: Array) -> Array:
    return (unpack(np.sqrt(squares)) ** 2).sum(axis=1)


def _relevance(donors: Sequence[AlignedDonor]) -> Array:
    """Favour the channels on which donors' classes differ, in whichever direction."""
    signal, noise = np.sum([(donor.signal, donor.noise) for donor in donors], axis=0)
    credit = noise * tuning.PRIOR_DONORS / len(donors) + 1e-30
    ratio = np.clip((signal + credit) / (noise + credit), 1, None)
    ratio = np.minimum(ratio, tuning.MAX_RELEVANCE * ratio.min())
    return (np.outer(ratio, ratio) ** tuning.RELEVANCE_EXPONENT)[np.triu_indices(len(ratio))]
