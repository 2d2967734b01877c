"""Anti-aliased decimation."""

from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
from scipy import signal

from wgtcsp._state import Floats, Maybe, Number, Size, State
from wgtcsp._types import Array
from wgtcsp._validation import check_positive
from wgtcsp.preprocessing._base import TrialTransformer, float_type, resolve_sfreq

_HEADROOM = 1.05  # the new Nyquist frequency over `high`: room for the filter to roll off
_ATTENUATION_DB = 60.0
_BAND_WITHOUT_RATE = 0.8  # share of the new Nyquist frequency that is kept when the rate is unknown


class Decimate(TrialTransformer):
    """Low-pass without delay, then keep every ``factor``-th sample.

    Whatever would fold into the band from 0 to ``high`` is attenuated by about 60 dB.

    Parameters
    ----------
    factor : int, optional
        By default the largest that keeps ``high``: 8 at 512 Hz, and 2 at 160 Hz.
    sfreq : float, optional
        Sampling rate in Hz. ``mne.Epochs`` and earlier steps bring their own. With a ``factor`` and no
        rate, ``high`` is not used, and the lower 80% of the new band is kept.
    high : float, default 30
        Highest frequency to keep, in Hz.

    Attributes
    ----------
    factor_ : int
    sfreq_, output_sfreq_ : float or None
        The rate before and after.

    Examples
    --------
    >>> Decimate(sfreq=512).fit_transform(np.zeros((10, 16, 2048))).shape
    (10, 16, 256)
    """

    _stored: ClassVar[State] = {
        "taps_": Floats(None),
        "factor_": Size(),
        "sfreq_": Maybe(Number(positive=True)),
        "output_sfreq_": Maybe(Number(positive=True)),
    }

    def __init__(self, factor: int | None = None, *, sfreq: float | None = None, high: float = 30.0) -> None:
        self.factor = factor
        self.sfreq = sfreq
        self.high = high

    def fit(self, X: Any, y: Any = None) -> Self:
        """Choose the factor and the filter.

        Parameters
        ----------
        X : array of shape (n_trials, n_channels, n_times) or mne.Epochs
        y : ignored
        """
        trials = self._fit_input(X)
        sfreq = resolve_sfreq(self.sfreq, trials.sfreq)
        high = check_positive("high", self.high)
        factor = self._choose_factor(sfreq, high)
        self.taps_ = _lowpass(factor, _BAND_WITHOUT_RATE if sfreq is None else 2 * high * factor / sfreq)
        self.factor_ = factor
        self.sfreq_ = sfreq
        self.output_sfreq_ = None if sfreq is None else sfreq / factor
        return self._fitted_on(trials)

    def transform(self, X: Any) -> Array:
        """Decimate each trial.

        Parameters
        ----------
        X : array of shape (n_trials, n_channels, n_times) or mne.Epochs
            A fitted channel that the Epochs mark as bad comes out as zeros, with a warning.

        Returns
        -------
        ndarray of shape (n_trials, n_channels, ceil(n_times / factor_))
        """
        trials = self._transform_input(X)
        data = trials.data
        out = data[..., :: self.factor_].astype(float_type(data))
        if self.factor_ > 1 and data.shape[2] > 1:
            for index, trial in enumerate(data):
                offset = trial[:, :1].astype(np.float64)  # kept apart, so that a flat channel stays flat
                out[index] = offset + signal.resample_poly(
                    trial - offset, 1, self.factor_, axis=1, window=self.taps_, padtype="reflect"
                )
        return trials.replace(data=out, sfreq=trials.sfreq and trials.sfreq / self.factor_).to_array()

    def _choose_factor(self, sfreq: float | None, high: float) -> int:
        if self.factor is not None and (not isinstance(self.factor, Integral) or self.factor < 1):
            raise ValueError(f"factor must be a positive integer or None, not {self.factor!r}.")
        if sfreq is None:
            if self.factor is None:
                raise ValueError("Decimate needs the sampling rate: set sfreq or factor, or pass mne.Epochs.")
            return int(self.factor)
        if high >= sfreq / 2:
            raise ValueError(
                f"high ({high:g} Hz) must be below the Nyquist frequency, "
                f"{sfreq / 2:g} Hz at sfreq={sfreq:g}."
            )
        largest = max(1, int(sfreq / (2 * high * _HEADROOM)))
        if self.factor is not None and self.factor > largest:
            raise ValueError(
                f"factor={self.factor} leaves a Nyquist frequency of {sfreq / self.factor / 2:g} Hz, "
                f"too low for high={high:g} Hz. Use a factor of at most {largest}, or lower high."
            )
        return largest if self.factor is None else int(self.factor)


def _lowpass(factor: int, kept: float) -> Array:
    """FIR taps that pass the share ``kept`` of the new band, and stop its mirror image."""
    if factor == 1:
        return np.ones(1)
    n_taps, beta = signal.kaiserord(_ATTENUATION_DB, 2 * (1 - kept) / factor)
    return signal.firwin(n_taps | 1, 1 / factor, window=("kaiser", beta))
