"""Which frequencies a recording still holds. Files seldom say how they were filtered."""

from typing import NamedTuple, Self

import numpy as np
from scipy import fft, signal

from wgtcsp._types import Array

_RHYTHMS = (8.0, 30.0)  # Hz; the reference, which no imagery study filters out
_SLOW = 3.0  # Hz; gaze and blinks lie below
_MUSCLE = (40.0, 150.0)  # Hz; clear of the beta rhythm, and where muscle is strongest
_MAINS = (50.0, 60.0, 100.0, 120.0, 150.0)
_LEAST_SLOW = 0.1  # of the rhythms' power; unfiltered EEG has ten times theirs
_LEAST_FAST = 0.003  # of the rhythms' power; unfiltered EEG has a tenth of theirs
_NARROWEST = 5.0  # Hz


class Spectrum(NamedTuple):
    """The typical power at each frequency."""

    freqs: Array
    power: Array

    @classmethod
    def of(cls, samples: Array, sfreq: float) -> Self:
        some = samples[:: max(1, len(samples) // 12), :: max(1, samples.shape[1] // 8)]
        power = np.square(np.abs(tapered_fft(some)))
        return cls(fft.rfftfreq(samples.shape[2], 1 / sfreq), np.quantile(power, 0.75, axis=(0, 1)))

    def between(self, low: float, high: float) -> Array:
        return (low <= self.freqs) & (self.freqs <= high)

    @property
    def has_slow(self) -> bool:
        slow = self.power[1 : max(2, np.searchsorted(self.freqs, _SLOW))]
        return bool(slow.mean() > _LEAST_SLOW * self._reference)

    @property
    def muscle_bins(self) -> Array:
        """The frequencies that are left of those where muscle outweighs the brain; none if too few."""
        bins = self.between(*_MUSCLE) & (self.power > _LEAST_FAST * self._reference)
        bins &= np.abs(self.freqs[:, np.newaxis] - _MAINS).min(axis=1) > max(2, 2 * self.freqs[1])
        return bins & (bins.sum() * self.freqs[1] >= _NARROWEST)

    @property
    def _reference(self) -> float:
        rhythms = self.power[self.between(*_RHYTHMS)]
        return float(np.median(rhythms if rhythms.size else self.power))


def tapered_fft(samples: Array) -> Array:
    """The Fourier coefficients of each row, tapered so that strong slow waves do not leak upwards."""
    centred = np.empty(samples.shape, np.float32)
    np.subtract(samples, samples.mean(axis=-1, keepdims=True), out=centred, casting="same_kind")
    centred *= signal.windows.tukey(samples.shape[-1], 0.5, sym=False).astype(np.float32)
    return fft.rfft(centred)


def below(samples: Array, sfreq: float, limit: float) -> Array:
    """The part of each row that is slower than ``limit`` Hz."""
    n_times = samples.shape[-1]
    return fft.idct(fft.dct(samples)[..., : int(2 * limit * n_times / sfreq) + 1], n=n_times)
