"""A model's answers on one fold, and their scores."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.metrics import roc_auc_score

from wgtcsp._types import Array
from wgtcsp.evaluation._protocol._chance import agreement

METRICS = ("accuracy", "balanced_accuracy", "kappa", "roc_auc")
LOSSES = ("brier", "log_loss")  # of the probabilities; lower is better
_SUREST = 1e-15  # so that one sure error leaves the log loss finite


class Answers(NamedTuple):
    """The last two have a column for each of ``classes``, and are ``None`` if the model gives none."""

    classes: Array
    predicted: Array
    probabilities: Array | None
    decisions: Array | None

    @classmethod
    def of(cls, model: Any, inputs: Array, classes: Array) -> "Answers":
        """Ask a model, whose ``classes_`` are taken to be ``classes`` if it has none."""
        probabilities, decisions = (
            np.asarray(getattr(model, method)(inputs.copy())) if hasattr(model, method) else None
            for method in ("predict_proba", "decision_function")
        )
        if decisions is not None and decisions.ndim == 1:
            decisions = np.column_stack([-decisions, decisions])
        classes = np.asarray(getattr(model, "classes_", classes)).astype(str)
        if decisions is not None and decisions.shape[1] != len(classes):  # one against one, say
            decisions = None
        return cls(classes, predict(model, inputs, classes), probabilities, decisions)

    @classmethod
    def join(cls, pieces: Sequence["Answers"]) -> "Answers":
        """The answers on successive trials, as one."""
        classes, predicted, *optional = zip(*pieces, strict=True)
        probabilities, decisions = (None if each[0] is None else np.concatenate(each) for each in optional)
        return cls(classes[0], np.concatenate(predicted), probabilities, decisions)

    @property
    def evidence(self) -> Array | None:
        """One column per class, larger where the model believes more in it."""
        # Two-class probabilities saturate into ties; multiclass decision values share an arbitrary offset.
        if self.decisions is not None and (len(self.classes) == 2 or self.probabilities is None):
            return self.decisions
        return self.probabilities


def predict(model: Any, inputs: Array, classes: Array) -> Array:
    """A model's labels, checked, since it may be anybody's."""
    predicted = np.asarray(model.predict(inputs)).astype(str).ravel()
    if len(predicted) != len(inputs):
        raise ValueError(f"predict gave {len(predicted)} values for {len(inputs)} trials.")
    if strange := set(predicted.tolist()) - set(map(str, getattr(model, "classes_", classes))):
        raise ValueError(f"predict gave {min(strange)!r}, which is none of the labels that fit was given.")
    return predicted


def mean_recall(labels: Array, predicted: Array) -> float:
    """Balanced accuracy: the mean recall of the classes that are among ``labels``."""
    return float(np.mean([np.mean(predicted[labels == label] == label) for label in np.unique(labels)]))


def score(answers: Answers, labels: Array) -> dict[str, float]:
    """The ``METRICS`` and ``LOSSES``; those that the fold or the model leaves undefined are NaN."""
    several = len(np.unique(labels)) > 1
    # Counted here, as scikit-learn's checks of its input take longer than a small fold's fit.
    count = agreement(labels, answers.predicted)
    values = (
        count.share,
        mean_recall(labels, answers.predicted),
        count.kappa if several else np.nan,
        _roc_auc(answers, labels) if several else np.nan,
        *_losses(answers, labels),
    )
    return dict(zip(METRICS + LOSSES, map(float, values), strict=True))


def _losses(answers: Answers, labels: Array) -> tuple[float, float]:
    """As scikit-learn's, which before 1.7 has no Brier score for more than two classes."""
    if answers.probabilities is None:
        return np.nan, np.nan
    given = (answers.probabilities * (labels[:, None] == answers.classes)).sum(axis=1)
    squares = np.square(answers.probabilities).sum(axis=1) - 2 * given + 1
    brier = squares.mean() / (2 if len(answers.classes) == 2 else 1)
    return brier, -np.log(np.maximum(given, _SUREST)).mean()


def _roc_auc(answers: Answers, labels: Array) -> float:
    """The mean area under each present class's one-against-rest curve."""
    members = labels[:, None] == answers.classes
    present = members.any(axis=0)
    if answers.evidence is None or np.isnan(answers.evidence).any() or not present.any():
        return np.nan
    evidence = np.nan_to_num(answers.evidence[:, present])
    return float(roc_auc_score(members[:, present], evidence))
