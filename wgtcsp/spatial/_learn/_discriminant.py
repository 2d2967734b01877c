"""From aligned trials and their labels to a linear discriminant over all views."""

from typing import NamedTuple

import numpy as np
from sklearn.svm import SVC

from wgtcsp._types import Array
from wgtcsp.spatial._learn._kernel import Kernel, Terms, learn_kernel
from wgtcsp.spatial._learn._logits import class_codes, gain_beside, to_logits
from wgtcsp.spatial._learn._prior import SpatialPrior
from wgtcsp.spatial._learn._single_source import find_single_source
from wgtcsp.spatial._matrices._covariance import class_shares, keep_class_totals
from wgtcsp.spatial._matrices._ridge import centred_gram
from wgtcsp.spatial._weights._labels import LabelObjective
from wgtcsp.spatial._weights._search import Search


class Evidence(NamedTuple):
    """Labelled trials in aligned space."""

    features: Array  # (n_trials, n_views, n_pairs)
    prior: SpatialPrior
    labels: Array
    weights: Array  # how much of each is left to decode, at most about 1
    typical: Array  # how far each shows what is usual
    wide_views: Array = np.empty(0, int)  # in which to look for a single source

    def term_features(self, trials: Array | slice, view: int, smooth: bool) -> Array:
        """Some trials' features in one view, with the spatial prior or without."""
        features = self.features[trials, view]
        return self.prior.apply(features) if smooth else features


class Discriminant(NamedTuple):
    """``logits = features @ coefficients.T + intercepts``."""

    coefficients: Array  # (n_classes, n_views, n_pairs)
    intercepts: Array
    regression: Array  # like the coefficients, but estimating the targets
    votes: Array  # the probability that each trial shows its label
    term_weights: Array | None
    start_gain: float = 1.0  # the factor at which the regression from elsewhere is part of this one


def learn_discriminant(
    evidence: Evidence, terms: Terms, start: Array, classifier: str, label_search: Search | None
) -> Discriminant:
    """Regress the targets on the features and on ``start``, a regression from elsewhere.

    Without a ``label_search`` every label is believed.
    """
    features, labels, weights = evidence.features, evidence.labels, evidence.weights
    codes = class_codes(labels, weights, len(start))
    to_codes = np.sqrt(1 - 1 / len(codes)) * codes  # from the targets' scale, but for a constant
    wanted, known = codes[labels], linear_scores(features, start) @ to_codes
    kernel = learn_kernel(evidence.term_features, terms, wanted, weights, evidence.typical)
    ridge = kernel.ridge(weights)
    gain = gain_beside(ridge, known, wanted)
    start, known = gain * start, gain * known
    held_out = ridge.held_out(wanted - known) + known - weights @ known / weights.sum()

    source = find_single_source(features, evidence.wide_views, labels, codes, weights, held_out)
    if source is not None:
        held_out = source.keep * held_out + source.held_out

    votes = np.ones(len(labels))
    if label_search is not None:
        votes = label_search.run(LabelObjective(ridge, wanted, held_out, labels)).weights
    # The more a fit leans on each trial itself, the less a poor held-out margin says about its label: the
    # trial may only be unlike the others. So a vote is whole down to the share left to the other trials.
    said = np.minimum(votes / np.average(ridge.diagonal, weights=weights), 1)
    # A dismissed label is a target of 0, not a missing trial, which would no longer show what to ignore.
    voted = wanted * (keep_class_totals(said * weights, labels, weights) / weights)[:, None]
    duals = ridge.duals(voted - known)
    if classifier == "svm":
        duals = _svm_duals(kernel, evidence, said, codes, duals)

    scoring = _coefficients(evidence, kernel, duals) + np.tensordot(to_codes.T, start, axes=1)
    if source is not None:
        scoring *= source.keep
        scoring[:, source.view] += source.coefficients
    matrix, offsets = to_logits(held_out, codes, labels, weights)
    coefficients = np.tensordot(matrix.T, scoring, axes=1)
    intercepts = offsets - weights @ linear_scores(features, coefficients) / weights.sum()
    regression = np.tensordot(np.linalg.pinv(to_codes - to_codes.mean(axis=0)).T, scoring, axes=1)
    return Discriminant(coefficients, intercepts, regression, votes, kernel.terms.weight, gain)


def linear_scores(features: Array, coefficients: Array) -> Array:
    """Scores ``(n_trials, n_rows)``, in double precision without a copy of the features in it."""
    flat = coefficients.reshape(len(coefficients), -1).astype(features.dtype)
    return (features.reshape(len(features), -1) @ flat.T).astype(float)


def summed_terms(kernel: Kernel, sums: Array) -> Array:
    """The features' ``sums``, each view times its factor without the spatial prior, and with it."""
    factors = np.zeros((2, sums.shape[1]))
    factors[kernel.terms.smooth.astype(int), kernel.terms.view] = kernel.factors
    return factors[:, None, :, None] * sums


def _coefficients(evidence: Evidence, kernel: Kernel, duals: Array) -> Array:
    features, prior = evidence.features, evidence.prior
    plain, smooth = summed_terms(kernel, np.tensordot(duals.T.astype(features.dtype), features, axes=1))
    return plain + prior.pull_back(prior.apply(smooth))  # it is linear, so the trials can be summed first


def _svm_duals(kernel: Kernel, evidence: Evidence, votes: Array, codes: Array, ridge_duals: Array) -> Array:
    """An SVM of each class against the rest, scaled like the regression, whose calibration it shares."""
    labels, weights = evidence.labels, evidence.weights
    gram = np.array(kernel.gram) if kernel.features is None else kernel.features @ kernel.features.T
    duals = np.zeros((len(labels), len(codes)))
    for label in np.unique(labels):
        sides = (labels == label).astype(int)
        if not sides.all():
            balanced = class_shares(sides, weights * votes + 1e-9).mean(axis=0) * weights.sum()
            svm = SVC(kernel="precomputed", tol=1e-6).fit(gram, sides, balanced)
            duals[svm.support_, label] = svm.dual_coef_[0]
    duals = duals @ codes
    centred = centred_gram(gram, np.ones(len(gram)))
    return duals * np.linalg.norm(centred @ ridge_duals) / max(np.linalg.norm(centred @ duals), 1e-30)
