"""Bands of trials, cut in each trial's own Fourier transform, and the band that trials were filtered to.

Edges are in cycles per sample, as an array of ``[low, high)`` rows, so that no rate is needed to apply them.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import fft

from wgtcsp._types import Array
from wgtcsp.spatial._matrices import chunks

WHOLE_SPECTRUM = np.array([[0.0, 1.0]])
MIN_TIMES = 32  # shorter trials have too few frequencies to split
_EDGE_ENERGY = 0.02  # the share of a trial's energy that lies past either edge of its pass band
_SAMPLED_TRIALS = 9  # those of middling power, which neither bursts nor dropouts reach


class PassBand(NamedTuple):
    """The band that trials were filtered to, in cycles per sample."""

    low: float
    high: float
    drifts: bool  # whether much of their energy is slower than two cycles a trial


def find_pass_band(data: Array, power: Array) -> PassBand:
    """From the median channel of the trials of middling ``power``, so that no loud channel moves it."""
    order, n_times = np.argsort(power, kind="stable"), data.shape[2]
    trials = np.asarray(
        data[order[max(len(order) - _SAMPLED_TRIALS, 0) // 2 :][:_SAMPLED_TRIALS]], dtype=float
    )
    trials = trials - trials.mean(axis=2, keepdims=True)
    energy = (np.abs(fft.rfft(trials * np.hanning(n_times))) ** 2).sum(axis=0)
    energy = energy[energy.any(axis=1)]
    if not len(energy):
        return PassBand(1 / n_times, 0.5, False)
    bins = np.arange(energy.shape[1])
    # EEG falls off with frequency; without the squares, the upper edge would follow the alpha peak.
    rising, tilted = (
        np.cumsum(each, axis=1) / each.sum(axis=1)[:, None] for each in (energy, energy * bins**2)
    )
    rising, tilted = np.median(rising, axis=0), np.median(tilted, axis=0)
    low = max(np.interp(_EDGE_ENERGY, rising, bins + 0.5), 1)
    if np.interp(low / 2, bins + 0.5, rising) > _EDGE_ENERGY / 4:  # a flat spectrum has no lower edge
        low = 1
    high = max(np.interp(1 - _EDGE_ENERGY, tilted, bins + 0.5), low + 1)
    return PassBand(float(low / n_times), float(high / n_times), bool(rising[2] > 0.1 + 9 / len(bins)))


def band_edges(bands: Any, sfreq: float | None, n_times: int) -> Array:
    """Bands in Hz as edges, refusing those that such trials do not have. ``n_times`` is 0 for covariances."""
    hertz = np.array(bands)
    if not n_times:
        raise ValueError("bands cannot be cut from covariances; pass the signals, or leave bands out.")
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


def amplitude_gains(bands: Array, power_gains: Array, n_times: int) -> Array:
    """For each row of ``power_gains``, which has a column per band, the factor on each bin."""
    return np.sqrt(power_gains @ band_masks(bands, n_times))


def apply_gains(signals: Array, gains: Array) -> Array:
    """Multiply the spectrum of every row; ``gains`` has one row for all, or one for each."""
    return fft.irfft(fft.rfft(signals) * gains, signals.shape[-1])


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
