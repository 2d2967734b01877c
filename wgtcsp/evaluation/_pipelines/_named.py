"""The named pipelines of ``wgtcsp evaluate``."""

from functools import partial
from typing import Any

import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from wgtcsp._types import Array
from wgtcsp.evaluation._options import Settings
from wgtcsp.evaluation._pipelines import _peers
from wgtcsp.evaluation._pipelines._recipe import FitContext, PipelineSpec, covariances
from wgtcsp.preprocessing import Trials
from wgtcsp.spatial import DevlaminckCSP, Donors, LotteGuanCSP, WeightedCSP, WeightedCSPClassifier

CLASSIFIERS = ("lda", "svm")


def make_classifier(name: str, *, shrink: bool = False) -> Any:
    """The classifier after a set of filters; ``shrink`` is for more features than LDA can estimate."""
    if name == "svm":
        return make_pipeline(StandardScaler(), SVC(kernel="linear"))
    return (
        LinearDiscriminantAnalysis(solver="lsqr", shrinkage="auto")
        if shrink
        else LinearDiscriminantAnalysis()
    )


def channel_log_power(trials: Trials, settings: Settings) -> Array:
    """CSP's features without its filters."""
    power = np.einsum("nct,nct->nc", trials.data, trials.data) / trials.data.shape[2]
    floor = 1e-12 * power.max(axis=1, keepdims=True) + np.finfo(float).tiny  # for flat channels
    return np.log(power + floor)


def as_donor(trials: Trials, settings: Settings) -> Donors:
    """A subject as a donor to the estimators that take ``Donors``."""
    known = {"ch_names": trials.ch_names, "sfreq": trials.sfreq, "input_type": "epochs", **_bank(settings)}
    return Donors.from_subjects([(trials.data, trials.labels)], names=[trials.name], **known)


def _bank(settings: Settings) -> dict[str, Any]:
    return {"bands": list(settings.filter_bank)} if settings.filter_bank else {}


class _Strangers(Donors):
    """Donors that the study has already searched for the subject's trials.

    Searching them again in every fit and prediction would take three quarters of a run.
    """

    def _holding(self, trials: Trials, precomputed: bool) -> Array:
        return np.zeros((len(trials.data), len(self)), bool)


def data_options(context: FitContext, input_type: str) -> dict[str, Any]:
    """The keyword arguments that tell any of our estimators about its data and donors."""
    donors = _Strangers.concatenate(context.donors) if context.donors else None
    return {"donors": donors, "ch_names": context.ch_names, "input_type": input_type}


def _weighted(classifier: str, context: FitContext) -> Any:
    # Signals, not shared covariances: the classifier splits the pass band, where the training trials say.
    options = context.settings.estimator_options() | data_options(context, "epochs")
    options |= {"sfreq": context.sfreq, **_bank(context.settings)}
    if context.settings.protocol == "paper" and not context.donors:  # its weights stop at the filters
        return make_pipeline(WeightedCSP(**options), make_classifier(classifier))
    return WeightedCSPClassifier(classifier=classifier, **options)


def _plain(classifier: str, context: FitContext) -> Any:
    from wgtcsp.evaluation._pipelines._mne_csp import RankAwareCSP

    return make_pipeline(RankAwareCSP(context.settings.components), make_classifier(classifier))


def _raw(classifier: str, context: FitContext) -> Any:
    return make_classifier(classifier, shrink=True)


def _baseline(filters: type, classifier: str, context: FitContext) -> Any:
    return make_pipeline(
        filters(context.settings.components, **data_options(context, "covariances")),
        make_classifier(classifier),
    )


def _recentred(context: FitContext) -> Any:
    return _peers.RecentredTangentSpace(context.donors, context.ch_names)


def _following(context: FitContext) -> Any:
    return _peers.FollowingTangentSpace()


def _with_each_classifier(name: str, build: Any, **recipe: Any) -> dict[str, PipelineSpec]:
    return {f"{name}-{each}": PipelineSpec(partial(build, each), **recipe) for each in CLASSIFIERS}


_BASELINE: dict[str, Any] = {"inputs": covariances, "summarise": as_donor}

PIPELINES: dict[str, PipelineSpec] = {
    **_with_each_classifier("wcsp", _weighted, splits_bands=True),
    "wcsp-transfer": PipelineSpec(
        partial(_weighted, "lda"), summarise=as_donor, needs_labels=False, splits_bands=True
    ),
    **_with_each_classifier("csp", _plain),
    **_with_each_classifier("raw", _raw, inputs=channel_log_power),
    **_with_each_classifier("lotte-guan", partial(_baseline, LotteGuanCSP), **_BASELINE),
    **_with_each_classifier("devlaminck", partial(_baseline, DevlaminckCSP), **_BASELINE),
    "ts-lr": PipelineSpec(_peers.tangent_space_lr, _peers.oas_covariances),
    "fb-ts-lr": PipelineSpec(
        _peers.three_band_tangent_space_lr, _peers.three_band_covariances, splits_bands=True
    ),
    "ts-lr-recentred": PipelineSpec(_following, _peers.oas_covariances),
    "ts-en": PipelineSpec(_peers.tangent_space_elastic_net, _peers.oas_covariances),
    "acm-ts-svm": PipelineSpec(_peers.augmented_tangent_space_svm),
    "fbcsp-svm": PipelineSpec(_peers.filter_bank_csp_svm, _peers.bank_covariances, splits_bands=True),
    "fgmdm": PipelineSpec(_peers.fgmdm, _peers.oas_covariances),
    "ts-lr-transfer": PipelineSpec(
        _recentred, _peers.oas_covariances, _peers.recentred_donor, needs_labels=False
    ),
}
