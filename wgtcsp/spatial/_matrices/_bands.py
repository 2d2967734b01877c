"""Sub-bands of trials, cut in each trial's own Fourier transform.

Edges are in cycles per sample, as an array of ``[low, high)`` rows, so that no rate is needed to apply them.
"""

from typing import Any

import numpy as np
from scipy import fft

from wgtcsp._types import Array
from wgtcsp.spatial._matrices._covariance import chunks

WHOLE_SPECTRUM = np.array([[0.0, 1.0]])


def from_hertz(hertz: Array, sfreq: float | None, n_times: int) -> Array:
    """Bands in Hz as edges, refusing those that trials of this rate and length do not have."""
    if sfreq is None:
        raise ValueError("bands in Hz need the sampling rate: pass sfreq, or mne.Epochs.")
    if hertz.max() > sfreq / 2:
        raise ValueError(
            f"bands reach {hertz.max():g} Hz, above the Nyquist frequency of {sfreq / 2:g} Hz; lower them."
        )
    empty = ~band_masks(hertz / sfreq, n_times).any(axis=1)
    if empty.any():
        low, high = hertz[empty.argmax()]
        raise ValueError(
            f"bands has {low:g}-{high:g} Hz, narrower than the {sfreq / n_times:.2g} Hz "
            "that trials of this length resolve; widen it."
        )
    return hertz / sfreq


def parse_bands(bands: Any) -> Any:
    """The ``bands`` parameter as ``None``, ``"auto"`` or a tuple of ``(low, high)`` pairs in Hz."""
    if bands is None or (isinstance(bands, str) and bands == "auto"):
        return bands
    try:
        hertz = np.array(bands, dtype=float)
    except (TypeError, ValueError):
        hertz = np.empty(0)
    if hertz.shape[1:] != (2,) or not len(hertz) or not all(0 <= low < high for low, high in hertz):
        raise ValueError(
            f'bands must be None, "auto" or (low, high) pairs in Hz like [(8, 14), (14, 30)]; got {bands!r}.'
        )
    return tuple(map(tuple, hertz.tolist()))


def band_masks(edges: Array, n_times: int) -> Array:
    """Which bins of a real Fourier transform each band holds."""
    frequencies = np.arange(n_times // 2 + 1) / n_times + 1e-12  # a bin on an edge goes to the upper band
    return (frequencies >= edges[:, :1]) & (frequencies < edges[:, 1:])


def is_whole(edges: Array) -> bool:
    """Whether the bands leave the signal as it is."""
    return edges[:, 0].max() == 0 and edges[:, 1].min() == 1


def band_pass(signals: Array, edges: Array) -> Array:
    """Keep one band of every row; ``edges`` has one band for all rows, or one per row."""
    if is_whole(edges):
        return signals
    n_times = signals.shape[-1]
    return fft.irfft(fft.rfft(signals) * band_masks(edges, n_times), n_times)


def band_power(signals: Array, edges: Array) -> Array:
    """The mean square of :func:`band_pass`, without the inverse transform."""
    n_times = signals.shape[-1]
    if is_whole(edges):
        return np.vecdot(signals, signals) / n_times
    spectra = fft.rfft(signals)
    return np.vecdot(spectra.real**2 + spectra.imag**2, band_masks(edges, n_times) * bin_weights(n_times))


def band_covariances(data: Array, edges: Array) -> list[Array]:
    """For each band, covariances of shape ``(n_trials, n_channels, n_channels)``."""
    n_trials, n_channels, n_times = data.shape
    masks, gains = band_masks(edges, n_times), np.sqrt(bin_weights(n_times))
    covariances = [np.empty((n_trials, n_channels, n_channels)) for _ in edges]
    for part in chunks(data):
        spectra = fft.rfft(np.asarray(data[part], dtype=float))
        for stack, mask in zip(covariances, masks, strict=True):
            real_and_imaginary = (spectra.compress(mask, axis=-1) * gains[mask]).view(float)
            np.matmul(real_and_imaginary, real_and_imaginary.mT, out=stack[part])
    return covariances


def bin_weights(n_times: int) -> Array:
    """Parseval's factors: every bin but those at 0 and Nyquist stands for two."""
    weights = np.full(n_times // 2 + 1, 2 / n_times**2)
    weights[0] /= 2
    if n_times % 2 == 0:
        weights[-1] /= 2
    return weights
