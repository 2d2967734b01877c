"""The sampling rate of a table, and where its time jumps."""

import re

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets._formats._table import Table
from wgtcsp.datasets._recording import plain

_RATE_IN_NAME = re.compile(r"(\d+(?:[.,]\d+)?) ?hz", re.IGNORECASE)
_RATE_IN_PREAMBLE = re.compile(
    r"(?:sampl\w*[ _]?(?:rate|freq\w*)|sfreq|srate|\bfs\b)(?:\W|hz|eeg_){1,12}(\d+(?:\.\d+)?)", re.IGNORECASE
)
_SECONDS_PER_UNIT = {"s": 1.0, "sec": 1.0, "seconds": 1.0, "ms": 1e-3, "msec": 1e-3, "us": 1e-6, "ns": 1e-9}
_EEG_RATES = (32.0, 31_000.0)  # less than a factor of 1,000 apart, so only one unit of time fits
_LATEST = 1e30  # no clock counts this far, and sums of such times could overflow
_LONGEST_STEP = 0.5  # seconds; wireless headsets stamp their samples in bursts, so less is no gap


def time_values(table: Table, column: str) -> Array:
    """The time column as numbers; dates and times of day become seconds."""
    if table.is_numeric(column):
        values = table.numbers(column)
        return np.where(np.abs(values) < _LATEST, values, np.nan)
    clock = pd.Series(table.text(column)).str.extract(r"(\d+):(\d\d):(\d\d(?:[.,]\d+)?)", expand=True)
    parts = clock.replace(",", ".", regex=True).to_numpy(np.float64)
    seconds = parts @ [3600, 60, 1]
    midnights = np.cumsum(np.diff(seconds, prepend=seconds[0]) < -23 * 3600)
    return seconds + 86_400 * midnights


def sampling_rate(table: Table, column: str | None, times: Array | None, given: float | None) -> float:
    """The rate that the file states, or else ``given``, or else the one that its times show."""
    if column and (stated := _RATE_IN_NAME.search(column)):
        return float(stated[1].replace(",", "."))
    if stated := _RATE_IN_PREAMBLE.search("\n".join(table.dialect.preamble)):
        return float(stated[1])
    if given:
        return given
    if column is None or times is None:
        raise ValueError(f"{table.source} has no time column and states no sampling rate. Pass `sfreq`.")
    step, uncertainty = _usual_step(times)
    stated_unit = _SECONDS_PER_UNIT.get(plain(column).removeprefix("timestamp").removeprefix("time"))
    units = [stated_unit] if stated_unit else [1.0, 1e-3, 1e-6, 1e-9]
    rates = [
        1 / (step * unit) for unit in units if _EEG_RATES[0] * step * unit <= 1 <= _EEG_RATES[1] * step * unit
    ]
    if not rates or (step == 1 and not stated_unit):  # steps of 1 may just count samples
        raise ValueError(f"{table.source}: column {column} does not show the sampling rate. Pass `sfreq`.")
    rate = rates[0]
    return float(round(rate)) if abs(rate - round(rate)) <= rate * max(uncertainty, 1e-3) else rate


def jumps(times: Array, sfreq: float, source: str) -> Array:
    """The rows before which time goes back or skips ahead."""
    step, _ = _usual_step(times)
    steps = np.diff(times)
    if 2 * (steps < 0).sum() > (steps > 0).sum():
        raise ValueError(f"{source}: the rows are not in order of time. Sort them by trial and time.")
    if not step > 0:
        return np.empty(0, int)
    restarts = (steps < 0) & (times[1:] <= np.nanmin(times) + step / 2)
    longest = max(_LONGEST_STEP * sfreq * step, 1.5 * _tick(steps))
    return np.flatnonzero(restarts | (np.abs(steps) > longest)) + 1


def trial_start(times: Array, first_rows: Array, sfreq: float) -> float:
    """Seconds from a trial's event to its first sample; 0 unless the clock counts from each event."""
    starts = times[first_rows] / _usual_step(times)[0]  # in samples, whatever the clock's unit
    counts_from_event = np.ptp(starts) < 1 and (len(starts) > 1 or starts[0] < 0)
    is_row_number = 0 <= starts[0] < 1.5
    return round(starts[0]) / sfreq if counts_from_event and not is_row_number else 0.0


def _usual_step(times: Array) -> tuple[float, float]:
    """The mean step between jumps, which rounding and jitter hardly touch, and its relative error."""
    steps = np.diff(times)
    tick = _tick(steps)
    regular = steps[(steps >= -tick) & (steps <= 3 * tick)]
    if not regular.sum() > 0:
        return np.nan, np.nan
    # Each unbroken stretch is measured to within the jitter of its two ends.
    n_stretches = 1 + len(steps) - len(regular)
    return float(regular.mean()), float(np.ptp(regular) * n_stretches / regular.sum())


def _tick(steps: Array) -> float:
    """How far the clock usually moves when it moves."""
    forward = steps[np.isfinite(steps) & (steps > 0)]
    if not len(forward):
        return np.nan
    tick = float(np.quantile(forward, 0.95, method="lower"))
    # A computer that stamps long bursts of samples on arrival spends nearly all its time between them.
    waits = forward[(forward > 3 * tick) & (forward < 2 * _LONGEST_STEP)]
    return float(np.median(waits)) if waits.sum() > 10 * forward[forward <= 3 * tick].sum() else tick
