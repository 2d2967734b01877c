"""Whole runs, for sliding a model over them."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets._channels import feature_channels, marked_bad
from wgtcsp.datasets._labels import EventError, count_events
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import Recording
from wgtcsp.datasets._trials._events import as_classes, choose_events


class ContinuousRun(NamedTuple):
    """One run as it was recorded. Times are in seconds from its first sample."""

    source: str
    samples: Array  # (n_channels, n_times)
    sfreq: float
    ch_names: list[str]
    bads: list[str]
    breaks: list[int]  # samples that do not follow on from the one before
    bad_spans: list[tuple[float, float]]
    cues: pd.DataFrame  # onset, duration, label


def read_runs(subject: str, recordings: Sequence[Recording], options: ReadOptions) -> Iterator[ContinuousRun]:
    """Each run with its cues: the classes if they are clear or chosen, and otherwise all events."""
    if cut := [recording.source for recording in recordings if recording.is_epoched]:
        raise ValueError(f"{cut[0]} is already cut into trials. This needs a continuous recording.")
    classes = {label: label for label in count_events(recordings) if label and options.events is None}
    try:
        classes = choose_events(subject, recordings, options)
    except EventError:  # a run without cues can still be played, but a misspelt name must be said
        if options.events is not None and any(count_events(recordings)):
            raise
    for run, picks in zip(recordings, feature_channels(recordings, options), strict=True):
        names = [run.ch_names[pick] for pick in picks]
        cues = as_classes(run, classes).events[["onset", "duration", "label"]].reset_index(drop=True)
        breaks = sorted({int(sample) for sample in run.breaks if 0 < sample < run.n_times})
        bads, spans = marked_bad([run], names), list(run.bad_spans)
        yield ContinuousRun(run.source, run.read(picks), run.sfreq, names, bads, breaks, spans, cues)
