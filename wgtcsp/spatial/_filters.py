"""Spatial filters and their patterns: from weighted CSP, or read from the coefficients of a decoder.

CSP's filters are scaled and ordered as in ``mne.decoding.CSP``.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple, cast

import numpy as np
from scipy.special import softmax

from wgtcsp._types import Array
from wgtcsp.spatial._discriminant import linear_scores
from wgtcsp.spatial._donors import Donors
from wgtcsp.spatial._features import ComponentBlock, CovarianceBlock, FeatureBlocks, FilterBank
from wgtcsp.spatial._fit import Decoder, FitOptions, add_pseudo_labels, fit_decoder, fit_subject, prepare
from wgtcsp.spatial._inputs import FitInput, mne_class_covariances, normalize_bands
from wgtcsp.spatial._linalg import (
    WHOLE_SPECTRUM,
    band_covariances,
    class_weights,
    diagonals,
    filtered_power,
    generalized_eigenvectors,
    inverse_and_log_determinant,
    is_whole_spectrum,
    joint_diagonalizer,
    principal_subspace,
    shrink,
    unit_trace,
    weighted_sum,
)
from wgtcsp.spatial._transfer import DonorPrior
from wgtcsp.spatial._weights import TrialWeights, inlier_scores, learn_trial_weights

_FLOOR = 1e-10  # keeps a class with fewer samples than channels positive definite
# An outlying trial counts as noise up to this many times the mean whitened power. That is enough to cancel an
# artefact of a few directions, and too little for broad noise to drown the rest.
_MAX_NOISE_POWER = 20.0
_MIN_BAND_WEIGHT = 0.2  # of a filter's strongest band: less is noise, and would hide which band it works in


class CSPOptions(NamedTuple):
    """The parameters of ``mne.decoding.CSP`` that only apply where the filters are CSP's."""

    cov_est: str = "concat"
    cov_method_params: dict[str, Any] | None = None
    norm_trace: bool = False
    component_order: str = "mutual_info"


class Components(NamedTuple):
    """Filters, with what describes them. All fields but ``bands`` have a row for each filter."""

    filters: Array
    patterns: Array
    class_power: Array  # (n_filters, n_classes): each class's fraction of the power that the filter passes
    spectra: Array  # as in FilterBank
    bands: Array

    def take(self, rows: Array | slice) -> "Components":
        """Return the components at ``rows``."""
        return Components(
            self.filters[rows], self.patterns[rows], self.class_power[rows], self.spectra[rows], self.bands
        )


class FilterFit(NamedTuple):
    """The result of :func:`fit_filters`. Its last three fields are as in a ``Decoder``."""

    components: Components
    n_used: int  # the number of components that give features
    weights: TrialWeights
    prior: DonorPrior
    prior_scale: float

    def bank(self) -> FilterBank:
        """Return the filters that give features."""
        used = self.components.take(slice(self.n_used))
        return FilterBank(used.filters, used.spectra, used.bands)


def fit_filters(
    data: FitInput,
    donors: Donors | str | None,
    options: FitOptions,
    csp: CSPOptions,
    n_components: int,
    use_spatial_prior: bool,
) -> FilterFit:
    """Learn trial weights and filters: CSP's, unless the options need what only a decoder offers."""
    trials, bands = data.trials, options.bands
    count = trials.data.shape[1] if bands is None else n_components  # without bands, all filters are kept
    if use_spatial_prior or bands == "auto" or donors:
        if csp.norm_trace or csp.component_order == "alternate":
            raise ValueError(
                "norm_trace and component_order do not apply with a spatial prior, donors or "
                'bands="auto"; leave them out.'
            )
        if not data.is_labelled:
            data = add_pseudo_labels(data, donors, options)
        decoder = fit_subject(data, donors, options)
        components = decoder_components(decoder, count, per_band=isinstance(bands, tuple))
        weights, prior, scale = decoder.weights, decoder.prior, decoder.prior_scale
    else:
        edges = WHOLE_SPECTRUM if bands is None else normalize_bands(bands, trials)
        weights = learn_trial_weights(
            data.covariances, trials.labels, data.sample_weight, options.objective, options.search
        )
        components = _interleave(_weighted_csp(data, weights, edges, options, csp), count)
        prior, scale = DonorPrior.empty(), 0.0
    n_bands = len(bands) if isinstance(bands, tuple) else 1
    return FilterFit(components, min(n_components * n_bands, len(components.filters)), weights, prior, scale)


