"""Scoring commands against the cues."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.evaluation import bits_per_trial
from wgtcsp.storage import CommandScores

_REACTION = 0.5  # seconds after a cue in which a command cannot yet be its answer
_GRACE = 1.0  # seconds after a task in which a command still is
_USUAL_TASK = 4.0  # seconds, for a cue that does not say
_SHORTEST_TASK = 0.75  # seconds; an event that lasts less is a trigger pulse


class Tally(NamedTuple):
    """Counts that add up over runs."""

    cues: int
    delays: list[float]  # of the hits, in seconds after their cues
    wrong: int
    misses: int
    false: int
    rest_seconds: float
    seconds: float
    n_commands: int


def states_duration(durations: Array, window_end: float) -> Array:
    """Which events last as long as their task. One that ends well before the window only shows the cue."""
    return durations >= max(_SHORTEST_TASK, window_end - _REACTION)


def task_durations(cues: pd.DataFrame, window_end: float) -> Array:
    """How long each of a run's sorted cues holds, which is never past the next."""
    stated = cues["duration"].to_numpy(float)
    durations = np.where(states_duration(stated, window_end), stated, max(_USUAL_TASK, window_end))
    return np.minimum(durations, np.diff(cues["onset"].to_numpy(float), append=np.inf))


class Scorer:
    """Scores commands on decisions that were made at ``times``, each ``step`` seconds after the last.

    The first command in a cue's span is a hit if it names the cue's class. Every other command in the span
    is wrong, a repeat too. All time outside the spans is rest, and a command there is false.
    """

    def __init__(self, times: Array, step: float, cues: pd.DataFrame, commands: Sequence[str]) -> None:
        self._times, self.step, self.commands = times, step, np.array(commands, str)
        self._onsets, self.labels = cues["onset"].to_numpy(float), cues["label"].to_numpy(str)
        ends = np.append(self._onsets + cues["duration"].to_numpy(float) + _GRACE, -np.inf)
        latest = np.searchsorted(self._onsets + _REACTION, times, "right") - 1
        self.cue = np.where(times <= ends[latest], latest, -1)  # of each decision; -1 in rest
        self.rest_seconds = float(step * (self.cue < 0).sum())

    def tally(self, fired: Array, commands: Array) -> Tally:
        """``commands`` were given on the decisions whose positions are ``fired``."""
        cues = self.cue[fired]
        answered, first = np.unique(cues, return_index=True)
        first, answered = first[answered >= 0], answered[answered >= 0]
        is_hit = commands[first] == self.labels[answered]
        return Tally(
            cues=len(self._onsets),
            delays=(self._times[fired[first]] - self._onsets[answered])[is_hit].tolist(),
            wrong=int((cues >= 0).sum() - is_hit.sum()),
            misses=len(self._onsets) - len(answered),
            false=int((cues < 0).sum()),
            rest_seconds=self.rest_seconds,
            seconds=self.step * len(self._times),
            n_commands=len(self.commands),
        )


def total_scores(tallies: Iterable[Tally]) -> CommandScores:
    """Bits are those of Wolpaw et al. (2002), with wrong and false commands both counted as errors."""
    cues, delays, wrong, misses, false, rest_seconds, seconds, n_commands = zip(*tallies, strict=True)
    all_delays = np.concatenate(delays)
    hits, rest_minutes = len(all_delays), sum(rest_seconds) / 60
    given = hits + sum(wrong) + sum(false)
    bits = given * bits_per_trial(hits / given, max(2, *n_commands)) if given else 0.0
    return CommandScores(
        cues=sum(cues),
        hits=hits,
        wrong=sum(wrong),
        misses=sum(misses),
        false=sum(false),
        rest_minutes=rest_minutes,
        false_per_minute=sum(false) / rest_minutes if rest_minutes else math.nan,
        median_delay=float(np.median(all_delays)) if hits else math.nan,
        bits_per_minute=float(60 * bits / sum(seconds)) if given else 0.0,
    )
