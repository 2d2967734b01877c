"""Views of a trial: its covariance in one band during one stretch of time.

A view is a row ``(low, high, start, stop)``, in cycles per sample and in fractions of the trial, so that no
rate is needed. The first view spans all the others.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft

from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._matrices._bands import WHOLE_SPECTRUM, band_masks, bin_weights
from wgtcsp.spatial._matrices._covariance import chunks, pack

MIN_TIMES = 32  # shorter trials have too few frequencies to split
_EDGE_ENERGY = 0.02  # the share of a trial's energy that lies past either edge of its pass band
_SAMPLED_TRIALS = 9  # those of middling power, which neither bursts nor dropouts reach
_MAX_NARROW = (5, 3)  # bands in each half; each costs an inverse per trial
_MIN_BINS = 2  # frequencies in the narrowest band
_SINGLE_PRECISION_CHANNELS = 20  # from here on it halves the time and the memory that count


class PassBand(NamedTuple):
    """The band that trials were filtered to, in cycles per sample."""

    low: float
    high: float
    drifts: bool  # whether much of their energy is slower than two cycles a trial


class Layout(NamedTuple):
    """The views, and what each counts for before any label is seen."""

    views: Array
    weights: Array
    bands: Array  # the main bands, which the filters belong to ...
    members: Array  # ... and the one that each view lies in, or -1
    counts: tuple[int, ...] = ()  # narrow bands in each half of a pass band that was split

    def wide_views(self) -> Array:
        """The main bands over the whole trial, and the first view if it counts."""
        return np.flatnonzero(self.weights[: len(self.bands) + (len(self.bands) > 1)])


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
    high = max(np.interp(1 - _EDGE_ENERGY, tilted, bins + 0.5), low + 1)
    return PassBand(float(low / n_times), float(high / n_times), bool(rising[2] > 0.1 + 9 / len(bins)))


def split_layout(band: PassBand, n_times: int, like: Layout | None = None) -> Layout:
    """The whole band, its halves, narrow bands and the halves' stretches, as many as ``like`` has."""
    split = band.low + tuning.BAND_SPLIT * (band.high - band.low)
    halves = ((band.low, split), (split, band.high))
    counts = like.counts if like else ()
    if like is None:
        too_narrow = band.high < 2 * band.low or (split - band.low) * n_times < _MIN_BINS
        counts = () if too_narrow else tuple(map(_n_narrow, halves, _MAX_NARROW, [n_times] * 2))
    if not counts:
        return bank_layout(WHOLE_SPECTRUM, n_times)
    bands, weights = np.array([[0, split], [split, 1]]), (1.0, tuning.UPPER_HALF_WEIGHT)
    rows = [(0.0, 1.0, 0.0, 1.0, tuning.WHOLE_BAND_WEIGHT, -1), *_band_rows(bands, weights, n_times, like)]
    for half, count in enumerate(counts):
        edges = _narrow_edges(*halves[half], count, n_times)
        edges[[0, -1]] = bands[half]  # nothing outside the pass band is thrown away
        weight = tuning.NARROW_WEIGHT * weights[half] * 2 / count
        rows += [(low, high, 0.0, 1.0, weight, half) for low, high in pairwise(edges) if count > 1]
    return _layout(rows, bands)._replace(counts=counts)


def bank_layout(bands: Array, n_times: int, like: Layout | None = None) -> Layout:
    """These bands and their stretches. Several get a first view that spans them, to screen trials only."""
    rows = _band_rows(bands, (1.0,) * len(bands), n_times, like)
    return _layout([(bands.min(), bands.max(), 0.0, 1.0, 0.0, -1)] * (len(bands) > 1) + rows, bands)


