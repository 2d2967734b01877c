"""The sampling rate of a table, and where its rows do not follow on."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets._formats._clock import nominal_rate, read_clock, usual_step, with_hidden_losses
from wgtcsp.datasets._formats._text._table import Table
from wgtcsp.datasets._recording import Clock, check_rate, plain

_RATE_IN_NAME = re.compile(r"(\d+(?:[.,]\d+)?) ?hz", re.IGNORECASE)
_RATE_IN_PREAMBLE = re.compile(
    r"(?:sampl\w*[ _]?(?:rate|freq\w*)|sampling(?=:)|sfreq|srate|\bfs\b)(?:\W|hz|eeg_){1,12}(\d+(?:\.\d+)?)",
    re.IGNORECASE,
)
_UNITS = (1.0, 1e-3, 1e-6, 1e-9)
_UNIT_IN_NAME = re.compile(
    r"(?:^|[\W_]|time|stamp(?!s$))(s|secs?|seconds|(ms|msec|milliseconds)|(us)|(ns))\W*$", re.I
)
_UNIX_TIMES = (1e9, 4e9)  # seconds; the years 2001 to 2096
_EEG_RATES = (32.0, 31_000.0)  # less than a factor of 1,000 apart, so only one unit of time fits
_LATEST = 1e30  # no clock counts this far, and sums of such times could overflow
_DISAGREEMENT = 0.01  # between a rate and the stamps, at most; 250 Hz is 0.024 from 256 Hz
_MOST_UNCERTAIN = 0.15  # stamps that fix the rate less well than this do not show it
_COUNTER = r"(eeg|sample|pack(et|age))?(counter|count|index|idx|id|num|number|no|nr)|samples?|packet|seq\w*"


class TableTime(NamedTuple):
    sfreq: float
    jumps: Array  # rows at which time starts afresh or skips far ahead
    losses: Array  # rows before which a few samples are missing
    clock: Clock | None


def stamps(table: Table, column: str) -> tuple[Array, float | None]:
    """A column of times as numbers, and the seconds in one of them if that can be told."""
    if not table.is_numeric(column):
        return _times_of_day(table.text(column)), 1.0
    values = table.numbers(column)
    values = np.where(np.abs(values) < _LATEST, values, np.nan)
    first = next(iter(values[np.isfinite(values)]), 0.0)
    unix = [unit for unit in _UNITS if _UNIX_TIMES[0] < first * unit < _UNIX_TIMES[1]]
    if named := _UNIT_IN_NAME.search(column):
        return values, _UNITS[next((index for index in (1, 2, 3) if named[index + 1]), 0)]
    # A counter of microseconds reaches such numbers within an hour.
    ticks_finely = unix and usual_step(values) * unix[0] > 1.5 and (values % 1 == 0).all()
    return values, unix[0] if unix and not ticks_finely else None


def is_clock(table: Table, column: str) -> bool:
    """Whether a column holds times that advance with the rows, as a trial's reaction time does not."""
    head = table.rows(slice(5000))
    try:
        times = stamps(head, column)[0]
    except ValueError:
        return False
    steps = np.diff(times[np.isfinite(times)])
    return bool((steps > 0).sum() > max(0.05 * len(times), 2 * (steps < 0).sum()))


def table_time(
    table: Table, column: str | None, given: float | None, starts: Array | tuple[()] = ()
) -> TableTime:
    """The rate is the file's, or else ``given``, or else the stamps'; the stamps must agree with it."""
    stated = _stated_rate(table, column)
    if claimed := given or stated:
        check_rate(table.source, claimed)
    skipped, n_lost = _skipped_counts(table)
    times, unit = stamps(table, column) if column else (np.empty(0), None)
    step = usual_step(times) if np.isfinite(times).sum() > 1 else np.nan
    counts_rows = unit is None and abs(step - 1) < 0.01 and (times[np.isfinite(times)] % 1 == 0).all()
    if unit is None and not counts_rows:
        unit = next((u for u in _UNITS if _EEG_RATES[0] * step * u <= 1 <= _EEG_RATES[1] * step * u), None)
    if not claimed and not (unit and step > 0):
        if column is None:
            raise ValueError(f"{table.source} has no time column and states no sampling rate. Pass `sfreq`.")
        if np.isfinite(times).sum() > 1:
            read_clock(times, 1.0, table.source)  # rows in reverse order deserve their own message
        raise _shows_no_rate(table, column)
    if np.isfinite(times).sum() < 2:
        return TableTime(stated or given or 0.0, np.empty(0, int), skipped, None)

    rough = 1 / (step * unit) if unit and step > 0 else claimed or 0.0
    # With room left for the samples that the counter misses, even stamps in bursts show the rate.
    places = np.arange(len(times)) + np.cumsum(np.bincount(skipped, n_lost, len(times))).astype(int)
    spaced = np.full(places[-1] + 1, np.nan)
    spaced[places] = times
    breaks = places[np.union1d(starts, skipped[n_lost == 0]).astype(int)]
    timing = read_clock(spaced, claimed or rough, table.source, breaks)
    timing = with_hidden_losses(timing, spaced, unit, claimed) if unit and not len(starts) else timing
    jumps, losses = (np.searchsorted(places, rows) for rows in (timing.jumps, timing.losses))
    measured = 1 / (timing.step * unit) if unit and timing.uncertainty < _MOST_UNCERTAIN else None
    tolerance = max(_DISAGREEMENT, 3 * timing.uncertainty)
    fitting = [hz for hz in (stated, given) if hz and (not measured or abs(measured / hz - 1) < tolerance)]
    if not fitting:
        if measured is None:
            raise _shows_no_rate(table, column)
        _check_stamps(table.source, column, nominal_rate(measured, timing.uncertainty), claimed, stated)
    sfreq = fitting[0] if fitting else nominal_rate(measured or 0.0, timing.uncertainty)
    unit = unit or 1 / (sfreq * timing.step)
    clock = Clock(timing.steady[places] * unit, unit) if unit > 0 else None
    return TableTime(sfreq, jumps, np.union1d(losses, skipped), clock)


