"""Calibrating on a timeline: training the classifiers, testing them on held-out folds, and the verdict."""

import copy
import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import stats
from sklearn.base import clone

from wgtcsp._options import Options, option
from wgtcsp._text import listing
from wgtcsp._types import Array
from wgtcsp._validation import check_positive
from wgtcsp.evaluation import ALPHA, VARIANCE_INFLATION, p_chance
from wgtcsp.online._commands import (
    EVIDENCE_INTERVAL,
    MIN_DRIFT,
    MIN_TRUST,
    Evidence,
    combine_probabilities,
    total_scores,
    tune_rule,
)
from wgtcsp.online._predict import predict_with_trust
from wgtcsp.online._timeline import Timeline
from wgtcsp.preprocessing import Trials, apply_cleaning, as_trials, fit_cleaning
from wgtcsp.spatial import WeightedCSPClassifier, uses_waveform, without_donor_check
from wgtcsp.storage import REST, CommandRule, CommandScores, Verdict

_BATCH_SIZE = 2**22  # samples in the windows that are predicted at once

_FLAT, _NOISY = 0.05, 6.0  # a channel's standard deviation, relative to the trial's median channel
_MIN_BAD_FRACTION = 0.25  # of the trials; a channel that fails less often has artefacts, not a bad contact
_MIN_NET_HITS = 1 / 3  # hits less wrong commands, as a fraction of the cues
_POWER = 0.8  # of the test that further trials should give
_MIN_MORE_TRIALS, _MAX_MORE_TRIALS = 20, 200
_FROM_EARLIER = " (Found in an earlier calibration, which the model has learned from.)"

# Takes windows, their labels and their rows of `Timeline.training_windows`, and returns a fitted classifier.
Fit = Callable[[Array, Array, pd.DataFrame], Any]


@dataclass(frozen=True, kw_only=True)
class CommandOptions(Options):
    """What counts as rest, and how many commands may come during it."""

    rest: str | Sequence[str] | None = option(
        None,
        "what marks doing nothing (default: the time between trials)",
        group="commands",
        metavar="EVENT,...",
    )
    false_per_minute: float = option(
        1.0,
        "commands allowed in a minute of rest (default: %(default)s)",
        check=check_positive,
        group="commands",
        type=float,
        metavar="N",
    )


class FittedSteps(NamedTuple):
    """What follows a model's filters. Without rest to learn from, there is no rest detector."""

    cleaning: list[Any]
    classifier: Any
    rest_detector: Any = None


@dataclass(frozen=True)
class Trainer:
    """How to get :class:`FittedSteps` from a timeline. Without ``fit_rest_detector``, rest is not learned."""

    fit_classifier: Fit
    fit_rest_detector: Fit | None
    cleaning: Sequence[Any]
    cleaning_is_fitted: bool = False

    @classmethod
    def from_scratch(cls, classifier: WeightedCSPClassifier, cleaning: Sequence[Any]) -> Self:
        """Return a trainer that fits copies of unfitted steps."""
        return cls(partial(fit_classifier, classifier), partial(fit_rest_detector, classifier), cleaning)

    @classmethod
    def from_start(cls, start: FittedSteps) -> Self:
        """Return a trainer that keeps fitted cleaning steps, and updates copies of the classifiers."""
        update_detector = None if start.rest_detector is None else partial(_update, start.rest_detector)
        return cls(partial(_update, start.classifier), update_detector, start.cleaning, True)

    def fit(self, timeline: Timeline, with_rest: bool) -> FittedSteps:
        """Fit every step on ``timeline`` alone."""
        cleaning = copy.deepcopy(list(self.cleaning))
        if cleaning and not self.cleaning_is_fitted:
            fit_cleaning(cleaning, timeline.cut(timeline.trials["locked"]), timeline.trials["label"].tolist())

        def within_limit(rows: pd.DataFrame) -> tuple[Array, Array, pd.DataFrame]:
            windows, kept = apply_cleaning(cleaning, timeline.cut(rows["first"]))
            return windows if kept.all() else windows[kept], rows["label"][kept].to_numpy(str), rows[kept]

        rows = timeline.training_windows()
        classifier = self.fit_classifier(*within_limit(rows[rows["trial"] >= 0]))
        if not (with_rest and self.fit_rest_detector):
            return FittedSteps(cleaning, classifier)
        rows = rows.assign(label=rows["label"].mask(rows["resting"], REST))
        windows, labels, kept_rows = within_limit(rows)
        if len(set(labels)) < rows["label"].nunique():
            raise ValueError(
                "`reject` keeps no window of rest. Raise the limit, or leave out noisy channels."
            )
        return FittedSteps(cleaning, classifier, self.fit_rest_detector(windows, labels, kept_rows))


