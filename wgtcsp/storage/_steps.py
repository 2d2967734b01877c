"""What a model, bare or a ``Pipeline``, knows of the signal that it takes."""

from typing import Any

from sklearn.pipeline import Pipeline

from wgtcsp.preprocessing import Decimate, EOGRegression, Rereference, TrialTransformer


def steps_of(model: Any) -> list[Any]:
    """The estimators in order, with nested pipelines opened."""
    if not isinstance(model, Pipeline):
        return [model]
    return [each for _, step in model.steps if step not in (None, "passthrough") for each in steps_of(step)]


def input_channels(model: Any) -> list[str] | None:
    """The names of the channels that ``model`` takes, if a step knows them."""
    return next(
        (step.ch_names_ for step in _seeing_channels(model) if getattr(step, "ch_names_", None)), None
    )


def input_rate(model: Any) -> float | None:
    """The rate that ``model`` takes, if a step knows it."""
    factor = 1
    for step in _seeing_channels(model):
        if rate := getattr(step, "sfreq_", None) or getattr(step, "sfreq", None):
            return float(rate * factor)
        if isinstance(step, Decimate):
            factor *= getattr(step, "factor_", 1)
    return None


def reference_name(step: Rereference) -> str:
    """The reference, as the option spells it."""
    return step.reference if isinstance(step.reference, str) else ",".join(step.reference)


def transformed(steps: list[Any], X: Any) -> Any:
    """``X`` after each of ``steps``."""
    for step in steps:
        X = step.transform(X)
    return X


def _seeing_channels(model: Any) -> list[Any]:
    """The steps up to the first that mixes or drops channels."""
    steps = steps_of(model)
    mixing = (
        index
        for index, step in enumerate(steps)
        if not isinstance(step, TrialTransformer) or isinstance(step, EOGRegression)
    )
    return steps[: next(mixing, len(steps)) + 1]
