"""Spatial filters, their patterns, and the views that mattered, read from a discriminant over views."""

import numpy as np
from scipy.special import softmax

from wgtcsp._types import Array
from wgtcsp.spatial._learn._discriminant import linear_scores
from wgtcsp.spatial._learn._views_fit import ViewsFit
from wgtcsp.spatial._matrices._covariance import unpack
from wgtcsp.spatial._matrices._filters import Filters, join, power_shares
from wgtcsp.spatial._matrices._solve import filtered_power


def discriminant_filters(fit: ViewsFit, regression: Array, count: int, rank: int) -> Filters:
    """``count`` filters in each main band whose log power best stands for ``regression``, strongest first."""
    layout, reference = fit.frame.layout, fit.recording.reference
    banks, n_bands = [], len(layout.bands)
    for band, edges in enumerate(layout.bands):
        view = band + (n_bands > 1)
        whitener, mean = reference.whiteners[view], reference.means[view]
        # Every whitener keeps its rows tied to the channels, so the forms of a band's views can be added.
        forms = unpack(
            np.tensordot((layout.members == band) + (layout.members < 0) / n_bands, regression, (0, 1))
        )
        live = np.linalg.eigh(whitener @ mean @ whitener.T)[1][:, -rank:]
        directions = _leading_directions(live.T @ forms @ live, min(count, rank)) @ live.T
        filters = directions @ whitener
        filters /= np.sqrt(filtered_power(filters, mean).clip(1e-12))[:, None]
        slopes = filtered_power(directions, forms).T
        shares = (
            softmax(slopes, axis=1)
            if fit.class_means is None
            else power_shares(filters, fit.class_means[:, view])
        )
        unit = fit.frame.unit
        banks.append(
            Filters(filters / unit, filters @ mean * unit, np.tile(edges, (len(filters), 1)), slopes, shares)
        )
    bank = join(*banks)
    return bank.take(np.argsort(-np.vecdot(bank.slopes, bank.slopes), kind="stable"))


def view_shares(fit: ViewsFit) -> Array:
    """Each view's part in the variance of the scores; the parts sum to 1.

    A main band over the whole trial is the mean of its stretches, so its part goes to those that carry it.
    """
    features, coefficients = fit.recording.trials.features, fit.discriminant.coefficients
    views, scores = fit.frame.layout.views, linear_scores(features, coefficients)
    scores -= scores.mean(axis=0)

    def part(view: int, scored_as: int) -> float:
        return max(
            float(np.vdot(linear_scores(features[:, view], coefficients[:, scored_as]), scores)), 1e-150
        )

    shares = np.array([part(view, view) for view in range(len(views))])
    for wide in fit.frame.layout.wide_views():
        stretches = np.flatnonzero(
            (views[:, :2] == views[wide, :2]).all(axis=1) & (np.ptp(views[:, 2:], axis=1) < 1)
        )
        if len(stretches):
            carried = np.array([part(stretch, wide) for stretch in stretches.tolist()])
            shares[stretches] += shares[wide] * carried / carried.sum()
            shares[wide] = 0
    return shares / shares.sum()


def _leading_directions(forms: Array, count: int) -> Array:
    """Orthonormal rows, each the strongest eigenvector of any class's form, less the earlier rows."""
    if len(forms) == 2:  # the forms are each other's negative, so one decomposition gives every row
        values, vectors = np.linalg.eigh(forms[1])
        return vectors.T[np.argsort(-np.abs(values))[:count]]
    remaining, directions = np.eye(forms.shape[1]), []
    for _ in range(count):
        values, vectors = np.linalg.eigh(remaining.T @ forms @ remaining)
        form, column = np.unravel_index(np.abs(values).argmax(), values.shape)
        directions.append(remaining @ vectors[form, :, column])
        remaining = remaining @ np.delete(vectors[form], column, axis=1)
    return np.array(directions)
