"""The method of ``WeightedCSPClassifier``, as functions. ``docs/method.md`` describes it in prose.

It is a Gaussian process on the tangent vectors of a filter bank, with a weight for each trial.

1. **Measure.** Trial ``i`` gives a covariance ``S_iv`` in each time-frequency window ``v``.
2. **Weight.** In each session, the trial weights ``a`` minimize the mean Stein divergence from the mean::

       log det M - sum_i a_i log det S_i + sum_i tau_i a_i log(a_i / u_i),    M = sum_i a_i S_i

3. **Align.** Each window is mapped to the tangent space at its session's weighted mean ``M_v``. ``P_i``
   projects out the trial's artefact subspace, and ``c_v`` is the session's mean tangent vector::

       f_iv = P_i (log(P_i M_v^(-1/2) S_iv M_v^(-1/2) P_i) - c_v) P_i

4. **Transfer.** Each donor goes through steps 1 to 3, and one ridge regression over all of them gives the
   prior mean ``m`` of the coefficients.
5. **Regress.** The class codes ``t`` are a Gaussian process, whose weights ``w`` maximize the posterior.
   ``A`` is the spatial prior, which favours smooth and focal sources::

       t ~ N(g F m, s^2 (sum_v w_v K_v + I)),    K_v[i, j] = <A f_iv, A f_jv>

   LDA on the leave-one-out scores scales the regression to ``logits = F coef' + intercept``.

:func:`prepare` takes steps 1 to 3, :func:`fit_prior` step 4 and :func:`fit_decoder` step 5::

    subject = prepare(data, options)
    decoder = fit_decoder(subject, fit_prior(subject, donors, options), options)
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import joblib
import numpy as np

from wgtcsp._types import Array
from wgtcsp.preprocessing import Trials
from wgtcsp.spatial import _transfer as transfer
from wgtcsp.spatial._alignment import Aligned, Aligner, choose_regularization, fit_aligner
from wgtcsp.spatial._discriminant import Discriminant, Examples, fit_discriminant, linear_scores
from wgtcsp.spatial._donors import Donors, Match, match_donors
from wgtcsp.spatial._features import FeatureBlocks, choose_blocks
from wgtcsp.spatial._inputs import FitInput, find_sessions
from wgtcsp.spatial._linalg import keep_class_totals
from wgtcsp.spatial._transfer import DonorFeatures, DonorPrior
from wgtcsp.spatial._weights import Search, TrialWeights, learn_trial_weights

_BATCH_VALUES = 2**23  # of features that a prediction holds at once


class FitOptions(NamedTuple):
    """The checked parameters of a fit, which ``WeightedCSPClassifier`` describes."""

    objective: str = "robust"
    search: Search = Search("ohm-pso")
    spatial_prior: bool | str = "auto"
    bands: Any = "auto"  # as parse_bands returns them
    reg: float | str | None = None
    rank: Any = None
    classifier: str = "lda"


class Prepared(NamedTuple):
    """One person's trials after steps 1 to 3."""

    data: FitInput
    weights: TrialWeights
    aligner: Aligner
    aligned: Aligned
    examples: Examples


class Decoder(NamedTuple):
    """The result of a fit. The aligner and the discriminant predict, and the other fields describe them."""

    aligner: Aligner
    discriminant: Discriminant
    features: Array  # of the training trials
    weights: TrialWeights
    prior: DonorPrior
    prior_scale: float  # g


def prepare(data: FitInput, options: FitOptions, blocks: FeatureBlocks | None = None) -> Prepared:
    """Measure, weight and align one person's trials, with the default feature ``blocks`` or with these."""
    trials, blocks = data.trials, blocks or choose_blocks(data, options.bands)
    measured = blocks.measure(trials)
    sessions, names = find_sessions(data)
    weights = learn_trial_weights(
        blocks.covariances(measured),
        trials.labels,
        data.sample_weight,
        options.objective,
        options.search,
        sessions,
    )
    shrinkage, subspace = choose_regularization(data, options.reg, options.rank)
    aligner, aligned = fit_aligner(
        blocks, measured, trials.labels, weights.robust, sessions, names, shrinkage, subspace, out=measured
    )
    # An outlier is not dropped from the regression: it counts by what is left of it after artefact removal.
    # Eq. 11's weights say nothing about artefacts, and count as they are.
    initial = data.sample_weight if weights.denominator is None else weights.robust
    sample_weight, robust = (initial * aligned.usable_fraction()).clip(1e-6), weights.robust.clip(1e-12)
    examples = Examples(
        aligned.features, trials.labels, sample_weight, robust, sessions, trials.groups, data.is_labelled
    )
    return Prepared(data, weights, aligner, aligned, examples)