def trial_start(clock: Clock | None, first_rows: Array, sfreq: float) -> float:
    """Seconds from a trial's event to its first sample; 0 unless the clock counts from each event."""
    if clock is None:
        return 0.0
    starts = clock.seconds[first_rows] * sfreq
    counts_from_event = np.ptp(starts) < 1 and (len(starts) > 1 or starts[0] < 0)
    is_row_number = -0.5 < starts[0] < 1.5
    return round(starts[0]) / sfreq if counts_from_event and not is_row_number else 0.0


def _times_of_day(cells: Array) -> Array:
    """In seconds. A spreadsheet saves only the minutes and seconds of a time that has a fraction."""
    clock = pd.Series(cells).str.replace(",", ".")
    parts = clock.str.extract(r"(?:(\d+):|^(?=\d+:\d\d\.))(\d\d?):(\d\d(?:\.\d+)?)").to_numpy(np.float64)
    period = 86_400 if np.isfinite(parts[:, 0]).any() else 3600
    seconds = np.nan_to_num(parts[:, 0]) * 3600 + parts[:, 1:] @ [60, 1]
    return seconds + period * np.cumsum(np.diff(seconds, prepend=seconds[:1]) < -0.95 * period)


def _stated_rate(table: Table, column: str | None) -> float | None:
    stated = _RATE_IN_NAME.search(column or "") or _RATE_IN_PREAMBLE.search("\n".join(table.dialect.preamble))
    return float(stated[1].replace(",", ".")) if stated else None


def _shows_no_rate(table: Table, column: str | None) -> ValueError:
    return ValueError(f"{table.source}: column {column} does not show the sampling rate. Pass `sfreq`.")


def _check_stamps(
    source: str, column: str | None, measured: float, claimed: float | None, stated: float | None
) -> None:
    if measured < _EEG_RATES[0]:
        raise ValueError(
            f"{source} has one row every {1 / measured:.3g} s ({measured:.3g} Hz) by its column {column}, "
            "which is too slow a rate for raw EEG. Export every sample; in Mind Monitor, set the recording "
            "interval to Constant."
        )
    if claimed:
        origin = "the file states" if claimed == stated else "`sfreq` says"
        raise ValueError(
            f"{source}: the time stamps in column {column} show a rate of {measured:.4g} Hz, but {origin} "
            f"{claimed:g} Hz. Set `sfreq` to the right rate; if the stamps are wrong, add `time_column` none."
        )


def _skipped_counts(table: Table) -> tuple[Array, Array]:
    """The rows at which a counter of samples, which may wrap round, skips; and how many, or 0 if unknown."""
    columns = [c for c in table.frame.select_dtypes("number") if re.fullmatch(_COUNTER, plain(c))]
    columns.sort(key=lambda column: plain(column) in ("index", "idx", "id"))  # which may only number the rows
    counts = table.numbers(columns[0]) if columns else np.empty(0)
    if len(counts) < 3 or not (np.abs(counts) < _LATEST).all():
        return np.empty(0, int), np.empty(0)
    rows = np.flatnonzero(np.diff(counts)) + 1  # a Ganglion counts packets, which hold two samples
    before, after = counts[rows - 1], counts[rows]
    step = np.median(after - before) if 3 * len(rows) > len(counts) else 0.0
    if step <= 0 or np.mean(after - before == step) < 0.8:
        return np.empty(0, int), np.empty(0)
    wraps = (before > counts.max() - step) & (after < counts.min() + step)
    # A jump that a counter makes in nearly every cycle is how it counts.
    repeats = pd.Series(rows).groupby([before, after]).transform("size").to_numpy()
    is_habit = repeats > max(2, 0.8 * len(rows) / len(np.unique(counts)))
    skips = (after - before != step) & ~wraps & ~is_habit
    n_lost = np.rint(((after - before)[skips] / step - 1) * len(counts) / len(rows)).clip(0)
    return rows[skips], n_lost * (n_lost.sum() < len(counts))
