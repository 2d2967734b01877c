"""pyRiemann's methods, set up to run on data as it comes.

pyRiemann is imported on use, because it imports matplotlib and most runs do not need it.
"""

import copy
from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.feature_selection import SelectKBest, mutual_info_classif
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.svm import SVC

from wgtcsp._types import Array
from wgtcsp.evaluation._options import Settings
from wgtcsp.evaluation._pipelines._bank import InBands, JoinedBands
from wgtcsp.evaluation._pipelines._pooling import donor_channels
from wgtcsp.evaluation._pipelines._recipe import FitContext
from wgtcsp.evaluation._preparation import N_EVEN_BANDS, even_bands, three_bands
from wgtcsp.preprocessing import Trials

# The last training session's mean counts as this many trials of a new one: it only steadies the first few.
_PRIOR_TRIALS = 4
# MOABB searches orders and lags of 1 to 10. Four copies this far apart span half a cycle of the mu rhythm.
_ORDER, _LAG_SECONDS = 4, 1 / 64


def oas_covariances(trials: Trials, settings: Settings) -> Array:
    """Shrunk covariances, as in MOABB's Riemannian pipelines; positive definite at any rank."""
    from pyriemann.estimation import Covariances

    if (flat := np.flatnonzero(~trials.data.any(axis=(1, 2)))).size:
        raise ValueError(f"Trial {flat[0]} is flat on every channel, which Riemannian methods cannot take.")
    return Covariances("oas").transform(trials.data)


def tangent_space_lr(context: FitContext) -> Any:
    from pyriemann.tangentspace import TangentSpace

    return make_pipeline(TangentSpace(metric="riemann"), _logistic_regression())


def three_band_covariances(trials: Trials, settings: Settings) -> Array:
    return InBands(oas_covariances, three_bands(trials))(trials, settings)


def three_band_tangent_space_lr(context: FitContext) -> Any:
    return JoinedBands([tangent_space_lr(context) for _ in range(3)])


def augmented_tangent_space_svm(context: FitContext) -> Any:
    """Covariances of the signal with delayed copies of it (Carrara and Papadopoulo, 2023)."""
    from moabb.pipelines.features import AugmentedDataset
    from pyriemann.estimation import Covariances
    from pyriemann.tangentspace import TangentSpace

    delays = AugmentedDataset(order=_ORDER, lag=max(1, round(_LAG_SECONDS * context.sfreq)))
    return make_pipeline(delays, Covariances("oas"), TangentSpace(metric="riemann"), SVC(kernel="linear"))


def tangent_space_elastic_net(context: FitContext) -> Any:
    from pyriemann.tangentspace import TangentSpace

    net = LogisticRegression(l1_ratio=0.7, solver="saga", max_iter=1000, random_state=context.settings.seed)
    if net.get_params().get("penalty") == "l2":  # before scikit-learn 1.8, l1_ratio alone does nothing
        net.set_params(penalty="elasticnet")
    return make_pipeline(TangentSpace(metric="riemann"), net)


def bank_covariances(trials: Trials, settings: Settings) -> Array:
    return InBands(oas_covariances, settings.filter_bank or even_bands(trials))(trials, settings)


def filter_bank_csp_svm(context: FitContext) -> Any:
    """Four CSP filters a band, of which the ten that tell most of the label go to a linear SVM."""
    from pyriemann.spatialfilters import CSP

    n_bands = len(context.settings.filter_bank) or N_EVEN_BANDS
    information = partial(mutual_info_classif, random_state=context.settings.seed)
    best = SelectKBest(information, k=min(10, n_bands * min(4, len(context.ch_names))))
    head = make_pipeline(best, SVC(kernel="linear"))
    return JoinedBands([make_pipeline(CSP(nfilter=4), head) for _ in range(n_bands)])


def fgmdm(context: FitContext) -> Any:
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
        order = donor_channels(self.name, self.ch_names, ch_names)
        if order == list(range(len(self.ch_names))):
            return self.vectors
        return _recentre(self.covariances[:, order][:, :, order])[1]