def fit_prior(subject: Prepared, donors: Donors | str | None, options: FitOptions) -> DonorPrior:
    """Return what the ``donors`` say about the subject's coefficients."""
    data, aligner, examples = subject.data, subject.aligner, subject.examples
    if not donors:
        return DonorPrior.empty()
    if isinstance(donors, str):
        return transfer.hands_prior(aligner, examples, data.classes, data.trials.ch_names)
    matches = match_donors(donors, data)
    if not matches and not data.is_labelled:
        raise ValueError("Every donor holds these very trials, so none can be used; pass y, or add donors.")
    if not matches:
        return DonorPrior.empty(len(donors))
    # A donor's features depend on no rank, classifier or seed, so that later fits can reuse them.
    shared = options._replace(search=options.search._replace(seed=0), rank=None, classifier="lda")
    digest = joblib.hash(shared)
    features = [_prepare_donor(match, shared, digest) for match in matches]
    return transfer.pooled_prior(
        aligner, examples, matches, features, len(donors), bool(options.spatial_prior), options.search
    )


def fit_decoder(subject: Prepared, prior: DonorPrior, options: FitOptions) -> Decoder:
    """Fit the discriminant to the subject's features. The robust objective also weights the labels."""
    is_robust = options.objective == "robust"
    kernels = prior.weight_channels(subject.aligner.kernels(options.spatial_prior))
    discriminant, informative, scale = fit_discriminant(
        subject.examples, kernels, prior.mean, options.classifier, options.search if is_robust else None
    )
    weights = subject.weights
    if is_robust:
        weights = weights._replace(weights=_overall_weights(subject, informative))
    return Decoder(subject.aligner, discriminant, subject.examples.features, weights, prior, scale)


def fit_subject(data: FitInput, donors: Donors | str | None, options: FitOptions) -> Decoder:
    """Take all five steps."""
    subject = prepare(data, options)
    return fit_decoder(subject, fit_prior(subject, donors, options), options)


def add_pseudo_labels(data: FitInput, donors: Any, options: FitOptions) -> FitInput:
    """Return unlabelled trials with the labels that a first fit, with equal weights, gives them.

    Nothing is learned from these labels. They keep step 2 from taking a whole class for outliers.
    """
    data = replace(data, classes=transfer.donor_classes(donors))
    aligner, discriminant = fit_subject(data, donors, options._replace(objective="uniform"))[:2]
    measured = aligner.blocks.measure(data.trials)
    scores = linear_scores(aligner.transform(measured, out=measured).features, discriminant.coefficients)
    labels = (scores - np.median(scores, axis=0)).argmax(axis=1)
    return replace(data, trials=data.trials.replace(labels=labels))


def align_in_batches(aligner: Aligner, trials: Trials, sessions: Array | None = None) -> Iterator[Aligned]:
    """Yield the features of new trials, for as many at a time as fit in memory."""
    size = max(1, _BATCH_VALUES // aligner.blocks.width)
    for start in range(0, len(trials.data), size):
        rows = slice(start, start + size)
        measured = aligner.blocks.measure(trials, rows)
        yield aligner.transform(measured, None if sessions is None else sessions[rows], out=measured)


def compute_logits(aligned: Aligned, coef: Array, intercept: Array) -> Array:
    """Return the logits, shrunk towards 0 for a trial that is contaminated or unlike the training trials."""
    logits = linear_scores(aligned.features, coef) + intercept * aligned.kept[:, None]
    return logits * aligned.logit_factors()[:, None]


def _prepare_donor(match: Match, options: FitOptions, digest: str) -> DonorFeatures:
    """Take steps 1 to 3 for a donor, unless it has cached the result for the options with this ``digest``."""
    key, cache = (
        (digest, match.rows.tobytes(), match.labels.tobytes(), match.channels.tobytes()),
        match.donor.cache,
    )
    if (features := cache.get(key)) is None:
        parts = []
        for data, bands, band in transfer.donor_inputs(match, options.bands):
            donor = prepare(data, options._replace(bands=bands))
            weights = data.expand_weights(_overall_weights(donor, 1.0))
            parts.append(
                transfer.donor_features(
                    donor.aligner, donor.examples, weights, bool(options.spatial_prior), band
                )
            )
        cache.clear()
        features = cache[key] = transfer.join_windows(parts)
    return features


def _overall_weights(person: Prepared, informative: Array | float) -> Array:
    """Return the probability that each trial is informative, times the usable fraction of it.

    A contaminated trial is also multiplied by its robust weight.
    """
    initial, usable = person.data.sample_weight, person.aligned.usable_fraction()
    is_contaminated = (usable < 1) | person.aligned.has_odd_power
    weights = informative * usable * np.where(is_contaminated, person.weights.robust, initial)
    return keep_class_totals(weights.clip(1e-12 * initial), person.data.trials.labels, initial)
