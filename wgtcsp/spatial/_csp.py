"""Common spatial patterns of weighted class covariances, scaled and ordered as in ``mne.decoding.CSP``."""

from typing import Any, NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.spatial._filters import Components, power_shares
from wgtcsp.spatial._joint_diagonalization import joint_diagonalizer
from wgtcsp.spatial._matrices import (
    channel_power,
    class_shares,
    correlation,
    filtered_power,
    generalized_eigenvectors,
    inverse_and_log_determinant,
    principal_subspace,
    shrink,
    unit_trace,
    weighted_sum,
)
from wgtcsp.spatial._spectrum import WHOLE_SPECTRUM, apply_gains, band_covariances, band_masks, is_whole
from wgtcsp.spatial._trial_set import TrialSet
from wgtcsp.spatial._weights._rayleigh import rayleigh_filters
from wgtcsp.spatial._weights._robust import soundness
from wgtcsp.spatial._weights._trials import TrialWeights

_FLOOR = 1e-10  # keeps a class with fewer samples than channels positive definite
# A distrusted trial counts as noise up to this many times the usual whitened power. That is enough to cancel
# an artefact of a few directions, and too little for broad noise to drown the rest.
_NOISE_POWER = 20.0


class CSPOptions(NamedTuple):
    """The parameters that mean what they do in ``mne.decoding.CSP``."""

    reg: Any
    rank: Any
    cov_est: str = "concat"
    cov_method_params: dict[str, Any] | None = None
    norm_trace: bool = False
    component_order: str = "mutual_info"


def weighted_csp(
    trials: TrialSet, weights: TrialWeights, bands: Array, options: CSPOptions, avoid_artefacts: bool
) -> list[Components]:
    """All the filters of each band, the most useful first."""
    stacks = [trials.covariances] if is_whole(bands) else band_covariances(trials.trials.data, bands)
    banks = []
    for band, stack in enumerate(stacks):
        filters, shares = _band_filters(trials, stack, bands[band], weights, options, avoid_artefacts)
        spectra = np.tile(np.eye(len(bands))[band], (len(filters), 1))
        banks.append(Components(filters, np.linalg.pinv(filters.T), shares, spectra, bands))
    return banks


def shrinkage_of(trials: TrialSet, method: str) -> float:
    """How far a method of ``mne.compute_covariance`` shrinks the correlations of the classes' means."""
    weights, n_channels = trials.sample_weight, trials.power.shape[1]
    estimated = _estimated_by_mne(trials, WHOLE_SPECTRUM[0], weights, CSPOptions(method, None), n_channels)
    empirical = weighted_sum(class_shares(trials.labels, weights), trials.covariances)
    shrunk, plain = (np.triu(correlation(each), 1) for each in (estimated, empirical))
    return float(np.clip(1 - np.vdot(shrunk, plain) / (np.vdot(plain, plain) + 1e-30), 0, 1))


def solve_csp(class_covariances: Array, order: str = "mutual_info", priors: Array | None = None) -> Array:
    """All filters, as rows, most useful first. The covariances must have no null space in common."""
    floor = _FLOOR * channel_power(class_covariances).mean()
    covariances = class_covariances + floor * np.eye(class_covariances.shape[1])
    if len(covariances) > 2:
        return _multiclass_filters(covariances, priors)
    shares, filters = generalized_eigenvectors(covariances[0], covariances.sum(axis=0))
    if order == "alternate":
        ascending = np.arange(len(shares))
        return filters[np.column_stack([ascending[::-1], ascending]).ravel()[: len(shares)]]
    return filters[np.argsort(-np.abs(shares - 0.5), kind="stable")]


def _multiclass_filters(covariances: Array, priors: Array | None) -> Array:
    """Joint diagonalization, ordered by Grosse-Wentrup and Buss's approximation of mutual information."""
    filters = joint_diagonalizer(covariances)
    power = filtered_power(filters, covariances)
    priors = np.full(len(power), 1 / len(power)) if priors is None else priors / priors.sum()
    filters /= np.sqrt(priors @ power)[:, None]
    power /= priors @ power
    information = -priors @ np.log(power) / 2 - 3 / 16 * (priors @ power**2 - 1) ** 2
    return filters[np.argsort(-information, kind="stable")]


