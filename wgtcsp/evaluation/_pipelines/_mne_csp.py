"""MNE's CSP as a peer. It has a module of its own, which is imported on use, as it imports matplotlib."""

import numpy as np
from mne.decoding import CSP

from wgtcsp._types import Array

# Variance, relative to the largest, below which a direction is only rounding error (of float32, say).
_RANK_TOLERANCE = 1e-10


class RankAwareCSP(CSP):
    """MNE's CSP, given the training trials' rank, which its own estimate misses after rounding."""

    def fit(self, X: Array, y: Array) -> "RankAwareCSP":
        variances = np.linalg.eigvalsh(sum(trial @ trial.T for trial in X))
        rank = {"eeg": int(np.sum(variances > _RANK_TOLERANCE * variances[-1]))}
        super().__init__(**self.get_params() | {"rank": rank})  # MNE's fit uses what its constructor saw
        return super().fit(X, y)