def fit_decoder_on_filters(
    data: FitInput, fit: FilterFit, options: FitOptions, tangent_space: bool
) -> Decoder:
    """Fit a decoder to the filters' log power or tangent vectors, with the filters' own trial weights."""
    bank, weights = fit.bank(), fit.weights.weights
    block = ComponentBlock(bank, bank.groups() if tangent_space else np.arange(len(bank.filters)))
    data = replace(data, sample_weight=(weights / weights.mean()).clip(1e-12), is_labelled=True)
    options = options._replace(objective="uniform", reg=None, rank=None)
    subject = prepare(data, options, FeatureBlocks((block,), data.n_times))
    return fit_decoder(subject, DonorPrior.empty(), options)


def _interleave(banks: Sequence[Components], count: int) -> Components:
    """Return the best filter of each bank, then the second best of each, up to ``count`` of each."""
    banks = [bank.take(slice(count)) for bank in banks]
    joined = Components(
        np.concatenate([bank.filters for bank in banks]),
        np.concatenate([bank.patterns for bank in banks]),
        np.concatenate([bank.class_power for bank in banks]),
        np.concatenate([bank.spectra for bank in banks]),
        banks[0].bands,
    )
    ranks = np.concatenate([np.arange(len(bank.filters)) for bank in banks])
    return joined.take(np.argsort(ranks, kind="stable"))


# Common spatial patterns


def solve_csp(class_covariances: Array, order: str = "mutual_info", priors: Array | None = None) -> Array:
    """Return all filters as rows, the most useful first. The covariances must have no common null space.

    Two classes give ``C_0 w = lambda (C_0 + C_1) w``. More are diagonalized jointly, and ordered by
    Grosse-Wentrup and Buss's approximation of the mutual information.
    """
    floor = _FLOOR * diagonals(class_covariances).mean()
    covariances = class_covariances + floor * np.eye(class_covariances.shape[1])
    if len(covariances) == 2:
        values, filters = generalized_eigenvectors(covariances[0], covariances.sum(axis=0))
        if order == "alternate":
            ascending = np.arange(len(values))
            return filters[np.column_stack([ascending[::-1], ascending]).ravel()[: len(values)]]
        return filters[np.argsort(-np.abs(values - 0.5), kind="stable")]
    filters = joint_diagonalizer(covariances)
    power = filtered_power(filters, covariances)
    priors = np.full(len(power), 1 / len(power)) if priors is None else priors / priors.sum()
    filters /= np.sqrt(priors @ power)[:, None]
    power /= priors @ power
    information = -priors @ np.log(power) / 2 - 3 / 16 * (priors @ power**2 - 1) ** 2
    return filters[np.argsort(-information, kind="stable")]


def class_power_fractions(filters: Array, class_covariances: Array) -> Array:
    """Return each class's fraction of the power that each filter passes, of shape (n_filters, n_classes)."""
    power = filtered_power(filters, class_covariances).T.clip(1e-300)
    return power / power.sum(axis=1, keepdims=True)


def _weighted_csp(
    data: FitInput, weights: TrialWeights, bands: Array, options: FitOptions, csp: CSPOptions
) -> list[Components]:
    """Return all the filters of each band, the most useful first."""
    stacks = [data.covariances] if is_whole_spectrum(bands) else band_covariances(data.trials.data, bands)
    banks = []
    for index, stack in enumerate(stacks):
        filters, class_power = _band_filters(data, stack, bands[index], weights, options, csp)
        spectra = np.tile(np.eye(len(bands))[index], (len(filters), 1))
        banks.append(Components(filters, np.linalg.pinv(filters.T), class_power, spectra, bands))
    return banks


