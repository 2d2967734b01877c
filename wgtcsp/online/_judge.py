"""Asking a model about trials: class, probabilities and trust, and optionally adapting as it goes."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.storage._steps import transformed


class Rulings(NamedTuple):
    """A row for each trial. What the classifier cannot give is ``None``."""

    predicted: Array
    probabilities: Array | None
    trust: Array | None
    channels: Array | None  # the position of the channel to blame, or -1


class Judge:
    """A model's steps, of which the last, the classifier, is replaced as it adapts. None is changed."""

    def __init__(self, steps: Sequence[Any], adapt: bool) -> None:
        *self._front, self._classifier = steps
        self._warned = False
        if adapt and not hasattr(self._classifier, "adapt"):
            raise ValueError(
                f"`adapt` needs a WeightedCSPClassifier, but the model ends in a {type(steps[-1]).__name__}."
            )

    def prepare(self, trials: Array) -> Array:
        """What the classifier gets of ``trials``."""
        return transformed(self._front, trials)

    def answer(self, prepared: Array) -> Rulings:
        """Ask the classifier. Only its first warnings are passed on, as later trials may repeat them."""
        classifier, probabilities, trust, channels = self._classifier, None, None, None
        with warnings.catch_warnings(record=True, action="always") as caught:
            if hasattr(classifier, "predict_proba"):
                probabilities = classifier.predict_proba(prepared)
            if probabilities is not None and hasattr(classifier, "trust"):
                predicted = classifier.classes_[probabilities.argmax(axis=1)]
                trust, channels = classifier.trust(prepared, return_channel=True)
            else:  # an SVC's probabilities can disagree with its predictions
                predicted = classifier.predict(prepared)
        if caught and not self._warned:
            self._warned = True
            for message, category in dict.fromkeys((str(each.message), each.category) for each in caught):
                warnings.warn(message, category, stacklevel=2)
        return Rulings(predicted, probabilities, trust, channels)

    def adapt(self, prepared: Array) -> None:
        """Learn from trials that have been answered."""
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            self._classifier = self._classifier.adapt(prepared)

    def answer_in_turn(self, prepared: Array) -> Rulings:
        """Answer each trial with a classifier that has adapted to the earlier ones."""
        rows = []
        for trial in prepared[:, np.newaxis]:
            rows.append(self.answer(trial))
            self.adapt(trial)
        return Rulings(*map(np.concatenate, zip(*rows, strict=True)))
