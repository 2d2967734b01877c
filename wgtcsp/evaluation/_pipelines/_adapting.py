"""Reaching into anybody's model: telling our steps about their trials, and adapting without looking ahead."""

from collections.abc import Mapping
from functools import partial
from inspect import signature
from types import SimpleNamespace
from typing import Any

from sklearn import get_config
from sklearn.pipeline import Pipeline
from sklearn.utils.validation import has_fit_parameter

from wgtcsp._types import Array
from wgtcsp.evaluation._statistics import Predictions


def fit_keywords(model: Any, facts: Mapping[str, Array | None]) -> dict[str, Array]:
    """Those ``facts`` of the training trials, such as ``sessions``, that our own steps take in ``fit``."""
    # A subclass may resample the trials, and with routing the user says what goes where.
    if type(model) is Pipeline and not get_config()["enable_metadata_routing"]:
        steps = ((name, fit_keywords(step, facts)) for name, step in model.steps)
        return {f"{name}__{key}": value for name, taken in steps for key, value in taken.items()}
    is_ours = any(kind.__module__.startswith("wgtcsp.") for kind in type(model).__mro__)
    given = {key: value for key, value in facts.items() if value is not None and is_ours}
    return {key: value for key, value in given.items() if has_fit_parameter(model, key)}


def with_sessions(model: Any, sessions: Array | None) -> Any:
    """The fitted model, answering as for trials of these ``sessions`` if its last step is ours and can."""
    last = model[-1] if type(model) is Pipeline else model
    is_ours = type(last).__module__.startswith("wgtcsp.")
    if sessions is None or not (is_ours and "sessions" in signature(last.predict).parameters):
        return model

    def ask(method: str, inputs: Array) -> Array:
        return getattr(last, method)(inputs if last is model else transform(model, inputs), sessions=sessions)

    methods = (name for name in ("predict", "predict_proba", "decision_function") if hasattr(last, name))
    return SimpleNamespace(classes_=last.classes_, **{name: partial(ask, name) for name in methods})


def best_estimator(model: Any) -> Any:
    """The model that a fitted search, such as ``GridSearchCV``, settled on; any other model itself."""
    return getattr(model, "best_estimator_", model)


def can_adapt(model: Any) -> bool:
    """Whether the model, or the last step of it, has ``adapt``."""
    model = best_estimator(model)
    return hasattr(model, "adapt") or (isinstance(model, Pipeline) and can_adapt(model[-1]))


def adapted(model: Any, inputs: Array) -> Any:
    """The model after it has seen ``inputs``."""
    model = best_estimator(model)
    if hasattr(model, "adapt"):
        return model.adapt(inputs)
    *before, (name, last) = model.steps
    return Pipeline([*before, (name, adapted(last, transform(model, inputs)))])


def transform(pipeline: Pipeline, inputs: Array) -> Array:
    """What the last step is given. A slice of a pipeline refuses this if it ends in a stateless step."""
    for _, step in pipeline.steps[:-1]:
        if step not in (None, "passthrough"):
            inputs = step.transform(inputs)
    return inputs


def predict_adaptively(model: Any, inputs: Array, classes: Array) -> Predictions:
    """Answer each trial with a model that has adapted to the trials before it."""
    answers = []
    for trial in inputs[:, None]:
        answers.append(Predictions.from_model(model, trial.copy(), classes))
        model = adapted(model, trial)
    return Predictions.concatenate(answers)
