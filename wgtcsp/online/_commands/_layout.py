"""From a subject's recordings to a timeline: where the tasks are, and what counts as rest."""

import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any, NamedTuple

import mne
import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets import (
    Prefilter,
    ReadOptions,
    Recording,
    Subject,
    TrialPlan,
    choose_events,
    count_events,
    listing,
    match_events,
    resampled,
)
from wgtcsp.online._commands._scores import states_duration, task_durations
from wgtcsp.online._commands._timeline import Timeline
from wgtcsp.preprocessing import Trials, group_copies, match_channels

_REST_NAMES = ("rest", "idle")  # a class of such a name is rest, whether or not the user says so
_SLACK = 0.5  # seconds before and after a trial's own window in which the task is surely under way
_LONGEST_REST = 10.0  # seconds; longer rest is divided, so that parts of it can be held out
_MOSTLY = 2 / 3  # of a window, which a short pause must fill for that window to count as rest
_LIKE_A_CLASS = 1.5  # an event that is as frequent as a class, within this factor, may be another task


class Events(NamedTuple):
    """What the labels in a subject's recordings mean."""

    classes: dict[str, str]  # label -> class
    rest: tuple[str, ...]  # the labels that mark rest
    rest_classes: tuple[str, ...]  # the classes that are rest, and so never a command


def with_rest(subject: Subject, rest: Any) -> tuple[Subject, Events]:
    """Find what ``rest`` names. It is a class only if ``events`` says so, or if there is one task."""
    names = ReadOptions(events=rest).events if rest else {}
    with warnings.catch_warnings(action="ignore"):  # loading will give them
        recordings, options = subject.recordings(), subject.options
        given = options.events or {}
        marks: dict[str, str] = {}
        for name in names or ():
            codes = [code for code, label in given.items() if label == name] or [name]
            if not (found := match_events(dict.fromkeys(codes, name), recordings)):
                present = listing(filter(None, count_events(recordings)), limit=30)
                raise ValueError(f"{subject.name} has no event {name} for `rest`. Its events are: {present}.")
            marks |= found
        if marks:
            others = [replace(run, events=run.events[~run.events["label"].isin(marks)]) for run in recordings]
            tasks = dict(given or choose_events(subject.name, others, replace(options, labelled=False)))
            lone = options.labelled and len(set(tasks.values())) == 1
            options = replace(options, events=marks | tasks if lone else tasks)
        classes = choose_events(subject.name, recordings, options)
    labels = [*marks, *(label for label, name in classes.items() if name.casefold() in _REST_NAMES)]
    rest_classes = {classes[label] for label in labels if label in classes}
    if rest_classes >= set(classes.values()):
        raise ValueError(f"Every class of {subject.name} is `rest`. Name a task with `events`.")
    labels += [label for label, name in classes.items() if name in rest_classes]
    events = Events(classes, tuple(dict.fromkeys(labels)), tuple(sorted(rest_classes)))
    return replace(subject, options=options), events


class _Run(NamedTuple):
    samples: Array
    stretch: Array
    spans: pd.DataFrame


def lay_out(
    subject: Subject, events: Events, plan: TrialPlan, epochs: mne.Epochs, like: Trials, prefilter: Prefilter
) -> Timeline:
    """The timeline of the trials that ``plan`` gave as ``epochs``, with the channels of ``like``."""
    trials = epochs.metadata[["label", "session", "run", "onset"]].assign(
        trial=range(len(epochs)),
        group=group_copies(like.data, given=epochs.metadata["group"].to_numpy()),
        resting=epochs.metadata["label"].isin(events.rest_classes),
    )
    names = list(like.ch_names or ())
    with warnings.catch_warnings(action="ignore"):  # loading gave them
        if plan.recordings[0].is_epoched:
            runs = list(_joined_trials(subject, events, trials, epochs, like, prefilter))
        else:
            runs = list(_continuous_runs(subject, events, trials, plan, names, prefilter))
    tables, stretches, done = [], [], 0
    for run in runs:
        positions = ["start", "stop", "cue", "locked", "earliest", "latest"]
        tables.append(run.spans.assign(**(run.spans[positions].astype(int) + done)))
        stretches.append(np.where(run.stretch < 0, -1, run.stretch + done))
        done += len(run.stretch)
    spans = pd.concat(tables, ignore_index=True).astype({"resting": bool})
    spans["group"] = spans["group"].fillna(-1 - spans.index.to_series())
    samples = np.hstack([run.samples for run in runs])
    empty = like.replace(data=np.empty((0, *like.data.shape[1:])))
    commands = tuple(sorted(set(trials["label"]) - set(events.rest_classes)))
    rest = tuple(dict.fromkeys([*events.rest, *events.rest_classes]))
    return Timeline(samples, empty, len(plan.window), np.concatenate(stretches), spans, commands, rest)