def _band_filters(
    data: FitInput, stack: Array, band: Array, weights: TrialWeights, options: FitOptions, csp: CSPOptions
) -> tuple[Array, Array]:
    """Return the filters of a ``stack`` of covariances in ``band``, and the classes' power fractions."""
    labels, reg, a, b = data.trials.labels, options.reg, weights.weights, weights.denominator
    per_trial = stack if b is None else unit_trace(stack)  # Eq. 6
    means = weighted_sum(class_weights(labels, a), per_trial)
    subspace = principal_subspace(means.mean(axis=0), options.rank)
    noise: Array | float = 0.0
    if options.objective == "robust":
        noise = _outlier_noise(stack, a, data.sample_weight, means.mean(axis=0), subspace)

    def regularize(means: Array, trial_weights: Array) -> Array:
        if isinstance(reg, str) and reg != "empirical":
            traces = np.trace(means, axis1=1, axis2=2)[:, None, None]
            means = mne_class_covariances(
                data, band, trial_weights, reg, subspace.shape[1], csp.cov_est, csp.cov_method_params
            )
            if b is not None:  # Eq. 6's traces
                means = unit_trace(means) * traces
        means = subspace.T @ (means + noise) @ subspace
        if not isinstance(reg, str | None):
            means = shrink(means, reg)  # within the data's rank, as in MNE
        return unit_trace(means) if csp.norm_trace else means

    numerators = regularize(means, a)
    if b is None:
        priors = np.bincount(labels, a) if csp.cov_est == "epoch" else None
        filters = solve_csp(numerators, csp.component_order, priors) @ subspace.T
    else:
        denominator = regularize(weighted_sum(class_weights(labels, b), per_trial), b).sum(axis=0)
        filters = _rayleigh_filters(numerators, denominator, csp.component_order) @ subspace.T
        # Normalising by traces has lost the data's unit; this brings the features back near 1.
        total = weighted_sum(class_weights(labels, a), stack).sum(axis=0)
        filters /= np.sqrt(filtered_power(filters, total).mean())
    return filters, class_power_fractions(filters @ subspace, numerators)


def _outlier_noise(stack: Array, weights: Array, sample_weight: Array, mean: Array, subspace: Array) -> Array:
    """Return the covariance of the outlying trials, to be added to every class as noise.

    If they were left out altogether, they would not show the filters what to avoid when the artefact recurs.
    """
    reduced_inverse = inverse_and_log_determinant(subspace.T @ mean @ subspace, 1e-10 * mean.trace())[0]
    inverse = subspace @ reduced_inverse @ subspace.T
    power = stack.reshape(len(stack), -1) @ inverse.ravel() / subspace.shape[1]
    outlying = (1 - inlier_scores(weights, sample_weight)) * sample_weight / sample_weight.sum()
    return weighted_sum(outlying / np.maximum(power / _MAX_NOISE_POWER, 1), stack)


def _rayleigh_filters(numerators: Array, denominator: Array, order: str) -> Array:
    """Return each class's best filters under Eq. 11, by quotient or with the classes alternating."""
    quotients, filters = generalized_eigenvectors(numerators, denominator)
    size = len(denominator)
    alternating = filters[:, ::-1].swapaxes(0, 1).reshape(-1, size)
    if order == "alternate":
        return alternating[:size]
    return alternating[np.argsort(-quotients[:, ::-1].T.ravel(), kind="stable")[:size]]


# Interpreting a decoder


def decoder_components(decoder: Decoder, count: int, per_band: bool) -> Components:
    """Return ``count`` filters whose log power best approximates the decoder, in each band or over all.

    In each window the coefficients are a quadratic form of the whitened signal. A filter is a direction along
    which the forms of several bands agree, and their values along it are its spectral weights.
    """
    block, session = cast(CovarianceBlock, decoder.aligner.blocks.leading), decoder.aligner.sessions[-1]
    bands = block.narrow_bands()
    low, high = block.windows[:, :2].T
    contains = (low <= low[bands, None]) & (high[bands, None] <= high)
    # Every whitening matrix keeps its rows tied to the channels, so forms of several windows can be added.
    by_window = block.matrices(decoder.discriminant.coefficients[:, : block.width])
    forms = np.einsum("bv,kvij->kbij", contains / contains.sum(axis=0).clip(1), by_window, optimize=True)
    contrasts = block.matrices(decoder.discriminant.class_means[:, : block.width])[:, bands]
    means, whiteners = session.covariances[0][bands], session.whiteners[0][bands]
    values, vectors = np.linalg.eigh((whiteners @ means @ whiteners.mT).mean(axis=0))
    live = vectors[:, values > 1e-6 * values[-1]]
    amplitude, banks = np.exp(session.centre[-1] / 2), []
    for chosen in np.eye(len(bands), dtype=bool) if per_band else np.ones((1, len(bands)), dtype=bool):
        n_filters = min(count, live.shape[1] * chosen.sum())
        weights = np.zeros((n_filters, len(bands)))
        reduced, weights[:, chosen] = _decompose(live.T @ forms[:, chosen] @ live, n_filters)
        directions = reduced @ live.T
        class_power = softmax((filtered_power(directions, contrasts) * weights.T).sum(axis=1).T, axis=1)
        by_band = directions @ whiteners
        by_band /= np.sqrt(filtered_power(by_band, means.sum(axis=0)).clip(1e-30))[..., None]
        filters = np.einsum("fb,bfc->fc", weights, by_band)
        spectra = weights / filtered_power(filters, means).T.clip(1e-30)  # each filter passes a power of 1
        patterns = np.einsum("fb,bfc->fc", spectra, filters @ means)
        scales = np.sqrt(spectra.max(axis=1, keepdims=True))
        filters, patterns = filters * scales / amplitude, patterns / scales * amplitude
        banks.append(
            Components(filters, patterns, class_power, spectra / scales**2, block.windows[bands, :2])
        )
    return _interleave(banks, count)


