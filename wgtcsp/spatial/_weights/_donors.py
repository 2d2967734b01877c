"""The donor objective: how far to lean on each donor."""

from collections.abc import Callable

import numpy as np

from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._weights._objective import Objective, Schedule, Simplex


class DonorObjective(Objective):
    """The squared error of the donors' weighted mean score on the subject, plus ``tau KL(w | start)``.

    With ``tau = sqrt(n_trials)``, a donor's weight grows by about ``exp(1 / 2)`` for each standard error by
    which it agrees with the subject's labels: chance moves it little, and swapped labels remove it.
    """

    schedule = Schedule(rounds=2, max_evals=60, reach=2.0, steps=50, adam=(4, 0.5, 0.5, 4), tolerance=1e-5)

    def __init__(self, scores: Array, targets: Array, weights: Array, start: Array) -> None:
        """``scores`` has shape ``(n_donors, n_trials, n_classes)``; ``weights`` have a mean of 1."""
        roots = np.sqrt(weights)[:, None]
        rows = (scores * roots).reshape(len(scores), -1)
        rows *= tuning.DONOR_CORRELATION * np.sqrt(len(weights) / np.vecdot(rows, rows).clip(1e-30))[:, None]
        self._overlap = rows @ rows.T
        self._agreement = rows @ (targets * roots).ravel()
        self._tau = np.sqrt(len(weights))
        self.curvature = self._tau + tuning.DONOR_CORRELATION**2 * len(weights)
        self.simplex = Simplex(start / start.sum(), np.zeros(len(start), dtype=int))

    def loss_and_gradient(self, logits: Array) -> tuple[float, Array]:
        weights, log_ratios = self.simplex.weights_and_log_ratios(logits)
        return float(self._losses(logits)), weights @ self._overlap - self._agreement + self._tau * log_ratios

    def population_loss(self, best: Array) -> Callable[[Array], Array]:
        return self._losses

    def _losses(self, logits: Array) -> Array:
        weights, log_ratios = self.simplex.weights_and_log_ratios(logits)
        return np.vecdot(weights, weights @ self._overlap / 2 - self._agreement + self._tau * log_ratios)
