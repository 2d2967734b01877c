"""What a time stamp on each sample shows: the rate, and where samples are missing.

Stamps are rounded, jitter, or come in bursts, so one step says little. Lost samples show as a lasting
shift against a steady clock; the rate is the slope of the stamps between such places.
"""

from typing import NamedTuple

import numpy as np
from scipy.ndimage import maximum_filter1d, minimum_filter1d

from wgtcsp._types import Array

_LONGEST_STEP = 0.5  # seconds; wireless headsets stamp their samples in bursts, so less may be no gap
_SHORTEST_RESTART = 0.2  # seconds; a smaller step back to the first time is jitter
_USUAL_RATES = (100, 125, 128, 160, 200, 250, 256, 300, 500, 512, 600, 1000, 1024, 1200, 2000, 2048)
_RATE_ERROR = 1e-3  # of an amplifier's crystal against a computer's, at most


class Timing(NamedTuple):
    """In the unit of the stamps."""

    jumps: Array  # the rows before which time goes back or skips far ahead
    losses: Array  # the rows before which a few samples are missing
    steady: Array  # the stamps without their jitter
    step: float
    uncertainty: float  # of the step, as a share of it


def read_clock(times: Array, rough_rate: float, source: str, starts: Array | tuple[()] = ()) -> Timing:
    """Analyse the stamps. At the rows ``starts``, where trials begin, they may do anything."""
    known = np.flatnonzero(np.isfinite(times))
    times = np.interp(np.arange(len(times)), known, times[known])
    jumps = _jumps(times, rough_rate, source)
    breaks = np.union1d(jumps, starts).astype(int)
    steps = np.delete(np.diff(times), breaks[breaks > 0] - 1)
    median = np.median(steps) if len(steps) else 0.0
    # The steps of an even clock show its rate however many samples are lost.
    is_even = median > 0 and steps.min() >= 0.49 * median and abs(median / usual_step(times) - 1) < 0.3
    step = steps[steps < 1.51 * median].mean() if is_even else _fit(times, breaks)[1]
    losses = _skipped_ticks(times, breaks, step) if is_even else np.empty(0, int)
    for _ in range(2):  # large losses bias the first step, and so hide small ones
        losses = np.union1d(losses, _losses(times, np.union1d(breaks, losses), step, rough_rate))
        steady, step, uncertainty = _fit(times, np.union1d(breaks, losses))
    return Timing(jumps, losses, steady, step, uncertainty)


def with_hidden_losses(timing: Timing, times: Array, unit: float, stated: float | None) -> Timing:
    """Frequent losses among jittering stamps pass for a lower rate. At the true one, the lag holds."""
    measured, rows = 1 / (timing.step * unit), np.arange(len(times))
    times = np.interp(rows, rows[np.isfinite(times)], times[np.isfinite(times)])
    for rate in [stated] if stated else _USUAL_RATES:
        if abs(measured / rate - 1) < 0.004:
            break
        if not 0.7 * rate < measured < rate or len(rows) < 8 * (second := round(rate)):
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
    """The rate that an amplifier was set to, if the measured one is near enough to tell."""
    for rate in (min(_USUAL_RATES, key=lambda usual: abs(usual - measured)), round(measured)):
        if abs(rate - measured) <= measured * max(2 * uncertainty, _RATE_ERROR):
            return float(rate)
    return measured


def usual_step(times: Array) -> float:
    """Roughly, the mean step between jumps; NaN if time does not advance."""
    steps = np.diff(times)
    tick = _tick(steps)
    regular = steps[np.abs(steps) <= 3 * tick]
    if (steps < 0).sum() <= 0.02 * len(steps) or regular.sum() <= 0:  # rare steps back are no jitter
        regular = regular[regular >= -tick]
    return float(regular.mean()) if regular.sum() > 0 else np.nan


def _jumps(times: Array, sfreq: float, source: str) -> Array:
    step, steps = usual_step(times), np.diff(times)
    second = sfreq * step
    backwards = steps < 0
    if 2 * backwards.sum() > (steps > 0).sum() and not (times[-1] - times[0] > 10 * -steps.min()):
        raise ValueError(f"{source}: the rows are not in order of time. Sort them by trial and time.")
    to_start = (times[1:] <= times.min() + step / 2) & (steps < -_SHORTEST_RESTART * second)
    restarts = to_start | (backwards & (times[1:] == times[0]))
    return np.flatnonzero(restarts | (np.abs(steps) > max(_LONGEST_STEP * second, 1.5 * _tick(steps)))) + 1


def _skipped_ticks(times: Array, breaks: Array, step: float) -> Array:
    """The losses of a clock without jitter. Where they are frequent, ``_losses`` takes them for jitter."""
    steps = np.diff(times, prepend=times[0] - step) / step
    steps[breaks] = 1
    ticks = np.rint(steps)

    def misfit(counted: Array) -> float:
        return float(np.ptp(np.cumsum(steps - counted * steps.sum() / counted.sum())))

    # Rounded stamps also skip ticks, but so evenly that they never stray from a steady clock.
    is_exact = misfit(ticks) < 0.75 and misfit(np.ones(len(steps))) > 1.5
    return np.flatnonzero((ticks > 1) & is_exact)


def _losses(times: Array, breaks: Array, step: float, sfreq: float) -> Array:
    """Rows after which every stamp, for a second, is later than the second before would have it."""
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


def _fit(times: Array, breaks: Array) -> tuple[Array, float, float]:
    """Lines of one slope through the unbroken pieces: their values, the slope, and its relative error."""
    rows = np.arange(len(times))
    piece = np.searchsorted(breaks[breaks > 0], rows, "right")
    sizes = np.bincount(piece)
    x, y = (v - (np.bincount(piece, v) / sizes)[piece] for v in (rows, times - times[0]))
    if not x @ y > 0:
        return times, np.nan, np.nan
    slope = float(x @ y / (x @ x))
    jitter = y - slope * x
    return times - jitter, slope, float(jitter.std() / (slope * x.std()))


def _tick(steps: Array) -> float:
    """How far the clock usually moves when it moves."""
    forward = steps[np.isfinite(steps) & (steps > 0)]
    if not len(forward):
        return np.nan
    tick = float(np.quantile(forward, 0.95, method="lower"))
    # A computer that stamps long bursts of samples on arrival spends nearly all its time between them.
    waits = forward[(forward > 3 * tick) & (forward < 2 * _LONGEST_STEP)]
    return float(np.median(waits)) if waits.sum() > 10 * forward[forward <= 3 * tick].sum() else tick
