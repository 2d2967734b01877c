"""Users' own estimators as recipes."""

import copy
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from sklearn.base import clone
from sklearn.pipeline import Pipeline

from wgtcsp._types import Array
from wgtcsp.evaluation._options import Settings
from wgtcsp.evaluation._pipelines._bank import InBands
from wgtcsp.evaluation._pipelines._identity import identify
from wgtcsp.evaluation._pipelines._recipe import FitContext, PipelineSpec, signals
from wgtcsp.evaluation._preparation import three_bands
from wgtcsp.preprocessing import Decimate, Trials
from wgtcsp.spatial import HANDS, WeightedCSPClassifier

_DEFAULT_SEARCH_FOLDS = 5  # scikit-learn's
_MNE_FILTERS = ("Scaler", "FilterEstimator", "TemporalFilter")  # by name, since importing them is slow


def estimator_spec(name: str, estimator: Any) -> PipelineSpec:
    """A recipe that fits copies of ``estimator`` on the band-passed trials."""
    if isinstance(estimator, type):
        raise ValueError(f"Pipeline {name} is a class; pass an instance, as in {estimator.__name__}().")
    if not (hasattr(estimator, "fit") and hasattr(estimator, "predict")):
        raise ValueError(
            f"Pipeline {name} needs fit and predict, which this {type(estimator).__name__} lacks. "
            "Put a classifier after it, with sklearn.pipeline.make_pipeline."
        )
    unfitted = copy.deepcopy(clone(estimator, safe=False))  # a FrozenEstimator is its own clone
    recipe = PipelineSpec(partial(_build, unfitted), identity=identify(unfitted), model=_describe(unfitted))
    recipe, steps = noting_hands(recipe, unfitted), parameters(unfitted).values()
    if any(_is_from(step, "moabb.") and type(step).__name__ == "FilterBank" for step in steps):
        return replace(recipe, inputs=_stacked_bands, splits_bands=True)
    return recipe


def noting_hands(recipe: PipelineSpec, model: Any) -> PipelineSpec:
    """The recipe, saying whether its ``model`` has the built-in donors, and so can do without labels."""

    def knows(step: Any) -> bool:
        values = parameters(step)
        return any(
            isinstance(values[name], str) and values[name] == HANDS for name in named(values, "donors")
        )

    last = model[-1] if isinstance(model, Pipeline) else model
    stands_alone = isinstance(last, WeightedCSPClassifier) and knows(last)
    needs_labels = recipe.needs_labels if recipe.summarise else not stands_alone
    return replace(recipe, uses_hands=knows(model), needs_labels=needs_labels)


def _describe(estimator: Any) -> str:
    """On one line, and the same in every process."""
    return re.sub(r" at 0x[0-9a-fA-F]+", "", " ".join(repr(estimator).split()))


def _stacked_bands(trials: Trials, settings: Settings) -> Array:
    """What MOABB's ``FilterBank`` takes: the bands on a fourth axis."""
    return InBands(signals, settings.filter_bank or three_bands(trials))(trials, settings)


def parameters(model: Any) -> dict[str, Any]:
    """Every parameter of the model and of its steps, as ``set_params`` names them."""
    return model.get_params() if hasattr(model, "get_params") else {}


def named(names: Iterable[str], parameter: str) -> list[str]:
    """The full names of a parameter, in whichever steps have it."""
    return [name for name in names if name == parameter or name.endswith(f"__{parameter}")]


def _build(estimator: Any, context: FitContext) -> Any:
    model = clone(estimator, safe=False)
    for step in _given_the_trials(model):
        unset = {name for name, value in parameters(step).items() if value is None}
        known = {"sfreq": context.sfreq, "ch_names": context.ch_names}
        step.set_params(**{name: value for name, value in known.items() if name in unset})
    values = parameters(model)
    changes: dict[str, Any] = {
        name: context.settings.seed for name in named(values, "random_state") if values[name] is None
    }
    if context.splits:  # for the outermost searches; one inside another sees only some of the trials
        searches = [name.removesuffix("cv") for name in named(values, "cv")]
        for search in searches:
            if sum(search.startswith(other) for other in searches) == 1:
                changes[f"{search}cv"] = context.splits(_n_splits(values[f"{search}cv"]))
    if changes:
        model.set_params(**changes)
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
