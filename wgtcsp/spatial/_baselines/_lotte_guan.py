"""CSP with class covariances shrunk towards other subjects'."""

from collections.abc import Sequence
from typing import ClassVar

import numpy as np

from wgtcsp._state import Number, State
from wgtcsp._types import Array
from wgtcsp.spatial._baselines._base import MultisubjectCSP, in_turns, read_penalties
from wgtcsp.spatial._csp import solve_csp
from wgtcsp.spatial._donors._collection import Donors
from wgtcsp.spatial._matrices import generalized_eigenvectors

_PENALTIES = (0.5, 0.0, 0.1, 0.2, 0.3, 0.4, 0.6, 0.7, 0.8, 0.9, 1.0)


class LotteGuanCSP(MultisubjectCSP):
    """Lotte and Guan's regularized CSP, as described by Moattari, Moradi and Boostani (2019), Eq. 10.

    Each class covariance becomes ``(1 - penalty) * own + penalty * mean over the donors``, and CSP
    follows. ``transform`` gives log-power.

    Parameters
    ----------
    n_components : int
        Number of filters; at most the rank of the data are kept.
    donors : Donors or None
        The other subjects, each with all of the subject's classes. One that holds the trials being fitted
        is left out.
    penalty : float, sequence of float or None
        The paper's lambda: 0 is plain CSP, and 1 uses the donors alone. Among several values, an inner
        5-fold cross-validation of LDA on the training trials chooses. By default 0, 0.1, ..., 1 are tried.
        With fewer than three trials of a class the first value is taken, by default 0.5.
    input_type : {"auto", "epochs", "covariances"}
        What ``X`` holds; ``"auto"`` takes symmetric matrices for covariances.
    ch_names : sequence of str or None
        Names of an array's channels, to match the donors' by name.

    Attributes
    ----------
    filters_, patterns_ : ndarray of shape (n_components_, n_channels)
    penalty_ : float
    classes_ : ndarray of shape (n_classes,)

    Notes
    -----
    Departures from the paper:

    - Eq. 6 divides each trial's covariance by its trace. Here each subject's covariances are divided by
      one number, their mean power. Units and loud subjects drop out just the same, and ``penalty=0``
      is ``mne.decoding.CSP``.
    - The paper has two classes. More are diagonalized jointly, as in MNE. That is too slow to repeat for
      each fold and penalty, so the inner cross-validation then uses each class against the rest.
    - Filters lie in the span of the subject's own data, which may be rank deficient.

    Examples
    --------
    >>> X, other = np.random.default_rng(0).normal(size=(2, 20, 8, 100))
    >>> y = np.arange(20) % 2
    >>> LotteGuanCSP(4, donors=Donors.from_subjects([(other, y)])).fit_transform(X, y).shape
    (20, 4)
    """

    _stored: ClassVar[State] = {"penalty_": Number()}

    def __init__(
        self,
        n_components: int = 6,
        *,
        donors: Donors | None = None,
        penalty: float | Sequence[float] | None = None,
        input_type: str = "auto",
        ch_names: Sequence[str] | None = None,
    ) -> None:
        self.n_components = n_components
        self.donors = donors
        self.penalty = penalty
        self.input_type = input_type
        self.ch_names = ch_names

    def _candidates(self) -> Array:
        return read_penalties("penalty", self.penalty, _PENALTIES, 0, 1)

    def _trial_filters(self, means: Array, candidates: Array) -> Array:
        blends = [_blend(means, penalty) for penalty in candidates]
        if means.shape[1] == 2:
            return np.array([solve_csp(blend)[: self.n_components_] for blend in blends])
        ascending = np.stack([generalized_eigenvectors(blend, blend.sum(axis=0))[1] for blend in blends], 1)
        return in_turns(ascending[:, :, ::-1], self.n_components_)

    def _final_filters(self, means: Array, penalties: Array) -> Array:
        self.penalty_ = float(penalties) if len(means) > 1 else 0.0
        return solve_csp(_blend(means, self.penalty_))[: self.n_components_]


def _blend(means: Array, penalty: float) -> Array:
    """Eq. 10."""
    return (1 - penalty) * means[0] + penalty * means[1:].mean(axis=0) if len(means) > 1 else means[0]
