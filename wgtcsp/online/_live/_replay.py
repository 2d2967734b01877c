"""Playing recordings as if they were live."""

import warnings
from collections.abc import Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets._continuous import ContinuousRun
from wgtcsp.online._live._setup import Sliding
from wgtcsp.online._live._slider import Slider, WindowDecision
from wgtcsp.online._reading import subjects_for

_CUE_SECONDS = 4.0  # how long a cue without a duration holds, unless the next one comes sooner


class Replay(NamedTuple):
    """One run's decisions and cues, in seconds from its first sample."""

    subject: str
    source: str
    decisions: pd.DataFrame
    cues: pd.DataFrame


def replay_runs(sliding: Sliding, data: Any, reading: dict[str, Any]) -> Iterator[Replay]:
    """See :meth:`LiveDecoder.replay`."""
    decided, undecided = False, []
    for subject in subjects_for(sliding.model, data, reading, check_events=bool(reading.get("events"))):
        slider = Slider(sliding)
        for run in subject.continuous_runs():
            if sliding.n_channels not in (None, len(run.ch_names)):
                raise ValueError(
                    f"{run.source} has {len(run.ch_names)} good EEG channels, but the model was fitted on "
                    f"{sliding.n_channels}, without their names. Choose them, in order, with `channels`."
                )
            slider.connect(run.source, run.sfreq, run.ch_names)
            if decisions := list(_play(slider, run)):
                decided = True
                yield Replay(
                    subject.name, run.source, _table(decisions, sliding.model.classes_, run.cues), run.cues
                )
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


def _table(decisions: list[WindowDecision], classes: Array, cues: pd.DataFrame) -> pd.DataFrame:
    times, predicted, probabilities, trust, channels = map(np.array, zip(*decisions, strict=True))
    columns = {"time": times, "cue": _cues_at(times, cues), "predicted": predicted}
    columns |= {f"p_{name}": column for name, column in zip(classes, probabilities.T, strict=True)}
    return pd.DataFrame(columns | {"trust": trust, "channel": channels})


def _cues_at(times: Array, cues: pd.DataFrame) -> Array:
    labels = np.full(len(times), "", dtype=object)
    for onset, duration, label in cues.sort_values("onset").itertuples(index=False):
        first, stop = np.searchsorted(times, [onset, onset + (duration if duration > 0 else _CUE_SECONDS)])
        labels[first:stop] = label
    return labels
