"""Spatial filters, their patterns, and the views that mattered, read from a discriminant's coefficients.

In each view the coefficients are a quadratic form of the whitened signal. A filter is a direction along which
the forms of several bands agree, and their values there are its spectral weights.
"""

from typing import cast

import numpy as np
from scipy.special import softmax

from wgtcsp._types import Array
from wgtcsp.spatial._aligner import Aligner
from wgtcsp.spatial._blocks._covariance import CovarianceBlock
from wgtcsp.spatial._discriminant import KernelDiscriminant, linear_scores
from wgtcsp.spatial._filters import Components
from wgtcsp.spatial._matrices import filtered_power

_LEAST_WEIGHT = 0.2  # of a filter's strongest band: less is noise, and would hide which band it works in


def read_components(
    aligner: Aligner, discriminant: KernelDiscriminant, count: int, per_band: bool
) -> list[Components]:
    """``count`` filters whose log power best stands for the discriminant: in each band, or in all at once."""
    block, reference = cast(CovarianceBlock, aligner.blocks.leading), aligner.references[-1]
    bands = block.narrowest()
    low, high = block.layout[:, :2].T
    inside = (low <= low[bands, None]) & (high[bands, None] <= high)
    # Every whitener keeps its rows tied to the channels, so the forms of several views can be added.
    forms, contrasts = (
        np.einsum("bv,kvij->kbij", shares, block.matrices(rows[:, : block.width]), optimize=True)
        for shares, rows in (
            (inside / inside.sum(axis=0).clip(1), discriminant.coefficients),
            (np.eye(len(low))[bands], discriminant.class_means),
        )
    )
    means, whiteners = reference.means[0][bands], reference.whiteners[0][bands]
    values, vectors = np.linalg.eigh((whiteners @ means @ whiteners.mT).mean(axis=0))
    live = vectors[:, values > 1e-6 * values[-1]]
    unit, banks = np.exp(reference.centre[-1] / 2), []
    for chosen in np.eye(len(bands), dtype=bool) if per_band else np.ones((1, len(bands)), dtype=bool):
        n_filters = min(count, live.shape[1] * chosen.sum())
        directions, spectra = np.empty((n_filters, len(live))), np.zeros((n_filters, len(bands)))
        reduced, spectra[:, chosen] = _decompose(live.T @ forms[:, chosen] @ live, n_filters)
        directions[:] = reduced @ live.T
        shares = softmax((filtered_power(directions, contrasts) * spectra.T).sum(axis=1).T, axis=1)
        by_band = directions @ whiteners
        by_band /= np.sqrt(filtered_power(by_band, means.sum(axis=0)).clip(1e-30))[..., None]
        filters = np.einsum("fb,bfc->fc", spectra, by_band)
        gains = spectra / filtered_power(filters, means).T.clip(
            1e-30
        )  # so that each filter passes a power of 1
        patterns = np.einsum("fb,bfc->fc", gains, filters @ means)
        scales = np.sqrt(gains.max(axis=1, keepdims=True))
        banks.append(
            Components(
                filters * scales / unit,
                patterns / scales * unit,
                shares,
                gains / scales**2,
                block.layout[bands, :2],
            )
        )
    return banks


def read_views(aligner: Aligner, discriminant: KernelDiscriminant, features: Array) -> tuple[Array, Array]:
    """The views that count, and each one's part in the variance of the training trials' scores.

    A band over the whole trial is the mean of its stretches, so its part goes to those that carry it.
    """
    coefficients = discriminant.coefficients
    scores = linear_scores(features, coefficients)
    scores -= scores.mean(axis=0)
    covariances = scores.T.astype(features.dtype) @ features
    layouts: list[Array] = []
    parts = []
    for block, columns in zip(aligner.blocks.blocks, aligner.blocks.columns, strict=True):
        if layouts and not coefficients[:, columns].any():
            continue
        layout, owners = block.views()
        part = np.bincount(owners, (covariances[:, columns] * coefficients[:, columns]).sum(axis=0)).clip(
            1e-150
        )
        is_stretch = np.ptp(layout[:, 2:], axis=1) < 1
        for view in np.flatnonzero(~is_stretch):
            stretches = np.flatnonzero(
                is_stretch & (layout[:, 0] <= layout[view, 0]) & (layout[view, 1] <= layout[:, 1])
            )
            if len(stretches):
                by_view = covariances[:, columns].reshape(len(coefficients), len(layout), -1)
                own = coefficients[:, columns].reshape(by_view.shape)[:, view]
                carried = np.einsum("ksp,kp->s", by_view[:, stretches], own).clip(1e-150)
                part[stretches] += part[view] * carried / carried.sum()
                part[view] = 0
        layouts.append(layout)
        parts.append(part)
    shares = np.concatenate(parts)
    return np.concatenate(layouts), shares / shares.sum()


def _decompose(forms: Array, count: int) -> tuple[Array, Array]:
    """Each ``u`` and ``h >= 0`` of greedy terms ``h_b u u'`` in forms ``(classes, bands, size, size)``."""
    size = forms.shape[-1]
    # The small identity marks what is left to choose from, once the forms themselves are used up.
    forms = forms[len(forms) == 2 :] + (1e-9 * np.abs(forms).max() + 1e-100) * np.eye(size)
    directions, spectra = [], []
    for _ in range(count):
        own = forms[np.argmax([np.vdot(each, each) for each in forms])]
        rows = own.reshape(-1, size)
        direction = np.linalg.eigh(rows.T @ rows)[1][:, -1]
        for is_final in (False, True):
            slopes = own @ direction @ direction
            sign = np.sign(slopes[np.abs(slopes).argmax()]) or 1
            spectrum = np.maximum(sign * slopes, 1e-300)
            spectrum *= (spectrum >= _LEAST_WEIGHT * spectrum.max()) / spectrum.max()
            if not is_final and len(own) > 1:
                direction = np.linalg.eigh(np.tensordot(sign * spectrum, own, 1))[1][:, -1]
        deflation = np.eye(size) - spectrum[:, None, None] * np.outer(direction, direction)
        forms = deflation @ forms @ deflation
        directions.append(direction * np.sign(direction[np.abs(direction).argmax()]))
        spectra.append(spectrum / spectrum.sum())
    return np.array(directions), np.array(spectra)
