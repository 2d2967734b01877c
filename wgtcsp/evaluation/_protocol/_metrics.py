"""The scores of one fold."""

from typing import Any

import numpy as np
from scipy.stats import rankdata

from wgtcsp._types import Array

METRICS = ("accuracy", "balanced_accuracy", "kappa", "roc_auc")


def score_fold(model: Any, inputs: Array, labels: Array) -> tuple[Array, dict[str, float]]:
    """A fitted model's predictions and its ``METRICS``; those that the fold leaves undefined are NaN.

    sklearn's metrics give the same values, but their input checks take longer than one of our fits.
    """
    predicted = np.asarray(model.predict(inputs))
    present, shares = np.unique(labels, return_counts=True)
    accuracy = np.mean(predicted == labels)
    by_chance = np.dot(shares / len(labels), [np.mean(predicted == label) for label in present])
    several = len(present) > 1
    values = (
        accuracy,
        np.mean([np.mean(predicted[labels == label] == label) for label in present]),
        (accuracy - by_chance) / (1 - by_chance) if several else np.nan,
        _roc_auc(_evidence(model, inputs), model.classes_, labels) if several else np.nan,
    )
    return predicted, dict(zip(METRICS, map(float, values), strict=True))


def _evidence(model: Any, inputs: Array) -> Array:
    """One column per class, larger where the model believes more in it."""
    # Two-class probabilities saturate into ties; multiclass decision values share an arbitrary offset.
    binary = len(model.classes_) == 2
    if hasattr(model, "decision_function") and (binary or not hasattr(model, "predict_proba")):
        values = model.decision_function(inputs)
        return np.column_stack([-values, values]) if values.ndim == 1 else values
    return model.predict_proba(inputs)


def _roc_auc(evidence: Array, classes: Array, labels: Array) -> float:
    """Mean area under each present class's one-against-rest curve, from the Mann-Whitney statistic."""
    areas = []
    for label, ranks in zip(classes, rankdata(evidence, axis=0).T, strict=True):
        members = labels == label
        if n := members.sum():
            areas.append((ranks[members].mean() - (n + 1) / 2) / (len(labels) - n))
    return float(np.mean(areas))
