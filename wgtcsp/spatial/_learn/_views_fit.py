"""A fit on all views: weigh, align, borrow from donors, and regress."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.spatial._donors._matching import Match
from wgtcsp.spatial._input._frame import Frame
from wgtcsp.spatial._input._training import TrainingSet
from wgtcsp.spatial._learn._alignment import mean_views
from wgtcsp.spatial._learn._discriminant import Discriminant, Evidence, learn_discriminant, linear_scores
from wgtcsp.spatial._learn._kernel import Terms, prior_terms
from wgtcsp.spatial._learn._recording import (
    AlignedRecording,
    Choices,
    Typicality,
    align_recording,
    evidence_weights,
    summary_weights,
    weigh,
)
from wgtcsp.spatial._learn._transfer import Pool, Transfer, as_donors_see, learn_transfer, pool_donors
from wgtcsp.spatial._matrices._covariance import class_shares
from wgtcsp.spatial._matrices._linear import targets
from wgtcsp.spatial._weights._named import TrialWeights


class Borrowed(NamedTuple):
    """The donors' part of a fit, in the subject's aligned space."""

    pool: Pool
    transfer: Transfer
    regression: Array  # estimates the targets; the gain is applied

    def scaled(self, factor: float) -> "Borrowed":
        """With the donors counting ``factor`` times as much."""
        transfer = self.transfer._replace(gain=factor * self.transfer.gain)
        return Borrowed(self.pool, transfer, factor * self.regression)


class ViewsFit(NamedTuple):
    """Everything that such a fit learns."""

    frame: Frame
    recording: AlignedRecording
    found: TrialWeights  # by the objective
    weights: Array  # by the objective, the repair and the labels; they sum to 1
    discriminant: Discriminant
    terms: Terms
    borrowed: Borrowed | None
    class_means: Array | None  # (n_classes, n_views, n_channels, n_channels)


def fit_views(
    training: TrainingSet, frame: Frame, matches: Sequence[Match], choices: Choices, classifier: str = "lda"
) -> ViewsFit:
    """Without labels there must be ``matches``, and the subject's trials only align them."""
    pool = pool_donors(matches, training.covariances.shape[1], frame.layout, choices) if matches else None
    if training.classes is None and pool is not None:
        return _fit_unlabelled(training, frame, pool, choices)
    labels, prior = training.labels, training.prior / training.prior.mean()
    stacks = frame.stacks(training.trials)
    typicality = weigh(stacks, labels, prior, choices.objective, choices.search)
    class_means = np.array(
        [mean_views(stacks, shares) for shares in class_shares(labels, typicality.weights)]
    )
    recording = align_recording(
        stacks, labels, typicality.weights, bool(frame.layout.counts), choices.shrinkage
    )
    weights = evidence_weights(recording.trials, typicality.weights, prior, choices.objective)
    evidence = Evidence(recording.trials.features, recording.prior, labels, weights, typicality.weights)

    if choices.spatial_prior is not True:
        evidence = evidence._replace(wide_views=frame.layout.wide_views())
    terms, borrowed = prior_terms(frame.layout, choices.spatial_prior), None
    start = np.zeros((len(class_means), *stacks.shape[1:]))
    if pool is not None:
        borrowed = _borrow(pool, recording, frame, choices, labels, weights)
        start = borrowed.regression
        if choices.spatial_prior:
            evidence = evidence._replace(
                prior=evidence.prior._replace(focus=evidence.prior.focus * pool.relevance)
            )
    robust = choices.objective == "robust"
    discriminant = learn_discriminant(evidence, terms, start, classifier, choices.search if robust else None)
    borrowed = borrowed and borrowed.scaled(discriminant.start_gain)
    shown = typicality.found.weights
    if robust:
        shown = summary_weights(recording.trials, typicality.weights, discriminant.votes, labels, prior)
    return ViewsFit(frame, recording, typicality.found, shown, discriminant, terms, borrowed, class_means)


def _fit_unlabelled(training: TrainingSet, frame: Frame, pool: Pool, choices: Choices) -> ViewsFit:
    prior = training.prior / training.prior.mean()

    def attempt(groups: Array) -> tuple[Typicality, AlignedRecording, Borrowed]:
        stacks = frame.stacks(training.trials)
        typicality = weigh(stacks, groups, prior, choices.objective, choices.search)
        recording = align_recording(
            stacks, groups, typicality.weights, bool(frame.layout.counts), choices.shrinkage
        )
        return typicality, recording, _borrow(pool, recording, frame, choices, None, typicality.weights)

    # One of two distinct classes can be taken for the outliers; guessed labels prevent that.
    _, recording, borrowed = attempt(training.labels)
    scores = linear_scores(recording.trials.features, borrowed.regression)
    guesses = np.unique((scores - np.median(scores, axis=0)).argmax(axis=1), return_inverse=True)[1]
    typicality, recording, borrowed = attempt(guesses)

    n_classes = len(borrowed.regression)
    coefficients = (
        borrowed.regression * np.sqrt(n_classes * (n_classes - 1)) / (1 - borrowed.transfer.explained)
    )
    discriminant = Discriminant(
        coefficients, np.zeros(n_classes), borrowed.regression, np.ones(len(prior)), None
    )
    terms = prior_terms(frame.layout, choices.spatial_prior)
    found = typicality.found
    return ViewsFit(frame, recording, found, found.weights, discriminant, terms, borrowed, None)


def _borrow(
    pool: Pool,
    recording: AlignedRecording,
    frame: Frame,
    choices: Choices,
    labels: Array | None,
    weights: Array,
) -> Borrowed:
    features, prior = recording.trials.features, recording.prior
    if labels is not None:
        weights = class_shares(labels, weights).mean(axis=0) * weights.sum()
    seen = prior.apply(features) if choices.spatial_prior else features.copy()
    seen, factors = as_donors_see(seen, weights, frame.layout.weights)
    own = None if labels is None else (seen, targets(labels, labels.max() + 1), weights)
    transfer = learn_transfer(pool, own, choices.search)
    regression = transfer.gain * transfer.coefficients * factors
    return Borrowed(pool, transfer, prior.pull_back(regression) if choices.spatial_prior else regression)