def _joined_trials(
    subject: Subject,
    events: Events,
    trials: pd.DataFrame,
    epochs: mne.Epochs,
    like: Trials,
    prefilter: Prefilter,
) -> Iterator[_Run]:
    """Trials that are already cut. If some are rest, they are joined in turn, to stand in for a run."""
    data, names = like.data, like.ch_names
    if marks := [label for label in events.rest if label not in events.classes]:
        reading = {"channels": epochs.ch_names, "exclude": (), "window": (epochs.tmin, epochs.tmax)}
        options = replace(subject.options, events=marks, labelled=False, **reading)  # type: ignore[arg-type]
        rest = replace(subject, options=options).load(prefilter)
        added = rest.metadata[["session", "run"]].assign(label="", trial=-1, resting=True)
        trials, data = pd.concat([trials, added], ignore_index=True), np.vstack([data, rest.get_data(names)])
    length, joined = data.shape[2], trials["resting"].any()
    for _, run in trials.groupby(["session", "run"], sort=False):
        if joined:  # each class is spread over the run, and rest between them
            run = _spread(_spread(run, "label"), "resting")
        starts = length * np.arange(len(run))
        spans = run.assign(
            stop=starts + length, **dict.fromkeys(("start", "cue", "locked", "earliest", "latest"), starts)
        )
        yield _Run(np.hstack(data[run.index]), np.repeat(starts * (not joined), length), spans)


def _spread(trials: pd.DataFrame, column: str) -> pd.DataFrame:
    kinds = trials.groupby(column)
    return trials.iloc[np.argsort((kinds.cumcount() + 0.5) / kinds[column].transform("size"), kind="stable")]


def _continuous_runs(
    subject: Subject,
    events: Events,
    trials: pd.DataFrame,
    plan: TrialPlan,
    names: list[str],
    prefilter: Prefilter,
) -> Iterator[_Run]:
    sources = np.repeat([run.source for run in plan.recordings], [len(run.events) for run in plan.recordings])
    recordings, window_end = subject.recordings(), plan.window[-1] / plan.sfreq
    other_tasks = _other_tasks(recordings, events, window_end)
    for recording in recordings:
        own = trials[sources == recording.source]
        if own.empty and not recording.events["label"].isin(events.rest).any():
            continue
        run = resampled(recording, plan.sfreq)
        marks = run.events[run.events["label"].isin([*events.classes, *events.rest, *other_tasks])]
        marks = marks.dropna(subset="onset").sort_values("onset", kind="stable")
        marks = marks[~(marks["onset"].diff() < 1.5 / run.sfreq)]  # a trigger and an annotation of one event
        marks = marks.assign(end=marks["onset"] + task_durations(marks, window_end))
        # A task that is no trial, because it was not chosen or cannot be used, is no rest either.
        unused = marks[
            ~marks["label"].isin(events.rest) & (_nearest(own["onset"], marks["onset"], run.sfreq) < 0)
        ]
        samples = run.read(match_channels(run.ch_names, names, run.source))
        bad_spans = [*run.bad_spans, *zip(unused["onset"], unused["end"], strict=True)]
        rest = _rest_spans(marks, events, run, len(plan.window))
        spans = pd.concat([_trial_spans(own, marks, plan), rest], ignore_index=True).sort_values("start")
        spans = spans.assign(group=spans["group"].ffill(), stop=spans["stop"].clip(upper=run.n_times))
        yield _Run(*_filtered(samples, run, bad_spans, prefilter), spans)


