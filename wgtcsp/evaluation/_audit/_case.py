"""What the checks are given about one subject, and what they give back."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets import TrialPlan, printable
from wgtcsp.evaluation._audit._spectrum import Spectrum
from wgtcsp.evaluation._splits import Fold
from wgtcsp.evaluation._statistics import repeats
from wgtcsp.preprocessing import Trials, factorize

Refit = Callable[[Trials, Fold], Array]


class Finding(NamedTuple):
    """A verdict that stands if ``p`` is small enough for the whole study, or if there is no ``p``."""

    verdict: str
    detail: str
    test: str = ""  # the same for the same test in every subject
    p: float | None = None


def guarded(findings: Iterable[Finding]) -> Iterator[Finding]:
    """The findings up to an error, and then ``untested``: a broken check must not cost the scores."""
    try:
        yield from findings
    except Exception as error:
        reason = printable(str(error) or type(error).__name__)
        yield Finding("untested", f"The check could not be run, so its flaw is not ruled out: {reason}")


class AuditedPipeline(NamedTuple):
    """A pipeline's out-of-fold labels ("" where unscored), and a way to run a fold of it on other trials."""

    predicted: Array
    refit: Refit | None
    uses_hands: bool = False  # it uses ``donors="hands"``


@dataclass(frozen=True, kw_only=True, eq=False)
class AuditedSubject:
    """One subject as it was scored."""

    plan: TrialPlan
    trials: Trials
    unfiltered: Array  # the same trials as the files hold them
    folds: list[Fold]
    band: tuple[float, ...] | None
    prepare: Callable[[Trials], Trials]  # the run's filters, applied trial by trial
    pipelines: Mapping[str, AuditedPipeline] = field(default_factory=dict)
    baseline: tuple[float, float] | None = None
    _fits: Counter[str] = field(default_factory=Counter, init=False)

    @cached_property
    def spectrum(self) -> Spectrum:
        return Spectrum.of(self.unfiltered, self.plan.sfreq)

    @cached_property
    def codes(self) -> Array:
        """The labels as numbers."""
        return np.unique(self.trials.labels, return_inverse=True)[1]

    @cached_property
    def runs(self) -> Array:
        """A number for each run; their names repeat from session to session."""
        return factorize(self.trials.sessions, self.trials.runs)

    @cached_property
    def distinct(self) -> Array:
        """Which trials count in a test: of copies and of windows from one trial, only the first."""
        groups = pd.Series(self.codes).groupby(self.trials.groups)
        # Windows that chain through several cues, or that the folds part, are more than one trial.
        numbers = self.trials.groups
        parted = np.concatenate([np.intersect1d(numbers[f.train], numbers[f.test]) for f in self.first_folds])
        return ((groups.cumcount() == 0) | (groups.transform("nunique") > 1)).to_numpy() | np.isin(
            numbers, parted
        )

    @cached_property
    def timeline(self) -> Array:
        return self.trials.recorded_order()

    @cached_property
    def sequence(self) -> Array:
        """The distinct trials, in recorded order."""
        return self.timeline[self.distinct[self.timeline]]

    @cached_property
    def in_order(self) -> bool:
        """False if the trials were regrouped by class, or have a file each, whose names may sort so."""
        n_parts = factorize(self.runs, self.trials.files).max() + 1
        return not self.trials.by_class and 2 * n_parts <= len(self.runs)

    @cached_property
    def in_blocks(self) -> bool:
        """Whether labels repeat so much that any drift of the signal tells them apart."""
        return self.in_order and repeats(self.codes[self.sequence]).is_clear

    @property
    def first_folds(self) -> list[Fold]:
        return [fold for fold in self.folds if fold.repeat == 0]

    def refits(self, name: str, trials: Trials, kept: Array) -> Iterator[tuple[Array, Array, float]]:
        """Run a pipeline's folds again on ``trials``, which stand for the ``kept`` ones, while it is asked.

        After each fold: the distinct trials scored so far, their predicted labels, and the share of the
        other folds that is among them. The checks share as many fits as the run made, but each gets two.
        """
        refit, folds = self.pipelines[name].refit, self.first_folds
        place = np.full(len(self.codes), -1)
        place[kept] = np.arange(len(kept))
        scored, predicted = np.empty(0, int), np.empty(0, str)
        for done, fold in enumerate(folds):
            if refit is None or (done >= 2 and self._fits[name] >= len(folds)):
                return
            train, test = place[fold.train], fold.test[self.distinct[fold.test] & (place[fold.test] >= 0)]
            if len(test):
                self._fits[name] += 1
                guesses = refit(trials, fold._replace(train=train[train >= 0], test=place[test]))
                scored, predicted = np.r_[scored, test], np.r_[predicted, np.asarray(guesses, str)]
                yield scored, predicted, done / max(len(folds) - 1, 1)
