"""Setting any parameter of any pipeline's estimators."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

from sklearn.base import clone

from wgtcsp.evaluation._options import Settings
from wgtcsp.evaluation._pipelines._bank import JoinedBands
from wgtcsp.evaluation._pipelines._identity import Identity, identify
from wgtcsp.evaluation._pipelines._own import named, noting_hands, parameters
from wgtcsp.evaluation._pipelines._recipe import FitContext, PipelineSpec
from wgtcsp.spatial import WeightedEstimator


def with_parameters(
    recipes: Mapping[str, PipelineSpec], params: Mapping[str, Any], settings: Settings
) -> dict[str, PipelineSpec]:
    """Apply ``{"NAME": value}`` to each pipeline that has it, and ``{"PIPELINE:NAME": value}`` to one.

    The run's built-in ``donors`` are such a value.
    """
    if not isinstance(params, Mapping):
        raise ValueError(f"`params` must map parameters' names to values, not be {params!r}.")
    nobody = FitContext(settings, [], 1.0, [])
    built = recipes.items() if params or settings.donors else ()
    models = {name: _members(recipe.build(nobody))[0] for name, recipe in built}
    chosen: dict[str, dict[str, Any]] = {name: {} for name in recipes}
    if settings.donors:
        for name in (name for name, recipe in recipes.items() if not recipe.summarise):
            chosen[name] = dict.fromkeys(_unset_donors(models[name]), settings.donors)
        if not any(chosen.values()):
            raise ValueError(
                f'`donors="{settings.donors}"` is for a weighted estimator that has no other donors, and '
                f"{' or '.join(recipes)} holds none. Add wcsp-lda to `pipelines`."
            )
    for key in sorted(params, key=lambda key: ":" in str(key)):  # one pipeline's value wins
        pipeline, _, parameter = str(key).rpartition(":")
        if pipeline and pipeline not in recipes:
            raise ValueError(f"`params` names pipeline {pipeline}, but the run has {', '.join(recipes)}.")
        asked = [pipeline] if pipeline else list(recipes)
        takers = [name for name in asked if _full_names(models[name], parameter)]
        if not takers:
            known = sorted({each.rpartition("__")[2] for name in asked for each in parameters(models[name])})
            raise ValueError(
                f"`params` sets {parameter}, which is no parameter of {' or '.join(asked)}. "
                f"Choose from {', '.join(known)}."
            )
        for name in takers:
            chosen[name][parameter] = params[key]
    return {name: _with(recipe, chosen[name], nobody) for name, recipe in recipes.items()}


def without_hands(recipe: PipelineSpec) -> PipelineSpec:
    """The same pipeline, learning from the subject alone."""
    return replace(recipe, build=partial(_build, recipe, {"donors": None}), uses_hands=False)


def _unset_donors(model: Any) -> list[str]:
    """The full names of the ``donors`` that our weighted estimators leave unset."""
    steps = {"": model} | {f"{name}__": step for name, step in parameters(model).items()}
    ours = ((name, step) for name, step in steps.items() if isinstance(step, WeightedEstimator))
    return [f"{name}donors" for name, step in ours if step.donors is None]


def _with(recipe: PipelineSpec, values: dict[str, Any], nobody: FitContext) -> PipelineSpec:
    if not values:
        return recipe
    digest, complete = identify([recipe.identity.digest, sorted(values.items())])
    identity = Identity(digest, complete and recipe.identity.complete)
    changed = replace(recipe, build=partial(_build, recipe, values), identity=identity)
    return noting_hands(changed, changed.build(nobody))


def _members(model: Any) -> list[Any]:
    return list(model.models) if isinstance(model, JoinedBands) else [model]


def _full_names(model: Any, parameter: str) -> list[str]:
    """``C`` stands for ``svc__C`` too, unless the model itself has a ``C``."""
    names = parameters(model)
    return [parameter] if parameter in names else named(names, parameter)


def _build(recipe: PipelineSpec, values: dict[str, Any], context: FitContext) -> Any:
    model = recipe.build(context)
    for member in _members(model):
        for parameter, value in values.items():
            member.set_params(**{name: clone(value, safe=False) for name in _full_names(member, parameter)})
    return model
