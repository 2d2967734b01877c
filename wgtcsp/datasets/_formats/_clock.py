"""Estimating the sampling rate, and finding lost samples, from a time stamp on each sample.

Stamps are rounded, jitter, or come in bursts, so one step says little. Lost samples show as a lasting
shift against a steady clock, and the rate is the slope of the stamps between such places.

A *step* is the time from one stamp to the next. A sample's *lag* is how many samples its stamp is later than
that of a steady clock. The stamps are in their own unit, and ``unit`` is the seconds in one of those.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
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
_TIME_UNITS = (1.0, 1e-3, 1e-6, 1e-9)  # seconds
_UNIT_IN_NAME = re.compile(
    r"(?:^|[\W_]|time|stamp(?!s$))(s|secs?|seconds|ms|msec|milliseconds|us|ns)\W*$", re.I
)
_UNIT_OF_NAME = {"ms": 1e-3, "msec": 1e-3, "milliseconds": 1e-3, "us": 1e-6, "ns": 1e-9}
_TIME_OF_DAY = r"(?:(\d+):|^(?=\d+:\d\d\.))(\d\d?):(\d\d(?:\.\d+)?)"  # 13:05:59, or 05:59.25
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


def analyse_stamps(times: Array, rough_rate: float, source: str, starts: ArrayLike = ()) -> Timing:
    """Find the jumps, the losses and the step of the stamps. At the rows ``starts`` they may do anything."""
    times = _fill_missing(times)
    jumps = _find_jumps(times, rough_rate, source)
    breaks = np.union1d(jumps, starts).astype(int)
    steps = np.delete(np.diff(times), breaks[breaks > 0] - 1)
    median = np.median(steps) if len(steps) else 0.0
    # A clock is even if no step is much under the median, as one within a burst would be. Its single steps
    # then show the rate, however many samples are lost.
    if median > 0 and steps.min() >= 0.49 * median and abs(median / usual_step(times) - 1) < 0.3:
        step = steps[steps < 1.51 * median].mean()
        losses = _skipped_ticks(times, breaks, step)
    else:
        _, step, _ = _fit_lines(times, breaks)
        losses = np.empty(0, int)
    for _ in range(2):  # large losses bias the first step, and so hide small ones
        losses = np.union1d(losses, _find_losses(times, np.union1d(breaks, losses), step, rough_rate))
        steady, step, uncertainty = _fit_lines(times, np.union1d(breaks, losses))
    return Timing(jumps, losses, steady, step, uncertainty)


def with_hidden_losses(timing: Timing, times: Array, unit: float, stated: float | None) -> Timing:
    """Find losses that are so frequent, among jittering stamps, that they pass for a lower rate.

    At the true rate, the lag stays level between losses. That is tested for the ``stated`` rate, or else for
    the usual ones, where it would mean that up to 30% of the samples are lost.
    """
    measured, times = 1 / (timing.step * unit), _fill_missing(times)
    for rate in [stated] if stated else _USUAL_RATES:
        if abs(measured / rate - 1) < 0.004:  # nothing is hidden
            break
        second = round(rate)  # in samples
        if not 0.7 * rate < measured < rate or len(times) < 8 * second:
            continue
        delays = np.diff(times, prepend=times[0]) * unit * rate - 1
        delays[timing.jumps] = 0
        lag = np.cumsum(delays)
        least_lag = minimum_filter1d(lag, second)  # a sample can arrive late, but never early
        is_level = np.abs(least_lag[2 * second :] - least_lag[: -2 * second]) < 0.008 * rate  # 8 ms in 2 s
        if is_level.mean() > 0.25:
            lasting_lag = np.minimum.accumulate(lag[::-1])[::-1]  # the rest of the lag is jitter
            losses = np.flatnonzero(np.diff(lasting_lag) > 0.01 * rate) + 1  # of more than 10 ms
            steady = times - (lag - lasting_lag) / (unit * rate)
            return Timing(timing.jumps, np.union1d(timing.losses, losses), steady, 1 / (unit * rate), 0.0)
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
    stamped = np.flatnonzero(np.isfinite(times))
    return np.interp(np.arange(len(times)), stamped, times[stamped])


def _find_jumps(times: Array, sfreq: float, source: str) -> Array:
    """Return the rows at which time starts afresh or skips far ahead."""
    step, steps = usual_step(times), np.diff(times)
    second = sfreq * step  # in the stamps' unit
    backwards = steps < 0
    # Jitter also steps back often, but by little against the whole length.
    if 2 * backwards.sum() > (steps > 0).sum() and not (times[-1] - times[0] > 10 * -steps.min()):
        raise ValueError(f"{source}: the rows are not in order of time. Sort them by trial and time.")
    to_earliest = (times[1:] <= times.min() + step / 2) & (steps < -_MIN_RESTART * second)
    to_first = backwards & (times[1:] == times[0])
    is_far = np.abs(steps) > max(_MAX_STEP * second, 1.5 * _tick(steps))
    return np.flatnonzero(to_earliest | to_first | is_far) + 1


def _relative_steps(times: Array, breaks: Array, step: float) -> Array:
    """Return the step before each stamp in multiples of ``step``. It counts as 1 at the ``breaks``."""
    steps = np.diff(times, prepend=times[0] - step) / step
    steps[breaks] = 1
    return steps


def _skipped_ticks(times: Array, breaks: Array, step: float) -> Array:
    """Return the losses of a clock without jitter. ``_find_losses`` would take frequent ones for jitter."""
    steps = _relative_steps(times, breaks, step)
    ticks = np.rint(steps)

    def range_of_lag(n_samples: Array) -> float:
        """Return how far the lag varies if each step spans ``n_samples``."""
        return float(np.ptp(np.cumsum(steps - n_samples * steps.sum() / n_samples.sum())))

    # Rounded stamps also skip ticks, but so evenly that they fit a steady clock without any loss.
    needs_losses = range_of_lag(ticks) < 0.75 and range_of_lag(np.ones(len(steps))) > 1.5
    return np.flatnonzero((ticks > 1) & needs_losses)


def _find_losses(times: Array, breaks: Array, step: float, sfreq: float) -> Array:
    """Return the rows at which the least lag of the next second exceeds the greatest of the last one."""
    if not step > 0:
        return np.empty(0, int)
    lag = np.cumsum(_relative_steps(times, breaks, step) - 1)
    rows = np.arange(len(lag))
    half = int(np.clip(sfreq // 2, 1, len(lag)))
    padded, second = np.pad(lag, half + 1, "edge"), 2 * half + 1
    lowest, highest = minimum_filter1d(padded, second), maximum_filter1d(padded, second)
    shift = lowest[second : second + len(lag)] - highest[: len(lag)]
    jitter = np.quantile(highest - lowest, 0.25)
    near_end = np.minimum(rows, len(lag) - rows) < half  # too few stamps on one side to rule out jitter
    # At 1,000 Hz, stamps in whole milliseconds skip one whenever the two clocks have drifted that far.
    min_shift = 1.5 if abs(sfreq - 1000) < 20 else 0.5
    return np.flatnonzero(shift > np.maximum(min_shift, jitter * np.where(near_end, 1.0, 0.25)))


def _fit_lines(times: Array, breaks: Array) -> tuple[Array, float, float]:
    """Fit lines of one slope to the unbroken segments. Return their values, the slope and its uncertainty."""
    rows = np.arange(len(times))
    segment = np.searchsorted(breaks[breaks > 0], rows, "right")
    sizes = np.bincount(segment)
    # Centring each segment on its own mean leaves only the common slope to fit.
    x, y = (values - (np.bincount(segment, values) / sizes)[segment] for values in (rows, times - times[0]))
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


def table_time(
    table: Table, column: str | None, given: float | None, starts: Array
) -> tuple[float, Array, Array, Clock | None]:
    """Return a table's rate, its jumps and losses as in ``Timing``, and its clock if it has one.

    They come from the time ``column`` and from any counter of samples. ``given`` is the user's rate, and
    ``starts`` are the rows at which trials or runs begin.
    """
    stated = _stated_rate(table, column)
    if claimed := given or stated:
        check_rate(table.source, claimed)
    skipped, n_lost = _skipped_counts(table)
    times, unit = read_stamps(table, column) if column else (np.empty(0), None)
    if np.isfinite(times).sum() < 2:
        if not claimed:
            raise _no_rate_error(table, column)
        return stated or claimed, np.empty(0, int), skipped, None

    step = usual_step(times)
    unit = unit or _unit_for_eeg(times, step)
    rough_rate = 1 / (step * unit) if unit and step > 0 else 0.0
    if not claimed and not rough_rate:
        analyse_stamps(times, 1.0, table.source)  # which has a better message for rows in reverse order
        raise _no_rate_error(table, column)
    # With a slot left empty for each sample that the counter misses, even stamps in bursts show the rate.
    slots = np.arange(len(times)) + np.cumsum(np.bincount(skipped, n_lost, len(times))).astype(int)
    spaced = np.full(slots[-1] + 1, np.nan)
    spaced[slots] = times
    breaks = slots[np.union1d(starts, skipped[n_lost == 0]).astype(int)]
    timing = analyse_stamps(spaced, claimed or rough_rate, table.source, breaks)
    if unit and not len(starts):
        timing = with_hidden_losses(timing, spaced, unit, claimed)

    sfreq = _choose_rate(table, column, timing, unit, stated, given)
    unit = unit or 1 / (sfreq * timing.step)
    clock = Clock(timing.steady[slots] * unit, unit) if unit > 0 else None
    jumps, losses = np.searchsorted(slots, timing.jumps), np.searchsorted(slots, timing.losses)
    return sfreq, jumps, np.union1d(losses, skipped), clock


def _stated_rate(table: Table, column: str | None) -> float | None:
    """Return the rate in the time column's name or in the lines above the header, or None."""
    stated = _RATE_IN_NAME.search(column or "") or _RATE_IN_PREAMBLE.search("\n".join(table.dialect.preamble))
    return float(stated[1].replace(",", ".")) if stated else None


