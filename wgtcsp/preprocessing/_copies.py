"""Detection of duplicate trials, for the folds, inner searches, donors, saved models and the audit.

A trial is recognised under another band, window, rate, gain, reference, subset or order of channels, and
when it is flipped, reversed or has noise added. Labels play no part. :mod:`_matching` has the method.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import lru_cache, partial
from typing import Any

import numpy as np
from scipy import fft
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from wgtcsp._types import Array
from wgtcsp.preprocessing._channels import channel_key
from wgtcsp.preprocessing._matching import (
    BLOCK_SAMPLES,
    MIN_TIMES,
    Envelopes,
    Grid,
    evenly_spaced,
    normalized_differences,
    pass_band,
    reduce_trials,
)
from wgtcsp.preprocessing._trials import Trials, factorize

FINGERPRINT_SIZE = 64
_COVARIANCE_CHANNELS = 16
_ROUNDING = 1e-6  # the error of each entry of a vector that was stored in single precision
_MAX_DURATION_RATIO = 16  # trials that differ more are not compared
_RATES = (96, 100, 125, 128, 150, 160)  # Hz; amplifiers use these, times a power of two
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
            grid = Grid(pass_band(version))
            envelopes = Envelopes(grid, [reduce_trials(version, np.arange(version.shape[1]), grid)])
            for pair in envelopes.search(envelopes, groups.connected):
                groups.merge(*pair)
    return factorize([groups[trial] for trial in groups])


def group_covariances(covariances: Array) -> Array:
    """Group covariances of shape (n_trials, n_channels, n_channels) that are equal up to a scale."""
    channels = evenly_spaced(covariances.shape[1], _COVARIANCE_CHANNELS).tolist()
    points = _covariance_vectors(Trials(covariances, is_covariance=True), channels)
    groups, not_flat = DisjointSet(range(len(points))), np.flatnonzero(np.isfinite(points).all(axis=1))
    for first, second in KDTree(points[not_flat]).query_pairs(_ROUNDING * np.sqrt(points.shape[1])):
        groups.merge(not_flat[first], not_flat[second])
    return factorize([groups[trial] for trial in groups])


def condensed(trials: Trials) -> Trials:
    """Return the trials in single precision, down-sampled to the rate that a :class:`CopyIndex` needs."""
    if not _has_signals(trials):
        return trials
    data, n_times = trials.data, trials.data.shape[2]
    size = min(n_times, max(5 * pass_band(data)[1] // 2, MIN_TIMES))  # 2.5 samples a cycle
    resampled = np.empty((*data.shape[:2], size), np.float32)
    for index, trial in enumerate(data):
        centred = trial - trial.mean(axis=1, keepdims=True)
        centred /= np.abs(centred).max() or 1
        resampled[index] = fft.idct(fft.dct(centred)[:, :size])  # unlike the FFT, it does not ring
    sfreq = trials.sfreq and trials.sfreq * size / n_times
    return Trials(resampled, trials.ch_names, sfreq, original_n_times=_original_n_times(trials))


class CopyIndex:
    """An index of several sets of trials, which finds the sets that hold a given trial.

    The sets are prepared at the first query. Where either side has only covariances, only a trial with nearly
    the same covariance is found.
    """

    def __init__(self, sets: Iterable[Trials]) -> None:
        self.sets = list(sets)
        self._envelopes: dict[Hashable, Envelopes] = {}  # by the sets and the channels' names
        self._neighbours: dict[Hashable, _Neighbours] = {}  # by the set and the channels' indices
        self._cache: dict[object, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return CopyIndex, (self.sets,)

    def find(self, query: Trials) -> Array:
        """Return whether each set holds each trial of ``query``, of shape (n_trials, n_sets).

        The sets keep their envelopes in their ``cache``, since donors are in a new index for each subject.
        """
        layout = query.data.shape, query.sfreq, repr(query.ch_names), query.original_n_times
        key = hash(query.data.tobytes()), layout, query.is_covariance
        # A model is often asked for its labels and then for its probabilities.
        return _latest(self._cache, "find", key, partial(self._find, query))

    def _find(self, query: Trials) -> Array:
        held = self._find_covariances(query)
        if _has_signals(query):
            for members in self._by_duration():
                self._mark_signals([query], members, held, cache=True)
        held.flags.writeable = False
        return held

    def shared(self) -> Array:
        """Return how many trials of set i are held by set j, of shape (n_sets, n_sets)."""
        counts = np.array([self._find_covariances(trials).sum(axis=0) for trials in self.sets])
        for queried in self._by_duration():
            queries = [self.sets[index] for index in queried]
            set_of_trial = np.repeat(queried, [len(trials.data) for trials in queries])
            held = set_of_trial[:, None] == np.arange(len(self.sets))  # so its own set is not searched
            for members in self._by_duration():
                self._mark_signals(queries, members, held, is_same=members == queried)
            np.add.at(counts, set_of_trial, held)
        np.fill_diagonal(counts, 0)
        return counts

    def _by_duration(self) -> list[tuple[int, ...]]:
        """Return the indices of the sets that have signals, in groups that can be searched as one."""
        groups = defaultdict(list)
        for index, trials in enumerate(self.sets):
            if _has_signals(trials):
                duration = round(_duration(trials), 4) if trials.sfreq else _original_n_times(trials)
                groups[duration, bool(trials.sfreq), trials.ch_names is None].append(index)
        return [tuple(members) for members in groups.values()]

    def _mark_signals(
        self,
        queries: list[Trials],
        members: tuple[int, ...],
        held: Array,
        *,
        cache: bool = False,
        is_same: bool = False,
    ) -> None:
        """Set ``held[trial, set]`` for the trials of ``queries`` that one of the sets ``members`` holds."""
        sets = [self.sets[index] for index in members]
        names = tuple(sorted(_channel_keys(queries) & _channel_keys(sets)))
        if (members, names) not in self._envelopes:
            self._envelopes[members, names] = _envelopes(sets, names, Grid(_common_band(sets)), cache=cache)
        indexed = self._envelopes[members, names]
        band, set_of_trial = indexed.grid.band, np.array(members)[indexed.set_of_trial]
        for ratio in [1.0] if is_same else _duration_ratios(queries, sets[0], band):
            envelopes = indexed if is_same else _envelopes(queries, names, Grid(band, ratio))
            for trial, copy in indexed.search(envelopes, lambda trial, copy: held[trial, set_of_trial[copy]]):
                held[trial, set_of_trial[copy]] = True

    def _find_covariances(self, query: Trials) -> Array:
        """Return :meth:`find`'s result for the sets whose signals cannot be compared with the query's."""
        held = np.zeros((len(query.data), len(self.sets)), bool)
        query_vectors = lru_cache(partial(_covariance_vectors, query))  # most sets have the same channels
        for index, trials in enumerate(self.sets):
            if (_has_signals(query) and _has_signals(trials)) or not (trials.data.size and query.data.size):
                continue
            if pairs := _common_channels(query, trials):
                in_query, in_set = zip(*pairs, strict=True)
                if (index, in_set) not in self._neighbours:
                    self._neighbours[index, in_set] = _Neighbours(_covariance_vectors(trials, in_set))
                held[:, index] = self._neighbours[index, in_set].holds(query_vectors(in_query))
        return held


def _has_signals(trials: Trials) -> bool:
    return not trials.is_covariance and trials.data.size > 0 and trials.data.shape[2] >= MIN_TIMES


def _original_n_times(trials: Trials) -> int:
    return trials.original_n_times or trials.data.shape[2]


def _duration(trials: Trials) -> float:
    return trials.data.shape[2] / trials.sfreq


def _channel_keys(sets: Sequence[Trials]) -> set[str]:
    return {channel_key(name) for trials in sets if trials.ch_names is not None for name in trials.ch_names}


def _latest(cache: dict[object, Any], name: str, key: Hashable, compute: Callable[[], Any]) -> Any:
    """Return ``compute()``, from a cache that keeps only the latest key for each name."""
    entry = cache.get(name)
    if entry is None or entry[0] != key:
        entry = cache[name] = key, compute()
    return entry[1]


def _common_band(sets: Sequence[Trials]) -> tuple[int, int]:
    """Return the narrowest band that holds the pass bands of a sample of the sets, in cycles per trial."""
    lows, highs = zip(*(sets[index].cached(_band) for index in evenly_spaced(len(sets), 32)), strict=True)
    return min(lows), max(highs)


def _band(trials: Trials) -> tuple[int, int]:
    return pass_band(trials.data)


def _envelopes(sets: Sequence[Trials], names: Sequence[str], grid: Grid, *, cache: bool = False) -> Envelopes:
    """Return the sets' envelopes, with channels matched by ``names``, or by position if a set has none."""
    slot_of_name = {name: slot for slot, name in enumerate(names)}
    reduced = []
    for trials in sets:
        slots = np.arange(trials.data.shape[1])
        if _channel_keys([trials]) & slot_of_name.keys():
            slots = np.array([slot_of_name.get(channel_key(name), -1) for name in trials.ch_names])
        reduce = partial(reduce_trials, trials.data, slots, grid)
        reduced.append(_latest(trials.cache, "envelopes", (grid, *slots), reduce) if cache else reduce())
    return Envelopes(grid, reduced)


