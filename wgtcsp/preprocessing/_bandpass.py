"""Chebyshev band-pass for trials, continuous recordings and live chunks."""

from numbers import Integral
from typing import Any, Self

import numpy as np
from scipy import signal

from wgtcsp._types import Array
from wgtcsp._validation import check_positive
from wgtcsp.preprocessing._base import TrialTransformer, float_type, resolve_sfreq
from wgtcsp.preprocessing._trials import check_finite

_MAX_ORDER = 20
_BLOCK_SAMPLES = 2**18  # filtered at once: bounds the temporary copies, and keeps them in cache


class ChebyshevBandpass(TrialTransformer):
    """Type I Chebyshev band-pass in second-order sections.

    Parameters
    ----------
    low, high : float
        Edges of the pass band, in Hz.
    sfreq : float, optional
        Sampling rate in Hz. Needed for arrays; ``mne.Epochs`` bring their own.
    order : int
        Order of the low-pass prototype, as in :func:`scipy.signal.cheby1`.
    ripple : float
        Pass-band ripple of one pass, in dB.
    causal : bool
        By default the filter runs forwards and backwards, and so delays nothing. If true, it runs
        forwards only, as it must in live use: see :meth:`stream`.

    Attributes
    ----------
    sos_ : ndarray of shape (order, 6)
    sfreq_ : float

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(size=(10, 4, 320))
    >>> ChebyshevBandpass(8, 30, sfreq=160).fit_transform(X).shape
    (10, 4, 320)
    """

    def __init__(
        self,
        low: float = 3.0,
        high: float = 30.0,
        *,
        sfreq: float | None = None,
        order: int = 5,
        ripple: float = 0.5,
        causal: bool = False,
    ) -> None:
        self.low = low
        self.high = high
        self.sfreq = sfreq
        self.order = order
        self.ripple = ripple
        self.causal = causal

    def fit(self, X: Any, y: Any = None) -> Self:
        """Design the filter for the rate of ``X``, of shape ``(n_trials, n_channels, n_times)``."""
        sfreq = resolve_sfreq(self.sfreq, self._fit_input(X).sfreq)
        self.sos_ = self._design(sfreq)
        self.sfreq_: Any = sfreq
        return self

    def transform(self, X: Any) -> Array:
        """Filter each trial by itself."""
        return self._apply(self._transform_input(X), self.sos_, self.sfreq_)

    def filter(self, data: Array, sfreq: float) -> Array:
        """Filter an array of any shape along its last axis; needs no ``fit``.

        Filtering a continuous run before cutting it keeps the filter's transients out of the trials.
        Pass this method as ``prefilter`` to :func:`wgtcsp.datasets.load_subjects` to do so.
        """
        return self._apply(np.asarray(data), self._design(resolve_sfreq(self.sfreq, sfreq)), sfreq)

    def stream(self) -> "BandpassStream":
        """Start filtering a live signal: call the result on each ``(n_channels, n_times)`` chunk."""
        if not self.causal:
            raise ValueError(
                "A live filter cannot run backwards. Use causal=True, in training too, "
                "so that the model sees the same signal in both."
            )
        return BandpassStream(self.sos_ if hasattr(self, "sos_") else self._design(self.sfreq))

    def _design(self, sfreq: float | None) -> Array:
        if sfreq is None:
            raise ValueError("ChebyshevBandpass needs the sampling rate: set sfreq, or pass mne.Epochs.")
        nyquist = check_positive("sfreq", sfreq) / 2
        low, high = check_positive("low", self.low), check_positive("high", self.high)
        if low >= high:
            raise ValueError(f"The band's low edge ({low:g} Hz) must be below its high edge ({high:g} Hz).")
        if high >= nyquist:
            raise ValueError(
                f"The band's high edge ({high:g} Hz) must be below the Nyquist frequency, "
                f"{nyquist:g} Hz at sfreq={sfreq:g}."
            )
        if not isinstance(self.order, Integral) or not 1 <= self.order <= _MAX_ORDER:
            raise ValueError(f"order must be an integer from 1 to {_MAX_ORDER}, not {self.order!r}.")
        ripple = check_positive("ripple", self.ripple)
        return signal.cheby1(self.order, ripple, [low, high], btype="bandpass", output="sos", fs=sfreq)

    def _apply(self, data: Array, sos: Array, sfreq: float) -> Array:
        n_times = data.shape[-1]
        rows = data.reshape(-1, n_times)
        out = np.empty(rows.shape, float_type(data))
        # Pad by three cycles of the lowest frequency; scipy's default is a few samples at any rate.
        padlen = min(n_times - 1, round(3 * sfreq / self.low))
        step = max(1, _BLOCK_SAMPLES // n_times)
        for start in range(0, len(rows), step):
            block = rows[start : start + step].astype(np.float64)
            block -= block[:, :1].copy()  # as if the offset had always been there: it cannot ring
            if self.causal:
                out[start : start + step] = signal.sosfilt(sos, block)
            else:
                out[start : start + step] = signal.sosfiltfilt(sos, block, padlen=padlen)
        return out.reshape(data.shape)


class BandpassStream:
    """A causal filter that keeps its state: chunks come out as if the signal were filtered whole."""

    def __init__(self, sos: Array) -> None:
        self._sos = sos
        self.reset()

    def reset(self) -> None:
        """Forget the past, as after a gap in the signal."""
        self._offset: Array | None = None
        self._state = np.empty(0)

    def __call__(self, chunk: Array) -> Array:
        """Filter the next ``(n_channels, n_times)`` samples. A refused chunk leaves the state as it was."""
        chunk = np.asarray(chunk)
        if chunk.ndim != 2 or (self._offset is not None and len(chunk) != len(self._offset)):
            n_channels = "n_channels" if self._offset is None else len(self._offset)
            raise ValueError(f"A chunk must have shape ({n_channels}, n_times), not {chunk.shape}.")
        if chunk.size == 0:
            return chunk.astype(float_type(chunk))
        check_finite(chunk[np.newaxis])
        if self._offset is None:
            self._offset = chunk[:, :1].astype(np.float64)
            self._state = np.zeros((len(self._sos), len(chunk), 2))
        filtered, self._state = signal.sosfilt(self._sos, chunk - self._offset, zi=self._state)
        return filtered.astype(float_type(chunk), copy=False)
