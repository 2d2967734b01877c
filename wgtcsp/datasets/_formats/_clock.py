"""Estimating the sampling rate, and finding lost samples, from a time stamp on each sample.

Stamps are rounded, jitter, or come in bursts, so one step says little. Lost samples show as a lasting
shift against a steady clock, and the rate is the slope of the stamps between such places.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from wgtcsp._types import Array
from wgtcsp.datasets._formats._table import Table
from wgtcsp.datasets._recording import Clock, check_rate, name_key

_MAX_STEP = 0.5  # seconds; wireless headsets stamp their samples in bursts, so less need not be a gap
_MIN_RESTART = 0.2  # seconds; a smaller step back to the first time is jitter
_USUAL_RATES = (100, 125, 128, 160, 200, 250, 256, 300, 500, 512, 600, 1000, 1024, 1200, 2000, 2048)
_RATE_ERROR = 1e-3  # of an amplifier's crystal against a computer's, at most
_RATE_IN_NAME = re.compile(r"(\d+(?:[.,]\d+)?) ?hz", re.IGNORECASE)
_RATE_IN_PREAMBLE = re.compile(
    r"(?:sampl\w*[ _]?(?:rate|freq\w*)|sampling(?=:)|sfreq|srate|\bfs\b)(?:\W|hz|eeg_){1,12}(\d+(?:\.\d+)?)",
    re.IGNORECASE,
)
_TIME_UNITS = (1.0, 1e-3, 1e-6, 1e-9)
_UNIT_IN_NAME = re.compile(
    r"(?:^|[\W_]|time|stamp(?!s$))(s|secs?|seconds|ms|msec|milliseconds|us|ns)\W*$", re.I
)
_UNIT_OF_NAME = {"ms": 1e-3, "msec": 1e-3, "milliseconds": 1e-3, "us": 1e-6, "ns": 1e-9}
_UNIX_TIMES = (1e9, 4e9)  # seconds; the years 2001 to 2096
_EEG_RATES = (32.0, 31_000.0)  # less than a factor of 1,000 apart, so only one unit of time fits
_MAX_STAMP = 1e30  # no clock counts this far, and sums of such times could overflow
_RATE_TOLERANCE = 0.01  # between a stated rate and the stamps; 250 Hz is 0.024 from 256 Hz
_MAX_UNCERTAINTY = 0.15  # stamps that fix the rate less well than this do not show it
_COUNTER = r"(eeg|sample|pack(et|age))?(counter|count|index|idx|id|num|number|no|nr)|samples?|packet|seq\w*"


class Timing(NamedTuple):
    """What the time stamps show, in their own unit."""

    jumps: Array  # the rows before which time goes back or skips far ahead
    losses: Array  # the rows before which a few samples are missing
    steady: Array  # the stamps without their jitter
    step: float  # from one sample to the next
    uncertainty: float  # the relative error of the step


def analyse_stamps(times: Array, rough_rate: float, source: str, starts: Array | tuple[()] = ()) -> Timing:
    """Find the jumps, the losses and the step of the stamps. At the rows ``starts`` they may do anything."""
    times = _fill_missing(times)
    jumps = _find_jumps(times, rough_rate, source)
    breaks = np.union1d(jumps, starts).astype(int)
    steps = np.delete(np.diff(times), breaks[breaks > 0] - 1)
    median = np.median(steps) if len(steps) else 0.0
    # The steps of an even clock show its rate however many samples are lost.
    is_even = median > 0 and steps.min() >= 0.49 * median and abs(median / usual_step(times) - 1) < 0.3
    step = steps[steps < 1.51 * median].mean() if is_even else _fit_lines(times, breaks)[1]
    losses = _skipped_ticks(times, breaks, step) if is_even else np.empty(0, int)
    for _ in range(2):  # large losses bias the first step, and so hide small ones
        losses = np.union1d(losses, _find_losses(times, np.union1d(breaks, losses), step, rough_rate))
        steady, step, uncertainty = _fit_lines(times, np.union1d(breaks, losses))
    return Timing(jumps, losses, steady, step, uncertainty)


def with_hidden_losses(timing: Timing, times: Array, unit: float, stated: float | None) -> Timing:
    """Find losses that are so frequent, among jittering stamps, that they pass for a lower rate.

    At the true rate, the lag behind a steady clock stays level between losses. That is tested for the
    ``stated`` rate, or else for the usual ones. ``unit`` is the seconds in one unit of the stamps.
    """
    measured, times = 1 / (timing.step * unit), _fill_missing(times)
    for rate in [stated] if stated else _USUAL_RATES:
        if abs(measured / rate - 1) < 0.004:
            break
        second = round(rate)
        if not 0.7 * rate < measured < rate or len(times) < 8 * second:
            continue
        late = np.diff(times, prepend=times[0]) * unit * rate - 1
        late[timing.jumps] = 0
        lag = np.cumsum(late)
        least = minimum_filter1d(lag, second)  # a sample can arrive late, but never early
        if np.mean(np.abs(least[2 * second :] - least[: -2 * second]) < 0.008 * rate) > 0.25:
            floor = np.minimum.accumulate(lag[::-1])[::-1]
            losses = np.union1d(timing.losses, np.flatnonzero(np.diff(floor) > 0.01 * rate) + 1)
            return Timing(timing.jumps, losses, times - (lag - floor) / (unit * rate), 1 / (unit * rate), 0.0)
    return timing


def nominal_rate(measured: float, uncertainty: float) -> float:
    """Return the rate that the amplifier was set to, if the measured one is near enough to tell."""
    for rate in (min(_USUAL_RATES, key=lambda usual: abs(usual - measured)), round(measured)):
        if abs(rate - measured) <= measured * max(2 * uncertainty, _RATE_ERROR):
            return float(rate)
    return measured


def usual_step(times: Array) -> float:
    """Return roughly the mean step between jumps, or NaN if time does not advance."""
    steps = np.diff(times)
    tick = _tick(steps)
    regular = steps[np.abs(steps) <= 3 * tick]
    if (steps < 0).sum() <= 0.02 * len(steps) or regular.sum() <= 0:  # rare steps back are not jitter
        regular = regular[regular >= -tick]
    return float(regular.mean()) if regular.sum() > 0 else np.nan


def _fill_missing(times: Array) -> Array:
    known = np.flatnonzero(np.isfinite(times))
    return np.interp(np.arange(len(times)), known, times[known])


def _find_jumps(times: Array, sfreq: float, source: str) -> Array:
    """Return the rows at which time starts afresh or skips far ahead."""
    step, steps = usual_step(times), np.diff(times)
    second = sfreq * step
    backwards = steps < 0
    if 2 * backwards.sum() > (steps > 0).sum() and not (times[-1] - times[0] > 10 * -steps.min()):
        raise ValueError(f"{source}: the rows are not in order of time. Sort them by trial and time.")
    to_start = (times[1:] <= times.min() + step / 2) & (steps < -_MIN_RESTART * second)
    restarts = to_start | (backwards & (times[1:] == times[0]))
    return np.flatnonzero(restarts | (np.abs(steps) > max(_MAX_STEP * second, 1.5 * _tick(steps)))) + 1


def _skipped_ticks(times: Array, breaks: Array, step: float) -> Array:
    """Return the losses of a clock without jitter. ``_find_losses`` would take frequent ones for jitter."""
    steps = np.diff(times, prepend=times[0] - step) / step
    steps[breaks] = 1
    ticks = np.rint(steps)

    def misfit(counted: Array) -> float:
        return float(np.ptp(np.cumsum(steps - counted * steps.sum() / counted.sum())))

    # Rounded stamps also skip ticks, but so evenly that they never stray from a steady clock.
    is_exact = misfit(ticks) < 0.75 and misfit(np.ones(len(steps))) > 1.5
    return np.flatnonzero((ticks > 1) & is_exact)


def _find_losses(times: Array, breaks: Array, step: float, sfreq: float) -> Array:
    """Return the rows after which every stamp, for a second, is later than the second before predicts."""
    if not step > 0:
        return np.empty(0, int)
    late = np.diff(times, prepend=times[0] - step) / step - 1
    late[breaks] = 0
    lag = np.cumsum(late)
    half = int(np.clip(sfreq // 2, 1, len(lag)))
    padded = np.pad(lag, half + 1, "edge")
    lowest, highest = (extreme(padded, 2 * half + 1) for extreme in (minimum_filter1d, maximum_filter1d))
    shift = lowest[2 * half + 1 :][: len(lag)] - highest[: len(lag)]
    jitter = np.quantile(highest - lowest, 0.25)
    rows = np.arange(len(lag))
    near_end = np.minimum(rows, len(lag) - rows) < half  # too few stamps on one side to outvote jitter
    # At 1,000 Hz, stamps in whole milliseconds skip one whenever the two clocks have drifted that far.
    least = 1.5 if abs(sfreq - 1000) < 20 else 0.5
    return np.flatnonzero(shift > np.maximum(least, jitter * np.where(near_end, 1.0, 0.25)))


def _fit_lines(times: Array, breaks: Array) -> tuple[Array, float, float]:
    """Fit lines of one slope through the unbroken segments. Return their values, the slope and its error."""
    rows = np.arange(len(times))
    segment = np.searchsorted(breaks[breaks > 0], rows, "right")
    sizes = np.bincount(segment)
    # Centring each segment on its own mean leaves only the common slope to fit.
    x, y = (v - (np.bincount(segment, v) / sizes)[segment] for v in (rows, times - times[0]))
    if not x @ y > 0:
        return times, np.nan, np.nan
    slope = float(x @ y / (x @ x))
    jitter = y - slope * x
    return times - jitter, slope, float(jitter.std() / (slope * x.std()))


def _tick(steps: Array) -> float:
    """Return how far the clock usually moves when it moves."""
    forward = steps[np.isfinite(steps) & (steps > 0)]
    if not len(forward):
        return np.nan
    tick = float(np.quantile(forward, 0.95, method="lower"))
    # A computer that stamps long bursts of samples on arrival spends nearly all its time between them.
    waits = forward[(forward > 3 * tick) & (forward < 2 * _MAX_STEP)]
    return float(np.median(waits)) if waits.sum() > 10 * forward[forward <= 3 * tick].sum() else tick


# The time column of a table


class TableTime(NamedTuple):
    """The sampling rate of a table, and the rows that do not follow on from the one before."""

    sfreq: float
    jumps: Array  # rows at which time starts afresh or skips far ahead
    losses: Array  # rows before which a few samples are missing
    clock: Clock | None


def table_time(
    table: Table, column: str | None, given: float | None, starts: Array | tuple[()] = ()
) -> TableTime:
    """Find a table's rate and gaps, from its time ``column`` if it has one and from any counter of samples.

    The rate is the one that the file states, or else ``given``, or else the measured one. The stamps must
    agree with it. ``starts`` are the rows at which trials or runs begin.
    """
    stated = _stated_rate(table, column)
    if claimed := given or stated:
        check_rate(table.source, claimed)
    skipped, n_lost = _skipped_counts(table)
    times, unit = read_stamps(table, column) if column else (np.empty(0), None)
    step = usual_step(times) if np.isfinite(times).sum() > 1 else np.nan
    counts_rows = unit is None and abs(step - 1) < 0.01 and (times[np.isfinite(times)] % 1 == 0).all()
    if unit is None and not counts_rows:
        lowest, highest = _EEG_RATES
        unit = next((u for u in _TIME_UNITS if lowest * step * u <= 1 <= highest * step * u), None)
    if not claimed and not (unit and step > 0):
        if column is None:
            raise ValueError(f"{table.source} has no time column and states no sampling rate. Pass `sfreq`.")
        if np.isfinite(times).sum() > 1:
            analyse_stamps(times, 1.0, table.source)  # rows in reverse order deserve their own message
        raise _no_rate_error(table, column)
    if np.isfinite(times).sum() < 2:
        return TableTime(stated or given or 0.0, np.empty(0, int), skipped, None)

    rough = 1 / (step * unit) if unit and step > 0 else claimed or 0.0
    # With room left for the samples that the counter misses, even stamps in bursts show the rate.
    slots = np.arange(len(times)) + np.cumsum(np.bincount(skipped, n_lost, len(times))).astype(int)
    spaced = np.full(slots[-1] + 1, np.nan)
    spaced[slots] = times
    breaks = slots[np.union1d(starts, skipped[n_lost == 0]).astype(int)]
    timing = analyse_stamps(spaced, claimed or rough, table.source, breaks)
    timing = with_hidden_losses(timing, spaced, unit, claimed) if unit and not len(starts) else timing
    jumps, losses = (np.searchsorted(slots, rows) for rows in (timing.jumps, timing.losses))
    measured = 1 / (timing.step * unit) if unit and timing.uncertainty < _MAX_UNCERTAINTY else None
    tolerance = max(_RATE_TOLERANCE, 3 * timing.uncertainty)
    fitting = [hz for hz in (stated, given) if hz and (not measured or abs(measured / hz - 1) < tolerance)]
    if not fitting:
        if measured is None:
            raise _no_rate_error(table, column)
        nominal = nominal_rate(measured, timing.uncertainty)
        _check_measured_rate(table.source, column, nominal, claimed, stated)
    sfreq = fitting[0] if fitting else nominal_rate(measured or 0.0, timing.uncertainty)
    unit = unit or 1 / (sfreq * timing.step)
    clock = Clock(timing.steady[slots] * unit, unit) if unit > 0 else None
    return TableTime(sfreq, jumps, np.union1d(losses, skipped), clock)


def read_stamps(table: Table, column: str) -> tuple[Array, float | None]:
    """Return a column of times as numbers, and the seconds in one unit of them if that can be told."""
    if not table.is_numeric(column):
        return _times_of_day(table.text(column)), 1.0
    values = table.numbers(column)
    values = np.where(np.abs(values) < _MAX_STAMP, values, np.nan)
    first = next(iter(values[np.isfinite(values)]), 0.0)
    if named := _UNIT_IN_NAME.search(column):
        return values, _UNIT_OF_NAME.get(named[1].casefold(), 1.0)
    for unit in _TIME_UNITS:
        if _UNIX_TIMES[0] < first * unit < _UNIX_TIMES[1]:
            # A counter of microseconds also reaches such numbers, within an hour.
            is_counter = usual_step(values) * unit > 1.5 and (values % 1 == 0).all()
            return values, None if is_counter else unit
    return values, None


def is_clock(table: Table, column: str) -> bool:
    """Return whether a column holds times that advance with the rows, unlike a trial's reaction time."""
    head = table.rows(slice(5000))
    try:
        times = read_stamps(head, column)[0]
    except ValueError:
        return False
    steps = np.diff(times[np.isfinite(times)])
    return bool((steps > 0).sum() > max(0.05 * len(times), 2 * (steps < 0).sum()))


