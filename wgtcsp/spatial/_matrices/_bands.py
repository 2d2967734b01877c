"""Sub-bands of trials, cut in each trial's own Fourier transform.

Edges are in cycles per sample, as an array of ``[low, high)`` rows, so that no rate is needed to apply them.
"""

from typing import Any

import numpy as np
from scipy import fft

from wgtcsp._types import Array
from wgtcsp.preprocessing._trials import Trials
from wgtcsp.spatial._matrices._covariance import channel_power, chunks

WHOLE_SPECTRUM = np.array([[0.0, 1.0]])
_EDGE_ENERGY = 0.02  # the share of a trial's energy that lies past either edge of its pass band
_SPLIT = 0.3  # of the way up the pass band: between mu and beta for 8-30, 4-40 and 1-40 Hz
_SPLIT_TRIALS = 9  # those of middling power, which neither bursts nor dropouts reach
_MIN_TIMES = 32  # shorter trials have too few frequencies to split


def usable_bands(bands: Any, trials: Trials, covariances: Array, precomputed: bool) -> tuple[Any, Array]:
    """``bands`` and its edges; ``"auto"`` becomes ``None`` where the trials cannot be split."""
    if precomputed and bands not in (None, "auto"):
        raise ValueError("bands cannot be cut from covariances; pass the signals, or leave bands out.")
    n_times = trials.data.shape[2]
    if bands is None or precomputed or (bands == "auto" and n_times < _MIN_TIMES):
        return None, WHOLE_SPECTRUM
    if bands != "auto":
        return bands, _from_hertz(np.array(bands), trials.sfreq, n_times)
    by_power = np.argsort(channel_power(covariances).sum(axis=1), kind="stable")
    middling = by_power[max(len(by_power) - _SPLIT_TRIALS, 0) // 2 :][:_SPLIT_TRIALS]
    split = np.median([_split_bin(trials.data[trial]) for trial in middling]) // 1
    return bands, np.array([[0.0, (split + 0.5) / n_times], [(split + 0.5) / n_times, 1.0]])


def _from_hertz(hertz: Array, sfreq: float | None, n_times: int) -> Array:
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
    return np.vecdot(spectra.real**2 + spectra.imag**2, band_masks(edges, n_times) * _bin_weights(n_times))


def band_covariances(data: Array, edges: Array) -> list[Array]:
    """For each band, covariances of shape ``(n_trials, n_channels, n_channels)``."""
    n_trials, n_channels, n_times = data.shape
    masks, gains = band_masks(edges, n_times), np.sqrt(_bin_weights(n_times))
    covariances = [np.empty((n_trials, n_channels, n_channels)) for _ in edges]
    for part in chunks(data):
        spectra = fft.rfft(np.asarray(data[part], dtype=float))
        for stack, mask in zip(covariances, masks, strict=True):
            real_and_imaginary = (spectra.compress(mask, axis=-1) * gains[mask]).view(float)
            np.matmul(real_and_imaginary, real_and_imaginary.mT, out=stack[part])
    return covariances


def _bin_weights(n_times: int) -> Array:
    """Parseval's factors: every bin but those at 0 and Nyquist stands for two."""
    weights = np.full(n_times // 2 + 1, 2 / n_times**2)
    weights[0] /= 2
    if n_times % 2 == 0:
        weights[-1] /= 2
    return weights


def _split_bin(trial: Array) -> float:
    """Where to split the band that this trial was filtered to, as a bin of its Fourier transform."""
    spectra = fft.rfft(np.asarray(trial, dtype=float))[:, 1:]  # an offset is no part of the band
    energy = (spectra.real**2 + spectra.imag**2).sum(axis=0).cumsum()
    low, high = np.searchsorted(energy, energy[-1] * np.array([_EDGE_ENERGY, 1 - _EDGE_ENERGY]))
    return float(1 + low + _SPLIT * (high - low) + 1e-6)
