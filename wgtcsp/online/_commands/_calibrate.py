"""Learning a classifier, a gate and their rule from a timeline, and testing them on parts of it."""

import copy
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.base import clone

from wgtcsp._types import Array
from wgtcsp.online._commands._rule import INTERVAL, MOST_LIFT, SOUND, Evidence, tuned, weigh
from wgtcsp.online._commands._scores import total_scores
from wgtcsp.online._commands._timeline import Timeline
from wgtcsp.online._judge import for_sliding, ruling
from wgtcsp.preprocessing import apply_cleaning, as_trials, fit_cleaning
from wgtcsp.spatial import WeightedCSPClassifier
from wgtcsp.storage import REST, CommandRule, CommandScores

_BATCH_SAMPLES = 2**22

# Takes windows, their labels and their rows of `Timeline.training_windows`, and returns a fitted classifier.
Fit = Callable[[Array, Array, pd.DataFrame], Any]


def for_windows(classifier: WeightedCSPClassifier, windows: Array) -> WeightedCSPClassifier:
    """An unfitted copy of ``classifier`` that knows the rate and the channels of ``windows``."""
    trials = as_trials(windows)
    return clone(classifier).set_params(sfreq=classifier.sfreq or trials.sfreq, ch_names=trials.ch_names)


def _fit_windows(classifier: WeightedCSPClassifier, windows: Array, labels: Array, rows: pd.DataFrame) -> Any:
    """A fitted copy of ``classifier``, to which the windows of a trial count as one."""
    facts = {"groups": rows["group"], "sessions": rows["session"].astype(str)}
    given = {name: values.to_numpy() for name, values in facts.items() if 1 < values.nunique() < len(rows)}
    return for_windows(classifier, windows).fit(windows, labels, **given)


def fit_classes(classifier: WeightedCSPClassifier, windows: Array, labels: Array, rows: pd.DataFrame) -> Any:
    """A :data:`Fit`, without the offsets if the classes differ in their waveform, which those would blur."""
    own = rows["is_own"].to_numpy()
    if set(labels[own]) == set(labels):
        locked = _fit_windows(classifier, windows[own], labels[own], rows[own])
        if own.all() or locked.coef_[:, locked._aligner.blocks.columns[0].stop : -1].any():
            return locked
    return _fit_windows(classifier, windows, labels, rows)


def fit_gate(classifier: WeightedCSPClassifier, windows: Array, labels: Array, rows: pd.DataFrame) -> Any:
    """A :data:`Fit`, without the donors, who know nothing of rest."""
    return _fit_windows(clone(classifier).set_params(donors=None), windows, labels, rows)


class Learned(NamedTuple):
    """Fitted steps. The gate is a classifier of the tasks and of rest; without rest there is none."""

    cleaning: list[Any]
    classifier: Any
    gate: Any


@dataclass(frozen=True)
class Learner:
    """How to fit the classifier and the gate. An update keeps the ``cleaning`` that it finds fitted."""

    fit_classes: Fit
    fit_gate: Fit
    cleaning: Sequence[Any] = ()
    fits_cleaning: bool = True

    def learn(self, timeline: Timeline, with_rest: bool) -> Learned:
        """Fit everything on ``timeline`` alone."""
        windows, cleaning = timeline.training_windows(), copy.deepcopy(list(self.cleaning))
        if self.fits_cleaning and cleaning:
            fit_cleaning(cleaning, timeline.cut(timeline.trials["locked"]), timeline.trials["label"].tolist())

        def fitted(fit: Fit, rows: pd.DataFrame, labels: Array) -> Any:
            cleaned, kept = apply_cleaning(cleaning, timeline.cut(rows["first"]))
            if len(set(labels[kept])) < len(set(labels)):
                raise ValueError(
                    "`reject` keeps no window of rest. Raise the limit, or leave out noisy channels."
                )
            return fit(cleaned if kept.all() else cleaned[kept], labels[kept], rows[kept])

        trials = windows[windows["trial"] >= 0]
        classifier = fitted(self.fit_classes, trials, trials["label"].to_numpy(str))
        states = np.where(windows["resting"], REST, windows["label"].to_numpy(str))
        return Learned(cleaning, classifier, fitted(self.fit_gate, windows, states) if with_rest else None)


class Calibrated(NamedTuple):
    """The steps as fitted on everything, and what parts that were held out said of them."""

    learned: Learned
    rule: CommandRule | None = None
    scores: CommandScores | None = None
    held_out: str = ""
    answers: pd.DataFrame | None = None  # each tested trial's label, and what was predicted


def calibrate(
    timeline: Timeline, learner: Learner, false_per_minute: float, for_parts: Learner | None = None
) -> Calibrated:
    """Fit on all, hold out each part in turn, and choose the rule on those parts."""
    held_out, splits = timeline.splits(with_rest=True)
    if not (with_rest := bool(splits)):
        held_out, splits = timeline.splits(with_rest=False)
    samples = timeline.in_samples(INTERVAL)
    learned, answers, parts = learner.learn(timeline, with_rest), [], []
    with warnings.catch_warnings(action="ignore"):  # the fit on everything has given them
        for train, test in splits:
            model = (for_parts or learner).learn(train, with_rest)
            model = model._replace(classifier=for_sliding(model.classifier))
            if len(trials := test.trials):
                cleaned, _ = apply_cleaning(model.cleaning, test.cut(trials["locked"]))
                answers.append(trials[["label"]].assign(predicted=model.classifier.predict(cleaned)))
            if with_rest:
                parts.append(evidence_of(model, test, samples))
    tested = Calibrated(learned, held_out=held_out, answers=pd.concat(answers) if answers else None)
    if not with_rest:
        return tested
    evidence = Evidence(*map(np.concatenate, zip(*parts, strict=True)))
    evidence = Evidence(*(column[np.argsort(evidence.times, kind="stable")] for column in evidence))
    scorer = timeline.scorer(evidence.times, samples)
    rule = tuned(
        CommandRule(learned.gate, 0.0, 0.0, 0.0, false_per_minute, timeline.rest),
        evidence,
        scorer,
        len(parts),
    )
    return tested._replace(rule=rule, scores=total_scores([evidence.tally(rule, scorer)]))


def evidence_of(model: Learned, timeline: Timeline, step: int) -> Evidence:
    """Slide ``model`` over ``timeline``. Where no command can come, only the gate is asked."""
    firsts, is_command = timeline.sliding(step), np.isin(model.classifier.classes_, model.gate.classes_)
    gate, classes = (np.ones((len(firsts), is_command.sum() + extra)) for extra in (1, 0))
    sound = np.zeros(len(firsts), bool)
    size = max(1, _BATCH_SAMPLES // (len(timeline.samples) * timeline.length))
    for batch in (np.arange(at, min(at + size, len(firsts))) for at in range(0, len(firsts), size)):
        cleaned, kept = apply_cleaning(model.cleaning, timeline.cut(firsts[batch]))
        gate[batch] = np.where(kept[:, np.newaxis], model.gate.predict_proba(cleaned), 1.0)
        if (asked := kept & (weigh(gate[batch], classes[batch])[0] > -MOST_LIFT)).any():
            _, probabilities, trust, _ = ruling(model.classifier, cleaned[asked])
            assert probabilities is not None
            classes[batch[asked]] = probabilities[:, is_command]
            sound[batch[asked]] = True if trust is None else trust > SOUND
    times = (firsts + timeline.length - 1) / timeline.sfreq
    return Evidence(times, *weigh(gate, classes), sound)