def view_covariances(data: Array, views: Array, unit: float, n_fft: int) -> Array:
    """Packed covariances of ``data / unit``, less its offsets: ``(n_trials, n_views, n_pairs)``.

    ``n_fft`` is the trial length that the views were made for; shorter trials are padded to it.
    """
    n_trials, n_channels, n_times = data.shape
    kind = working_type(n_channels)
    stacks = np.empty((n_trials, len(views), n_channels * (n_channels + 1) // 2), kind)
    plans = _stretch_plans(views.tobytes(), n_times, max(n_fft, n_times), kind)
    for part in chunks(data):
        centred = data[part] - data[part].mean(axis=2, keepdims=True, dtype=float)
        with np.errstate(over="ignore"):
            block = np.divide(centred, unit, out=np.empty(centred.shape, kind), casting="same_kind")
        block.clip(-1e15, 1e15, out=block)  # whose squares fit a float32
        for times, size, gains, cuts, rows, sums in plans:
            spectra = fft.rfft(block[..., times], size)
            spectra *= gains
            pieces = [spectra.view(kind)[..., 2 * low : 2 * high] for low, high in pairwise(cuts)]
            stacks[part, rows] = sums @ np.stack([pack(piece @ piece.mT) for piece in pieces], axis=1)
    return stacks


def single_view(covariances: Array, unit: float) -> Array:
    """Covariances as :func:`view_covariances` would give them for the whole trial alone."""
    return pack(covariances / unit**2).clip(-1e30, 1e30).astype(working_type(covariances.shape[1]))[:, None]


def working_type(n_channels: int) -> type:
    """The precision of a trial's views."""
    return np.float32 if n_channels >= _SINGLE_PRECISION_CHANNELS else np.float64


@lru_cache(maxsize=4)  # planning would be a fifth of a prediction
def _stretch_plans(view_bytes: bytes, n_times: int, n_fft: int, kind: type) -> list[tuple]:
    """For each stretch, the pieces of its spectrum between any two edges, and which each view sums."""
    views = np.frombuffer(view_bytes).reshape(-1, 4)
    plans: list[tuple] = []
    for start, stop in dict.fromkeys(map(tuple, views[:, 2:].tolist())):
        rows = np.flatnonzero((views[:, 2] == start) & (views[:, 3] == stop))
        first = min(round(start * n_times), n_times - 1)
        last = max(round(stop * n_times), first + 1)
        size = fft.next_fast_len(max(round((stop - start) * n_fft), last - first), real=True)
        masks = band_masks(views[rows, :2], size)
        cuts = np.flatnonzero(np.diff(masks, prepend=False, append=False).any(axis=0))
        cuts = cuts if len(cuts) else np.array([0, 1])
        gains = np.sqrt(bin_weights(size) * size / (last - first)).astype(kind)
        plans.append((slice(first, last), size, gains, cuts, rows, masks[:, cuts[:-1]].astype(kind)))
    return plans


def _band_rows(bands: Array, weights: tuple[float, ...], n_times: int, like: Layout | None) -> list[tuple]:
    long_enough = like.views[:, 2].any() if like else n_times >= MIN_TIMES * tuning.N_STRETCHES / 2
    stretches = list(pairwise(np.linspace(0, 1, tuning.N_STRETCHES + 1))) if long_enough else []
    whole = [(*band, 0.0, 1.0, weights[index], index) for index, band in enumerate(bands)]
    return whole + [
        (*band, *times, tuning.STRETCH_WEIGHT * weights[index], index)
        for index, band in enumerate(bands)
        for times in stretches
    ]


def _layout(rows: list[tuple], bands: Array) -> Layout:
    table = np.array(rows)
    return Layout(table[:, :4].copy(), table[:, 4] / table[:, 4].sum(), bands, table[:, 5].astype(int))


def _n_narrow(half: tuple[float, float], most: int, n_times: int) -> int:
    low, high = half
    wanted = np.ceil(np.log2(high / low) / tuning.NARROW_OCTAVES)
    return int(max(min(wanted, most, (high - low) * n_times // _MIN_BINS), 1))


def _narrow_edges(low: float, high: float, count: int, n_times: int) -> Array:
    """Equal ratios, but no band narrower than a trial resolves."""
    least = min(_MIN_BINS / n_times, (high - low) / count)
    return np.maximum(np.geomspace(low, high, count + 1), low + least * np.arange(count + 1))
