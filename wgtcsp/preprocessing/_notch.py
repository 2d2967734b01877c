"""A notch for mains hum and its harmonics."""

import math

import numpy as np
from scipy import signal

from wgtcsp._types import Array
from wgtcsp._validation import check_count, check_positive
from wgtcsp.preprocessing._recursive import RecursiveFilter

_MAX_HARMONICS = 200  # 50 Hz at a rate of 20 kHz


class Notch(RecursiveFilter):
    """Remove one frequency and its multiples, each with a second-order notch.

    Parameters
    ----------
    freq : float, default 50
        The frequency to remove, in Hz: 50 or 60 for the mains.
    sfreq : float, optional
        Sampling rate in Hz. Needed for plain arrays; ``mne.Epochs`` and earlier steps bring their own.
    harmonics : int, optional
        How many multiples of ``freq`` to remove, counting ``freq`` itself. By default, and at most, all
        those below the Nyquist frequency.
    width : float, default 2
        Width of each notch in Hz, at -3 dB of one pass. A narrower one rings for longer.
    causal : bool, default False
        By default the filter runs forwards and backwards, and so delays nothing. If true, it runs
        forwards only, as it must in live use: see :meth:`stream`.

    Attributes
    ----------
    sos_ : ndarray of shape (n_harmonics, 6)
    sfreq_ : float

    See Also
    --------
    ChebyshevBandpass : Makes a notch needless where the band ends well below the mains.

    Examples
    --------
    >>> hum = np.sin(2 * np.pi * 50 * np.arange(500) / 250)
    >>> float(Notch(50).filter(hum, sfreq=250).std().round(3))
    0.0
    """

    _passes_offset = True

    def __init__(
        self,
        freq: float = 50.0,
        *,
        sfreq: float | None = None,
        harmonics: int | None = None,
        width: float = 2.0,
        causal: bool = False,
    ) -> None:
        self.freq = freq
        self.sfreq = sfreq
        self.harmonics = harmonics
        self.width = width
        self.causal = causal

    def _frequencies(self, sfreq: float) -> Array:
        freq, width = check_positive("freq", self.freq), check_positive("width", self.width)
        if width >= freq:
            raise ValueError(f"The notch's width ({width:g} Hz) must be below its frequency ({freq:g} Hz).")
        count = math.ceil(sfreq / 2 / freq) - 1
        if count == 0:
            raise ValueError(
                f"The notch ({freq:g} Hz) must be below the Nyquist frequency, "
                f"{sfreq / 2:g} Hz at sfreq={sfreq:g}. Leave it out."
            )
        if self.harmonics is not None:
            check_count("harmonics", self.harmonics)
            count = min(count, self.harmonics)
        if count > _MAX_HARMONICS:
            raise ValueError(f"A notch at {freq:g} Hz has {count} harmonics; set at most {_MAX_HARMONICS}.")
        return freq * np.arange(1, count + 1)

    def _sections(self, sfreq: float) -> Array:
        notches = (signal.iirnotch(freq, freq / self.width, fs=sfreq) for freq in self._frequencies(sfreq))
        return np.array([np.concatenate(notch) for notch in notches])

    def _both_ways(self, sos: Array, rows: Array, sfreq: float) -> Array:
        n_times, settling = rows.shape[1], sfreq / self.width
        # Hum would ring at both ends of a trial, so its steady part is fitted and taken away first. In a
        # shorter trial that fit would cut wider than the notch, and in a long run the ends do not matter.
        if settling <= n_times <= 100 * settling:
            phases = 2 * np.pi / sfreq * np.outer(self._frequencies(sfreq), np.arange(n_times))
            waves = np.vstack([np.ones(n_times), np.sin(phases), np.cos(phases)])
            rows = rows - (rows @ np.linalg.pinv(waves, rtol=1e-3))[:, 1:] @ waves[1:]
        return signal.sosfiltfilt(sos, rows, padlen=min(round(settling), n_times - 1))
