"""Matching trials that are the same signal, without comparing every pair.

Each trial is reduced to the complex envelopes of its leading spatial components in the pass band, whitened
in frequency, time and space. Filters, gains and re-referencing do not change the space that these span. The
fine structure of their spectra (a *sketch*) does not depend on sign or time direction, so a nearest-neighbour
search among sketches proposes candidate pairs. Two envelopes A and B, of shape (n_components, n_times), are
compared at each lag by the RV coefficient (Robert and Escoufier, 1976)::

    RV = |A B^H|^2 / (|A A^H| |B B^H|),  with Frobenius norms.

They are the same signal if RV is far above chance, and far above that with other trials, which an evoked
response would raise too. A short or narrow-band trial has too few samples to learn a mixing from, so a pair
is also compared channel by channel.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage, signal, special

from wgtcsp._types import Array

MIN_TIMES = 16
_N_SLOTS = 12  # sums of channels that stand for all of them; pairs of these propose trials
_MAX_CHANNELS = 32
_MAX_BINS = 160  # frequencies, from the low end of the pass band
_N_COMPONENTS, _N_LEADING = 12, 4
_N_PROPOSALS = 16  # candidates for each trial and kind of sketch
_CELL = 3000  # sketches; beyond a few cells of them, only the nearest cells are searched
_EVIDENCE = 32.0  # nats: a chance match in about one of 10^14 pairs and lags
_EVIDENCE_PER_RANK = 3.0  # more, as the components of real EEG are not all alike
_PROMISING = 0.25  # of that, from the leading components, for the others to be compared too
_MIN_SHARED = 0.2  # of the whitened variance, which one common source among many does not reach
_MIN_ODDS_RATIO = 4.0  # ratio to the odds of shared variance with other trials
_MAX_COPIES = 1 / 13  # of a set; more similar trials than this have an evoked response in common
_TINY = 1e-20


def evenly_spaced(n_items: int, at_most: int) -> Array:
    """Return the indices of ``at_most`` evenly spaced items."""
    return np.linspace(0, n_items - 1, min(n_items, at_most)).round().astype(int)


def normalized_differences(data: Array) -> Array:
    """Return first differences in time, which lack offsets and drifts, scaled to norm 1 in each channel."""
    values = np.nan_to_num(np.asarray(data, float), posinf=0, neginf=0)
    values /= np.abs(values).max(axis=-1, keepdims=True, initial=1e-300)
    steps = np.diff(values, axis=-1, prepend=values[..., :1])
    norms = np.linalg.norm(steps, axis=-1, keepdims=True)
    return (steps / np.where(norms > 1e-12, norms, np.inf)).astype(np.float32)


def pass_band(data: Array) -> tuple[int, int]:
    """Return the half-open range of frequencies that hold signal, in cycles per trial."""
    sample = normalized_differences(
        data[np.ix_(evenly_spaced(len(data), 24), evenly_spaced(data.shape[1], 8))]
    )
    window = signal.windows.blackmanharris(data.shape[2])
    power = np.square(np.abs(fft.rfft(sample * window))).mean(axis=(0, 1))
    level = ndimage.median_filter(power, 15, mode="mirror")  # so that line noise does not set it
    held = np.flatnonzero(np.minimum(power, level) >= 3e-3 * level.max())
    low = int(np.clip(held[0], 2, len(power) - 6))
    return low, int(np.clip(held[-1] + 1, low + 6, low + _MAX_BINS))


class Grid(NamedTuple):
    """The sampling of envelopes: a ``band`` in cycles per unit of time, over ``span`` such units."""

    band: tuple[int, int]
    span: float = 1

    @property
    def n_bins(self) -> int:
        return min(self.band[1] - self.band[0], _MAX_BINS)

    @property
    def unit(self) -> int:
        """The number of samples in a unit of time."""
        return int(fft.next_fast_len(3 * self.n_bins // 2))

    @property
    def length(self) -> int:
        return max(round(self.unit * self.span), 4)

    def reduce(self, data: Array, slots: Array) -> tuple[Array, Array]:
        """Return each trial's whitened components, and their loadings on sums of channels.

        ``slots`` assigns each channel to a sum, and -1 leaves it out. The results have the shapes
        (n_trials, n_components, length) and (n_trials, n_slots, n_components).
        """
        picks = np.flatnonzero(slots >= 0)
        picks = picks[evenly_spaced(len(picks), _MAX_CHANNELS)]
        summing = (slots[picks] % _N_SLOTS == np.arange(_N_SLOTS)[:, None]).astype(np.float32)
        step = max(1, 2**17 // (len(picks) * data.shape[2]))
        pieces = [_whitened(self._envelopes(data[at : at + step, picks])) for at in range(0, len(data), step)]
        components, mixing = map(np.concatenate, zip(*pieces, strict=True))
        return components, summing @ mixing

    def _envelopes(self, data: Array) -> Array:
        low, high = (round((self.band[0] + bins) * self.span) for bins in (0, self.n_bins))
        taper = signal.windows.tukey(data.shape[2], 0.15).astype(np.float32)
        steps = normalized_differences(data)
        total_power = ndimage.uniform_filter1d(
            np.square(steps).sum(axis=1, keepdims=True), len(taper) // 32 + 5
        )
        typical = 4 * _quantile(total_power, 0.6) + _TINY
        # A spike has every frequency, and would decide how they are flattened.
        bins = fft.rfft(steps * (taper * np.sqrt(typical / np.maximum(total_power, typical))))[..., low:high]
        spectra = np.zeros((*data.shape[:2], self.length), np.complex64)
        if bins.size:
            spectra[..., : bins.shape[2]] = _limit_peaks(bins, flatten=True)[..., : self.length]
        # Rounding `low` has moved every frequency by a part of a bin.
        turn = np.exp(2j * np.pi * (low - self.band[0] * self.span) * np.arange(self.length) / self.length)
        return fft.ifft(spectra) * turn.astype(np.complex64)


class Envelopes:
    """Sets of trials, each as :meth:`Grid.reduce` gives it, ready to be searched."""

    def __init__(self, grid: Grid, sets: Sequence[tuple[Array, Array]]) -> None:
        self.grid, self.unit, self.length = grid, grid.unit, grid.length
        self.sets = np.repeat(np.arange(len(sets)), [len(components) for components, _ in sets])
        rank = self.rank = max(components.shape[1] for components, _ in sets)
        self.components = np.zeros((len(self.sets), rank, self.length), np.complex64)
        self._mixing = np.zeros((len(self.sets), _N_SLOTS, rank), np.float32)
        for index, (components, mixing) in enumerate(sets):
            rows, kept = slice(*self.sets.searchsorted([index, index + 1])), slice(components.shape[1])
            self.components[rows, kept], self._mixing[rows, :, kept] = components, mixing

    def _sketches(self, length: int, stride: int) -> tuple[Array, Array]:
        """Return the spectral fine structure in time windows: of all components together, and of each slot.

        Both have the shape ``(n_trials, n_windows, n_values)``.
        """
        spare = max(self.length - length, 0)
        starts = evenly_spaced(spare + 1, -(-spare // max(stride, 1)) + 1)
        times = starts[:, None] + np.arange(min(length, self.length))
        n_bins = max(length * self.grid.n_bins // self.unit, 2)
        pooled = np.empty((len(self.sets), len(starts), 1, n_bins), np.float32)
        slotted = np.empty((len(self.sets), len(starts), _N_SLOTS // 2, n_bins), np.float32)
        mixing = np.add(*np.split(self._mixing, 2, axis=1))
        for first in range(0, len(self.sets), 128):
            rows = slice(first, first + 128)
            spectra = fft.fft(self.components[rows][..., times], length)[..., :n_bins].swapaxes(1, 2)
            pooled[rows] = _fine_structure(np.sqrt(_power(spectra, axis=2)))
            slotted[rows] = _fine_structure(np.abs(mixing[rows, None] @ spectra))
        return pooled[:, :, 0], slotted.reshape(*slotted.shape[:2], -1)

    @cached_property
    def indexes(self) -> list["_SketchIndex"]:
        return [_SketchIndex(sketches) for sketches in self._sketches_by_kind(4)]

    def _sketches_by_kind(self, overlap: int) -> tuple[Array, ...]:
        """Return sketches of whole trials, and of halves and quarters, which find partial overlaps."""
        whole, halves, quarters = (
            self._sketches(length, length // overlap + 1) for length in (self.unit // n for n in (1, 2, 4))
        )
        return *whole, *halves, quarters[1]

    def search(self, query: "Envelopes", known: Callable[[int, int], bool]) -> Iterator[tuple[int, int]]:
        """Yield (trial of ``query``, trial here) for each match, skipping the pairs that are ``known``."""
        tried: set[tuple[int, int]] = set()
        for index, sketches in zip(self.indexes, query._sketches_by_kind(1), strict=True):
            misses: Counter[int] = Counter()
            patience = limit = 4 + len(query.sets) // 30
            for trial, other in index.proposals(sketches):
                pending = [(trial, other)] if misses[trial] < 2 else []
                while pending:
                    one, two = pair = pending.pop()
                    inside = 0 <= one < len(query.sets) and 0 <= two < len(self.sets)
                    if not inside or pair in tried or known(one, two):
                        continue
                    tried.add(pair)
                    if self._matches(query, one, two):
                        yield pair
                        patience = limit
                        pending += [(one - 1, two - 1), (one + 1, two + 1)]  # copies often keep their order
                    elif pair == (trial, other):
                        misses[trial] += 1
                        patience -= 1
                if patience <= 0:  # the likeliest came first
                    break

    def _matches(self, query: "Envelopes", query_trial: int, trial: int) -> bool:
        most = max(min(query.length, self.length) // 5, 1)  # more components would fit each other by chance
        # The leading components are quicker to compare, and tell more where the overlap is short.
        forwards = query.components[query_trial]
        ranks = sorted({min(_N_LEADING, most), min(max(_N_LEADING, len(forwards), self.rank), most)})
        for components in (forwards, forwards[:, ::-1].conj()):
            for rank in ranks:
                one, envelope_of = components[:rank], self.components[:, :rank].__getitem__
                match = _compare(one, envelope_of(trial))
                if self._is_copy(match, one, envelope_of, trial):
                    return True
                if match.evidence < _PROMISING:
                    break
        length = max(query.length, self.length)
        one, joined = query._end_to_end(length, query_trial), partial(self._end_to_end, length)
        return self._is_copy(_compare(one, joined(trial)), one, joined, trial)

    def _is_copy(self, match: "_Match", one: Array, envelope_of: Callable[[int], Array], trial: int) -> bool:
        """Test a match against chance and control trials. ``envelope_of`` shapes a trial like ``one``."""
        if (
            match.evidence <= 1
            or match.shared_variance <= _MIN_SHARED
            or not _match_throughout(one, envelope_of(trial), match.lag)
        ):
            return False
        if match.odds > 1e5:  # no noise of a recording lies between them
            return True
        others = [
            _compare(one, envelope_of(control), match.lag, search=place < 2).odds
            for place, control in enumerate(self._controls(trial))
        ]
        return match.odds > _MIN_ODDS_RATIO * sorted([0, 0, *others])[-2]

    def _end_to_end(self, length: int, trial: int) -> Array:
        """Return the whitened channels joined into one signal, with ``length`` samples for each."""
        channels = self._mixing[trial] @ self.components[trial]
        return np.hstack([channels, np.zeros((_N_SLOTS, length - self.length), channels.dtype)]).reshape(
            1, -1
        )

    def _controls(self, trial: int) -> Array:
        """Return control trials of the same set: the most similar that cannot be copies, and a sample."""
        start, end = np.searchsorted(self.sets, self.sets[trial] + np.arange(2))
        members = start + evenly_spaced(end - start, 400)
        sketches = self.indexes[1].rows
        others = members[np.argsort(-sketches[members] @ sketches[trial])][
            max(6, int(_MAX_COPIES * len(members))) :
        ]
        return np.r_[others[:3], others[3:][evenly_spaced(len(others[3:]), 3)]]


def _power(values: Array, axis: int) -> Array:
    return (np.square(values.real) + np.square(values.imag)).sum(axis=axis, keepdims=True)


def _quantile(values: Array, q: float) -> Array:
    """Return the nearest-rank quantile along the last axis, several times as fast as NumPy's."""
    return np.sort(values)[..., [round(q * (values.shape[-1] - 1))]]


