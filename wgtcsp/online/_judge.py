"""Asking a model about trials: class, probabilities and trust, and optionally adapting as it goes."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from wgtcsp._types import Array
from wgtcsp.preprocessing import apply_cleaning
from wgtcsp.spatial import WeightedCSPClassifier


class Rulings(NamedTuple):
    """A row for each trial. What the classifier cannot give is ``None``."""

    predicted: Array
    probabilities: Array | None
    trust: Array | None = None
    channels: Array | None = None  # the position of the channel to blame, or -1


def ruling(classifier: Any, trials: Array) -> Rulings:
    """All that ``classifier`` can say of ``trials``."""
    if not isinstance(classifier, WeightedCSPClassifier):
        probabilities = classifier.predict_proba(trials) if hasattr(classifier, "predict_proba") else None
        return Rulings(classifier.predict(trials), probabilities)
    logits, trust, channels = classifier._assess(trials)
    return Rulings(classifier.classes_[logits.argmax(axis=1)], softmax(logits, axis=1), trust, channels)


def for_sliding(classifier: Any) -> Any:
    """``classifier``, or a copy that does not look for each window among its donors' trials."""
    if getattr(classifier, "_used_donors", None):
        classifier = copy.copy(classifier)
        classifier._used_donors = []
    return classifier


class Judge:
    """A model's steps, of which the last, the classifier, is replaced as it adapts. None is changed."""

    def __init__(self, steps: Sequence[Any], adapt: bool) -> None:
        *self._front, self._classifier = steps
        self.ch_names = getattr(self._classifier, "ch_names_", None)  # without any EOG that was removed
        self._complaints: set[str] = set()
        if adapt and not hasattr(self._classifier, "adapt"):
            raise ValueError(
                f"`adapt` needs a WeightedCSPClassifier, but the model ends in a {type(steps[-1]).__name__}."
            )

    def prepare(self, trials: Array) -> tuple[Array, Array]:
        """What the classifier gets of ``trials``, and which of them are within the amplitude limit."""
        return apply_cleaning(self._front, trials)

    def rule(self, prepared: Array) -> Rulings:
        """Ask the classifier. Each of its warnings is given once, as every later trial may repeat it."""
        with warnings.catch_warnings(record=True, action="always") as caught:
            rulings = ruling(self._classifier, prepared)
        for each in caught or ():
            if (complaint := str(each.message)) not in self._complaints:
                self._complaints.add(complaint)
                warnings.warn(complaint, each.category, stacklevel=2)
        return rulings

    def adapt(self, prepared: Array) -> None:
        """Learn from trials that have been ruled on."""
        self._classifier = self._classifier.adapt(prepared)

    def rule_in_turn(self, prepared: Array, kept: Array) -> Rulings:
        """Rule on each trial with a classifier that has adapted to the earlier ones that were ``kept``."""
        rows = []
        for index, is_kept in enumerate(kept):
            rows.append(self.rule(prepared[index : index + 1]))
            if is_kept:
                self.adapt(prepared[index : index + 1])
        return Rulings(*map(np.concatenate, zip(*rows, strict=True)))
