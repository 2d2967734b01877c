"""Linear kernels on parts of the features, and the weights that make the labels most probable."""

from collections.abc import Sequence
from typing import NamedTuple, Protocol

import numpy as np
from scipy.optimize import minimize

from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._matrices import inverse_and_log_determinant, n_pairs, pack, unpack
from wgtcsp.spatial._ridge import Ridge, centred_gram

_MAX_TRIALS = 300  # on which the weights are learned: each step is cubic in them, and more change little
_NEGLIGIBLE = 0.01  # the share of the weight below which a kernel is not worth a pass over more trials
_STEPS = 8  # of L-BFGS; a fixed number, so that the result is a smooth function of the trials
_WORTH_TRYING = 2.5  # standard errors by which a kernel that is switched off must promise to help


class LinearMap(Protocol):
    """A map of feature vectors, which stands for a prior covariance of the coefficients."""

    def apply(self, features: Array) -> Array:
        """Map each row."""

    def transpose(self, coefficients: Array) -> Array:
        """Apply the transposed map to each row."""


class Switch(NamedTuple):
    """Kernels that share a switch count for nothing, unless the labels clearly call for them."""

    name: str
    evidence_per_trial: float = 0.0  # needed beyond ``SWITCH_EVIDENCE``


class Kernel(NamedTuple):
    """The dot product of some columns of the features, after ``prior`` has mapped them."""

    columns: slice
    weight: float  # before any label is seen
    prior: LinearMap | None = None
    switch: Switch | None = None
    is_matrix: bool = False  # whether the columns are a packed matrix, in which to look for a single source

    def rows(self, features: Array, trials: Array | slice = slice(None)) -> Array:
        """The vectors whose dot products it takes."""
        rows = features[trials, self.columns]
        return rows if self.prior is None else self.prior.apply(rows)

    def coefficients(self, mapped: Array) -> Array:
        """Coefficients of its columns that score as ``mapped`` score those vectors."""
        return mapped if self.prior is None else self.prior.transpose(mapped)


class KernelSum(NamedTuple):
    """Kernels with the factor on each, and their sum over the training trials."""

    kernels: list[Kernel]
    factors: Array
    gram: Array | None  # or, where the trials outnumber the features ...
    rows: Array | None  # ... all the kernels' vectors side by side

    def as_gram(self) -> Array:
        """A new matrix of the sum."""
        return np.array(self.gram) if self.rows is None else self.rows @ self.rows.T

    def ridge(self, weights: Array) -> Ridge:
        """The regression on this kernel, with a weight per trial."""
        if self.rows is None:
            return Ridge.from_gram(self.as_gram(), weights)
        return Ridge.from_features(self.rows, weights)

    def coefficients(self, features: Array, duals: Array) -> Array:
        """Coefficients of the features that score as the sum does with a row of ``duals`` per trial."""
        sums = (duals.T.astype(features.dtype) @ features).astype(float)  # the maps are linear, so sum first
        coefficients = np.zeros_like(sums)
        for kernel, factor in zip(self.kernels, self.factors, strict=True):
            coefficients[:, kernel.columns] += kernel.coefficients(factor * kernel.rows(sums))
        return coefficients


def learn_kernel_sum(
    features: Array,
    kernels: Sequence[Kernel],
    targets: Array,
    weights: Array,
    typicality: Array,
    groups: Array | None,
    signal: float,
) -> KernelSum:
    """Weigh the kernels, each of which is first scaled to a mean diagonal of 1 among typical trials.

    Before any label is seen, those without a switch together weigh ``signal`` times as much as the noise.
    """
    n_trials = len(targets)
    some = np.random.default_rng(0).permutation(n_trials)  # not every k-th trial: the classes may take turns
    own_weights = weights
    if (
        groups is not None
    ):  # one row of each, since a kernel that only tells trials apart would explain copies
        some = some[np.sort(np.unique(groups[some], return_index=True)[1])]
        own_weights = weights * np.bincount(groups)[groups]
    some = np.sort(some[:_MAX_TRIALS])
    grams, scales = np.empty((len(kernels), n_pairs(len(some)))), np.zeros(len(kernels))
    for index, kernel in enumerate(kernels):
        rows = kernel.rows(features, some if len(some) < n_trials else slice(None))
        gram = (rows @ rows.T).astype(float, copy=False)
        length = gram.diagonal() @ typicality[some] / typicality[some].sum()
        scales[index] = 1 / length if length > 1e-12 else 0
        np.multiply(pack(centred_gram(gram, own_weights[some])), scales[index], out=grams[index])
    learned = _most_probable_weights(grams, kernels, _Likelihood(targets[some], own_weights[some]), signal)
    if len(some) < n_trials:
        learned[learned < _NEGLIGIBLE * learned.sum()] = 0
    used = np.flatnonzero(learned)
    kernels, factors = [kernels[index] for index in used.tolist()], (learned * scales)[used]
    if len(some) == n_trials:
        return KernelSum(
            kernels, factors, unpack(learned @ grams) / np.sqrt(np.outer(weights, weights)), None
        )
    scaled = (
        kernel.rows(features) * float(factor**0.5) for kernel, factor in zip(kernels, factors, strict=True)
    )
    if n_trials > sum(kernel.columns.stop - kernel.columns.start for kernel in kernels):
        return KernelSum(kernels, factors, None, np.hstack(list(scaled), dtype=float))
    total = np.zeros((n_trials, n_trials))
    for rows in scaled:
        total += rows @ rows.T
    return KernelSum(kernels, factors, total, None)