def _limit_peaks(values: Array, *, flatten: bool = False) -> Array:
    """Limit peaks along the last axis, such as line noise or a blink; ``flatten`` also removes the slope."""
    power = _power(values, axis=1) + _TINY
    if flatten:
        width = max(9, power.shape[2] // 10)
        level = np.exp(ndimage.uniform_filter1d(np.log(power), width))
        level += 3e-3 * _quantile(level, 0.8)  # a stop band stays one
    else:
        level = _quantile(power, 0.6)
    return values / np.sqrt(np.maximum(level, power / 3))


def _whitened(envelopes: Array) -> tuple[Array, Array]:
    """Return the leading principal components, with about equal power, and the channels' loadings."""
    envelopes = _limit_peaks(envelopes)
    parts = envelopes.view(np.float32)
    variances, axes = np.linalg.eigh(parts @ parts.mT)
    rank = min(_N_COMPONENTS, envelopes.shape[2])
    variances, axes = variances[:, : -rank - 1 : -1], axes[:, :, : -rank - 1 : -1]
    scales = np.sqrt(np.abs(variances) + 0.01 * variances[:, :1] + _TINY)[..., None]
    components = (axes.mT @ parts / scales).view(np.complex64)
    # Whitening has raised weak components, and with them their own lines and transients.
    return _limit_peaks(fft.ifft(_limit_peaks(fft.fft(components)))), axes


def _fine_structure(amplitudes: Array) -> Array:
    return amplitudes - ndimage.uniform_filter1d(amplitudes, 7)


class _SketchIndex:
    """An inverted-file index of sketches, searched by correlation."""

    def __init__(self, sketches: Array) -> None:
        self._per_trial = sketches.shape[1]
        self._mean = sketches.sum(axis=(0, 1)) / (self._per_trial * (len(sketches) + 2))
        self.rows = self._unit_rows(sketches)
        n_cells = len(self.rows) // _CELL
        self._centres = self.rows[evenly_spaced(len(self.rows), n_cells if n_cells > 3 else 1)]
        self._cells = (self.rows @ self._centres.T).argmax(axis=1)

    def _unit_rows(self, sketches: Array) -> Array:
        rows = (sketches - self._mean).reshape(-1, sketches.shape[2])
        return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + _TINY)

    def proposals(self, sketches: Array) -> Iterator[list[int]]:
        """Return candidate pairs of a trial of ``sketches`` and a trial here, the most similar first."""
        rows, found = self._unit_rows(sketches), []
        nearest = np.argsort(-rows @ self._centres.T, axis=1)[:, :3]
        for cell in np.unique(self._cells):
            members, queried = (
                np.flatnonzero(self._cells == cell),
                np.flatnonzero((nearest == cell).any(axis=1)),
            )
            held = self.rows if len(self._centres) == 1 else self.rows[members]
            count = min(_N_PROPOSALS, len(members))
            for some in np.array_split(queried, 1 + len(queried) // 256):
                scores = rows[some] @ held.T
                best = np.argpartition(scores, -count, axis=1)[:, -count:]
                both = np.broadcast_arrays(
                    some[:, None] // sketches.shape[1], members[best] // self._per_trial
                )
                found.append(
                    (np.stack(both, axis=2).reshape(-1, 2), np.take_along_axis(scores, best, 1).ravel())
                )
        pairs, scores = (np.concatenate(each) for each in zip(*found, strict=True))
        return (pair.tolist() for pair in pairs[np.argsort(-scores)])


class _Match(NamedTuple):
    """The similarity of two envelopes at one lag."""

    lag: int = 0
    evidence: float = 0.0  # against chance, over the amount that is needed
    shared_variance: float = 0.0  # of the variance of the trial with fewer components, beyond chance
    odds: float = 0.0  # of shared to unshared variance


def _compare(one: Array, other: Array, expected_lag: int | None = None, *, search: bool = True) -> _Match:
    """Return the match at the best lag, or at ``expected_lag`` if no lag is clearly the best."""
    size = fft.next_fast_len(one.shape[1] + other.shape[1])
    ours, theirs = fft.fft(one, size), fft.fft(other, size)
    spectra = _power(ours, axis=0)[0].astype(float), _power(theirs, axis=0)[0].astype(float)
    if min(spectra[0].sum(), spectra[1].sum()) < 1e-3:  # flat trials are dropouts, not copies
        return _Match()
    # The chance level, given when and at which frequencies these two trials have their power.
    narrowness = size * spectra[0] @ spectra[1] / (spectra[0].sum() * spectra[1].sum())
    joint_power = fft.rfft(_power(one, axis=0)[0], size) * fft.rfft(_power(other, axis=0)[0], size).conj()
    chance = max(narrowness, 1) * fft.irfft(joint_power, size)

    def at(lag: int) -> _Match:
        a, b = _overlap(one, other, lag)
        norms = [np.linalg.norm(each @ each.conj().T) + _TINY for each in (a, b)]
        ranks = [
            max(np.linalg.norm(each) ** 4 / norm**2, 1) for each, norm in zip((a, b), norms, strict=True)
        ]
        # By chance, the RV coefficient has about a beta distribution.
        observed = min(np.linalg.norm(a @ b.conj().T) ** 2 / (norms[0] * norms[1]), 1 - 1e-9)
        expected = max(chance[lag] / (norms[0] * norms[1]), 1e-9)
        if observed <= expected:
            return _Match(lag)
        capped = max(min(observed, 0.99), expected)  # pure rhythms come as close as one likes
        divergence = special.rel_entr([expected, 1 - expected], [capped, 1 - capped]).sum()
        shared_variance = (observed - expected) * np.sqrt(max(ranks) / min(ranks))
        needed = _EVIDENCE + _EVIDENCE_PER_RANK * (min(ranks) - 1)
        return _Match(
            lag,
            ranks[0] * ranks[1] / expected * divergence / needed,
            shared_variance,
            (observed - expected) / (1 - observed),
        )

    if expected_lag is not None and not search:
        return at(expected_lag)
    products = fft.ifft(ours[:, None] * theirs.conj(), overwrite_x=True).reshape(-1, size).view(np.float32)
    shared = np.einsum("ij,ij->j", products, products).reshape(size, 2).sum(axis=1)
    least = min(one.shape[1], other.shape[1]) // 8 + 1
    lags = np.arange(least - other.shape[1], one.shape[1] - least + 1)
    ratios = shared[lags] / np.maximum(chance[lags], 0.05 * chance.max())
    best = at(int(lags[ratios.argmax()]))
    return best if expected_lag is None or best.evidence > 0.5 else at(expected_lag)


def _overlap(one: Array, other: Array, lag: int) -> tuple[Array, Array]:
    one, other = one[:, max(lag, 0) :], other[:, max(-lag, 0) :]
    count = min(one.shape[1], other.shape[1])
    return one[:, :count].astype(complex), other[:, :count].astype(complex)


def _match_throughout(one: Array, other: Array, lag: int) -> bool:
    """Return whether the match holds in each third of time and of frequency, unlike a spike or a hum."""
    one, other = _overlap(one, other, lag)
    mapping = one @ other.conj().T
    for a, b in ((one, other), (fft.fft(one, norm="ortho"), fft.fft(other, norm="ortho"))):
        # Each sample's part in the shared variance, less what it would add by matching only itself.
        own = (_power(a, axis=0) * _power(b, axis=0))[0]
        parts = (a.conj() * (mapping @ b)).real.sum(axis=0) - own
        elapsed = np.sqrt(own).cumsum()
        thirds = np.bincount(np.minimum(3 * elapsed / elapsed[-1], 2).astype(int), parts, 3)
        if thirds.min() <= thirds.max() / 4:
            return False
    return True
