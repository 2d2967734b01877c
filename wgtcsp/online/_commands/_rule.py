"""When evidence becomes a command, and how the rule for that is chosen on held-out signal."""

import math
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import logsumexp, softmax

from wgtcsp._types import Array
from wgtcsp.online._commands._scores import Scorer, Tally
from wgtcsp.storage import CommandRule

SOUND = 0.5  # the trust above which a window needed no repair
INTERVAL = 0.2  # seconds from one piece of evidence to the next; closer windows say the same, and take time
# Seconds. Noise seldom holds for a second, so the first is kept unless another is clearly better.
_DWELLS = (1.0, 0.6, 0.2, 1.4)
_SILENT = 0.1  # log odds; a window that is spoilt has fewer either way, and so is no sign of rest
# Evidence counts from its own running mean, which takes out slow drift. That mean starts at even odds, as if
# from the first number of windows, and then remembers the second.
_FEWEST_REMEMBERED, _MOST_REMEMBERED = 100, 300
_MOST_DRIFT = 3.0  # log odds; clearer evidence is the person's doing, so a long task is not taken for drift
MOST_LIFT = 0.5  # and the mean is followed down only so far, so that long rest is not
_N_THRESHOLDS = 30
_FEWEST_PEAKS = 8  # from which to estimate a tail
# How far from chance towards 1 a command's probability must be, by the standard errors with which held-out
# trials show that the classes differ at all.
_CONFIDENCE = {0.0: 0.8, 1.5: 0.2}


def stride(step: int, sfreq: float) -> int:
    """The samples between the windows that count as evidence, of those that are ``step`` samples apart."""
    return step * max(1, round(INTERVAL * sfreq / step))


def weigh(gate: Array, classes: Array) -> tuple[Array, Array]:
    """The log odds of a task against rest, and each command's probability if there is a task.

    Both arguments are probabilities of equally likely classes, with a column for each command. The gate's
    have one for rest before those. Where both speak, their logits are averaged.
    """
    gate, classes = (np.log(np.maximum(each, 1e-300)) for each in (gate, classes))
    log_odds = logsumexp(gate[:, 1:], axis=1) - math.log(classes.shape[1]) - gate[:, 0]
    return log_odds, softmax((gate[:, 1:] + classes) / 2, axis=1)


class Trigger:
    """Fires once the evidence for a task has held for the dwell, and then not until rest has held as long."""

    def __init__(self, rule: CommandRule) -> None:
        self._rule = rule
        self._armed = True
        self._since: float | None = None
        self._level, self._remembered = 0.0, _FEWEST_REMEMBERED

    def fires(self, time: float, log_odds: float, confidence: float, sound: bool) -> bool:
        """Take a window's log odds of a task against rest, and the probability of its best command."""
        self._remembered = min(self._remembered + 1, _MOST_REMEMBERED)
        self._level += (max(-_MOST_DRIFT, min(log_odds, _MOST_DRIFT)) - self._level) / self._remembered
        evidence = log_odds - max(self._level, -MOST_LIFT)
        if self._armed:
            holds = sound and evidence > self._rule.threshold
        else:
            holds = evidence < -_SILENT and abs(log_odds) > _SILENT
        if not holds:
            self._since = None
            return False
        if self._since is None:
            self._since = time
        if time - self._since < 0.98 * self._rule.dwell:  # steps are rounded to samples
            return False
        if self._armed and confidence < self._rule.confidence:
            return False
        self._armed, self._since = not self._armed, None
        return not self._armed

    def interrupt(self) -> None:
        """Forget the evidence, as after a gap. An intention that has had its command stays spent."""
        self._since = None


class Evidence(NamedTuple):
    """What a model said of windows in time order."""

    times: Array
    log_odds: Array
    shares: Array  # (n_windows, n_commands)
    sound: Array

    def tally(self, rule: CommandRule, scorer: Scorer) -> Tally:
        """Play the windows through ``rule``."""
        trigger, fired = Trigger(rule), []
        joined = np.diff(self.times, prepend=-np.inf) < 2 * scorer.step  # as parts of one run are
        columns = (joined, self.times, self.log_odds, self.shares.max(axis=1), self.sound)
        for index, (follows, *window) in enumerate(zip(*(each.tolist() for each in columns), strict=True)):
            if not follows:
                trigger = Trigger(rule)
            if trigger.fires(*window):
                fired.append(index)
        return scorer.tally(np.array(fired, int), scorer.commands[self.shares[fired].argmax(axis=1)])


def tuned(rule: CommandRule, evidence: Evidence, scorer: Scorer, n_parts: int) -> CommandRule:
    """``rule`` with the confidence, the dwell and the threshold that held-out ``evidence`` calls for.

    Each of the ``n_parts`` was judged by a model that lacked it. Such a model errs more often than the final
    one, by about the share that it lacked, and is allowed as many more false commands.
    """
    allowed = rule.false_per_minute * scorer.rest_seconds / 60 * (1 + 1 / n_parts)
    rule = rule._replace(confidence=_confidence(evidence, scorer))
    rules = [_allowing(allowed, rule._replace(dwell=dwell), evidence, scorer) for dwell in _DWELLS]
    tallies = [evidence.tally(each, scorer) for each in rules]
    merits = np.array([len(each.delays) - each.wrong for each in tallies], float)
    merits[0] += math.sqrt(1 + len(tallies[0].delays) + tallies[0].wrong)  # about one standard error
    return rules[merits.argmax()]


def _confidence(evidence: Evidence, scorer: Scorer) -> float:
    """Someone whose tasks differ from rest, but not from each other, should get few commands."""
    chance, tasks = 1 / len(scorer.commands), scorer.cue >= 0
    cues = scorer.cue[tasks]
    right = (evidence.shares[tasks] * (scorer.labels[cues, np.newaxis] == scorer.commands)).sum(axis=1)
    leads = pd.Series(right - chance).groupby(cues).mean()
    errors = leads.mean() / (leads.sem() + 1e-12) if len(leads) > 1 else 0.0
    return chance + (1 - chance) * float(np.interp(errors, [*_CONFIDENCE], [*_CONFIDENCE.values()]))


def _allowing(allowed: float, rule: CommandRule, evidence: Evidence, scorer: Scorer) -> CommandRule:
    """``rule`` with the threshold that so much rest is expected to pass ``allowed`` times.

    A calibration has too few false commands to count, so an exponential tail is fitted to the thresholds at
    which the first few appear (peaks over threshold; Davison and Smith, 1990). That also serves for rates
    too low to be seen in it. The threshold is never below even odds.
    """
    candidates = np.append(evidence.log_odds[(scorer.cue < 0) & (evidence.log_odds > 0)], 0.0)
    peaks: list[float] = []
    for base in np.unique(np.quantile(candidates, np.linspace(0, 1, _N_THRESHOLDS)))[::-1].tolist():
        peaks += [base] * (evidence.tally(rule._replace(threshold=base), scorer).false - len(peaks))
        if len(peaks) >= max(_FEWEST_PEAKS, 2 * allowed):
            break
    scale = (sum(peaks) - base * len(peaks) + 1) / (len(peaks) + 1)  # calibrated log odds would have 1
    return rule._replace(threshold=max(0.0, base + scale * math.log(max(len(peaks), 1) / max(allowed, 1e-9))))
