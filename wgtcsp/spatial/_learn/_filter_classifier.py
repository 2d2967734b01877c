"""A linear classifier on the features of a few filters, and the little trust and adapting that they allow."""

import numpy as np

from wgtcsp._types import Array
from wgtcsp.preprocessing._trials import Trials
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._learn._bank import Bank
from wgtcsp.spatial._learn._view_model import Decision
from wgtcsp.spatial._matrices._covariance import class_shares
from wgtcsp.spatial._matrices._filters import Filters, band_rows, log_power
from wgtcsp.spatial._matrices._linear import CLASSIFIERS, targets


def learn_on_filters(
    features: Array, own: Filters, borrowed: Filters, labels: Array | None, weights: Array, classifier: str
) -> tuple[Array, Array]:
    """The logits' coefficients and intercepts. The last features are the ``borrowed`` filters' log power."""
    n_classes = borrowed.slopes.shape[1]
    shares = weights if labels is None else class_shares(labels, weights).mean(axis=0)
    centre = shares @ features
    features = features - centre
    coefficients, intercepts, sharpness, log_priors = (
        borrowed.slopes.T,
        np.zeros(n_classes),
        1.0,
        np.zeros(n_classes),
    )
    if labels is not None:
        own_features = features[:, : features.shape[1] - len(borrowed.filters)]
        scales = _feature_scales(own, own_features, shares)
        slopes, intercepts = CLASSIFIERS[classifier](own_features * scales, labels, shares * len(labels))
        fade = tuning.DONOR_TRIALS / (tuning.DONOR_TRIALS + len(labels))
        coefficients = np.hstack([slopes * scales, fade * coefficients])
        sharpness = _sharpness(features @ coefficients.T + intercepts, labels, shares)
        log_priors = np.log(np.bincount(labels, weights))
    to_logits = sharpness * np.sqrt(n_classes * (n_classes - 1))
    return to_logits * coefficients, to_logits * (intercepts - coefficients @ centre) + log_priors


def decide_on_filters(bank: Bank, trials: Trials, coefficients: Array, intercepts: Array) -> Decision:
    """Filters pass a power near 1 from usual trials, so a power far from that is a fault."""
    features = bank.features(trials)
    power = features if bank.whiteners is None else log_power(bank.power(trials, slice(None)))
    excess = np.maximum(
        power.max(axis=1) / np.log(tuning.ARTEFACT_POWER) / 2, power.min(axis=1) / np.log(tuning.DEAD_POWER)
    )
    trust, nobody = 1 / (1 + np.maximum(excess, 0) ** 4), np.full(len(power), -1)
    return Decision(features @ coefficients.T + intercepts, trust, nobody, trust, nobody >= 0)


def logit_drift(logits: Array) -> Array:
    """The part of new trials' mean logits that is put down to the day, the classes being equally common."""
    if not len(logits):
        return np.zeros(logits.shape[1])
    logits = logits - logits.mean(axis=1, keepdims=True)
    mean, caution = logits.mean(axis=0), tuning.REFERENCE_TRIALS / (len(logits) + tuning.REFERENCE_TRIALS)
    if len(logits) >= tuning.REFERENCE_TRIALS:  # a shift larger than a trial's own is no accident
        caution *= min(logits.var(axis=0).sum() / (mean @ mean + 1e-30), 1)
    return (1 - caution) * mean


def _feature_scales(bank: Filters, features: Array, shares: Array) -> Array:
    """Factors that stress the strong filters and give the features a mean squared length of 1."""
    strengths = np.linalg.norm(bank.slopes, axis=1)
    scales = strengths**tuning.SLOPE_EXPONENT if strengths.any() else np.ones(len(strengths))
    if features.shape[1] > len(scales):  # tangent vectors
        roots = [np.sqrt(scales[rows]) for rows in band_rows(bank.edges)]
        scales = np.concatenate([np.outer(root, root)[np.triu_indices(len(root))] for root in roots])
    scales /= scales.max()
    return scales / np.sqrt(shares @ features**2 @ scales**2).clip(1e-9)


def _sharpness(scores: Array, labels: Array, shares: Array) -> float:
    """One over the share of the labels' variance that the scores should leave unexplained on new trials."""
    errors = targets(labels, scores.shape[1]) - scores
    explained = np.clip(1 - shares @ np.vecdot(errors, errors), 0, 1)
    return float(1 / (1 - explained * len(labels) / (len(labels) + tuning.HALF_CONFIDENCE_TRIALS)))
