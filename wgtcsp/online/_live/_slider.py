"""One person's signal, from chunks to decisions."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.online._commands._rule import SOUND, Trigger, stride, weigh
from wgtcsp.online._judge import Judge
from wgtcsp.online._live._setup import Sliding
from wgtcsp.online._live._windows import Windows
from wgtcsp.online._reading import check_rate, check_unit
from wgtcsp.storage import CommandRule, transformed

_MOST_MISSING = 0.1  # of a window: bridging more would lower a channel's power by as much as imagery does

# Adapting costs time for every window that it remembers, so it waits for this share more, up to a limit.
_BATCH_SHARE, _LARGEST_BATCH = 0.2, 10


class WindowDecision(NamedTuple):
    """The answer for one window."""

    time: float
    predicted: Any
    probabilities: Array
    trust: float
    channel: str
    command: Any = None
    lag: float = 0.0


class _Commander:
    """A rule at work: its gate, which is replaced as it adapts, and its trigger."""

    def __init__(self, rule: CommandRule, classes: Array) -> None:
        self.rule, self.gate, self.trigger = rule, rule.gate, Trigger(rule)
        self._is_command = np.isin(classes, rule.commands)
        self.is_task = False  # of the latest window

    def command(self, time: float, prepared: Array, probabilities: Array, trust: float) -> Any:
        with warnings.catch_warnings(action="ignore"):  # they would repeat the classifier's
            [log_odds], [shares] = weigh(
                self.gate.predict_proba(prepared), probabilities[:, self._is_command]
            )
        self.is_task = log_odds > 0
        fires = self.trigger.fires(time, log_odds, shares.max(), trust > SOUND)
        return self.rule.commands[shares.argmax()] if fires else None


class Slider:
    """What changes while a model slides: the filters' state, the latest samples, the adapted classifiers."""

    def __init__(self, sliding: Sliding) -> None:
        self._sliding = sliding
        self._judge = Judge(sliding.steps, sliding.adapt)
        self._commander = sliding.rule and _Commander(sliding.rule, sliding.model.classes_)
        self._count, self._adapted_at, self._weighed_at = 0, -math.inf, -math.inf
        self._reported: set[str] = set()
        self._source, self._sfreq, self._names = "The input", sliding.sfreq, sliding.ch_names
        self._unit_checked = False
        self._unlearned: list[tuple[Array, bool]] = []  # windows, and whether each was taken for a task
        self._n_learned = 0
        self._windows: Windows | None = None

    def connect(self, source: str, sfreq: float, ch_names: Sequence[str] | None) -> None:
        """Go on with another run or stream, whose channels are in the model's order."""
        check_rate(source, sfreq, self._sliding.sfreq)
        self._source, self._sfreq, self._names = source, sfreq, list(ch_names or ())
        self._unit_checked = False
        self.reset()

    def rearm(self) -> None:
        """Take the next task for a new intention, as at the start of a run."""
        if self._commander:
            self._commander.trigger = Trigger(self._commander.rule)

    def reset(self) -> None:
        """Let no window, and no evidence for a command, span this moment."""
        self._windows = None
        self._interrupt()

    def push(
        self, chunk: Array, times: Array | None, is_stale: Callable[[int], bool] | None = None
    ) -> Iterator[WindowDecision]:
        """Decide on each window that ``chunk`` completes, unless its last sample ``is_stale`` by then."""
        if self._sfreq is None:
            raise ValueError("The model does not know its sampling rate; give `sfreq`.")
        self._windows = self._windows or self._sliding.windows(len(chunk), self._sfreq)
        self._catch_up()
        before, self._count = self._count, self._count + chunk.shape[1]
        for end, samples, missing in self._windows.cut(chunk):
            if (missing > _MOST_MISSING).all():
                self._interrupt()
            elif not (is_stale and is_stale(end)):
                decision = self._decide(before + end, self._sfreq, samples, missing)
                yield decision if times is None else decision._replace(time=float(times[end]))

    def _decide(self, count: int, sfreq: float, samples: Array, missing: Array) -> WindowDecision:
        self._catch_up()
        lost = missing > _MOST_MISSING
        samples[lost] = 0
        self._report(lost)
        window = transformed(self._sliding.window_filters, samples[np.newaxis])
        if self._sliding.amplitude and not self._unit_checked:
            self._unit_checked = True
            check_unit(self._source, window[:, ~lost], self._sliding.amplitude)
        prepared, [kept] = self._judge.prepare(window)
        [predicted], probabilities, trusts, channels = self._judge.rule(prepared)
        if probabilities is None:
            probabilities = np.array([self._sliding.model.classes_ == predicted], dtype=float)
        bridged = missing[~lost].mean() / _MOST_MISSING
        trust = 0.0 if not kept else math.nan if trusts is None else float(trusts[0] * max(0.0, 1 - bridged))
        command, time = None, count / sfreq
        if not kept:
            self._interrupt()
        elif self._commander and count - self._weighed_at >= stride(self._sliding.in_samples(sfreq), sfreq):
            command, self._weighed_at = self._commander.command(time, prepared, probabilities, trust), count
        is_new = count - self._adapted_at >= samples.shape[1]  # each sample counts once
        if self._sliding.adapt and kept and is_new:
            self._unlearned.append((prepared, not self._commander or self._commander.is_task))
            self._adapted_at = count
        blamed = (
            ""
            if channels is None or channels[0] < 0
            else _name(self._judge.ch_names or self._names, channels[0])
        )
        return WindowDecision(time, predicted, probabilities[0], trust, blamed, command)

    def _catch_up(self) -> None:
        """Adapting takes far longer than deciding, so it waits until the decision has gone out."""
        if len(self._unlearned) < np.clip(int(_BATCH_SHARE * self._n_learned), 1, _LARGEST_BATCH):
            return
        windows, is_task = zip(*self._unlearned, strict=True)
        batch, self._unlearned = np.concatenate(windows), []
        self._n_learned += len(batch)
        if any(is_task):  # rest would drag the classes' centre along
            self._judge.adapt(batch[list(is_task)])
        if self._commander:
            self._commander.gate = self._commander.gate.adapt(batch)

    def _interrupt(self) -> None:
        if self._commander:
            self._commander.trigger.interrupt()

    def _report(self, lost: Array) -> None:
        names = [_name(self._names, channel) for channel in np.flatnonzero(lost)]
        if names := [name for name in names if name not in self._reported]:
            self._reported.update(names)
            warnings.warn(
                f"{self._source}: missing or marked bad: {', '.join(names)}. Such a channel is set to zero, "
                "which only WeightedCSPClassifier repairs. A repaired window gives no command.",
                stacklevel=5,
            )


def _name(names: Sequence[str] | None, channel: Any) -> str:
    return names[channel] if names else str(channel)
