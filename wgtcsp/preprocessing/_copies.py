"""Are these the same signal? The one answer for folds, searches, donors, saved models and the audit.

A trial is known under another band, window, rate, gain, reference, subset or order of channels, and when it
is flipped, reversed or has noise added. Labels play no part. :mod:`_likeness` has the method.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy import fft
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from wgtcsp._types import Array
from wgtcsp.preprocessing._likeness import MIN_TIMES, Grid, Waves, pass_band, spread, standardised
from wgtcsp.preprocessing._trials import channel_key

FINGERPRINT_SIZE = 64
_COVARIANCE_CHANNELS = 16
_ROUNDING = 1e-6
_MAX_SPAN = 16  # trials that differ more in duration are not compared
_RATES = (96, 100, 125, 128, 150, 160)  # Hz; amplifiers use these, doubled some times
_BAND_ERROR = 0.017  # octaves within which two pass bands agree: half the step from 125 to 128 Hz


class Signals(NamedTuple):
    """A set of trials, with what is known of them."""

    data: Array  # (n_trials, n_channels, n_times), or covariances
    sfreq: float | None = None  # of ``data``
    ch_names: Sequence[str] | None = None
    n_times: int | None = None  # the length of a trial before it was down-sampled
    is_covariance: bool = False
    memo: dict[str, Any] | None = (
        None  # lets one :class:`CopyIndex` pass its work on these trials to the next
    )


def group_copies(data: Array, *other_versions: Array, given: Iterable[Hashable] | None = None) -> Array:
    """A group number for each trial, shared by trials that are one signal, wholly or in part.

    Parameters
    ----------
    data : ndarray of shape (n_trials, n_channels, n_times)
    *other_versions : ndarray
        The same trials otherwise, such as before they were filtered one by one, which hides short overlaps.
    given : iterable, optional
        A group for each trial that is known already, from onsets for example.

    Returns
    -------
    ndarray of shape (n_trials,)
        Numbered by first appearance, so ``arange(n_trials)`` if nothing is shared.
    """
    groups = DisjointSet(range(len(data)))
    # Flat trials are equal too, but as dropouts.
    contents = [hash(trial.tobytes()) if np.ptp(trial, axis=1).any() else None for trial in data]
    for keys in (contents, () if given is None else given):
        firsts: dict[Hashable, int] = {}
        for trial, key in enumerate(keys):
            if key is not None:
                groups.merge(firsts.setdefault(key, trial), trial)
    for version in (data, *other_versions):
        if version.size and version.shape[2] >= MIN_TIMES and groups.n_subsets > 1:
            waves = _waves([Signals(version)], (), Grid(pass_band(version)))
            for pair in waves.search(waves, groups.connected):
                groups.merge(*pair)
    return _numbered(groups)


def group_covariances(covariances: Array) -> Array:
    """As :func:`group_copies`, where only covariances are left. They tell a copy in another unit or sign."""
    channels = tuple(spread(covariances.shape[1], _COVARIANCE_CHANNELS).tolist())
    points = _shapes(Signals(covariances, is_covariance=True), channels)
    groups, known = DisjointSet(range(len(points))), np.flatnonzero(np.isfinite(points).all(axis=1))
    for pair in KDTree(points[known]).query_pairs(_ROUNDING * np.sqrt(points.shape[1])):
        groups.merge(*known[list(pair)].tolist())
    return _numbered(groups)


def _numbered(groups: DisjointSet) -> Array:
    numbers: dict[int, int] = {}
    return np.array([numbers.setdefault(groups[trial], len(numbers)) for trial in groups], int)


def condensed(signals: Signals) -> Signals:
    """A stand-in for a :class:`CopyIndex`, in single precision and at no higher a rate than it uses."""
    if not _has_waves(signals):
        return signals
    data, n_times = signals.data, signals.data.shape[2]
    size = min(n_times, max(5 * pass_band(data)[1] // 2, MIN_TIMES))
    small = np.empty((*data.shape[:2], size), np.float32)
    for index, trial in enumerate(data):
        centred = trial - trial.mean(axis=1, keepdims=True)
        centred /= np.abs(centred).max() or 1
        small[index] = fft.idct(fft.dct(centred)[:, :size])  # unlike the FFT, it does not ring on a drift
    sfreq = signals.sfreq and signals.sfreq * size / n_times
    return signals._replace(data=small, sfreq=sfreq, n_times=signals.n_times or n_times, memo=None)


class CopyIndex:
    """Which of several sets hold a trial. It prepares the sets at the first query, and keeps that.

    Where either side has only covariances, only a trial with nearly the same covariance is found.
    """

    def __init__(self, sets: Iterable[Signals]) -> None:
        self.sets = list(sets)
        self._prepared: dict[Hashable, Any] = {}
        self._latest: dict[str, Any] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return CopyIndex, ([each._replace(memo=None) for each in self.sets],)

    def find(self, query: Signals) -> Array:
        """For each trial of ``query`` and each set, whether the set holds it."""
        # A model is often asked for its labels and then for its probabilities.
        facts = query.data.shape, query.sfreq, repr(query.ch_names), query.n_times, query.is_covariance
        return _remembered(
            self._latest, "find", (hash(query.data.tobytes()), *facts), lambda: self._find(query)
        )

    def _find(self, query: Signals) -> Array:
        held = np.zeros((len(query.data), len(self.sets)), bool)
        self._find_covariances(query, held)
        if _has_waves(query):
            for members in self._shelves():
                self._find_waves([query], members, held)
        held.flags.writeable = False
        return held

    def shared(self) -> Array:
        """How many trials of each set (rows) each other set (columns) holds."""
        counts = np.zeros((len(self.sets), len(self.sets)), int)
        for asking in self._shelves():
            sizes = [len(self.sets[index].data) for index in asking]
            held = np.repeat(asking, sizes)[:, None] == np.arange(len(self.sets))
            for members in self._shelves():
                self._find_waves([self.sets[index] for index in asking], members, held)
            counts[list(asking)] = np.add.reduceat(held, np.cumsum([0, *sizes[:-1]]), dtype=int)
        for index, each in enumerate(self.sets):
            held = np.zeros((len(each.data), len(self.sets)), bool)
            self._find_covariances(each, held)
            counts[index] += held.sum(axis=0)
        np.fill_diagonal(counts, 0)
        return counts

    def _kept(self, key: Hashable, make: Callable[[], Any]) -> Any:
        if (value := self._prepared.get(key)) is None:
            value = self._prepared[key] = make()
        return value

    def _shelves(self) -> list[tuple[int, ...]]:
        """The sets with signals, those together whose trials last equally long."""
        shelves = defaultdict(list)
        for index, each in enumerate(self.sets):
            if _has_waves(each):
                duration = round(_duration(each), 4) if each.sfreq else _length(each)
                shelves[duration, not each.sfreq, each.ch_names is None].append(index)
        return [tuple(members) for members in shelves.values()]

    def _find_waves(self, queries: list[Signals], members: tuple[int, ...], held: Array) -> None:
        sets = [self.sets[index] for index in members]
        names = tuple(sorted(_names(queries) & _names(sets)))
        shelf = self._kept((members, names), lambda: _waves(sets, names, Grid(_band(sets))))
        owners = np.array(members)[shelf.sets]
        is_shelf = list(map(id, queries)) == list(map(id, sets))
        for span in [1.0] if is_shelf else _spans(queries, sets[0], shelf.grid.band):
            waves = shelf if is_shelf else _waves(queries, names, shelf.grid._replace(span=span))
            for trial, other in shelf.search(waves, lambda trial, other: held[trial, owners[other]]):
                held[trial, owners[other]] = True

    def _find_covariances(self, query: Signals, held: Array) -> None:
        asked: dict[Hashable, Array] = {}
        for index, each in enumerate(self.sets):
            if (_has_waves(query) and _has_waves(each)) or not (each.data.size and query.data.size):
                continue
            ours, theirs = _common_channels(query, each)
            if ours:
                if ours not in asked:
                    asked[ours] = _shapes(query, ours)
                near = self._kept((index, theirs), lambda: _Neighbours(_shapes(each, theirs)))  # noqa: B023
                held[:, index] |= near.holds(asked[ours])


def _has_waves(signals: Signals) -> bool:
    return not signals.is_covariance and signals.data.size > 0 and signals.data.shape[2] >= MIN_TIMES


def _length(signals: Signals) -> int:
    return signals.n_times or signals.data.shape[2]


def _duration(signals: Signals) -> float:
    return signals.data.shape[2] / (signals.sfreq or 1)


def _names(sets: Sequence[Signals]) -> set[str]:
    return {channel_key(name) for each in sets if each.ch_names is not None for name in each.ch_names}


def _remembered(memo: dict[str, Any] | None, name: str, key: Hashable, make: Callable[[], Any]) -> Any:
    """What ``make`` gives, unless the memo's latest value of that name has the same key."""
    memo = {} if memo is None else memo
    if (latest := memo.get(name)) is None or latest[0] != key:
        latest = memo[name] = key, make()
    return latest[1]


