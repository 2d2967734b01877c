"""Detection of duplicate trials, for the folds, inner searches, donors, saved models and the audit.

A trial is recognised under another band, window, rate, gain, reference, subset or order of channels, and
when it is flipped, reversed or has noise added. Labels play no part. :mod:`_matching` has the method.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np
from scipy import fft
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from wgtcsp._types import Array
from wgtcsp.preprocessing._channels import channel_key
from wgtcsp.preprocessing._matching import (
    MIN_TIMES,
    Envelopes,
    Grid,
    evenly_spaced,
    normalized_differences,
    pass_band,
)
from wgtcsp.preprocessing._trials import Trials, factorize

FINGERPRINT_SIZE = 64
_COVARIANCE_CHANNELS = 16
_ROUNDING = 1e-6
_MAX_SPAN = 16  # trials that differ more in duration are not compared
_RATES = (96, 100, 125, 128, 150, 160)  # Hz; amplifiers use these, doubled some times
_BAND_ERROR = 0.017  # octaves within which two pass bands agree: half the step from 125 to 128 Hz


def group_copies(data: Array, *other_versions: Array, given: Iterable[Hashable] | None = None) -> Array:
    """Return a group number for each trial, shared by trials that are the same signal, wholly or in part.

    Parameters
    ----------
    data : ndarray of shape (n_trials, n_channels, n_times)
    *other_versions : ndarray
        The same trials before processing. Filtering trials one by one hides short overlaps between them.
    given : iterable, optional
        A group for each trial that is known already, from onsets for example.

    Returns
    -------
    ndarray of shape (n_trials,)
        Numbered by first appearance, so ``arange(n_trials)`` if nothing is shared.
    """
    groups = DisjointSet(range(len(data)))
    # Flat trials are equal too, but they are dropouts and not copies.
    contents = [hash(trial.tobytes()) if np.ptp(trial, axis=1).any() else None for trial in data]
    for keys in (contents, () if given is None else given):
        firsts: dict[Hashable, int] = {}
        for trial, key in enumerate(keys):
            if key is not None:
                groups.merge(firsts.setdefault(key, trial), trial)
    for version in (data, *other_versions):
        if version.size and version.shape[2] >= MIN_TIMES and groups.n_subsets > 1:
            envelopes = _envelopes([Trials(version)], (), Grid(pass_band(version)))
            for pair in envelopes.search(envelopes, groups.connected):
                groups.merge(*pair)
    return factorize([groups[trial] for trial in groups])


def group_covariances(covariances: Array) -> Array:
    """Group covariances of shape (n_trials, n_channels, n_channels) that are equal up to a scale."""
    channels = tuple(evenly_spaced(covariances.shape[1], _COVARIANCE_CHANNELS).tolist())
    points = _covariance_vectors(Trials(covariances, is_covariance=True), channels)
    groups, known = DisjointSet(range(len(points))), np.flatnonzero(np.isfinite(points).all(axis=1))
    for pair in KDTree(points[known]).query_pairs(_ROUNDING * np.sqrt(points.shape[1])):
        groups.merge(*known[list(pair)].tolist())
    return factorize([groups[trial] for trial in groups])


def condensed(trials: Trials) -> Trials:
    """Return the trials in single precision, down-sampled to the rate that a :class:`CopyIndex` needs."""
    if not _has_signals(trials):
        return trials
    data, n_times = trials.data, trials.data.shape[2]
    size = min(n_times, max(5 * pass_band(data)[1] // 2, MIN_TIMES))
    small = np.empty((*data.shape[:2], size), np.float32)
    for index, trial in enumerate(data):
        centred = trial - trial.mean(axis=1, keepdims=True)
        centred /= np.abs(centred).max() or 1
        small[index] = fft.idct(fft.dct(centred)[:, :size])  # unlike the FFT, it does not ring on a drift
    sfreq = trials.sfreq and trials.sfreq * size / n_times
    return Trials(small, trials.ch_names, sfreq, original_n_times=_length(trials))


class CopyIndex:
    """An index of several sets of trials, which finds the sets that hold a given trial.

    The sets are prepared at the first query, and each keeps that work in its ``cache`` for other indexes.
    Where either side has only covariances, only a trial with nearly the same covariance is found.
    """

    def __init__(self, sets: Iterable[Trials]) -> None:
        self.sets = list(sets)
        self._prepared: dict[Hashable, Any] = {}
        self._latest: dict[str, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return CopyIndex, ([each.replace() for each in self.sets],)  # without the caches

    def find(self, query: Trials) -> Array:
        """Return whether each set holds each trial of ``query``, of shape (n_trials, n_sets)."""
        # A model is often asked for its labels and then for its probabilities.
        facts = query.data.shape, query.sfreq, repr(query.ch_names), _length(query), query.is_covariance
        return _cached(
            self._latest, "find", (hash(query.data.tobytes()), *facts), lambda: self._find(query.replace())
        )

    def _find(self, query: Trials) -> Array:
        held = np.zeros((len(query.data), len(self.sets)), bool)
        self._find_covariances(query, held)
        if _has_signals(query):
            for members in self._by_duration():
                self._find_signals([query], members, held)
        held.flags.writeable = False
        return held

    def shared(self) -> Array:
        """Return how many trials of set i are held by set j, of shape (n_sets, n_sets)."""
        counts = np.zeros((len(self.sets), len(self.sets)), int)
        for queried in self._by_duration():
            sizes = [len(self.sets[index].data) for index in queried]
            held = np.repeat(queried, sizes)[:, None] == np.arange(len(self.sets))
            for members in self._by_duration():
                self._find_signals([self.sets[index] for index in queried], members, held)
            counts[list(queried)] = np.add.reduceat(held, np.cumsum([0, *sizes[:-1]]), dtype=int)
        for index, each in enumerate(self.sets):
            held = np.zeros((len(each.data), len(self.sets)), bool)
            self._find_covariances(each, held)
            counts[index] += held.sum(axis=0)
        np.fill_diagonal(counts, 0)
        return counts

    def _prepare(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if (value := self._prepared.get(key)) is None:
            value = self._prepared[key] = make()
        return value

    def _by_duration(self) -> list[tuple[int, ...]]:
        """Return the indices of the sets that have signals, grouped by the duration of their trials."""
        groups = defaultdict(list)
        for index, each in enumerate(self.sets):
            if _has_signals(each):
                duration = round(_duration(each), 4) if each.sfreq else _length(each)
                groups[duration, not each.sfreq, each.ch_names is None].append(index)
        return [tuple(members) for members in groups.values()]

    def _find_signals(self, queries: list[Trials], members: tuple[int, ...], held: Array) -> None:
        sets = [self.sets[index] for index in members]
        names = tuple(sorted(_names(queries) & _names(sets)))
        indexed = self._prepare((members, names), lambda: _envelopes(sets, names, Grid(_band(sets))))
        owners = np.array(members)[indexed.sets]
        is_indexed = list(map(id, queries)) == list(map(id, sets))
        for span in [1.0] if is_indexed else _spans(queries, sets[0], indexed.grid.band):
            envelopes = (
                indexed if is_indexed else _envelopes(queries, names, indexed.grid._replace(span=span))
            )
            for trial, other in indexed.search(envelopes, lambda trial, other: held[trial, owners[other]]):
                held[trial, owners[other]] = True

    def _find_covariances(self, query: Trials, held: Array) -> None:
        asked: dict[Hashable, Array] = {}
        for index, each in enumerate(self.sets):
            if (_has_signals(query) and _has_signals(each)) or not (each.data.size and query.data.size):
                continue
            ours, theirs = _common_channels(query, each)
            if ours:
                if ours not in asked:
                    asked[ours] = _covariance_vectors(query, ours)
                near = self._prepare((index, theirs), lambda: _Neighbours(_covariance_vectors(each, theirs)))  # noqa: B023
                held[:, index] |= near.holds(asked[ours])


def _has_signals(trials: Trials) -> bool:
    return not trials.is_covariance and trials.data.size > 0 and trials.data.shape[2] >= MIN_TIMES


def _length(trials: Trials) -> int:
    return trials.original_n_times or trials.data.shape[2]


def _duration(trials: Trials) -> float:
    return trials.data.shape[2] / (trials.sfreq or 1)


def _names(sets: Sequence[Trials]) -> set[str]:
    return {channel_key(name) for each in sets if each.ch_names is not None for name in each.ch_names}


def _cached(cache: dict[Any, Any], name: str, key: Hashable, make: Callable[[], Any]) -> Any:
    """Return ``make()``, from a cache that keeps only the latest key for each name."""
    if (latest := cache.get(name)) is None or latest[0] != key:
        latest = cache[name] = key, make()
    return latest[1]


def _band(sets: Sequence[Trials]) -> tuple[int, int]:
    some = (sets[index] for index in evenly_spaced(len(sets), 32))
    bands = np.array([_cached(each.cache, "band", (), partial(pass_band, each.data)) for each in some])
    return int(bands[:, 0].min()), int(bands[:, 1].max())


def _envelopes(sets: Sequence[Trials], names: Sequence[str], grid: Grid) -> Envelopes:
    """Return the sets' envelopes, with channels matched by ``names``, or by position if they have none."""
    places, reduced = {name: place for place, name in enumerate(names)}, []
    for each in sets:
        own = each.ch_names if names and each.ch_names is not None else ()
        slots = np.array([places.get(channel_key(name), -1) for name in own])
        slots = slots if (slots >= 0).any() else np.arange(each.data.shape[1])
        reduced.append(
            _cached(each.cache, "envelopes", (grid, *slots), partial(grid.reduce, each.data, slots))
        )
    return Envelopes(grid, reduced)