class _Likelihood:
    """The marginal likelihood of weighted targets. Their scale is profiled out, so the noise has weight 1."""

    def __init__(self, targets: Array, weights: Array) -> None:
        self.targets = (targets - weights @ targets / weights.sum()) * np.sqrt(weights)[:, None]
        # A weightless trial would pass for one that is fitted without error.
        self.degrees = max(np.minimum(weights, 1).sum() - 1, 1)

    def evaluate(self, gram: Array) -> tuple[float, Array, Array]:
        """For a packed ``gram``: the negative log likelihood, its gradient by ``gram``, and the precision."""
        covariance, n_targets = unpack(gram), self.targets.shape[1]
        covariance.flat[:: len(covariance) + 1] += 1
        precision, log_determinant = inverse_and_log_determinant(covariance, floor=1)
        duals = precision @ self.targets
        misfit = np.vdot(duals, self.targets) + 1e-30
        gradient = pack(precision - (self.degrees / misfit * duals) @ duals.T) * (n_targets / 2)
        return n_targets / 2 * (log_determinant + self.degrees * np.log(misfit)), gradient, precision

    def maximize(self, grams: Array, start: Array) -> tuple[Array, float]:
        """The most probable weights around ``start``, and their negative log posterior."""
        # The noise's own log weight has the same prior, and moves all the ratios together.
        root = tuning.WEIGHT_SPREAD * np.column_stack([np.eye(len(start)), np.ones(len(start))])

        def weights_at(point: Array) -> Array:
            return start * np.exp(np.clip(root @ point, -12, 8))

        def loss_and_gradient(point: Array) -> tuple[float, Array]:
            weights = weights_at(point)
            loss, gradient, _ = self.evaluate(weights @ grams)
            return loss + point @ point / 2, (grams @ gradient * weights) @ root + point

        options = {"maxiter": _STEPS, "ftol": 0}
        best = minimize(
            loss_and_gradient, np.zeros(len(start) + 1), jac=True, method="L-BFGS-B", options=options
        )
        return weights_at(best.x), float(best.fun)

    def promise(self, candidates: Array, gram: Array) -> Array:
        """The score test of adding each of the ``candidates`` to ``gram``, in standard errors."""
        _, gradient, precision = self.evaluate(gram)
        products = precision @ unpack(candidates)
        traces = np.trace(products, axis1=1, axis2=2)
        variances = np.einsum("kij,kji->k", products, products) - traces**2 / len(precision)
        return -(candidates @ gradient) / np.sqrt(self.targets.shape[1] / 2 * variances.clip(1e-30))


def _most_probable_weights(
    grams: Array, kernels: Sequence[Kernel], likelihood: _Likelihood, signal: float
) -> Array:
    """Weigh the kernels that have no switch, and then try each switch in turn."""
    start, weights = np.array([kernel.weight for kernel in kernels]), np.zeros(len(kernels))
    on = np.array([kernel.switch is None for kernel in kernels])
    start[on] *= signal / start[on].sum()
    weights[on], loss = likelihood.maximize(grams[on], start[on])
    for switch in dict.fromkeys(kernel.switch for kernel in kernels if kernel.switch):
        candidates = np.array([kernel.switch == switch for kernel in kernels])
        needed = tuning.SWITCH_EVIDENCE + switch.evidence_per_trial * likelihood.degrees
        promise = likelihood.promise(grams[candidates], weights @ grams)
        if promise.max() < max(_WORTH_TRYING, needed / 2):
            continue
        candidates[candidates] = promise > 1
        tried, lower = likelihood.maximize(grams[on | candidates], start[on | candidates])
        if lower < loss - needed:
            on, loss = on | candidates, lower
            weights[on] = tried
    return weights
