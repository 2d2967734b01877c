"""What a calibration is worth, and what to do next."""

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import stats

from wgtcsp.datasets import listing
from wgtcsp.evaluation import (
    ALPHA,
    SHARED_LUCK,
    Scored,
    Settings,
    audit_subject,
    conclude,
    open_subject,
    own_recipe,
    p_chance,
)
from wgtcsp.online._commands._calibrate import Calibrated
from wgtcsp.online._preparing import Loaded
from wgtcsp.preprocessing import Trials
from wgtcsp.storage import CommandScores, Verdict

_POWER = 0.8  # of the test that more trials should give
_FLAT, _NOISY = 0.05, 6.0  # a channel's deviation, relative to the trial's median channel
_OFTEN = 0.25  # of the trials; a channel that fails less often has had an artefact, not a bad contact
_USABLE = 1 / 3  # hits less wrong commands, as a share of the cues: one try in three gets somewhere
_FEWEST_MORE, _MOST_MORE = 20, 200  # trials


def bad_channels(trials: Trials) -> tuple[str, ...]:
    """The channels that are often flat, or far louder than the others, which the eyes are by nature."""
    trials = trials.pick(np.array(trials.kinds) != "eog")
    deviations = np.array([trial.std(axis=1) for trial in trials.data])
    typical = np.median(deviations, axis=1, keepdims=True)
    often = ((deviations <= _FLAT * typical) | (deviations > _NOISY * typical)).mean(axis=0) >= _OFTEN
    return tuple(name for name, is_bad in zip(trials.ch_names or (), often, strict=False) if is_bad)


def audit_findings(loaded: Loaded, classifier: Any, options: dict[str, Any]) -> list[tuple[str, str]]:
    """The level and the text of each check that did not pass, in the audit that ``evaluate`` would make."""
    subject, fewest = loaded.subject, loaded.epochs.metadata["label"].value_counts().min()
    settings = Settings(**options, folds=int(np.clip(fewest, 2, Settings.folds)))
    try:
        with warnings.catch_warnings(action="ignore"):  # the fit has given them
            opened = open_subject(subject, settings)
            scored = {"the model": Scored(own_recipe("the model", classifier), [], None)}
            table = conclude({subject.name: audit_subject(opened, settings, None, scored)})
    except ValueError as error:
        return [("untested", f"The audit could not run. {error}")]
    rows = table[table["verdict"] != "pass"]
    return [(row.verdict, f"{row.check}: {row.detail}") for row in rows.itertuples()]


def judge(
    calibrated: Calibrated, findings: Sequence[tuple[str, str]] | None, bad: tuple[str, ...], labelled: bool
) -> Verdict:
    """``findings`` are the audit's levels and sentences, or ``None`` if there was no audit."""
    answers, chance = calibrated.answers, 1 / len(calibrated.learned.classifier.classes_)
    accuracy = p_value = None
    if n_trials := 0 if answers is None else len(answers):
        assert answers is not None
        recalls = (answers["predicted"] == answers["label"]).groupby(answers["label"]).agg(["mean", "size"])
        accuracy = float(recalls["mean"].mean())
        as_if = int(len(recalls) ** 2 / (1 / recalls["size"]).sum() + 1e-9)  # fewer, if classes are unequal
        p_value = p_chance(accuracy, as_if, chance, shared=True)

    problems = []
    if any(level == "fail" for level, _ in findings or ()):
        problems.append("Do not rely on these figures: the audit failed, and says above what to change.")
    if bad:
        problems.append(f"Check the electrode{'s' * (len(bad) > 1)} {listing(bad)}, and record again.")
    if not labelled:
        problems.append("Nothing was tested, as there were no labels. Commands need a fit with labels.")
    elif accuracy is None or p_value is None:
        problems.append(f"There are too few trials to test. Record at least {_FEWEST_MORE} more.")
    elif p_value > ALPHA:
        problems.append(_for_significance(accuracy, chance, n_trials))
    elif calibrated.scores and not _is_usable(calibrated.scores):
        problems.append(
            f"The classes can be told apart, but too few cues become the right command. Record {n_trials} "
            "more trials, or allow more `false_per_minute`."
        )
    if accuracy is not None and not calibrated.rule:
        problems.append(
            "The model gives probabilities but no commands, as there is too little rest to learn from. "
            "Record continuously with pauses longer than the `window`, or name the event that marks `rest`."
        )
    caveat = ", but mind the audit's warning" * any(level == "warn" for level, _ in findings or ())
    return Verdict(
        held_out=calibrated.held_out,
        n_trials=n_trials,
        accuracy=accuracy,
        chance=chance,
        p_value=p_value,
        commands=calibrated.scores,
        findings=None if findings is None else tuple(f"{level}: {text}" for level, text in findings),
        bad_channels=bad,
        ready=not problems,
        advice=" ".join(problems) or f"Go ahead{caveat}: replay a new run, then go live.",
    )


def _is_usable(scores: CommandScores) -> bool:
    return scores.hits - scores.wrong >= _USABLE * scores.cues


def _for_significance(accuracy: float, chance: float, n_trials: int) -> str:
    """How many trials a one-sided test of a proportion would need, if this accuracy is the true one."""
    spread = stats.norm.isf(ALPHA) * math.sqrt(chance * (1 - chance))
    spread += stats.norm.ppf(_POWER) * math.sqrt(accuracy * (1 - accuracy))
    more = SHARED_LUCK * (spread / (accuracy - chance)) ** 2 - n_trials if accuracy > chance else math.inf
    if more > _MOST_MORE:
        return (
            "Do not go live: the accuracy is no better than chance. Check the electrodes and the events, "
            f"then record {int(np.clip(n_trials, _FEWEST_MORE, _MOST_MORE))} more trials or try other tasks."
        )
    return (
        "The accuracy may still be chance. "
        f"Record {max(_FEWEST_MORE, 10 * math.ceil(more / 10))} more trials before going live."
    )