def _decompose(forms: Array, count: int) -> tuple[Array, Array]:
    """Return each ``u`` and ``h >= 0`` of the greedy approximation of ``forms`` by terms ``h_b u u'``.

    ``forms`` has the shape (n_classes, n_bands, size, size).
    """
    size = forms.shape[-1]
    if len(forms) == 2:  # the first class's forms are minus the second's
        forms = forms[1:]
    # The small identity marks what is left to choose from, once the forms themselves are used up.
    forms = forms + (1e-9 * np.abs(forms).max() + 1e-100) * np.eye(size)
    directions, spectra = [], []
    for _ in range(count):
        own = forms[np.argmax([np.vdot(each, each) for each in forms])]
        rows = own.reshape(-1, size)
        direction = np.linalg.eigh(rows.T @ rows)[1][:, -1]
        sign, spectrum = _band_weights(own, direction)
        if len(own) > 1:
            direction = np.linalg.eigh(np.tensordot(sign * spectrum, own, 1))[1][:, -1]
            spectrum = _band_weights(own, direction)[1]
        deflation = np.eye(size) - spectrum[:, None, None] * np.outer(direction, direction)
        forms = deflation @ forms @ deflation
        directions.append(direction * np.sign(direction[np.abs(direction).argmax()]))
        spectra.append(spectrum / spectrum.sum())
    return np.array(directions), np.array(spectra)


def _band_weights(forms: Array, direction: Array) -> tuple[float, Array]:
    """Return the sign of the largest form along ``direction``, and each form's value relative to that one."""
    values = forms @ direction @ direction
    sign = np.sign(values[np.abs(values).argmax()]) or 1
    weights = np.maximum(sign * values, 1e-300)
    return sign, weights * ((weights >= _MIN_BAND_WEIGHT * weights.max()) / weights.max())


def window_importance(decoder: Decoder) -> tuple[Array, Array]:
    """Return the windows that the decoder uses, and each one's fraction of the variance of its scores.

    A band over the whole trial is the mean of its time windows, so its part goes to those that carry it.
    """
    blocks, coefficients = decoder.aligner.blocks, decoder.discriminant.coefficients
    scores = linear_scores(decoder.features, coefficients)
    scores -= scores.mean(axis=0)
    covariances = scores.T.astype(decoder.features.dtype) @ decoder.features
    all_windows, parts = [], []
    for block, columns in zip(blocks.blocks, blocks.columns, strict=True):
        if block is not blocks.leading and not coefficients[:, columns].any():
            continue
        windows, owners = block.feature_windows()
        part = np.bincount(owners, (covariances[:, columns] * coefficients[:, columns]).sum(axis=0)).clip(
            1e-150
        )
        is_partial = np.ptp(windows[:, 2:], axis=1) < 1
        for index in np.flatnonzero(~is_partial):
            low, high = windows[index, :2]
            within = np.flatnonzero(is_partial & (windows[:, 0] <= low) & (high <= windows[:, 1]))
            if len(within):
                by_window = covariances[:, columns].reshape(len(coefficients), len(windows), -1)
                own = coefficients[:, columns].reshape(by_window.shape)[:, index]
                carried = np.einsum("ksp,kp->s", by_window[:, within], own).clip(1e-150)
                part[within] += part[index] * carried / carried.sum()
                part[index] = 0
        all_windows.append(windows)
        parts.append(part)
    importance = np.concatenate(parts)
    return np.concatenate(all_windows), importance / importance.sum()