def fit_classifier(
    classifier: WeightedCSPClassifier, windows: Array, labels: Array, rows: pd.DataFrame
) -> WeightedCSPClassifier:
    """Fit a copy on all windows or, if the classes differ in their waveform, on those locked to the cue."""
    locked = rows["is_locked"].to_numpy()
    if set(labels[locked]) == set(labels):
        fitted = _fit_grouped(classifier, windows[locked], labels[locked], rows[locked])
        if locked.all() or uses_waveform(fitted):  # shifted windows would blur it
            return fitted
    return _fit_grouped(classifier, windows, labels, rows)


def fit_rest_detector(
    classifier: WeightedCSPClassifier, windows: Array, labels: Array, rows: pd.DataFrame
) -> WeightedCSPClassifier:
    """Fit a copy without the donors, who have no trials of rest."""
    return _fit_grouped(clone(classifier).set_params(donors=None), windows, labels, rows)


def _fit_grouped(
    classifier: WeightedCSPClassifier, windows: Array, labels: Array, rows: pd.DataFrame
) -> WeightedCSPClassifier:
    """Fit a copy for which the windows of a trial count as one."""
    columns = {"groups": rows["group"], "sessions": rows["session"].astype(str)}
    given = {name: values.to_numpy() for name, values in columns.items() if 1 < values.nunique() < len(rows)}
    return clone_for(classifier, windows).fit(windows, labels, **given)


def clone_for(classifier: WeightedCSPClassifier, windows: Array) -> WeightedCSPClassifier:
    """Return an unfitted copy of ``classifier`` that knows the rate and the channels of ``windows``."""
    trials = as_trials(windows)
    return clone(classifier).set_params(sfreq=classifier.sfreq or trials.sfreq, ch_names=trials.ch_names)


def _update(classifier: Any, windows: Array, labels: Array, rows: pd.DataFrame) -> Any:
    """Update a copy with one window a trial, since ``partial_fit`` would count each as new evidence."""
    locked = rows["is_locked"].to_numpy()
    return copy.deepcopy(classifier).partial_fit(windows[locked], labels[locked])


class Calibrated(NamedTuple):
    """The steps as fitted on the whole timeline, and the results of the held-out folds."""

    steps: FittedSteps
    rule: CommandRule | None = None
    scores: CommandScores | None = None
    held_out: str = ""
    predictions: pd.DataFrame | None = None  # the `label` of each tested trial, and what was `predicted`


def calibrate(
    timeline: Timeline, trainer: Trainer, false_per_minute: float, fold_trainer: Trainer | None = None
) -> Calibrated:
    """Fit on the whole timeline, hold out each fold in turn, and tune the rule on the held-out evidence.

    Too little rest gives no rule, and too few trials give no test. The folds may have a trainer of their own.
    """
    held_out, splits = timeline.splits(with_rest=True) if trainer.fit_rest_detector else ("", [])
    if not (with_rest := bool(splits)):
        held_out, splits = timeline.splits(with_rest=False)
    steps, step = trainer.fit(timeline, with_rest), timeline.n_samples(EVIDENCE_INTERVAL)
    tables, pieces = [], []
    with warnings.catch_warnings(action="ignore"):  # the fit on everything has given them
        for train, test in splits:
            fitted = (fold_trainer or trainer).fit(train, with_rest)
            fitted = fitted._replace(classifier=without_donor_check(fitted.classifier))
            if len(trials := test.trials):
                cleaned, _ = apply_cleaning(fitted.cleaning, test.cut(trials["locked"]))
                tables.append(trials[["label"]].assign(predicted=fitted.classifier.predict(cleaned)))
            if with_rest:
                pieces.append(sliding_evidence(fitted, test, step))
    rule = scores = None
    if with_rest:
        evidence = Evidence.merge(pieces)
        scorer = timeline.scorer(evidence.times, step)
        rule = CommandRule(steps.rest_detector, 0.0, 0.0, 0.0, false_per_minute, timeline.rest)
        rule = tune_rule(rule, evidence, scorer, len(splits))
        scores = total_scores([evidence.count_commands(rule, scorer)])
    return Calibrated(steps, rule, scores, held_out, pd.concat(tables) if tables else None)


