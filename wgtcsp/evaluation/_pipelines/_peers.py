"""MNE's and pyRiemann's methods, set up to run on data as it comes.

pyRiemann is imported on use, because it imports matplotlib and most runs do not need it.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from mne.decoding import CSP
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline

from wgtcsp._types import Array
from wgtcsp.evaluation._pipelines._recipe import Context
from wgtcsp.evaluation._protocol._settings import Settings
from wgtcsp.evaluation._protocol._subject import SubjectTrials
from wgtcsp.preprocessing._trials import match_channels

# Variance, relative to the largest, below which a direction is only rounding error (of float32, say).
_RANK_TOLERANCE = 1e-10


class RankAwareCSP(CSP):
    """MNE's CSP, told the training trials' rank, which its own estimate misses after rounding."""

    def fit(self, X: Array, y: Array) -> "RankAwareCSP":
        variances = np.linalg.eigvalsh(sum(trial @ trial.T for trial in X))
        self.rank = {"eeg": int(np.sum(variances > _RANK_TOLERANCE * variances[-1]))}
        return super().fit(X, y)


def oas_covariances(trials: SubjectTrials, settings: Settings) -> Array:
    """Shrunk covariances, as in MOABB's Riemannian pipelines; positive definite at any rank."""
    from pyriemann.estimation import Covariances

    if (flat := np.flatnonzero(~trials.signals.any(axis=(1, 2)))).size:
        raise ValueError(f"Trial {flat[0]} is flat on every channel, which Riemannian methods cannot take.")
    return Covariances("oas").transform(trials.signals)


def tangent_space_lr(context: Context) -> Any:
    from pyriemann.tangentspace import TangentSpace

    return make_pipeline(TangentSpace(metric="riemann"), _logistic_regression())


def fgmdm(context: Context) -> Any:
    from pyriemann.classification import FgMDM

    return FgMDM(metric="riemann")


def _logistic_regression() -> LogisticRegression:
    return LogisticRegression(max_iter=1000)


class RecentredDonor(NamedTuple):
    """A donor's tangent vectors at its own mean, and the covariances to redo them for other channels."""

    name: str
    ch_names: list[str]
    covariances: Array
    vectors: Array
    labels: Array

    def vectors_for(self, ch_names: Sequence[str]) -> Array:
        order = list(match_channels(self.ch_names, ch_names, source=f"Donor {self.name}"))
        if order == list(range(len(self.ch_names))):
            return self.vectors
        return _recentre(self.covariances[:, order][:, :, order])[1]


def recentred_donor(trials: SubjectTrials, settings: Settings) -> RecentredDonor:
    covariances = trials.inputs(oas_covariances, settings)
    return RecentredDonor(trials.name, trials.ch_names, covariances, _recentre(covariances)[1], trials.labels)


def _recentre(covariances: Array) -> tuple[Any, Array]:
    from pyriemann.tangentspace import TangentSpace

    space = TangentSpace(metric="riemann")
    return space, space.fit_transform(covariances)


class RecentredTangentSpace(ClassifierMixin, BaseEstimator):
    """pyRiemann's ``TLCenter``, ``TangentSpace`` and logistic regression, with the donors' work done once.

    Recentring a subject and mapping it at the identity equals mapping it at its own mean. The new
    subject's mean comes from the trials given to ``fit``, which need no labels.
    """

    def __init__(self, donors: Sequence[RecentredDonor], ch_names: Sequence[str]) -> None:
        self.donors = donors
        self.ch_names = ch_names

    def fit(self, X: Array, y: Array | None = None) -> "RecentredTangentSpace":
        self.space_, own = _recentre(X)
        vectors = np.concatenate([donor.vectors_for(self.ch_names) for donor in self.donors])
        labels = np.concatenate([donor.labels for donor in self.donors])
        if y is not None:
            if missing := sorted(set(y.tolist()) - set(labels.tolist())):
                raise ValueError(
                    f"No donor has class {missing[0]!r}; give all the same labels with --events."
                )
            usable = np.isin(labels, y)
            vectors, labels = np.concatenate([vectors[usable], own]), np.concatenate([labels[usable], y])
        self.classifier_ = _logistic_regression().fit(vectors, labels)
        self.classes_ = self.classifier_.classes_
        return self

    def predict(self, X: Array) -> Array:
        return self.classifier_.predict(self.space_.transform(X))

    def predict_proba(self, X: Array) -> Array:
        return self.classifier_.predict_proba(self.space_.transform(X))
