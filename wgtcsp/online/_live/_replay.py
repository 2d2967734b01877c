"""Playing recordings as if they were live."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets import DEFAULT_WINDOW, ContinuousRun, Subject, count_events, listing, match_events
from wgtcsp.online._commands._scores import Scorer, Tally, task_durations, total_scores
from wgtcsp.online._live._setup import Sliding
from wgtcsp.online._live._slider import Slider, WindowDecision
from wgtcsp.online._reading import load_trials, subjects_for, trained_on
from wgtcsp.preprocessing import apply_cleaning
from wgtcsp.storage import CommandScores


class Replay(NamedTuple):
    """One run's decisions and cues, in seconds from its first sample."""

    subject: str
    source: str
    decisions: pd.DataFrame
    cues: pd.DataFrame
    tally: Tally | None = None

    @property
    def scores(self) -> CommandScores | None:
        """How well the commands followed the cues; ``None`` if the model gives none."""
        return self.tally and total_scores([self.tally])


def score_replays(replays: Iterable[Replay]) -> CommandScores:
    """Score the commands of several replayed runs together.

    Parameters
    ----------
    replays : iterable
        From :meth:`LiveDecoder.replay`, for a model that gives commands.

    Returns
    -------
    named tuple
        Like the ``scores`` of one run.
    """
    if not (tallies := [each.tally for each in replays if each.tally]):
        raise ValueError("There is nothing to score: no run was replayed with a model that gives commands.")
    return total_scores(tallies)


def replay_runs(sliding: Sliding, data: Any, reading: dict[str, Any]) -> Iterator[Replay]:
    """See :meth:`LiveDecoder.replay`."""
    decided, undecided = False, []
    for subject in subjects_for(sliding.model, data, reading, check_events=bool(reading.get("events"))):
        slider = Slider(sliding)
        subject = subject if reading.get("events") else _with_its_events(subject)
        if getattr(sliding.model, "verdict_", None) is not None:
            _check_unseen(sliding.model, subject)
        for run in subject.continuous_runs():
            if sliding.n_channels not in (None, len(run.ch_names)):
                raise ValueError(
                    f"{run.source} has {len(run.ch_names)} good EEG channels, but the model was fitted on "
                    f"{sliding.n_channels}, without their names. Choose them, in order, with `channels`."
                )
            slider.connect(run.source, run.sfreq, run.ch_names)
            slider.rearm()
            if decisions := list(_play(slider, run)):
                decided = True
                yield _replay(sliding, subject.name, run, decisions)
            else:
                undecided.append(run.source)
    if undecided:
        problem = f"No unbroken stretch of {', '.join(undecided)} is as long as the `window`."
        if not decided:
            raise ValueError(problem)
        warnings.warn(problem, stacklevel=2)


def _play(slider: Slider, run: ContinuousRun) -> Iterator[WindowDecision]:
    samples = run.samples
    if run.bads:
        samples = np.where(np.isin(run.ch_names, run.bads)[:, np.newaxis], np.nan, samples)
    for start, stop in pairwise([0, *run.breaks, samples.shape[1]]):
        slider.reset()
        yield from slider.push(samples[:, start:stop], np.arange(start, stop) / run.sfreq)


def _with_its_events(subject: Subject) -> Subject:
    """A recording of rest alone has none of the model's events, and is worth playing."""
    with warnings.catch_warnings(action="ignore"):  # reading the runs will give them
        recordings, events = subject.recordings(), subject.options.events
    has_events = any(count_events(recordings)) and not recordings[0].is_epoched
    if not events or not has_events or match_events(events, recordings):
        return subject
    warnings.warn(
        f"{subject.name} has none of the model's events ({listing(events)}). Unless its own are named like "
        "the classes, all of it counts as rest; `events` names them.",
        stacklevel=3,
    )
    return replace(subject, options=replace(subject.options, events=None))


def _check_unseen(model: Any, subject: Subject) -> None:
    """Warn of trials that the model was trained on. It refuses those of its donors itself."""
    with warnings.catch_warnings(action="ignore"):
        try:
            epochs, trials, steps = load_trials(model, subject)
        except ValueError:  # a run needs no trials to be played
            return
        model[-1].predict(apply_cleaning(steps[:-1], trials)[0])
        seen = trained_on(model, subject, epochs)
    if seen is not None and seen.any():
        warnings.warn(
            f"The model was trained on {seen.sum()} of {subject.name}'s {len(seen)} trials, so it "
            "does too well here. Replay other `runs`.",
            stacklevel=3,
        )


def _replay(sliding: Sliding, subject: str, run: ContinuousRun, decisions: list[WindowDecision]) -> Replay:
    rows, classes = pd.DataFrame(decisions), sliding.model.classes_
    times, cues = rows["time"].to_numpy(), run.cues.sort_values("onset")
    calibration = getattr(sliding.model, "calibration_", None)
    cues = cues.assign(
        duration=task_durations(cues, (calibration.window if calibration else DEFAULT_WINDOW)[1])
    )
    columns = {"time": times, "cue": _cues_at(times, cues), "predicted": rows["predicted"]}
    columns |= {f"p_{name}": p for name, p in zip(classes, np.vstack(rows["probabilities"]).T, strict=True)}
    commands = np.array(["" if each.command is None else str(each.command) for each in decisions])
    table = pd.DataFrame(columns | {"trust": rows["trust"], "channel": rows["channel"], "command": commands})
    if not sliding.rule:
        return Replay(subject, run.source, table, run.cues)
    tasks = sliding.rule.commands
    step = sliding.in_samples(run.sfreq) / run.sfreq
    fired = np.flatnonzero(commands != "")
    tally = Scorer(times, step, cues[cues["label"].isin(tasks)], tasks).tally(fired, commands[fired])
    return Replay(subject, run.source, table, run.cues, tally)


def _cues_at(times: Array, cues: pd.DataFrame) -> Array:
    labels = np.full(len(times), "", dtype=object)
    for onset, duration, label in cues.itertuples(index=False):
        first, stop = np.searchsorted(times, [onset, onset + duration])
        labels[first:stop] = label
    return labels
