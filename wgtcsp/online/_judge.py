"""Asking a model about trials: class, probabilities and trust, and optionally adapting as it goes."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.special import softmax

from wgtcsp._types import Array
from wgtcsp.spatial import WeightedCSPClassifier
from wgtcsp.storage._steps import transformed


class Rulings(NamedTuple):
    """A row for each trial. What the classifier cannot give is ``None``."""

    predicted: Array
    probabilities: Array | None
    trust: Array | None = None
    channels: Array | None = None  # the position of the channel to blame, or -1


class Judge:
    """A model's steps, of which the last, the classifier, is replaced as it adapts. None is changed."""

    def __init__(self, steps: Sequence[Any], adapt: bool) -> None:
        *self._front, self._classifier = steps
        self._complaints: set[str] = set()
        if adapt and not hasattr(self._classifier, "adapt"):
            raise ValueError(
                f"`adapt` needs a WeightedCSPClassifier, but the model ends in a {type(steps[-1]).__name__}."
            )

    def prepare(self, trials: Array) -> Array:
        """What the classifier gets of ``trials``."""
        return transformed(self._front, trials)

    def rule(self, prepared: Array, ch_names: list[str] | None) -> Rulings:
        """Ask the classifier. Each of its warnings is given once, as every later trial may repeat it."""
        classifier = self._classifier
        if not isinstance(classifier, WeightedCSPClassifier):
            has_probabilities = hasattr(classifier, "predict_proba")
            probabilities = classifier.predict_proba(prepared) if has_probabilities else None
            return Rulings(classifier.predict(prepared), probabilities)
        decision = classifier._decide(prepared)  # one pass, where the public methods would take three
        if (complaint := decision.complaint(ch_names)) and complaint not in self._complaints:
            self._complaints.add(complaint)
            warnings.warn(complaint, stacklevel=2)
        predicted = classifier.classes_[decision.logits.argmax(axis=1)]
        return Rulings(predicted, softmax(decision.logits, axis=1), decision.trust, decision.channel)

    def adapt(self, prepared: Array) -> None:
        """Learn from trials that have been ruled on."""
        self._classifier = self._classifier.adapt(prepared)

    def rule_in_turn(self, prepared: Array, ch_names: list[str] | None) -> Rulings:
        """Rule on each trial with a classifier that has adapted to the earlier ones."""
        rows = []
        for trial in prepared[:, np.newaxis]:
            rows.append(self.rule(trial, ch_names))
            self.adapt(trial)
        return Rulings(*map(np.concatenate, zip(*rows, strict=True)))
