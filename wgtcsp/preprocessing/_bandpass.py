"""Chebyshev band-pass for trials, continuous recordings and live chunks."""

from numbers import Integral

from scipy import signal

from wgtcsp._types import Array
from wgtcsp._validation import check_positive
from wgtcsp.preprocessing._recursive import RecursiveFilter

_MAX_ORDER = 20


class ChebyshevBandpass(RecursiveFilter):
    """Type I Chebyshev band-pass in second-order sections.

    Parameters
    ----------
    low, high : float, default 3 and 30
        Edges of the pass band, in Hz.
    sfreq : float, optional
        Sampling rate in Hz. Needed for plain arrays; ``mne.Epochs`` and earlier steps bring their own.
    order : int, default 5
        Order of the low-pass prototype, as in :func:`scipy.signal.cheby1`.
    ripple : float, default 0.5
        Pass-band ripple of one pass, in dB.
    causal : bool, default False
        By default the filter runs forwards and backwards, and so delays nothing. If true, it runs
        forwards only, as it must in live use: see :meth:`stream`.

    Attributes
    ----------
    sos_ : ndarray of shape (order, 6)
    sfreq_ : float

    See Also
    --------
    Notch : Removes mains hum that lies inside the band.

    Examples
    --------
    >>> import numpy as np
    >>> X = np.random.default_rng(0).normal(size=(10, 4, 320))
    >>> ChebyshevBandpass(8, 30, sfreq=160).fit_transform(X).shape
    (10, 4, 320)
    """

    _passes_offset = False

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

    def _sections(self, sfreq: float) -> Array:
        nyquist = sfreq / 2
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

    def _both_ways(self, sos: Array, rows: Array, sfreq: float) -> Array:
        # Pad by three cycles of the lowest frequency; scipy's default is a few samples at any rate.
        return signal.sosfiltfilt(sos, rows, padlen=min(round(3 * sfreq / self.low), rows.shape[1] - 1))