def recentred_donor(trials: Trials, settings: Settings) -> RecentredDonor:
    covariances = trials.cached(oas_covariances, settings)
    return RecentredDonor(trials.name, trials.ch_names, covariances, _recentre(covariances)[1], trials.labels)


def _recentre(covariances: Array) -> tuple[Any, Array]:
    from pyriemann.tangentspace import TangentSpace

    space = TangentSpace(metric="riemann")
    return space, space.fit_transform(covariances)


class _TangentClassifier(ClassifierMixin, BaseEstimator):
    space_: Any
    session_spaces_: dict[Any, Any]
    classifier_: Any

    def predict(self, X: Array, sessions: Array | None = None) -> Array:
        return self.classifier_.predict(self._vectors(X, sessions))

    def predict_proba(self, X: Array, sessions: Array | None = None) -> Array:
        return self.classifier_.predict_proba(self._vectors(X, sessions))

    def _vectors(self, X: Array, sessions: Array | None) -> Array:
        vectors = self.space_.transform(X)
        for session, space in self.session_spaces_.items():
            if sessions is not None and (own := sessions == session).any():
                vectors[own] = space.transform(X[own])
        return vectors


class RecentredTangentSpace(_TangentClassifier):
    """pyRiemann's ``TLCenter``, ``TangentSpace`` and logistic regression, with the donors' work done once.

    Recentring a subject and mapping it at the identity equals mapping it at its own mean. The new
    subject's mean comes from the trials given to ``fit``, which need no labels.
    """

    def __init__(self, donors: Sequence[RecentredDonor], ch_names: Sequence[str]) -> None:
        self.donors = donors
        self.ch_names = ch_names

    def fit(self, X: Array, y: Array | None = None) -> "RecentredTangentSpace":
        (self.space_, own), self.session_spaces_ = _recentre(X), {}
        vectors = np.concatenate([donor.vectors_for(self.ch_names) for donor in self.donors])
        labels = np.concatenate([donor.labels for donor in self.donors])
        if y is not None:
            if missing := sorted(set(y.tolist()) - set(labels.tolist())):
                raise ValueError(
                    f"No donor has class {missing[0]!r}; give all the same labels with `events`."
                )
            usable = np.isin(labels, y)
            vectors, labels = np.concatenate([vectors[usable], own]), np.concatenate([labels[usable], y])
        self.classifier_ = _logistic_regression().fit(vectors, labels)
        self.classes_ = self.classifier_.classes_
        return self


class FollowingTangentSpace(_TangentClassifier):
    """Tangent space and logistic regression, with each training session recentred on its own mean.

    A trial of a new session is mapped at the last one's mean, which ``adapt`` moves to the running mean.
    """

    def __init__(self, C: float = 1.0) -> None:
        self.C = C

    def fit(self, X: Array, y: Array, sessions: Array | None = None) -> "FollowingTangentSpace":
        sessions = np.zeros(len(X)) if sessions is None else sessions
        vectors = np.empty((len(X), X.shape[1] * (X.shape[1] + 1) // 2))
        self.session_spaces_ = {}
        for session in dict.fromkeys(sessions):
            self.space_, vectors[sessions == session] = _recentre(X[sessions == session])
            self.session_spaces_[session] = self.space_
        self.n_seen_ = _PRIOR_TRIALS
        self.classifier_ = _logistic_regression().set_params(C=self.C).fit(vectors, y)
        self.classes_ = self.classifier_.classes_
        return self

    def adapt(self, X: Array) -> "FollowingTangentSpace":
        later = copy.copy(self)
        later.space_ = space = copy.copy(self.space_)
        for covariance in X:  # a step along the geodesic, of the length that a running mean takes
            later.n_seen_ += 1
            space.reference_ = space.inverse_transform(space.transform(covariance[None]) / later.n_seen_)[0]
        return later
