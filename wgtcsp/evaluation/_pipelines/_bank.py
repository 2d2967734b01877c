"""Any pipeline on a narrower band, a shorter window, or a bank of bands."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.linalg import block_diag
from scipy.special import softmax
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.pipeline import Pipeline
from sklearn.utils.metaestimators import available_if

from wgtcsp._types import Array
from wgtcsp.evaluation._options import Settings, Span
from wgtcsp.evaluation._pipelines._adapting import adapted, can_adapt, fit_keywords, transform
from wgtcsp.evaluation._pipelines._recipe import FitContext, PipelineSpec
from wgtcsp.evaluation._preparation import Crop, Inputs
from wgtcsp.evaluation._statistics import Predictions
from wgtcsp.preprocessing import Trials


def cropped(recipe: PipelineSpec, crop: Crop, settings: Settings) -> PipelineSpec:
    """The recipe on part of the trials, and on the filter bank unless that part has a band of its own."""
    if settings.filter_bank and crop.band is None and not recipe.splits_bands:
        recipe = _banked(recipe, settings.filter_bank)
    if crop == Crop():
        return recipe
    return replace(
        recipe,
        build=partial(_build_cropped, recipe, crop),
        inputs=_OnCrop(recipe.inputs, crop),
        summarise=recipe.summarise and _OnCrop(recipe.summarise, crop),
    )


def _narrowed(settings: Settings, crop: Crop) -> Settings:
    return replace(settings, filter_bank=()) if crop.band else settings


def _build_cropped(recipe: PipelineSpec, crop: Crop, context: FitContext) -> Any:
    return recipe.build(context._replace(settings=_narrowed(context.settings, crop)))


@dataclass(frozen=True)
class _OnCrop:
    """A class, not a closure: equal ones share their cached result."""

    function: Inputs
    crop: Crop

    def __call__(self, trials: Trials, settings: Settings) -> Any:
        return self.function(trials.cached(self.crop, settings), _narrowed(settings, self.crop))


@dataclass(frozen=True)
class InBands:
    """``function`` in each band: a list, or stacked on a last axis as MOABB's filter banks are."""

    function: Inputs
    bands: tuple[Span, ...]
    stacked: bool = True

    def __call__(self, trials: Trials, settings: Settings) -> Any:
        each = [_OnCrop(self.function, Crop(band))(trials, settings) for band in self.bands]
        return np.stack(each, axis=-1) if self.stacked else each


def _banked(recipe: PipelineSpec, bands: tuple[Span, ...]) -> PipelineSpec:
    return replace(
        recipe,
        build=partial(_build_bank, recipe, len(bands)),
        inputs=InBands(recipe.inputs, bands),
        summarise=recipe.summarise and InBands(recipe.summarise, bands, stacked=False),
    )


def _build_bank(recipe: PipelineSpec, n_bands: int, context: FitContext) -> Any:
    by_band = [context._replace(donors=[each[band] for each in context.donors]) for band in range(n_bands)]
    models = [recipe.build(each) for each in by_band]
    return (
        JoinedBands(models) if isinstance(models[0], Pipeline) and len(models[0]) > 1 else VotingBands(models)
    )


def _bands_of(X: Array) -> Iterator[Array]:
    return (np.ascontiguousarray(X[..., band]) for band in range(X.shape[-1]))


class JoinedBands(ClassifierMixin, BaseEstimator):
    """A ``Pipeline`` a band. Their features are joined, and go to the first one's last step."""

    def __init__(self, models: Sequence[Any]) -> None:
        self.models = models

    @property
    def _last(self) -> Any:
        return self.models[0][-1]

    def fit(self, X: Array, y: Array, sessions: Array | None = None, groups: Array | None = None) -> Self:
        facts = {"sessions": sessions, "groups": groups}
        pairs = zip((model[:-1] for model in self.models), _bands_of(X), strict=True)
        features = [steps.fit_transform(band, y, **fit_keywords(steps, facts)) for steps, band in pairs]
        self._last.fit(_join(features), y, **fit_keywords(self._last, facts))
        self.classes_ = getattr(self._last, "classes_", np.unique(y))
        return self

    def _features(self, X: Array) -> Array:
        pairs = zip(self.models, _bands_of(X), strict=True)
        return _join([transform(model, band) for model, band in pairs])

    def predict(self, X: Array) -> Array:
        return self._last.predict(self._features(X))

    @available_if(lambda self: hasattr(self._last, "predict_proba"))
    def predict_proba(self, X: Array) -> Array:
        return self._last.predict_proba(self._features(X))

    @available_if(lambda self: hasattr(self._last, "decision_function"))
    def decision_function(self, X: Array) -> Array:
        return self._last.decision_function(self._features(X))


def _join(features: Sequence[Array]) -> Array:
    """Vectors end to end, signals as more channels, and covariances along the diagonal."""
    first = features[0]
    if first.ndim != 3 or first.shape[1] != first.shape[2]:
        return np.concatenate(features, axis=1)
    return np.stack([block_diag(*matrices) for matrices in zip(*features, strict=True)])


class VotingBands(ClassifierMixin, BaseEstimator):
    """A classifier a band, for those with no features to join. Their evidence is averaged."""

    def __init__(self, models: Sequence[Any]) -> None:
        self.models = models

    def fit(
        self, X: Array, y: Array | None, sessions: Array | None = None, groups: Array | None = None
    ) -> Self:
        for model, band in zip(self.models, _bands_of(X), strict=True):
            model.fit(band, y, **fit_keywords(model, {"sessions": sessions, "groups": groups}))
        self.classes_ = np.unique(getattr(self.models[0], "classes_", y))  # type: ignore[arg-type]
        return self

    def decision_function(self, X: Array) -> Array:
        return np.mean([self._vote(*pair) for pair in zip(self.models, _bands_of(X), strict=True)], axis=0)

    def _vote(self, model: Any, band: Array) -> Array:
        answers = Predictions.from_model(model, band, self.classes_)
        if answers.probabilities is not None:
            return np.log(answers.probabilities + np.finfo(float).tiny)
        return answers.predicted[:, None] == self.classes_ if answers.decisions is None else answers.decisions

    def predict(self, X: Array) -> Array:
        return self.classes_[self.decision_function(X).argmax(axis=1)]

    @available_if(lambda self: hasattr(self.models[0], "predict_proba"))
    def predict_proba(self, X: Array) -> Array:
        return softmax(self.decision_function(X), axis=1)

    @available_if(lambda self: can_adapt(self.models[0]))
    def adapt(self, X: Array) -> "VotingBands":
        later = VotingBands([adapted(*pair) for pair in zip(self.models, _bands_of(X), strict=True)])
        later.classes_ = self.classes_
        return later
