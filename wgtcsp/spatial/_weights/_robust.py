"""The robust objective: the trials' weighted mean Stein divergence from their weighted mean.

    logdet M(a) - sum a_i logdet S_i + sum tau_i a_i log(a_i / u_i),    M(a) = sum a_i S_i

Each class keeps its total weight and has its own ``tau``, so that a small class is not mistaken for outliers.
``u`` is the starting weight, discounted for trials very far from the most coherent half. Without that,
an artefact that many trials share becomes part of ``M``, and the clean trials are the ones that look odd.
"""

from collections.abc import Callable

import numpy as np

from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._matrices import (
    channel_power,
    chunks,
    inverse_and_log_determinant,
    log_determinant,
    weighted_quantiles,
    weighted_sum,
)
from wgtcsp.spatial._weights._objective import Objective, Schedule, Simplex

_CONCENTRATION_STEPS = 2
_SHRINKAGE = 0.01  # towards the quiet trials' mean: a trial may have fewer samples than channels
_JITTER = 1e-6  # towards the identity: all trials may share a null space, blurred by float32 rounding
_N_SIGNATURES = 4
_DEVIATIONS = 4.0  # of clean trials' divergences in the temperature, at least, so that they keep their weight
_LEAST_DIVERGENCE = 0.25  # twice the power in one direction is a divergence of 0.3, and no cause for distrust


class RobustObjective(Objective):
    """See the module. ``covariances`` is neither copied nor changed."""

    # With the curvature below, a unit step is the exact minimizer of the loss's tangent upper bound. An
    # epsilon as large as the learning rate makes Adam take that step near the optimum, and caps it far away.
    schedule = Schedule(rounds=1, max_evals=40, reach=3.0, steps=25, adam=(8, 0.1, 0.5, 8), tolerance=1e-3)

    def __init__(self, covariances: Array, labels: Array, start: Array) -> None:
        self.simplex = Simplex(start, labels)
        self._covariances = covariances
        power = channel_power(covariances).mean(axis=1)
        quiet = _lower_half(power, start * (power > 0))  # loud artefacts do not reach their mean
        self._jitter = _JITTER * (power + _SHRINKAGE * quiet @ power)
        self._target = _SHRINKAGE * weighted_sum(quiet, covariances)
        self._log_determinants = self._trial_log_determinants()

        core, divergences = quiet, self._divergences(quiet)
        for _ in range(_CONCENTRATION_STEPS):  # as in the minimum covariance determinant
            core = _lower_half(divergences, start)
            divergences = self._divergences(core)
        divergences /= np.maximum(1 - core, 0.1) ** 2  # a trial is nearer a mean that it is part of
        self._tau, usual = _temperatures(divergences, labels, start)
        self._log_discounts = -2 * np.log(np.maximum(divergences / (tuning.FAR_DIVERGENCE * usual), 1))
        self.curvature = self._tau
        self.basis = _signatures(channel_power(covariances) + self._jitter[:, None], divergences / self._tau)

    def loss_and_gradient(self, logits: Array) -> tuple[float, Array]:
        weights, log_ratios = self.simplex.weights_and_log_ratios(logits)
        gradient = self._divergences(weights) + self._tau * (log_ratios - self._log_discounts)
        return float(weights @ gradient), gradient

    def population_loss(self, best: Array) -> Callable[[Array], Array]:
        return self._losses

    def _losses(self, logits: Array) -> Array:
        weights, log_ratios = self.simplex.weights_and_log_ratios(logits)
        per_trial = self._tau * (log_ratios - self._log_discounts) - self._log_determinants
        return log_determinant(self._mean(weights)) + np.vecdot(weights, per_trial)

    def _regularized(self, matrices: Array, jitter: Array) -> Array:
        result = matrices + self._target
        channel_power(result)[...] += jitter[..., None]
        return result

    def _mean(self, weights: Array) -> Array:
        return self._regularized(weighted_sum(weights, self._covariances), weights @ self._jitter)

    def _trial_log_determinants(self) -> Array:
        stack = self._covariances
        try:
            parts = [log_determinant(self._regularized(stack[at], self._jitter[at])) for at in chunks(stack)]
        except np.linalg.LinAlgError as error:
            trial = np.linalg.eigvalsh(stack)[:, 0].argmin()
            raise ValueError(
                f"Trial {trial} of X is not a covariance: it has a negative eigenvalue. Check input_type."
            ) from error
        return np.concatenate(parts)

    def _divergences(self, weights: Array) -> Array:
        """The Stein divergence of each trial from the mean under ``weights``."""
        inverse, log_volume = inverse_and_log_determinant(self._mean(weights), floor=weights @ self._jitter)
        traces = self._covariances.reshape(len(weights), -1) @ inverse.ravel()
        traces += np.vdot(self._target, inverse) + self._jitter * inverse.trace()
        return traces - len(inverse) + log_volume - self._log_determinants


def soundness(weights: Array, start: Array) -> Array:
    """From robust weights to 1 for every ordinary trial, falling to 0 for a gross artefact."""
    return np.minimum(weights / weights.sum() * start.sum() / start / tuning.ORDINARY_WEIGHT, 1) ** 2


def _lower_half(values: Array, start: Array) -> Array:
    """The starting weights of the trials with the lower ``values``, summing to 1."""
    [median] = weighted_quantiles(values, start, [0.5])
    weights = start * (values <= median + 1e-6 * abs(median))  # values may differ only by rounding
    return weights / weights.sum()


def _temperatures(divergences: Array, labels: Array, start: Array) -> tuple[Array, Array]:
    """For each trial, its class's ``tau`` and the divergence that is usual for a clean trial of that class.

    ``tau`` is as low as two needs allow: ordinary variation among clean trials must move their weights
    little, and keeping only one run or a few trials, which are more alike, must cost more than it saves.
    """
    rows = []
    for members in labels == np.arange(labels.max() + 1)[:, None]:
        low, usual = weighted_quantiles(divergences[members], start[members], [0.1, 0.4])
        usual = max(
            min(usual, tuning.FAR_DIVERGENCE * low), _LEAST_DIVERGENCE
        )  # most of a class may be spoilt
        deviation = usual - low  # these quantiles of a normal distribution lie one deviation apart
        rows.append(
            (max(_DEVIATIONS * deviation, tuning.TEMPERATURE_SHARE * usual, _LEAST_DIVERGENCE), usual)
        )
    temperatures, usuals = np.array(rows)[labels].T
    return temperatures, usuals


def _signatures(power: Array, outlyingness: Array) -> Array:
    """The few directions in which groups of trials stand out: a space small enough for a global search.

    They are the leading principal components of log channel power, and the divergence from the core.
    """
    profile = np.log(power)
    profile -= profile.mean(axis=0)
    values, vectors = np.linalg.eigh(profile.T @ profile)
    strongest = np.flatnonzero(values > 1e-8)[::-1][:_N_SIGNATURES]
    components = profile @ vectors[:, strongest] / np.sqrt(values[strongest] / len(profile))
    components *= np.where((components**3).sum(axis=0) < 0, -1, 1)  # whatever the order of trials or channels
    distance = np.log1p(np.maximum(outlyingness, 0))
    return np.column_stack([distance - distance.mean(), components])