def _duration_ratios(queries: Sequence[Trials], indexed: Trials, band: tuple[int, int]) -> list[float]:
    """Return the plausible ratios of the queries' duration to that of ``indexed``, which has ``band``."""
    if queries[0].sfreq and indexed.sfreq:
        ratios = [_duration(queries[0]) / _duration(indexed)]
    else:
        same_rate = _original_n_times(queries[0]) / _original_n_times(indexed)
        # If both were filtered alike, their bands in cycles per trial are in the ratio of their durations.
        ratios = _guess_ratios(same_rate, np.log2(sum(_common_band(queries)) / sum(band)))
    rounded = sorted({round(ratio, 6) for ratio in ratios})
    return [ratio for ratio in rounded if 1 / _MAX_DURATION_RATIO <= ratio <= _MAX_DURATION_RATIO]


def _guess_ratios(same_rate: float, octaves: float) -> list[float]:
    """Return the ratios of durations for equal rates and for equal windows, where a rate is unknown.

    If neither is close to ``2 ** octaves``, the nearest ratios that two usual rates would give are added.
    """
    ratios = [same_rate, 1.0]
    if np.abs(np.log2(ratios) - octaves).min() <= _BAND_ERROR:
        return ratios
    usual = np.log2(same_rate * np.divide.outer(_RATES, _RATES))
    usual = np.unique((usual + (octaves - usual).round()).round(9))  # each moved to the nearest octave
    nearest = usual[np.argsort(np.abs(usual - octaves))[:3]]
    return [*ratios, same_rate * 2 ** round(octaves - np.log2(same_rate)), *2**nearest]


