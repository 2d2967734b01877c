"""What is recorded beside a model that was fitted on recordings, so that later ones are read the same way."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from wgtcsp._state import DictOf, Flag, Integers, Kind, Lengths, ListOf, Maybe, Number, Record, Size, Text
from wgtcsp._types import Array
from wgtcsp.spatial import WeightedCSPClassifier

REST = ""  # the gate's class for rest, which sorts first and is no event's label


class CommandRule(NamedTuple):
    """When a window's class becomes a command."""

    gate: Any  # a classifier of rest and the commands
    threshold: float  # the log odds of a task against rest that must be passed
    dwell: float  # and the seconds for which they must hold
    confidence: float  # the least probability of the class, among those that are commands
    false_per_minute: float  # what the user asked for
    rest: tuple[str, ...]  # the events or classes that mark rest

    @property
    def commands(self) -> list[str]:
        """The classes that can be given."""
        return self.gate.classes_[1:].tolist()


class CommandScores(NamedTuple):
    """How well commands followed the cues."""

    cues: int
    hits: int
    wrong: int
    misses: int
    false: int
    rest_minutes: float
    false_per_minute: float
    median_delay: float
    bits_per_minute: float

    def __str__(self) -> str:
        delay = f"; median delay {self.median_delay:.1f} s" if self.hits else ""
        rate = f" ({self.false_per_minute:.1f} a minute)" if self.rest_minutes else ""
        return (
            f"{self.hits} hits, {self.wrong} wrong and {self.misses} missed of {self.cues} cues; "
            f"{self.false} false in {self.rest_minutes:.1f} minutes of rest{rate}{delay}; "
            f"{self.bits_per_minute:.1f} bits a minute"
        )


@dataclass(frozen=True, kw_only=True)
class Verdict:
    """What held-out parts of a calibration say about it. See ``CalibratedPipeline.verdict_``."""

    held_out: str
    n_trials: int
    accuracy: float | None
    chance: float
    p_value: float | None
    commands: CommandScores | None
    findings: tuple[str, ...] | None
    bad_channels: tuple[str, ...]
    ready: bool
    advice: str

    def facts(self) -> list[tuple[str, str]]:
        """Pairs of a heading and its text."""
        accuracy = "not tested"
        if self.accuracy is not None:
            accuracy = (
                f"{self.accuracy:.0%} of {self.n_trials} trials, against {self.chance:.0%} by chance "
                f"(p = {self.p_value:.2g}), with {self.held_out} held out in turn"
            )
        findings = ["not made"] if self.findings is None else self.findings or ["no findings"]
        return [
            ("Accuracy", accuracy),
            ("Commands", f"held out, {self.commands}" if self.commands else "none"),
            *(("Audit", finding) for finding in findings),
            ("Signal", f"bad channels: {', '.join(self.bad_channels) or 'none'}"),
            ("Verdict", self.advice),
        ]

    def __str__(self) -> str:
        return as_lines(self.facts())


def as_lines(facts: list[tuple[str, str]]) -> str:
    """A line for each heading and its text."""
    return "\n".join(f"{name + ':':<10}{text}" for name, text in facts)


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """How the trials behind a model, or behind donors, were filtered and cut.

    Attributes
    ----------
    events : dict or None
        The class that each event stands for; ``None`` if the events were the classes.
    window : (float, float)
        The first and the last sample of a trial, in seconds after its event.
    band : (float, float) or None
        The pass band in Hz.
    notch : float or None
        The frequency that was removed, with its harmonics.
    causal : bool
        Whether the filters ran forwards only.
    amplitude : float
        The typical deviation of a filtered channel, which gives the unit away.
    reference : str or None
        The reference that the trials were brought to.
    fingerprints : ndarray or None
        By which the labelled trials can be recognised. They do not hold the signal.
    rule : CommandRule or None
    verdict : Verdict or None
        ``None`` for donors, and for a model from a file of version 1 or 2.
    """

    events: Mapping[str, str] | None
    window: tuple[float, float]
    band: tuple[float, float] | None
    notch: float | None = None
    causal: bool
    amplitude: float
    reference: str | None = None
    fingerprints: Array | None = field(default=None, compare=False, repr=False)
    rule: CommandRule | None = field(default=None, compare=False)
    verdict: Verdict | None = field(default=None, compare=False)


class _Gate(Kind):
    def load(self, value: Any, where: str, lengths: Lengths) -> Any:
        if not isinstance(value, WeightedCSPClassifier) or getattr(value, "classes_", [None])[0] != REST:
            raise ValueError(f"{where} must be a fitted classifier of rest and the commands")
        return value


_STORED_RULE = Record(
    CommandRule,
    gate=_Gate(),
    threshold=Number(),
    dwell=Number(),
    confidence=Number(),
    false_per_minute=Number(positive=True),
    rest=ListOf(Text()),
)
_STORED_SCORES = Record(
    CommandScores,
    **dict.fromkeys(("cues", "hits", "wrong", "misses", "false"), Size()),
    **dict.fromkeys(
        ("rest_minutes", "false_per_minute", "median_delay", "bits_per_minute"), Number(finite=False)
    ),
)
_STORED_VERDICT = Record(
    Verdict,
    held_out=Text(),
    n_trials=Size(),
    accuracy=Maybe(Number()),
    chance=Number(),
    p_value=Maybe(Number()),
    commands=Maybe(_STORED_SCORES),
    findings=Maybe(ListOf(Text())),
    bad_channels=ListOf(Text()),
    ready=Flag(),
    advice=Text(),
)
STORED_CALIBRATION = Maybe(
    Record(
        Calibration,
        events=Maybe(DictOf(Text())),
        window=ListOf(Number(), 2),
        band=Maybe(ListOf(Number(positive=True), 2)),
        notch=Maybe(Number(positive=True)),
        causal=Flag(),
        amplitude=Number(),
        reference=Maybe(Text()),
        fingerprints=Maybe(Integers(None, 64)),
        rule=Maybe(_STORED_RULE),
        verdict=Maybe(_STORED_VERDICT),
    )
)


def typical_amplitude(trials: Any) -> float:
    """The median standard deviation of a channel in a trial."""
    return float(np.median([trial.std(axis=1) for trial in trials]))
