"""How much each view counts, with and without the spatial prior.

Each such *term* gives a Gram matrix of the trials. The labels are regressed on their weighted sum as a
Gaussian process, and the log weights maximize its marginal likelihood under a Gaussian prior. Terms that
share a band, a stretch or the spatial prior move together, so that few trials can tell something.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._matrices._covariance import inverse_and_log_determinant, pack, unpack
from wgtcsp.spatial._matrices._ridge import Ridge, centred_gram
from wgtcsp.spatial._matrices._views import Layout

_MAX_TRIALS = 500  # on which the weights are learned: each step is cubic in them, and more change little
_MAX_VALUES = 2**21  # of one term's features among those trials: with 128 channels, half as many serve
_NEGLIGIBLE = 0.01  # the share of the weight below which a term is not worth a pass over more trials
_STEPS = 10  # of L-BFGS; a fixed number, so that the result is a smooth function of the trials

#: The features of some trials in one view, with the spatial prior or without.
Features = Callable[[Array | slice, int, bool], Array]


class Terms(NamedTuple):
    """A row per term."""

    view: Array
    smooth: Array  # whether it has the spatial prior
    weight: Array
    spread: Array  # the prior covariance of the log weights

    def after(self, known: float, n_trials: int) -> "Terms":
        """The terms for what ``n_trials`` can add to a discriminant that is worth ``known`` trials."""
        return self._replace(weight=self.weight * n_trials / (n_trials + known))


class Kernel(NamedTuple):
    """The terms with their learned weights, and their sum over all trials."""

    terms: Terms
    factors: Array  # on each term's dot products
    gram: Array | None  # or, where the trials outnumber the features ...
    features: Array | None  # ... all the terms' features side by side

    def ridge(self, weights: Array) -> Ridge:
        """The regression on this kernel with a weight per trial."""
        if self.features is not None:
            return Ridge.from_features(self.features, weights)
        return Ridge.from_gram(np.array(self.gram), weights)


def prior_terms(layout: Layout, spatial_prior: bool | str) -> Terms:
    """The terms before any label is seen. With "auto", each view has one with the prior and one without."""
    kinds = {True: {True: 1.0}, False: {False: 1.0}, "auto": {True: 1.0, False: tuning.NO_PRIOR_WEIGHT}}
    rows = [(view, *kind) for view in np.flatnonzero(layout.weights) for kind in kinds[spatial_prior].items()]
    view, smooth, share = map(np.array, zip(*rows, strict=True))
    weight = layout.weights[view] * share
    groups = np.column_stack([layout.members[view], layout.views[view, 2:] @ [1, 10], smooth])
    shared = (groups[:, None] == groups).sum(axis=2)
    spread = tuning.VIEW_SPREAD**2 * np.eye(len(view)) + tuning.GROUP_SPREAD**2 * shared
    return Terms(
        view, smooth, tuning.SIGNAL_TO_NOISE * weight / weight.sum(), spread + tuning.COMMON_SPREAD**2
    )


def learn_kernel(features: Features, terms: Terms, wanted: Array, weights: Array, scaling: Array) -> Kernel:
    """Learn the terms' weights. Each term is first scaled to a mean squared length of 1 under ``scaling``."""
    n_trials, n_pairs = len(wanted), features(slice(1), 0, False).shape[1]
    most = min(max(_MAX_VALUES // n_pairs, _MAX_TRIALS // 2), _MAX_TRIALS)
    # Not every k-th trial: the classes may take turns.
    some = np.sort(np.random.default_rng(0).permutation(n_trials)[:most])
    keys = list(zip(terms.view.tolist(), terms.smooth.tolist(), strict=True))
    grams, units = np.empty((len(keys), len(some) * (len(some) + 1) // 2)), np.zeros(len(keys))
    for term, key in enumerate(keys):
        rows = features(some if n_trials > most else slice(None), *key)
        gram = (rows @ rows.T).astype(float, copy=False)
        length = gram.diagonal() @ scaling[some] / scaling[some].sum()
        units[term] = 1 / length if length > 1e-12 else 0
        np.multiply(pack(centred_gram(gram, weights[some])), units[term], out=grams[term])
    terms = terms._replace(weight=_likeliest_weights(grams, terms, wanted[some], weights[some]))
    factors = terms.weight * units
    if n_trials <= most:
        return Kernel(
            terms, factors, unpack(terms.weight @ grams) / np.sqrt(np.outer(weights, weights)), None
        )
    del grams
    factors[terms.weight < _NEGLIGIBLE * terms.weight.sum()] = 0
    used = np.flatnonzero(factors) if factors.any() else [0]
    scaled = (features(slice(None), *keys[term]) * float(factors[term] ** 0.5) for term in used)
    if n_trials > len(used) * n_pairs:
        return Kernel(terms, factors, None, np.hstack(list(scaled), dtype=float))
    total = np.zeros((n_trials, n_trials))
    for rows in scaled:
        total += rows @ rows.T
    return Kernel(terms, factors, total, None)


def _likeliest_weights(grams: Array, terms: Terms, wanted: Array, weights: Array) -> Array:
    """``grams`` are packed. The targets' scale is profiled out, so the weights are ratios to the noise."""
    n_trials, n_targets = wanted.shape
    wanted = (wanted - weights @ wanted / weights.sum()) * np.sqrt(weights)[:, None]
    root = np.linalg.cholesky(terms.spread)
    # A weightless trial would pass for one that is fitted without error, and the labels for free of noise.
    degrees = max(np.minimum(weights, 1).sum() - 1, 1)

    def weights_at(point: Array) -> Array:
        return terms.weight * np.exp(np.clip(root @ point, -12, 8))

    def loss_and_gradient(point: Array) -> tuple[float, Array]:
        term_weights = weights_at(point)
        kernel = unpack(term_weights @ grams) + np.eye(n_trials)
        inverse, log_determinant = inverse_and_log_determinant(kernel, floor=1)
        duals = inverse @ wanted
        misfit = np.vdot(duals, wanted) + 1e-30
        slopes = grams @ pack(inverse - degrees / misfit * duals @ duals.T)
        loss = n_targets * (log_determinant + degrees * np.log(misfit)) + point @ point
        return loss / 2, n_targets / 2 * (slopes * term_weights) @ root + point

    options = {"maxiter": _STEPS, "ftol": 0}
    return weights_at(
        minimize(loss_and_gradient, np.zeros(len(grams)), jac=True, method="L-BFGS-B", options=options).x
    )