def _common_channels(first: Trials, second: Trials) -> list[tuple[int, int]]:
    """Return a sample of the channels that both have, each as its index in ``first`` and in ``second``."""
    if first.ch_names is not None and second.ch_names is not None:
        in_second = {channel_key(name): index for index, name in enumerate(second.ch_names)}
        keys = map(channel_key, first.ch_names)
        pairs = [(index, in_second[key]) for index, key in enumerate(keys) if key in in_second]
    elif first.data.shape[1] == second.data.shape[1]:
        pairs = [(index, index) for index in range(first.data.shape[1])]
    else:
        return []
    return [pairs[index] for index in evenly_spaced(len(pairs), _COVARIANCE_CHANNELS)]


def _covariance_vectors(trials: Trials, channels: Sequence[int]) -> Array:
    """Return each trial's covariance as a vector, or NaN for a flat trial.

    With more than three channels these are the correlations, which do not depend on the channels' gains. Two
    or three have too few of those, and give the covariance over its trace. One gives its log power.
    """
    picked = np.asarray(trials.data[:, list(channels)], float)
    if trials.is_covariance:
        covariances = picked[:, :, list(channels)]
    else:
        picked -= picked.mean(axis=2, keepdims=True)
        covariances = picked @ picked.mT / picked.shape[2]
    power = np.diagonal(covariances, axis1=1, axis2=2)
    if len(channels) == 1:  # magnified, since on one axis unrelated trials soon come within _ROUNDING
        return 1e3 * np.log(np.where(power > 0, power, np.nan))
    if len(channels) > 3:
        variances, (rows, columns) = power, np.triu_indices(len(channels), 1)
    else:
        variances, (rows, columns) = power.sum(axis=1, keepdims=True), np.triu_indices(len(channels))
    with np.errstate(all="ignore"):
        scales = np.sqrt(variances)
        vectors = np.nan_to_num(covariances / scales[:, :, None] / scales[:, None])[:, rows, columns]
    vectors[np.count_nonzero(power > 0, axis=1) < 2] = np.nan
    return vectors