def trial_start(clock: Clock | None, first_rows: Array, sfreq: float) -> float:
    """Return the seconds from a trial's event to its first sample, if the clock shows them, or else 0."""
    if clock is None:
        return 0.0
    starts = clock.seconds[first_rows] * sfreq
    counts_from_event = np.ptp(starts) < 1 and (len(starts) > 1 or starts[0] < 0)
    is_row_number = -0.5 < starts[0] < 1.5
    return round(starts[0]) / sfreq if counts_from_event and not is_row_number else 0.0


def _times_of_day(cells: Array) -> Array:
    """Convert times of day to seconds. Spreadsheets drop the hours of a time that has a fraction."""
    clock = pd.Series(cells).str.replace(",", ".")
    parts = clock.str.extract(r"(?:(\d+):|^(?=\d+:\d\d\.))(\d\d?):(\d\d(?:\.\d+)?)").to_numpy(np.float64)
    period = 86_400 if np.isfinite(parts[:, 0]).any() else 3600
    seconds = np.nan_to_num(parts[:, 0]) * 3600 + parts[:, 1:] @ [60, 1]
    return seconds + period * np.cumsum(np.diff(seconds, prepend=seconds[:1]) < -0.95 * period)


def _stated_rate(table: Table, column: str | None) -> float | None:
    """Return the rate in the time column's name or in the lines above the header, or None."""
    stated = _RATE_IN_NAME.search(column or "") or _RATE_IN_PREAMBLE.search("\n".join(table.dialect.preamble))
    return float(stated[1].replace(",", ".")) if stated else None


