"""One person's signal, from chunks to decisions."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.online._judge import Judge
from wgtcsp.online._live._setup import Sliding
from wgtcsp.online._live._windows import Windows
from wgtcsp.online._reading import check_rate, check_unit

_MOST_MISSING = 0.1  # of a window: bridging more would lower a channel's power by as much as imagery does


class WindowDecision(NamedTuple):
    """The answer for one window."""

    time: float
    predicted: Any
    probabilities: Array
    trust: float
    channel: str


class Slider:
    """What changes while a model slides: the filters' state, the latest samples, the adapted classifier."""

    def __init__(self, sliding: Sliding) -> None:
        self._sliding = sliding
        self._judge = Judge(sliding.steps, sliding.adapt)
        self._count, self._adapted_at = 0, -math.inf
        self._reported: set[str] = set()
        self._source, self._sfreq, self._names = "The input", sliding.sfreq, sliding.ch_names
        self._unit_checked = False
        self._unlearned: Array | None = None
        self._windows: Windows | None = None

    def connect(self, source: str, sfreq: float, ch_names: Sequence[str] | None) -> None:
        """Go on with another run or stream, whose channels are in the model's order."""
        check_rate(source, sfreq, self._sliding.sfreq)
        self._source, self._sfreq, self._names = source, sfreq, list(ch_names or ())
        self._unit_checked = False
        self.reset()

    def reset(self) -> None:
        """Let no window span this moment."""
        self._windows = None

    def push(self, chunk: Array, times: Array | None) -> list[WindowDecision]:
        """Decide on each window that ``chunk`` completes."""
        if self._sfreq is None:
            raise ValueError("The model does not know its sampling rate; give `sfreq`.")
        self._windows = self._windows or self._sliding.windows(len(chunk), self._sfreq)
        self._catch_up()
        decisions = []
        for end, samples, missing in self._windows.cut(chunk):
            if (missing <= _MOST_MISSING).any():
                count = self._count + end
                time = count / self._sfreq if times is None else float(times[end])
                decisions.append(self._decide(count, time, samples, missing))
        self._count += chunk.shape[1]
        return decisions

    def _decide(self, count: int, time: float, samples: Array, missing: Array) -> WindowDecision:
        self._catch_up()
        lost = missing > _MOST_MISSING
        samples[lost] = 0
        self._report(lost)
        prepared = self._judge.prepare(samples[np.newaxis])
        if self._sliding.amplitude and not self._unit_checked:
            self._unit_checked = True
            check_unit(self._source, prepared[:, ~lost], self._sliding.amplitude)
        [predicted], probabilities, trust, channels = self._judge.rule(prepared, self._names or None)
        if self._sliding.adapt and count - self._adapted_at >= samples.shape[1]:  # each sample counts once
            self._unlearned, self._adapted_at = prepared, count
        if probabilities is None:
            probabilities = np.array([self._sliding.model.classes_ == predicted], dtype=float)
        bridged = missing[~lost].mean() / _MOST_MISSING
        return WindowDecision(
            time,
            predicted,
            probabilities[0],
            math.nan if trust is None else float(trust[0] * max(0.0, 1 - bridged)),
            "" if channels is None or channels[0] < 0 else self._name(channels[0]),
        )

    def _catch_up(self) -> None:
        """Adapting takes far longer than deciding, so it waits until the decision has gone out."""
        if self._unlearned is not None:
            self._judge.adapt(self._unlearned)
            self._unlearned = None

    def _report(self, lost: Array) -> None:
        if names := [name for name in map(self._name, np.flatnonzero(lost)) if name not in self._reported]:
            self._reported.update(names)
            warnings.warn(
                f"{self._source}: missing or marked bad: {', '.join(names)}. Such a channel is set to zero, "
                "which only WeightedCSPClassifier repairs.",
                stacklevel=5,
            )

    def _name(self, channel: Any) -> str:
        return self._names[channel] if self._names else str(channel)
