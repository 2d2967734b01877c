"""Letting a fitted model follow a new recording, without labels and without looking ahead."""

from typing import Any

from sklearn.pipeline import Pipeline

from wgtcsp._types import Array
from wgtcsp.evaluation._protocol._metrics import Answers


def chosen(model: Any) -> Any:
    """The model that a fitted search, such as ``GridSearchCV``, settled on; any other model itself."""
    return getattr(model, "best_estimator_", model)


def can_adapt(model: Any) -> bool:
    """Whether the model, or the last step of it, has ``adapt``."""
    model = chosen(model)
    return hasattr(model, "adapt") or (isinstance(model, Pipeline) and can_adapt(model[-1]))


def adapted(model: Any, inputs: Array) -> Any:
    """The model after it has seen ``inputs``."""
    model = chosen(model)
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


def answer_in_turn(model: Any, inputs: Array, classes: Array) -> Answers:
    """Answer each trial with a model that has adapted to the trials before it."""
    answers = []
    for trial in inputs[:, None]:
        answers.append(Answers.of(model, trial.copy(), classes))
        model = adapted(model, trial)
    return Answers.join(answers)