def _no_rate_error(table: Table, column: str | None) -> ValueError:
    return ValueError(f"{table.source}: column {column} does not show the sampling rate. Pass `sfreq`.")


def _check_measured_rate(
    source: str, column: str | None, measured: float, claimed: float | None, stated: float | None
) -> None:
    """Refuse a measured rate that is too low for EEG, or that contradicts a ``claimed`` one."""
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
    """Return the rows at which a counter of samples skips, and how many are lost there (0 if unknown)."""
    columns = [c for c in table.frame.select_dtypes("number") if re.fullmatch(_COUNTER, name_key(c))]
    columns.sort(key=lambda column: name_key(column) in ("index", "idx", "id"))  # these may only number rows
    counts = table.numbers(columns[0]) if columns else np.empty(0)
    if len(counts) < 3 or not (np.abs(counts) < _MAX_STAMP).all():
        return np.empty(0, int), np.empty(0)
    rows = np.flatnonzero(np.diff(counts)) + 1  # a Ganglion counts packets, which hold two samples
    before, after = counts[rows - 1], counts[rows]
    step = np.median(after - before) if 3 * len(rows) > len(counts) else 0.0
    if step <= 0 or np.mean(after - before == step) < 0.8:
        return np.empty(0, int), np.empty(0)
    wraps = (before > counts.max() - step) & (after < counts.min() + step)
    # A jump that a counter makes in nearly every cycle is part of its sequence, and not a loss.
    repeats = pd.Series(rows).groupby([before, after]).transform("size").to_numpy()
    is_regular = repeats > max(2, 0.8 * len(rows) / len(np.unique(counts)))
    skips = (after - before != step) & ~wraps & ~is_regular
    n_lost = np.rint(((after - before)[skips] / step - 1) * len(counts) / len(rows)).clip(0)
    return rows[skips], n_lost if n_lost.sum() < len(counts) else np.zeros_like(n_lost)
