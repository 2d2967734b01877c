"""How far to lean on each donor."""

from collections.abc import Callable

import numpy as np
from scipy.special import expit

from wgtcsp._types import Array
from wgtcsp.spatial._weights._objective import Objective, Schedule, Simplex

_CLAIMED_CORRELATION = 0.5  # every donor's scores are scaled as if they were this good
_HALF_GAIN = 40  # labelled trials at which the donors count half
_GAIN_SPREAD = 0.75  # of the prior belief about the factor that the donors' scores need
_GOODWILL = 2.0  # standard errors of agreement that donors are credited with, so that one alone is believed


class DonorObjective(Objective):
    """The squared error of a weighted vote of donors on the subject's trials, plus ``tau KL(w | prior)``.

    With ``tau = sqrt(n_trials)``, a donor's weight grows by about ``exp(1 / 2)`` for each standard error by
    which it agrees with the subject's labels: chance moves it little, and swapped labels remove it.
    """

    schedule = Schedule(rounds=2, max_evals=60, reach=2.0, steps=50, adam=(4, 0.5, 0.5, 4), tolerance=1e-5)

    def __init__(self, scores: Array, wanted: Array, weights: Array, prior: Array) -> None:
        """``scores`` has shape ``(n_donors, n_trials, n_classes)``; ``weights`` have a mean of 1."""
        roots = np.sqrt(weights)[:, None]
        votes = (scores * roots).reshape(len(scores), -1)
        votes *= _CLAIMED_CORRELATION * np.sqrt(len(weights) / np.vecdot(votes, votes).clip(1e-30))[:, None]
        self._overlap = votes @ votes.T
        self._agreement = votes @ (wanted * roots).ravel()
        self._tau = np.sqrt(len(weights))
        self.curvature = self._tau + _CLAIMED_CORRELATION**2 * len(weights)
        self.simplex = Simplex(prior / prior.sum(), np.zeros(len(prior), dtype=int))

    def loss_and_gradient(self, logits: Array) -> tuple[float, Array]:
        weights, log_ratios = self.simplex.weights_and_log_ratios(logits)
        return float(self._losses(logits)), weights @ self._overlap - self._agreement + self._tau * log_ratios

    def population_loss(self, best: Array) -> Callable[[Array], Array]:
        return self._losses

    def _losses(self, logits: Array) -> Array:
        weights, log_ratios = self.simplex.weights_and_log_ratios(logits)
        return np.vecdot(weights, weights @ self._overlap / 2 - self._agreement + self._tau * log_ratios)


def agreement(scores: Array, wanted: Array, weights: Array) -> float:
    """By how many standard errors the scores agree with the targets."""
    products = weights * np.vecdot(scores, wanted)
    return float(products.sum() / np.sqrt(products @ products + 1e-30))


def prior_shares(agreements: Array) -> Array:
    """From each donor's agreement with the other donors' scores: low only for one that contradicts them."""
    shares = expit(2 * (agreements + 1)).clip(1e-3)
    return shares / shares.sum()


def prior_gain(agreements: Array) -> float:
    """Near 0 if many donors cannot decode each other, for then they will not decode the subject either."""
    expected = min(np.sqrt(len(agreements) - 1) / 2, 1)
    return float(np.clip((_GOODWILL + agreements.sum()) / (_GOODWILL + expected * len(agreements)), 0, 1))


def donor_gain(scores: Array, wanted: Array, weights: Array, prior: float) -> float:
    """The factor on the donors' scores: 0 if the subject's labels contradict them; it fades with labels."""
    precision = 1 / _GAIN_SPREAD**2
    fit, size = (weights @ np.vecdot(scores, other) for other in (wanted, scores))
    return float(
        np.clip((precision * prior + fit) / (precision + size), 0, 1.5) / (1 + len(weights) / _HALF_GAIN)
    )