def _band(sets: Sequence[Signals]) -> tuple[int, int]:
    some = (sets[index] for index in spread(len(sets), 32))
    bands = np.array([_remembered(each.memo, "band", (), partial(pass_band, each.data)) for each in some])
    return int(bands[:, 0].min()), int(bands[:, 1].max())


def _waves(sets: Sequence[Signals], names: Sequence[str], grid: Grid) -> Waves:
    """Each set's channels take their places among ``names``; or as they come, if it has none of these."""
    places, reduced = {name: place for place, name in enumerate(names)}, []
    for each in sets:
        own = each.ch_names if names and each.ch_names is not None else ()
        slots = np.array([places.get(channel_key(name), -1) for name in own])
        slots = slots if (slots >= 0).any() else np.arange(each.data.shape[1])
        reduced.append(
            _remembered(each.memo, "waves", (grid, *slots), partial(grid.reduce, each.data, slots))
        )
    return Waves(grid, reduced)


def _spans(queries: Sequence[Signals], other: Signals, band: tuple[int, int]) -> Iterator[float]:
    """How many times as long as ``other``'s the trials of the queries may last."""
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


def _common_channels(one: Signals, other: Signals) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Some channels that both have, as each numbers them."""
    if one.ch_names is None or other.ch_names is None:
        count = one.data.shape[1] * (one.data.shape[1] == other.data.shape[1])
        pairs = [(index, index) for index in range(count)]
    else:
        theirs = {channel_key(name): index for index, name in enumerate(other.ch_names)}
        keys = enumerate(map(channel_key, one.ch_names))
        pairs = [(index, theirs[key]) for index, key in keys if key in theirs]
    pairs = [pairs[index] for index in spread(len(pairs), _COVARIANCE_CHANNELS)]
    return tuple(ours for ours, _ in pairs), tuple(theirs for _, theirs in pairs)


def _shapes(signals: Signals, channels: tuple[int, ...]) -> Array:
    """Covariances as points, whatever their unit and, with enough channels, the gains. NaN where flat."""
    picked = np.asarray(signals.data[:, list(channels)], float)
    if signals.is_covariance:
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
    """Points, and whether others lie far closer to one of them than they lie to each other."""

    def __init__(self, points: Array) -> None:
        self._points = points = points[np.isfinite(points).all(axis=1)]
        self._radius = _ROUNDING * np.sqrt(points.shape[1])
        distances = cdist(points[spread(len(points), 24)], points)
        nearest = np.min(distances, axis=1, where=distances > self._radius, initial=np.inf)
        if len(points) > 1 and np.isfinite(typical := np.sort(nearest)[(len(nearest) - 1) // 4]):
            # With few dimensions, unrelated points come close by chance.
            self._radius = max(self._radius, min(1e-14 ** (1 / points.shape[1]), 0.25) * typical)

    def holds(self, points: Array) -> Array:
        pieces = np.array_split(points, 1 + len(points) // 256)
        return np.concatenate([(cdist(some, self._points) < self._radius).any(axis=1) for some in pieces])


def fingerprints(data: Array) -> Array:
    """64 bytes for each trial: how its loudness, summed over the channels, rises and falls.

    They hold no phase, channel or scale, so no EEG can be recovered from them and they may be stored. A flat
    trial has zeros.
    """
    prints = np.zeros((len(data), FINGERPRINT_SIZE), np.int8)
    edges = np.linspace(0, data.shape[2], FINGERPRINT_SIZE + 1)[:, None]
    parts = np.diff(np.clip(edges - np.arange(data.shape[2]), 0, 1), axis=0).T  # of each sample in each byte
    step = 1 + 2**17 // max(data[:1].size, 1)
    for start in range(0, len(data), step):
        energy = np.square(standardised(data[start : start + step]), dtype=float).sum(axis=1) @ parts
        mean = energy.mean(axis=1, keepdims=True)
        levels = np.round(32 * np.log(energy / np.where(mean > 0, mean, 1) + 0.02))
        prints[start : start + step] = np.clip(levels, -127, 127) * (mean > 0)
    return prints


def find_fingerprints(stored: Array, data: Array) -> Array:
    """Which trials of ``data`` have one of the ``stored`` :func:`fingerprints`.

    They must have been filtered and cut alike, but may differ in gain, sign, rounding and order of channels.
    """
    return _Neighbours(_points(stored)).holds(_points(fingerprints(data)))


def _points(prints: Array) -> Array:
    return np.where(prints.any(axis=1, keepdims=True), prints, np.nan)