def sliding_evidence(steps: FittedSteps, timeline: Timeline, step: int) -> Evidence:
    """Slide fitted steps over a timeline. Where no command can come, only the rest detector is run."""
    firsts = timeline.sliding_windows(step)
    is_command = np.isin(steps.classifier.classes_, steps.rest_detector.classes_)
    detector = np.ones((len(firsts), 1 + is_command.sum()))
    classifier = np.ones((len(firsts), is_command.sum()))
    trusted = np.zeros(len(firsts), bool)
    size = max(1, _BATCH_SIZE // (len(timeline.samples) * timeline.length))
    for start in range(0, len(firsts), size):
        batch = np.arange(start, min(start + size, len(firsts)))
        cleaned, kept = apply_cleaning(steps.cleaning, timeline.cut(firsts[batch]))
        detector[batch] = np.where(kept[:, np.newaxis], steps.rest_detector.predict_proba(cleaned), 1.0)
        log_odds, _ = combine_probabilities(detector[batch], classifier[batch])
        if (may_fire := kept & (log_odds > MIN_DRIFT)).any():
            _, probabilities, trust, _ = predict_with_trust(steps.classifier, cleaned[may_fire])
            assert probabilities is not None
            classifier[batch[may_fire]] = probabilities[:, is_command]
            trusted[batch[may_fire]] = True if trust is None else trust > MIN_TRUST
    times = (firsts + timeline.length - 1) / timeline.sfreq
    return Evidence(times, *combine_probabilities(detector, classifier), trusted)


def find_bad_channels(trials: Trials) -> tuple[str, ...]:
    """Return the channels, other than the EOG, that are often flat or of far higher amplitude than most."""
    picks = [index for index, name in enumerate(trials.ch_names) if name not in trials.eog]
    deviations = np.array([trial[picks].std(axis=1) for trial in trials.data])
    typical = np.median(deviations, axis=1, keepdims=True)
    fractions = ((deviations <= _FLAT * typical) | (deviations > _NOISY * typical)).mean(axis=0)
    return tuple(trials.ch_names[pick] for pick in np.compress(fractions >= _MIN_BAD_FRACTION, picks))


def make_verdict(
    calibrated: Calibrated,
    findings: tuple[str, ...] | None,
    bad_channels: tuple[str, ...],
    *,
    labelled: bool,
    earlier: Verdict | None,
) -> Verdict:
    """Sum up a calibration, and advise on what to do next.

    ``findings`` are the audit's, as "level: text", or None without an audit. ``earlier`` is the verdict of
    the model that was updated, if any.
    """
    chance = 1 / len(calibrated.steps.classifier.classes_)
    n_trials, accuracy, p_value = 0, None, None
    if (table := calibrated.predictions) is not None:
        recalls = (table["predicted"] == table["label"]).groupby(table["label"]).agg(["mean", "size"])
        n_trials, accuracy = len(table), float(recalls["mean"].mean())
        n_effective = int(len(recalls) ** 2 / (1 / recalls["size"]).sum() + 1e-9)  # fewer, if unbalanced
        p_value = p_chance(accuracy, n_effective, chance, dependent_folds=True)
    verdict = Verdict(
        held_out=calibrated.held_out,
        n_trials=n_trials,
        accuracy=accuracy,
        chance=chance,
        p_value=p_value,
        commands=calibrated.scores,
        findings=findings,
        bad_channels=bad_channels,
        ready=False,
        advice="",
    )
    if earlier:
        verdict = _carry_over(earlier, verdict)
    if problems := _problems(verdict, labelled, is_update=earlier is not None):
        return replace(verdict, advice=" ".join(problems))
    caveat = ", but mind the audit's warning" if _findings(verdict, "warn") else ""
    return replace(verdict, ready=True, advice=f"Go ahead{caveat}: replay a new run, then go live.")


def _carry_over(earlier: Verdict, verdict: Verdict) -> Verdict:
    """Keep the earlier audit's failures, and whatever the new recordings were too short to measure."""
    if verdict.accuracy is None:
        failures = [each for each in _findings(verdict, "fail") if each not in (earlier.findings or ())]
        findings = (*failures, *(earlier.findings or ())) if failures else earlier.findings
        bad_channels = tuple(dict.fromkeys([*earlier.bad_channels, *verdict.bad_channels]))
        return replace(earlier, findings=findings, bad_channels=bad_channels, ready=False)
    failures = [each.removesuffix(_FROM_EARLIER) for each in _findings(earlier, "fail")]
    kept = [each + _FROM_EARLIER for each in failures if each not in (verdict.findings or ())]
    findings = (*(verdict.findings or ()), *kept) if kept else verdict.findings
    return replace(verdict, findings=findings, commands=verdict.commands or earlier.commands)


def _findings(verdict: Verdict, level: str) -> list[str]:
    return [each for each in verdict.findings or () if each.startswith(f"{level}:")]


def _problems(verdict: Verdict, labelled: bool, is_update: bool) -> list[str]:
    """Return the advice for each reason not to go live."""
    problems, scores = [], verdict.commands
    if _findings(verdict, "fail"):
        problems.append("Do not rely on these figures: the audit failed, and says above what to change.")
    if bad := verdict.bad_channels:
        electrodes = "electrodes" if len(bad) > 1 else "electrode"
        problems.append(f"Check the {electrodes} {listing(bad)}, and record again.")
    if not labelled:
        return [*problems, "Nothing was tested, as there were no labels. Commands need a fit with labels."]
    if verdict.accuracy is None or verdict.p_value is None:
        return [*problems, f"There are too few trials to test. Record at least {_MIN_MORE_TRIALS} more."]
    if verdict.p_value > ALPHA:
        problems.append(_advice_on_chance(verdict.accuracy, verdict.chance, verdict.n_trials))
    elif scores and scores.hits - scores.wrong < _MIN_NET_HITS * scores.cues:
        problems.append(
            "The classes can be told apart, but too few cues become the right command. "
            f"Record {verdict.n_trials} more trials, or allow more `false_per_minute`."
        )
    if not scores and is_update:
        problems.append(
            "The model gives probabilities but no commands, and an update cannot add them. "
            "Fit anew on labelled recordings with rest in them."
        )
    elif not scores:
        problems.append(
            "The model gives probabilities but no commands, as there is too little rest to learn from. "
            "Record continuously with pauses longer than the `window`, or name the event that marks `rest`."
        )
    return problems


def _advice_on_chance(accuracy: float, chance: float, n_trials: int) -> str:
    """Say how many more trials a one-sided test of a proportion needs, if this accuracy is the true one."""
    spread = stats.norm.isf(ALPHA) * math.sqrt(chance * (1 - chance))
    spread += stats.norm.ppf(_POWER) * math.sqrt(accuracy * (1 - accuracy))
    needed = VARIANCE_INFLATION * (spread / (accuracy - chance)) ** 2 if accuracy > chance else math.inf
    if needed - n_trials > _MAX_MORE_TRIALS:
        more = int(np.clip(n_trials, _MIN_MORE_TRIALS, _MAX_MORE_TRIALS))
        return (
            "Do not go live: the accuracy is no better than chance. Check the electrodes and the events, "
            f"then record {more} more trials or try other tasks."
        )
    more = max(_MIN_MORE_TRIALS, 10 * math.ceil((needed - n_trials) / 10))
    return f"The accuracy may still be chance. Record {more} more trials before going live."
