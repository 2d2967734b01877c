"""How a model is slid over a signal: everything that is settled before the first sample."""

import warnings
from dataclasses import dataclass
from itertools import takewhile
from typing import Any

import numpy as np

from wgtcsp._limits import check_limits
from wgtcsp._validation import check_positive
from wgtcsp.datasets import DEFAULT_WINDOW, as_window
from wgtcsp.online._judge import for_sliding
from wgtcsp.online._live._windows import Windows
from wgtcsp.online._reading import check_classifier, leading_filters
from wgtcsp.preprocessing import ChebyshevBandpass
from wgtcsp.storage import CommandRule, input_channels, input_rate, steps_of

Span = tuple[float, float]


@dataclass(frozen=True)
class Sliding:
    """A model, split into the filters that run over the signal and the steps that get each window."""

    model: Any
    filters: list[Any]
    window_filters: list[Any]  # zero-phase, so that they cannot run over the signal
    steps: list[Any]
    rule: CommandRule | None
    window: float | Span
    step: float
    adapt: bool
    band: Span | None
    # What the model knows of its input.
    n_channels: int | None
    ch_names: list[str] | None
    sfreq: float | None
    amplitude: float | None

    def in_samples(self, sfreq: float) -> int:
        """The step."""
        return max(1, round(self.step * sfreq))

    def windows(self, n_channels: int, sfreq: float) -> Windows:
        """Start an unbroken stretch of signal."""
        if isinstance(self.window, tuple):  # both ends are included, as in a trial
            length = round(self.window[1] * sfreq) - round(self.window[0] * sfreq) + 1
        else:
            length = round(self.window * sfreq)
        if length < 2:
            raise ValueError(f"`window` is under two samples long at {sfreq:g} Hz.")
        check_limits("`window`", n_bytes=8 * n_channels * length)
        added = [] if self.band is None else [ChebyshevBandpass(*self.band, sfreq=sfreq, causal=True)]
        return Windows(n_channels, length, self.in_samples(sfreq), [*added, *self.filters])


def plan_sliding(model: Any, window: Any, step: float, adapt: bool, band: Span | None) -> Sliding:
    """Check :class:`LiveDecoder`'s arguments, and warn where live use must differ from the fit."""
    check_classifier(model)
    step = check_positive("`step`", step)
    if window is not None:
        window = check_positive("`window`", window) if np.ndim(window) == 0 else as_window(window)
    steps, calibration = steps_of(model), getattr(model, "calibration_", None)
    has_bandpass = any(isinstance(each, ChebyshevBandpass) for each in steps)
    if band is not None and (has_bandpass or np.shape(band) != (2,)):
        raise ValueError("`band` takes a low and a high edge in Hz, and only for a model with no band-pass.")
    leading = leading_filters(steps)
    filters = list(takewhile(lambda each: each.causal, leading))

    if calibration and len(filters) < len(leading):
        _warn(
            "The model's filters ran backwards over whole runs, which a live signal cannot. Each window is "
            "filtered by itself instead, which changes the probabilities a little. Fit with `causal=True` to "
            "avoid that."
        )
    if calibration and calibration.verdict is None:
        _warn("The model is from an earlier version. It gives probabilities, but commands need a new fit.")
    if calibration and calibration.rule and window and not _same_length(window, calibration.window):
        _warn(
            "The model's commands were calibrated on another length of `window`, so their false rate may "
            "differ. Fit with this one."
        )
    if not (calibration or has_bandpass or band is not None):
        _warn(
            "The model holds no band-pass. Give its training trials' `band`, unless the signal is filtered."
        )
    if not calibration and window is None:
        assumed = "{:g} to {:g} s".format(*DEFAULT_WINDOW)
        _warn(f"The model does not record its window, so {assumed} is assumed. Give its trials' `window`.")
    return Sliding(
        model,
        filters,
        leading[len(filters) :],
        [*steps[len(leading) : -1], for_sliding(steps[-1])],
        calibration and calibration.rule,
        window or (calibration.window if calibration else DEFAULT_WINDOW),
        step,
        adapt,
        band,
        n_channels=getattr(steps[0], "n_features_in_", None),
        ch_names=input_channels(model),
        sfreq=input_rate(model),
        amplitude=calibration and calibration.amplitude,
    )


def _same_length(window: float | Span, fitted: Span) -> bool:
    return np.isclose(np.ptp(window) or window, np.ptp(fitted), rtol=0.05).all().item()


def _warn(message: str) -> None:
    warnings.warn(message, stacklevel=4)
