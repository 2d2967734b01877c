"""What every reader returns, whatever the format."""

import math
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from wgtcsp._limits import check_limits
from wgtcsp._types import Array

# Columns and variables that say whose a trial is and when it was recorded, by their usual names.
GROUP_NAMES = {
    "subject": ("subject", "subjects", "subjectid", "subj", "participant", "participantid", "patient"),
    "session": ("session", "sessions", "sessionid"),
    "run": ("run", "runs", "runid"),
}
# What is known of the order of trials, from most to least: a clock gives it; it is the file's, and
# probably as recorded; the trials were regrouped by class, so it says nothing of time.
ORDERS = ("recorded", "stored", "by class")
# Why a channel or a trial is left out.
BOOKKEEPING = "marker or counter"
MARKED_BAD = "marked bad"
ACROSS_GAP = "across a gap or break"
CONTRADICTORY = "cues of different classes at the same time"
COMPLETE = 0.9  # of the usual length; a shorter trial was cut off, and must not shorten all others


class Clock(NamedTuple):
    """The time at which each sample was taken, by the file's own stamps."""

    seconds: Array
    unit: float  # seconds in one unit of those stamps


@dataclass(frozen=True, kw_only=True)
class Recording:
    """One file or run: continuous samples with events, or trials that are already cut.

    ``events`` has a row per event, or per trial, with ``label`` ("" if there is none), ``onset`` and
    ``duration`` (seconds from the first sample; 0 if unknown), any of ``GROUP_NAMES``, and where they
    are known ``file``, ``group`` (equal for windows of one trial), ``alias`` (a number that also names
    the label), ``on_line`` (from a line of codes) and ``lost`` (why the event cannot be used).
    If the trials are already cut, its index is their position in what ``read`` returns.
    """

    source: str
    ch_names: list[str]
    sfreq: float
    n_times: int
    events: pd.DataFrame
    read: Callable[[list[int]], Array]  # channels -> (channels, times) or (trials, channels, times)
    tmin: float | None = None  # time of a trial's first sample; None if continuous
    ch_types: Mapping[str, str] = field(default_factory=dict)  # "eeg" unless listed
    left_out: Mapping[str, str] = field(default_factory=dict)  # channel -> why it is no feature
    positions: Mapping[str, Array] = field(default_factory=dict)  # head coordinates, in metres
    breaks: Sequence[int] = ()  # samples that do not follow on from the one before
    bad_spans: Sequence[tuple[float, float]] = ()  # in seconds
    stages: Sequence[str] = ()  # the parts of the experiment that a table's rows are from
    date: datetime | None = None
    task_length: float | None = None  # where the source defines its trials, as MOABB does
    cue_delay: float = 0.0  # seconds from an event to its cue; the default window follows the cue
    names_classes: bool = False  # whether its events are classes and nothing else
    task: str = ""  # as in a BIDS name
    clock: Clock | None = None
    cue_lead: float = 0.0  # seconds by which the cue may come before its event
    band: tuple[float, float] = (0.0, math.inf)  # of the filters that were applied, in Hz
    order: str = "recorded"  # one of ORDERS
    dropped: Mapping[str, int] = field(default_factory=dict)  # reason -> how many trials it left out

    def __post_init__(self) -> None:
        check_rate(self.source, self.sfreq)
        if twice := [name for name, count in Counter(self.ch_names).items() if count > 1]:
            raise ValueError(f"{self.source} has more than one channel named {listing(twice)}. Rename them.")
        if not self.ch_names or self.n_times < 1:
            raise ValueError(f"{self.source} holds no samples.")
        n_trials = len(self.events) if self.is_epoched else 1
        check_size(self.source, n_trials, len(self.ch_names), self.n_times)

    @property
    def is_epoched(self) -> bool:
        return self.tmin is not None

    def without(self, lost: Array, reason: str) -> "Recording":
        """A copy that lacks the ``lost`` events, and counts them under ``reason``."""
        if not lost.any():
            return self
        dropped = {**self.dropped, reason: self.dropped.get(reason, 0) + int(lost.sum())}
        return replace(self, events=self.events[~lost], dropped=dropped)


def check_rate(source: str, sfreq: float) -> None:
    """Refuse a rate that only a damaged header could state."""
    if not 1 <= sfreq < 1e7:
        raise ValueError(f"{source} states an impossible sampling rate, {sfreq:g} Hz.")


def check_size(source: str, n_trials: int, n_channels: int, n_times: int) -> None:
    """Refuse samples that would be over the limits once loaded as float64."""
    n_bytes = 8 * int(n_trials) * int(n_channels) * int(n_times)
    check_limits(source, n_trials=n_trials, n_channels=n_channels, n_bytes=n_bytes)


def event_table(labels: Iterable[Any], onset: Any, duration: Any = 0.0, **columns: Any) -> pd.DataFrame:
    """Build ``Recording.events``."""
    label = np.array([as_text(label) for label in labels], dtype=object)
    return pd.DataFrame({"label": label, "onset": np.asarray(onset, float), "duration": duration, **columns})


def as_text(value: Any) -> str:
    """A label or name as text: ``1.0`` is ``"1"``, and a missing value is empty."""
    if isinstance(value, bytes):
        return value.decode().strip()
    if pd.isna(value):
        return ""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return unicodedata.normalize("NFC", str(value).strip())


def stretches(*columns: Array) -> tuple[Array, Array]:
    """First row and length of each stretch of rows over which no column changes."""
    changed = np.logical_or.reduce([column[1:] != column[:-1] for column in columns])
    starts = np.flatnonzero(np.r_[True, changed])
    return starts, np.diff(starts, append=len(columns[0]))


def plain(name: str) -> str:
    """A column's or variable's name without case, spaces or punctuation."""
    return "".join(filter(str.isalnum, name.casefold()))


def printable(text: str) -> str:
    """Names come from files, and must not be able to steer the terminal."""
    return "".join(char if char.isprintable() else " " for char in text)


def listing(items: Iterable[Any], limit: int = 12) -> str:
    """Items for a one-line message."""
    shown = [printable(str(item)[:60]) for item in items]
    rest = f" and {len(shown) - limit} more" if len(shown) > limit else ""
    return ", ".join(shown[:limit]) + rest if shown else "none"
