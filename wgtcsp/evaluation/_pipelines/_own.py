"""Users' own estimators as recipes."""

from collections.abc import Iterator
from functools import partial
from typing import Any

from sklearn.base import clone
from sklearn.pipeline import Pipeline

from wgtcsp.evaluation._pipelines._digest import digest
from wgtcsp.evaluation._pipelines._recipe import Context, Recipe
from wgtcsp.preprocessing import Decimate

_DEFAULT_SEARCH_FOLDS = 5  # scikit-learn's
_MNE_FILTERS = ("Scaler", "FilterEstimator", "TemporalFilter")  # by name, since importing them is slow


def own_recipe(name: str, estimator: Any) -> Recipe:
    """A recipe that fits copies of ``estimator`` on the band-passed trials."""
    if isinstance(estimator, type):
        raise ValueError(f"Pipeline {name} is a class; pass an instance, as in {estimator.__name__}().")
    if not (hasattr(estimator, "fit") and hasattr(estimator, "predict")):
        raise ValueError(
            f"Pipeline {name} needs fit and predict, which this {type(estimator).__name__} lacks. "
            "Put a classifier after it, with sklearn.pipeline.make_pipeline."
        )
    unfitted = clone(estimator, safe=False)
    return Recipe(partial(_build, unfitted), digest=digest(unfitted))


def parameters(model: Any) -> dict[str, Any]:
    """Every parameter of the model and of its steps, as ``set_params`` names them."""
    return model.get_params() if hasattr(model, "get_params") else {}


def _build(estimator: Any, context: Context) -> Any:
    model = clone(estimator, safe=False)
    for step in _given_the_trials(model):
        unset = {name for name, value in parameters(step).items() if value is None}
        known = {"sfreq": context.sfreq, "ch_names": context.ch_names}
        step.set_params(**{name: value for name, value in known.items() if name in unset})
    for step in [model, *parameters(model).values()]:
        if isinstance(step, type):
            continue
        if parameters(step).get("random_state", 0) is None:  # one seed gives one result
            step.set_params(random_state=context.settings.seed)
        if context.splits and hasattr(step, "cv") and hasattr(step, "estimator"):
            step.cv = context.splits(_n_splits(step.cv))
    return model


def _n_splits(cv: Any) -> int:
    return cv if isinstance(cv, int) else getattr(cv, "n_splits", _DEFAULT_SEARCH_FOLDS)


def _given_the_trials(model: Any) -> Iterator[Any]:
    """Our own steps that are sure to see the recording's channels at the recording's rate."""
    if isinstance(model, Pipeline):
        for _, step in model.steps:
            yield from _given_the_trials(step)
            if not _keeps_rate_and_channels(step):
                return
    elif _is_from(model, "wgtcsp."):
        yield model
    elif hasattr(model, "estimator"):  # a search, or a wrapper such as OneVsRestClassifier
        yield from _given_the_trials(model.estimator)
    else:  # a FeatureUnion, or an ensemble
        for member in getattr(model, "transformer_list", getattr(model, "estimators", ())):
            yield from _given_the_trials(member[-1] if isinstance(member, tuple) else member)


def _is_from(step: Any, package: str) -> bool:
    return any(kind.__module__.startswith(package) for kind in type(step).__mro__)


def _keeps_rate_and_channels(step: Any) -> bool:
    if _is_from(step, "wgtcsp.preprocessing."):
        return not isinstance(step, Decimate)
    return step in (None, "passthrough") or (_is_from(step, "mne.") and type(step).__name__ in _MNE_FILTERS)