class _Neighbours:
    """Points that hold another if it is far closer to one of them than they are to each other."""

    def __init__(self, points: Array) -> None:
        self._points = points = points[np.isfinite(points).all(axis=1)]
        n_points, n_dimensions = points.shape
        self._radius = _ROUNDING * np.sqrt(n_dimensions)
        if n_points > 1:
            distances = cdist(points[evenly_spaced(n_points, 24)], points)
            nearest = np.min(distances, axis=1, where=distances > self._radius, initial=np.inf)
            spacing = np.sort(nearest)[(len(nearest) - 1) // 4]  # infinite if all points are equal
            if np.isfinite(spacing):
                # An unrelated point is within r spacings with a probability of about r ** n_dimensions.
                self._radius = max(self._radius, min(1e-14 ** (1 / n_dimensions), 0.25) * spacing)

    def holds(self, points: Array) -> Array:
        """Return whether each point is held. One with NaN never is."""
        batches = np.array_split(points, 1 + len(points) // 256)
        return np.concatenate([(cdist(batch, self._points) < self._radius).any(axis=1) for batch in batches])


def fingerprints(data: Array) -> Array:
    """Return 64 bytes for each trial: the time course of its log total power, relative to its mean.

    They hold no phase, channel or scale, so no EEG can be recovered from them and they may be stored. A flat
    trial has zeros.
    """
    n_trials, _, n_times = data.shape
    edges = np.linspace(0, n_times, FINGERPRINT_SIZE + 1)[:, None]
    # The fraction of each sample that lies in each bin, (n_times, FINGERPRINT_SIZE).
    binning = np.diff(np.clip(edges - np.arange(n_times), 0, 1), axis=0).T
    prints = np.zeros((n_trials, FINGERPRINT_SIZE), np.int8)
    step = 1 + BLOCK_SAMPLES // max(data[:1].size, 1)
    for start in range(0, n_trials, step):
        trials = slice(start, start + step)
        power = np.square(normalized_differences(data[trials]), dtype=float).sum(axis=1) @ binning
        mean = power.mean(axis=1, keepdims=True)
        levels = np.round(32 * np.log(power / np.where(mean > 0, mean, 1) + 0.02))  # from -125
        prints[trials] = np.where(mean > 0, np.clip(levels, -127, 127), 0)
    return prints


def find_fingerprints(stored: Array, data: Array) -> Array:
    """Return which trials of ``data`` have one of the ``stored`` :func:`fingerprints`.

    They must have been filtered and cut alike, but may differ in gain, sign, rounding and order of channels.
    """
    return _Neighbours(_nan_if_flat(stored)).holds(_nan_if_flat(fingerprints(data)))


def _nan_if_flat(prints: Array) -> Array:
    return np.where(prints.any(axis=1, keepdims=True), prints, np.nan)