def _spans(queries: Sequence[Trials], other: Trials, band: tuple[int, int]) -> Iterator[float]:
    """Return the plausible ratios of the queries' trial duration to that of ``other``."""
    if queries[0].sfreq and other.sfreq:
        spans = {_duration(queries[0]) / _duration(other)}
    else:  # the same rate, the same window, or else usual rates at which the pass bands agree
        same_rate = _length(queries[0]) / _length(other)
        spans, agreeing = {same_rate, 1.0}, np.log2(sum(_band(queries)) / sum(band))
        if np.abs(np.log2([*spans]) - agreeing).min() > _BAND_ERROR:
            octaves = np.log2(same_rate * np.divide.outer(_RATES, _RATES))
            octaves = np.unique((octaves + (agreeing - octaves).round()).round(9))
            spans |= {same_rate * 2 ** round(agreeing - np.log2(same_rate))}
            spans |= {*2 ** octaves[np.argsort(np.abs(octaves - agreeing))[:3]]}
    return (span for span in sorted({round(span, 6) for span in spans}) if 1 / _MAX_SPAN <= span <= _MAX_SPAN)


def _common_channels(one: Trials, other: Trials) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the indices in ``one`` and in ``other`` of a sample of the channels that both have."""
    if one.ch_names is None or other.ch_names is None:
        count = one.data.shape[1] * (one.data.shape[1] == other.data.shape[1])
        pairs = [(index, index) for index in range(count)]
    else:
        theirs = {channel_key(name): index for index, name in enumerate(other.ch_names)}
        keys = enumerate(map(channel_key, one.ch_names))
        pairs = [(index, theirs[key]) for index, key in keys if key in theirs]
    pairs = [pairs[index] for index in evenly_spaced(len(pairs), _COVARIANCE_CHANNELS)]
    return tuple(ours for ours, _ in pairs), tuple(theirs for _, theirs in pairs)


def _covariance_vectors(trials: Trials, channels: tuple[int, ...]) -> Array:
    """Return each trial's covariance as a scale-free vector, or NaN for a flat trial.

    With more than three channels these are the correlations, and so do not depend on channel gains either.
    """
    picked = np.asarray(trials.data[:, list(channels)], float)
    if trials.is_covariance:
        covariances = picked[:, :, list(channels)]
    else:
        picked -= picked.mean(axis=2, keepdims=True)
        covariances = picked @ picked.mT / picked.shape[2]
    power = np.diagonal(covariances, axis1=1, axis2=2)
    with np.errstate(all="ignore"):
        if len(channels) == 1:
            return np.log(np.where(power > 0, power, np.nan)) * 1e3
        scales = np.sqrt(power if len(channels) > 3 else power.sum(axis=1, keepdims=True))
        rows, columns = np.triu_indices(len(channels), len(channels) > 3)
        points = np.nan_to_num(covariances / scales[:, :, None] / scales[:, None])[:, rows, columns]
    return np.where((power > 0).sum(axis=1, keepdims=True) > 1, points, np.nan)


class _Neighbours:
    """Points that hold another if it is far closer to one of them than they are to each other."""

    def __init__(self, points: Array) -> None:
        self._nan_if_flat = points = points[np.isfinite(points).all(axis=1)]
        self._radius = _ROUNDING * np.sqrt(points.shape[1])
        distances = cdist(points[evenly_spaced(len(points), 24)], points)
        nearest = np.min(distances, axis=1, where=distances > self._radius, initial=np.inf)
        if len(points) > 1 and np.isfinite(typical := np.sort(nearest)[(len(nearest) - 1) // 4]):
            # With few dimensions, unrelated points come close by chance.
            self._radius = max(self._radius, min(1e-14 ** (1 / points.shape[1]), 0.25) * typical)

    def holds(self, points: Array) -> Array:
        pieces = np.array_split(points, 1 + len(points) // 256)
        return np.concatenate(
            [(cdist(some, self._nan_if_flat) < self._radius).any(axis=1) for some in pieces]
        )


def fingerprints(data: Array) -> Array:
    """Return 64 bytes for each trial: the time course of its log total power, relative to its mean.

    They hold no phase, channel or scale, so no EEG can be recovered from them and they may be stored. A flat
    trial has zeros.
    """
    prints = np.zeros((len(data), FINGERPRINT_SIZE), np.int8)
    edges = np.linspace(0, data.shape[2], FINGERPRINT_SIZE + 1)[:, None]
    overlaps = np.diff(
        np.clip(edges - np.arange(data.shape[2]), 0, 1), axis=0
    ).T  # of each sample in each byte
    step = 1 + 2**17 // max(data[:1].size, 1)
    for start in range(0, len(data), step):
        energy = (
            np.square(normalized_differences(data[start : start + step]), dtype=float).sum(axis=1) @ overlaps
        )
        mean = energy.mean(axis=1, keepdims=True)
        levels = np.round(32 * np.log(energy / np.where(mean > 0, mean, 1) + 0.02))
        prints[start : start + step] = np.clip(levels, -127, 127) * (mean > 0)
    return prints


def find_fingerprints(stored: Array, data: Array) -> Array:
    """Return which trials of ``data`` have one of the ``stored`` :func:`fingerprints`.

    They must have been filtered and cut alike, but may differ in gain, sign, rounding and order of channels.
    """
    return _Neighbours(_nan_if_flat(stored)).holds(_nan_if_flat(fingerprints(data)))


def _nan_if_flat(prints: Array) -> Array:
    return np.where(prints.any(axis=1, keepdims=True), prints, np.nan)