def _unit_for_eeg(times: Array, step: float) -> float | None:
    """Return the unit in which ``step`` gives a rate of EEG, or None, also if the times only count rows."""
    if abs(step - 1) < 0.01 and (times[np.isfinite(times)] % 1 == 0).all():
        return None
    lowest, highest = _EEG_RATES
    return next((unit for unit in _TIME_UNITS if lowest * step * unit <= 1 <= highest * step * unit), None)


def _choose_rate(
    table: Table,
    column: str | None,
    timing: Timing,
    unit: float | None,
    stated: float | None,
    given: float | None,
) -> float:
    """Return the ``stated`` or else the ``given`` rate if the stamps agree, or without either their own."""
    measured = 1 / (timing.step * unit) if unit and timing.uncertainty < _MAX_UNCERTAINTY else None
    for rate in filter(None, (stated, given)):
        if not measured or abs(measured / rate - 1) < max(_RATE_TOLERANCE, 3 * timing.uncertainty):
            return rate
    if measured is None:
        raise _no_rate_error(table, column)
    measured = nominal_rate(measured, timing.uncertainty)
    if measured < _EEG_RATES[0]:
        raise ValueError(
            f"{table.source} has one row every {1 / measured:.3g} s ({measured:.3g} Hz) by its column "
            f"{column}, which is too slow a rate for raw EEG. Export every sample; in Mind Monitor, set the "
            "recording interval to Constant."
        )
    if claimed := given or stated:
        origin = "the file states" if claimed == stated else "`sfreq` says"
        raise ValueError(
            f"{table.source}: the time stamps in column {column} show a rate of {measured:.4g} Hz, but "
            f"{origin} {claimed:g} Hz. Set `sfreq` to the right rate; if the stamps are wrong, add "
            "`time_column` none."
        )
    return measured


