"""Filters from the weighted class covariances alone, as CSP has them."""

from typing import Any, NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._input._training import TrainingSet
from wgtcsp.spatial._matrices._bands import band_pass
from wgtcsp.spatial._matrices._covariance import (
    class_shares,
    inverse_and_log_determinant,
    shrink,
    unit_trace,
    weighted_sum,
)
from wgtcsp.spatial._matrices._filters import Filters, join, power_shares
from wgtcsp.spatial._matrices._solve import filtered_power, principal_subspace, solve_csp
from wgtcsp.spatial._weights._named import TrialWeights, learn_weights
from wgtcsp.spatial._weights._rayleigh import rayleigh_filters
from wgtcsp.spatial._weights._robust import soundness
from wgtcsp.spatial._weights._search import Search


class PlainOptions(NamedTuple):
    """The parameters that mean what they do in ``mne.decoding.CSP``."""

    reg: Any
    rank: Any
    cov_est: str = "concat"
    cov_method_params: dict[str, Any] | None = None
    norm_trace: bool = False
    component_order: str = "mutual_info"


def fit_plain(
    training: TrainingSet,
    bands: Array,
    objective: str,
    search: Search,
    count: int | None,
    options: PlainOptions,
) -> tuple[TrialWeights, Filters]:
    """The trial weights, and ``count`` filters in each band, with the bands taking turns."""
    weights = learn_weights(objective, training.covariances, training.labels, training.prior, search)
    banks = [
        _band_filters(training, stack, band, weights, options, noise=objective == "robust").take(slice(count))
        for stack, band in zip(training.band_stacks(bands), bands, strict=True)
    ]
    places = np.concatenate([np.arange(len(bank.filters)) for bank in banks])
    return weights, join(*banks).take(np.argsort(places, kind="stable"))


def _band_filters(
    training: TrainingSet,
    stack: Array,
    band: Array,
    weights: TrialWeights,
    options: PlainOptions,
    noise: bool,
) -> Filters:
    """All the filters of one band, most useful first. ``stack`` holds the trials' covariances in it."""
    per_trial = stack if weights.denominator is None else unit_trace(stack)  # Eq. 6
    means = training.class_means(per_trial, weights.weights)
    subspace = principal_subspace(means.mean(axis=0), options.rank)
    rank = subspace.shape[1]
    artefacts = (
        _artefacts(stack, weights.weights, training.prior, means.mean(axis=0), subspace) if noise else 0
    )

    def regularized(means: Array, trial_weights: Array) -> Array:
        if isinstance(options.reg, str) and options.reg != "empirical":
            traces = np.trace(means, axis1=1, axis2=2)[:, None, None]
            means = _estimated_by_mne(training, band, trial_weights, options, rank)
            if weights.denominator is not None:  # Eq. 6's traces
                means = unit_trace(means) * traces
        means = subspace.T @ (means + artefacts) @ subspace
        if not isinstance(options.reg, str | None):
            means = shrink(means, options.reg)  # within the data's rank, as in MNE
        return unit_trace(means) if options.norm_trace else means

    numerators = regularized(means, weights.weights)
    if weights.denominator is None:
        priors = np.bincount(training.labels, weights.weights) if options.cov_est == "epoch" else None
        filters = solve_csp(numerators, options.component_order, priors) @ subspace.T
    else:
        denominator = regularized(training.class_means(per_trial, weights.denominator), weights.denominator)
        filters = rayleigh_filters(numerators, denominator.sum(axis=0), options.component_order) @ subspace.T
    if weights.denominator is not None:
        filters /= np.sqrt(_unit_of_power(filters, training.class_means(stack, weights.weights)))
    shares = power_shares(filters @ subspace, numerators)
    slopes = np.zeros((len(filters), len(means)))
    return Filters(filters, np.linalg.pinv(filters.T), np.tile(band, (len(filters), 1)), slopes, shares)


def _artefacts(stack: Array, weights: Array, prior: Array, mean: Array, subspace: Array) -> Array:
    """The distrusted trials, as noise that all classes share.

    Left out altogether, they would not show the filters what to avoid when the artefact comes back.
    """
    inverse = (
        subspace
        @ inverse_and_log_determinant(subspace.T @ mean @ subspace, 1e-10 * mean.trace())[0]
        @ subspace.T
    )
    power = stack.reshape(len(stack), -1) @ inverse.ravel() / subspace.shape[1]
    shares = (1 - soundness(weights, prior)) * prior / prior.sum()
    return weighted_sum(shares / np.maximum(power / tuning.NOISE_POWER, 1), stack)


def _unit_of_power(filters: Array, means: Array) -> float:
    """Normalising by traces loses the data's unit; dividing by this brings the features back near 1."""
    return float(filtered_power(filters, means.sum(axis=0)).mean())


def _estimated_by_mne(
    training: TrainingSet, band: Array, weights: Array, options: PlainOptions, rank: int
) -> Array:
    """Class covariances from a method of ``mne.compute_covariance`` on weighted signals."""
    import mne

    if training.precomputed:
        raise ValueError(f"reg={options.reg!r} needs signals; with covariances, give a number from 0 to 1.")
    signals = band_pass(np.asarray(training.trials.data, dtype=float), band[None])
    signals = signals / np.sqrt(training.covariances.max())
    info = mne.create_info(signals.shape[1], 1000.0, "mag")  # as MNE's CSP does: EEG would want a reference

    def estimate(trials: Array) -> Array:
        epochs = mne.EpochsArray(trials, info, verbose="error")
        method = {"method": options.reg, "method_params": options.cov_method_params}
        return mne.compute_covariance(
            epochs, **method, rank={"mag": rank}, scalings={"mag": 1.0}, verbose="error"
        ).data

    means = []
    try:
        for shares in class_shares(training.labels, weights):
            used = np.flatnonzero(shares > 1e-12)
            if options.cov_est == "epoch":
                means.append(sum(shares[trial] * estimate(signals[[trial]]) for trial in used))
            else:
                means.append(estimate(signals[used] * np.sqrt(shares[used] * len(used))[:, None, None]))
    except ValueError as error:
        raise ValueError(f"reg={options.reg!r} was refused by mne.compute_covariance: {error}") from error
    return np.array(means) * training.covariances.max()