def _other_tasks(recordings: Sequence[Recording], events: Events, window_end: float) -> list[str]:
    """Events that were not chosen, but are about as frequent as a class and come at other times."""
    counts = count_events(recordings)
    per_class: Counter[str] = Counter()
    for label, name in events.classes.items():
        per_class[name] += counts.get(label, 0)
    usual, apart = np.median(list(per_class.values())), Counter[str]()
    for run in recordings:
        cues = run.events.loc[run.events["label"].isin(events.classes), "onset"]
        apart.update(run.events["label"][_nearest(cues, run.events["onset"], 1 / max(window_end, 1)) < 0])
    return [
        label
        for label, count in counts.items()
        if label not in events.rest
        and count / _LIKE_A_CLASS < min(usual, apart[label])
        and usual < _LIKE_A_CLASS * count
    ]


def _nearest(known: pd.Series, times: pd.Series, sfreq: float) -> Array:
    """For each time, the position of a ``known`` one within 1.5 samples, or -1."""
    if known.empty:
        return np.full(len(times), -1)
    index = pd.Index(known.dropna().drop_duplicates().sort_values())
    return index.get_indexer(times.fillna(np.inf), method="nearest", tolerance=1.5 / sfreq)


def _trial_spans(trials: pd.DataFrame, marks: pd.DataFrame, plan: TrialPlan) -> pd.DataFrame:
    sfreq, window, slack = plan.sfreq, plan.window, round(_SLACK * plan.sfreq)
    own = marks.iloc[_nearest(marks["onset"], trials["onset"], sfreq)]
    cues, ends = np.rint(trials["onset"].to_numpy() * sfreq), np.rint(own["end"].to_numpy() * sfreq) + 1
    locked = cues + window.start
    stated = states_duration(own["duration"].to_numpy(float), window[-1] / sfreq)
    latest = np.where(stated, ends - len(window), np.minimum(ends - len(window), locked + slack))
    starts = np.minimum(cues, locked)
    return trials.assign(
        start=starts.clip(0),
        stop=np.maximum(ends, locked + len(window)),
        cue=cues,
        locked=locked,
        earliest=np.maximum(starts, locked - slack),
        latest=np.maximum(latest, locked),
    )


def _rest_spans(marks: pd.DataFrame, events: Events, run: Recording, length: int) -> pd.DataFrame:
    """What is marked as rest and is no class; if nothing is marked, the stretches between tasks."""
    if events.rest:
        until = np.append(marks["onset"][1:], run.n_times / run.sfreq)
        stated = states_duration(marks["duration"].to_numpy(float), 0.0)
        rest = marks.assign(
            end=np.where(stated, np.minimum(until, marks["onset"] + marks["duration"]), until)
        )
        rest = rest[rest["label"].isin(events.rest) & ~rest["label"].isin(events.classes)]
    else:
        rest = marks.assign(onset=marks["end"], end=marks["onset"].shift(-1))[:-1]
    rows = []
    for each in rest.itertuples():
        first, last = max(0, round(each.onset * run.sfreq)), min(run.n_times, round(each.end * run.sfreq) + 1)
        n_parts = max(1, int((last - first) // max(_LONGEST_REST * run.sfreq, 2 * length)))
        for start, stop in pairwise(np.linspace(first, last, n_parts + 1).astype(int)):
            if stop - start >= _MOSTLY * length:
                rows.append((each.session, each.run, start, stop, (start + stop - length) // 2))
    spans = pd.DataFrame(rows, columns=["session", "run", "start", "stop", "locked"])
    limits = {
        "earliest": np.minimum(spans["start"], spans["locked"]),
        "latest": np.maximum(spans["stop"] - length, spans["locked"]),
    }
    return spans.assign(label="", trial=-1, resting=True, cue=spans["start"], **limits)


def _filtered(
    samples: Array, run: Recording, bad_spans: Collection[tuple[float, float]], prefilter: Prefilter
) -> tuple[Array, Array]:
    """The samples, with each unbroken stretch filtered alone, and the stretch of each."""
    finite = np.asarray(np.isfinite(samples).all(axis=0))
    filtered, stretch = np.zeros(samples.shape), np.full(len(finite), -1)
    edges = np.unique([0, *run.breaks, *np.flatnonzero(np.diff(finite)) + 1, len(finite)]).astype(int)
    for start, stop in pairwise(edges[(edges >= 0) & (edges <= len(finite))]):
        if finite[start]:
            filtered[:, start:stop], stretch[start:stop] = prefilter(samples[:, start:stop], run.sfreq), start
    for begin, end in bad_spans:
        stretch[max(0, int(np.ceil(begin * run.sfreq))) : max(0, int(end * run.sfreq))] = -1
    return filtered, stretch