def _band_filters(
    trials: TrialSet,
    stack: Array,
    band: Array,
    weights: TrialWeights,
    options: CSPOptions,
    avoid_artefacts: bool,
) -> tuple[Array, Array]:
    """The filters, and each class's share of their power. ``stack`` holds the covariances in ``band``."""
    a, b = weights.weights, weights.denominator
    per_trial = stack if b is None else unit_trace(stack)  # Eq. 6
    means = weighted_sum(class_shares(trials.labels, a), per_trial)
    subspace = principal_subspace(means.mean(axis=0), options.rank)
    noise = _artefacts(stack, a, trials.sample_weight, means.mean(axis=0), subspace) if avoid_artefacts else 0

    def regularized(means: Array, trial_weights: Array) -> Array:
        if isinstance(options.reg, str) and options.reg != "empirical":
            traces = np.trace(means, axis1=1, axis2=2)[:, None, None]
            means = _estimated_by_mne(trials, band, trial_weights, options, subspace.shape[1])
            if b is not None:  # Eq. 6's traces
                means = unit_trace(means) * traces
        means = subspace.T @ (means + noise) @ subspace
        if not isinstance(options.reg, str | None):
            means = shrink(means, options.reg)  # within the data's rank, as in MNE
        return unit_trace(means) if options.norm_trace else means

    numerators = regularized(means, a)
    if b is None:
        priors = np.bincount(trials.labels, a) if options.cov_est == "epoch" else None
        filters = solve_csp(numerators, options.component_order, priors) @ subspace.T
    else:
        denominator = regularized(weighted_sum(class_shares(trials.labels, b), per_trial), b)
        filters = rayleigh_filters(numerators, denominator.sum(axis=0), options.component_order) @ subspace.T
        filters /= np.sqrt(_unit_of_power(filters, weighted_sum(class_shares(trials.labels, a), stack)))
    return filters, power_shares(filters @ subspace, numerators)


def _artefacts(stack: Array, weights: Array, sample_weight: Array, mean: Array, subspace: Array) -> Array:
    """The distrusted trials, as noise that all classes share.

    Left out altogether, they would not show the filters what to avoid when the artefact comes back.
    """
    inverse = (
        subspace
        @ inverse_and_log_determinant(subspace.T @ mean @ subspace, 1e-10 * mean.trace())[0]
        @ subspace.T
    )
    power = stack.reshape(len(stack), -1) @ inverse.ravel() / subspace.shape[1]
    shares = (1 - soundness(weights, sample_weight)) * sample_weight / sample_weight.sum()
    return weighted_sum(shares / np.maximum(power / _NOISE_POWER, 1), stack)


def _unit_of_power(filters: Array, means: Array) -> float:
    """Normalising by traces loses the data's unit; dividing by this brings the features back near 1."""
    return float(filtered_power(filters, means.sum(axis=0)).mean())


def _estimated_by_mne(trials: TrialSet, band: Array, weights: Array, options: CSPOptions, rank: int) -> Array:
    """Class covariances from a method of ``mne.compute_covariance`` on weighted signals."""
    import mne

    if trials.precomputed:
        raise ValueError(f"reg={options.reg!r} needs signals; with covariances, give a number from 0 to 1.")
    signals = np.asarray(trials.trials.data, dtype=float)
    if not is_whole(band[None]):
        signals = apply_gains(signals, band_masks(band[None], signals.shape[2]))
    signals = signals / np.sqrt(trials.power.max())
    info = mne.create_info(signals.shape[1], 1000.0, "mag")  # as MNE's CSP does: EEG would want a reference

    def estimate(data: Array) -> Array:
        epochs = mne.EpochsArray(data, info, verbose="error")
        method = {"method": options.reg, "method_params": options.cov_method_params}
        return mne.compute_covariance(
            epochs, **method, rank={"mag": rank}, scalings={"mag": 1.0}, verbose="error"
        ).data

    means = []
    try:
        for shares in class_shares(trials.labels, weights):
            used = np.flatnonzero(shares > 1e-12)
            if options.cov_est == "epoch":
                means.append(sum(shares[trial] * estimate(signals[[trial]]) for trial in used))
            else:
                means.append(estimate(signals[used] * np.sqrt(shares[used] * len(used))[:, None, None]))
    except ValueError as error:
        raise ValueError(f"reg={options.reg!r} was refused by mne.compute_covariance: {error}") from error
    return np.array(means) * trials.power.max()