def _no_rate_error(table: Table, column: str | None) -> ValueError:
    if column is None:
        return ValueError(f"{table.source} has no time column and states no sampling rate. Pass `sfreq`.")
    return ValueError(f"{table.source}: column {column} does not show the sampling rate. Pass `sfreq`.")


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
    try:
        times, _ = read_stamps(table.rows(slice(5000)), column)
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
    parts = pd.Series(cells).str.replace(",", ".").str.extract(_TIME_OF_DAY)
    hours, minutes, seconds = parts.to_numpy(np.float64).T
    times = 3600 * np.nan_to_num(hours) + (60 * minutes + seconds)
    period = 86_400 if np.isfinite(hours).any() else 3600
    wraps = np.diff(times, prepend=times[:1]) < -0.95 * period
    return times + period * np.cumsum(wraps)


def _skipped_counts(table: Table) -> tuple[Array, Array]:
    """Return the rows at which a counter of samples skips, and how many are lost there (0 if unknown)."""
    columns = [name for name in table.frame.select_dtypes("number") if re.fullmatch(_COUNTER, name_key(name))]
    columns.sort(key=lambda column: name_key(column) in ("index", "idx", "id"))  # these may only number rows
    counts = table.numbers(columns[0]) if columns else np.empty(0)
    if len(counts) < 3 or not (np.abs(counts) < _MAX_STAMP).all():
        return np.empty(0, int), np.empty(0)
    rows = np.flatnonzero(np.diff(counts)) + 1  # a Ganglion counts packets, which hold two samples
    before, after = counts[rows - 1], counts[rows]
    increments = after - before
    # A counter goes up at least every third row, and mostly by the same step.
    step = np.median(increments) if 3 * len(rows) > len(counts) else 0.0
    if step <= 0 or np.mean(increments == step) < 0.8:
        return np.empty(0, int), np.empty(0)
    wraps = (before > counts.max() - step) & (after < counts.min() + step)
    # A jump that a counter makes in nearly every cycle is part of its sequence, and not a loss.
    n_repeats = pd.Series(rows).groupby([before, after]).transform("size").to_numpy()
    is_regular = n_repeats > max(2, 0.8 * len(rows) / len(np.unique(counts)))
    skips = (increments != step) & ~wraps & ~is_regular
    n_lost = np.rint((increments[skips] / step - 1) * len(counts) / len(rows)).clip(0)
    if n_lost.sum() >= len(counts):  # too many to believe
        n_lost[:] = 0
    return rows[skips], n_lost
