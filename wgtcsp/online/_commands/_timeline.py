"""A calibration as one filtered signal with tasks and rest in it, from which windows are cut."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.online._commands._scores import Scorer
from wgtcsp.preprocessing import Trials

_OFFSET = 0.5  # seconds between a trial's training windows; closer ones add little but time
_MOST_WINDOWS = 400  # of tasks, and again of rest; a long calibration gives fewer offsets
_MOST_FOLDS = 4
_LEAST_TRIALS = 2  # of each class, and stretches of rest, to learn from


@dataclass(frozen=True)
class Timeline:
    """One subject's runs end to end.

    ``spans`` has a row for each task and each stretch of rest, in time order, with positions in samples:
    its ``start`` and ``stop``; the ``cue``; the first sample of its own window (``locked``), and of the
    ``earliest`` and ``latest`` windows that may be trained on; its class (``label``, or "" for rest that is
    no class); whether it is ``resting``; its number among the subject's trials (``trial``, or -1);
    ``session``; ``run``; and a ``group`` that copies share.
    """

    samples: Array  # (n_channels, n_times)
    like: Trials  # the channels' names and positions, and the rate
    length: int  # of a window, in samples
    stretch: Array  # each sample's unbroken stretch, or -1 where it may not be used
    spans: pd.DataFrame
    commands: tuple[str, ...]  # the classes that are not rest, sorted
    rest: tuple[str, ...]  # the events or classes that mark rest

    @property
    def sfreq(self) -> float:
        return float(self.like.sfreq or 0)

    @property
    def trials(self) -> pd.DataFrame:
        """The spans that have a class, and whose own window is whole."""
        return self.spans[(self.spans["trial"] >= 0) & self._whole(self.spans["locked"].to_numpy())]

    def in_samples(self, seconds: float) -> int:
        """At least one."""
        return max(1, round(seconds * self.sfreq))

    def scorer(self, times: Array, step: int) -> Scorer:
        """For decisions that were made every ``step`` samples."""
        tasks = self.spans[~self.spans["resting"]]
        onsets, ends = tasks["cue"] / self.sfreq, tasks["stop"] / self.sfreq
        cues = pd.DataFrame({"onset": onsets, "duration": ends - onsets, "label": tasks["label"]})
        return Scorer(times, step / self.sfreq, cues, self.commands)

    def cut(self, firsts: Any) -> Array:
        """The windows that begin at these samples, as an array that knows its channels and rate."""
        windows = np.stack([self.samples[:, first : first + self.length] for first in firsts])
        return self.like.replace(data=windows).to_array()

    def sliding(self, step: int) -> Array:
        """The first sample of every window that a live decoder would see."""
        edges = np.flatnonzero(np.diff(self.stretch, prepend=-1, append=-1))
        ranges = zip(edges[:-1], edges[1:] - self.length + 1, strict=True)
        return np.array([at for a, b in ranges if self.stretch[a] >= 0 for at in range(a, b, step)], int)

    def training_windows(self) -> pd.DataFrame:
        """A row for each window to train on: its span's columns, its ``first`` sample, and ``is_own``."""
        step, counts = self.in_samples(_OFFSET), self.spans["resting"].value_counts()
        firsts = []
        for span in self.spans.itertuples():
            before, after = (span.locked - span.earliest) // step, (span.latest - span.locked) // step
            others = span.locked + step * np.r_[-before:0, 1 : after + 1].astype(int)
            room = min(len(others), max(0, _MOST_WINDOWS // counts[span.resting] - 1))
            firsts.append([span.locked, *others[np.linspace(len(others) - 1, 0, room).astype(int)]])
        windows = self.spans.assign(first=firsts).explode("first").astype({"first": int})
        windows = windows[self._whole(windows["first"].to_numpy())].reset_index(drop=True)
        group = 2 * windows["group"] + windows["resting"]  # a task and the rest after it are two examples
        return windows.assign(is_own=windows["first"] == windows["locked"], group=group)

    def splits(self, with_rest: bool) -> tuple[str, list["Split"]]:
        """Parts to train and to test on, which share no sample, and what is held out; none if too short."""
        classes = self.trials["label"].unique()
        for name, folds in self._foldings():
            splits = [self._split(folds == fold) for fold in np.unique(folds)]
            if all(train._suffices(classes, with_rest) for train, _ in splits):
                return name, splits
        return "", []

    def _suffices(self, classes: Array, with_rest: bool) -> bool:
        """Whether there is enough of each class, and perhaps of rest, to learn from."""
        counts = self.trials["label"].value_counts().reindex(classes, fill_value=0).tolist()
        if with_rest:
            counts.append(self._whole(self.spans.loc[self.spans["resting"], "locked"].to_numpy()).sum())
        return min(counts) >= _LEAST_TRIALS

    def _foldings(self) -> Iterator[tuple[str, Array]]:
        runs = self.spans.groupby(["session", "run"], sort=False).ngroup().to_numpy()
        if (n_runs := runs.max() + 1) > 1:
            n_folds = min(n_runs, _MOST_FOLDS)
            yield "each run" if n_folds == n_runs else "each quarter of the runs", runs * n_folds // n_runs
        kinds = self.spans.groupby("label")  # so that classes in blocks are in every third too
        yield "each third", (3 * kinds.cumcount() // kinds["label"].transform("size")).to_numpy()

    def _split(self, held: Array) -> "Split":
        tested = np.zeros(len(self.stretch), bool)
        starts, stops = self.spans["start"].to_numpy(), self.spans["stop"].to_numpy()
        # A held-out span takes the time up to the next span, and the window that leads into it.
        until = np.maximum(stops, np.append(starts[1:], len(tested)))
        for start, stop, end in zip(starts[held], stops[held], until[held], strict=True):
            first = max(0, start - self.length + 1)
            tested[first:end] |= np.isin(self.stretch[first:end], self.stretch[[start, stop - 1]])
            tested[start:stop] = True
        related = self.spans["group"].isin(self.spans["group"][held])
        return (
            replace(self, stretch=np.where(tested, -1, self.stretch), spans=self.spans[~related]),
            replace(self, stretch=np.where(tested, self.stretch, -1), spans=self.spans[held]),
        )

    def _whole(self, firsts: Array) -> Array:
        pieces = np.cumsum(np.diff(self.stretch, prepend=-2) != 0)
        first, last = np.clip([firsts, firsts + self.length - 1], 0, len(pieces) - 1).astype(int)
        return (
            (last - first == self.length - 1) & (pieces[first] == pieces[last]) & (self.stretch[first] >= 0)
        )


Split = tuple[Timeline, Timeline]  # to train on, and to test on
