"""Choosing the views of a set of trials, and cutting trials into them."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from wgtcsp._limits import check_limits
from wgtcsp._types import Array
from wgtcsp.preprocessing._trials import Trials
from wgtcsp.spatial._input._trials import check_result
from wgtcsp.spatial._matrices._bands import WHOLE_SPECTRUM, from_hertz
from wgtcsp.spatial._matrices._covariance import channel_power, trial_covariances
from wgtcsp.spatial._matrices._views import (
    MIN_TIMES,
    Layout,
    bank_layout,
    find_pass_band,
    single_view,
    split_layout,
    view_covariances,
)


class Frame(NamedTuple):
    """How a recording's trials become views."""

    layout: Layout
    unit: float  # a typical amplitude, which keeps single precision in range
    n_times: int  # 0 for covariances

    def stacks(self, trials: Trials) -> Array:
        """Packed covariances ``(n_trials, n_views, n_pairs)``, which the caller may overwrite."""
        data, views = trials.data, self.layout.views
        if not self.n_times:
            return single_view(data, self.unit)
        check_limits("X, as views,", n_bytes=2 * len(data) * len(views) * data.shape[1] ** 2)
        with np.errstate(invalid="ignore"):
            check_result(data.sum(axis=2, dtype=float), trials)
        if self.n_times < MIN_TIMES and len(views) == 1:  # too short to tell an offset from the signal
            return single_view(trial_covariances(data), self.unit)
        return view_covariances(data, views, self.unit, self.n_times)


def choose_frame(bands: Any, trials: Trials, covariances: Array, precomputed: bool) -> Frame:
    """The views for a parsed ``bands``. Covariances and very short trials cannot be split."""
    if precomputed and bands not in (None, "auto"):
        raise ValueError("bands cannot be cut from covariances; pass the signals, or leave bands out.")
    n_times, power = 0 if precomputed else trials.data.shape[2], channel_power(covariances).sum(axis=1)
    if bands is None or (bands == "auto" and n_times < MIN_TIMES):
        layout = bank_layout(WHOLE_SPECTRUM, n_times)
    elif bands != "auto":
        layout = bank_layout(from_hertz(np.array(bands), trials.sfreq, n_times), n_times)
    else:
        pass_band = find_pass_band(trials.data, power)
        layout = split_layout(pass_band, n_times)
        if pass_band.drifts:
            warnings.warn(
                "X looks unfiltered: much of its power is slow drift, in which eye movements can give the "
                "labels away. Band-pass it first, as with ChebyshevBandpass(8, 30), or give `bands` in Hz.",
                stacklevel=2,
            )
    return Frame(layout, typical_amplitude(covariances), n_times)


def typical_amplitude(covariances: Array) -> float:
    """Of the median channel that is not flat."""
    power = channel_power(covariances)
    return float(np.sqrt(np.median(power[power > 0]))) if power.any() else 1.0
