"""Finding trials that share samples, from the samples alone, in near-linear time.

A short snippet around each peak of each trial is hashed by its shape. Snippets that sort next to each other
propose two trials and a lag, and the whole stretch that the two would then share is compared.
"""

from collections import Counter
from collections.abc import Iterator

import numpy as np
from scipy.cluster.hierarchy import DisjointSet
from scipy.ndimage import maximum_filter1d

from wgtcsp._types import Array

Pair = tuple[int, int]

_N_PROBES = 4  # channels compared: a copy is a copy on all of them
_SNIPPET = 0.25  # seconds, and so about the shortest overlap that can be found
_N_TAPS = 24  # values in a snippet, over all probes; their signs are its hash
_MISMATCH = 0.1  # share of the variance that rounding and a filter's edges may leave unexplained
_EXACT = 1e-5  # below this mismatch, no noise of a recording lies between two trials
_MAX_MISSES = 4  # fruitless comparisons a trial, which bounds the time on periodic signals
_MAX_COPIES = 4  # more trials than this that are alike but not equal share a response, not samples
_TRANSIENT = 25  # ratio of the loudest quarter's variance to the quietest's that ongoing EEG seldom reaches
_RHYTHM_RANK = 4  # dimensions that two steady rhythms fill, and that match at some lag in any two trials
_EVIDENCE = 22.0  # nats: a chance match in about one of 10^9 pairs of trials and lags


def _probe_channels(signals: Array) -> Array:
    """A few channels spread over the cap, avoiding dead ones, each scaled to a typical range of 1."""
    sample = signals[:: max(1, len(signals) // 32)]
    ranges = np.ptp(sample, axis=2).mean(axis=0) if sample.size else np.zeros(signals.shape[1])
    live = np.flatnonzero(ranges > 1e-9 * ranges.max(initial=0))
    picks = live[np.linspace(0, len(live) - 1, min(_N_PROBES, len(live))).astype(int)]
    return signals[:, picks] / ranges[picks, np.newaxis].astype(float)


def _unit_rows(values: Array) -> Array:
    """Without their mean and with norm 1 along the last axis; flat rows become zero."""
    centred = values - values.mean(axis=-1, keepdims=True)
    norms = np.sqrt(np.einsum("...t,...t->...", centred, centred))[..., np.newaxis]
    return centred / np.where(norms > 1e-9, norms, np.inf)


def matching_pairs(signals: Array, sfreq: float) -> list[Pair]:
    """Enough pairs of trials to connect all that share samples."""
    probes = _probe_channels(signals)
    if not probes.size:
        return []
    pairs = list(_equal_pairs(probes))
    if probes.shape[2] < 16:  # too short for a snippet
        return pairs
    joined = DisjointSet(range(len(probes)))
    for pair in pairs:
        joined.merge(*pair)
    misses: Counter[int] = Counter()
    aligned: dict[Pair, float] = {}
    for first, second, lag in _proposals(probes, sfreq):
        if joined.connected(first, second) or min(misses[first], misses[second]) >= _MAX_MISSES:
            continue
        mismatch = _mismatch(probes[first, :, lag:], probes[second, :, : probes.shape[2] - lag], sfreq)
        if mismatch < _EXACT or (mismatch < _MISMATCH and 10 * lag > probes.shape[2]):
            joined.merge(first, second)
            pairs.append((first, second))
            continue
        misses.update((first, second))
        if mismatch < _MISMATCH:
            aligned[first, second] = mismatch
    return pairs + list(_copies_among(aligned, len(probes)))


def _equal_pairs(probes: Array) -> Iterator[Pair]:
    """Flat trials are equal too, but as dropouts, not as copies."""
    firsts: dict[int, int] = {}
    for trial in np.flatnonzero(np.ptp(probes, axis=2).max(axis=1) > 1e-9).tolist():
        first = firsts.setdefault(hash(probes[trial].tobytes()), trial)
        if first != trial and np.array_equal(probes[first], probes[trial]):
            yield first, trial


def _proposals(probes: Array, sfreq: float) -> list[list[int]]:
    """Rows of ``first, second, lag``, the second starting ``lag`` samples later; the likeliest first."""
    n_taps = _N_TAPS // probes.shape[1]
    half = max(4, round(min(_SNIPPET * sfreq, probes.shape[2] / 4) / 2))
    lead = probes[:, probes.shape[1] // 2]
    peaks = (lead == maximum_filter1d(lead, half // 2 | 3, axis=1))[:, half:-half]
    trials, times = np.nonzero(peaks & (np.diff(lead, axis=1)[:, half - 1 : -half] > 0))
    taps = times[:, np.newaxis] + np.linspace(0, 2 * half, n_taps).astype(int)
    snippets = np.hstack([_unit_rows(row[trials[:, np.newaxis], taps]) for row in probes.swapaxes(0, 1)])
    signs = (snippets > 0) @ (1 << np.arange(snippets.shape[1], dtype=np.int64))
    order = np.lexsort((snippets[:, 1], signs))
    one, other = order[:-1], order[1:]
    distances = np.square(np.diff(snippets[order], axis=0)).sum(axis=1) / probes.shape[1]
    near = (distances < 2 * _MISMATCH) & (trials[one] != trials[other])
    one, other = np.where(times[one] >= times[other], [one, other], [other, one])[:, near]
    rows = np.column_stack([trials[one], trials[other], times[one] - times[other]])
    rows[rows[:, 2] == 0, :2] = np.sort(rows[rows[:, 2] == 0, :2], axis=1)
    rows, members = np.unique(rows, axis=0, return_inverse=True)
    votes = np.bincount(members.ravel(), -np.log(distances[near] + 1e-12))
    return rows[np.argsort(-votes, kind="stable")].tolist()


def _mismatch(one: Array, other: Array, sfreq: float) -> float:
    """The share of variance in which two stretches differ, or 1 if they could be so alike by chance."""
    edge = one.shape[1] // 8  # where a filter that ran over each trial alone has left them different
    one, other = (_unit_rows(each[:, edge : each.shape[1] - edge]) for each in (one, other))
    residual = one - other
    mismatch = float(np.square(residual).sum() / max(np.square(one).sum(), 1))
    if mismatch >= _MISMATCH:
        return 1.0
    # An evoked response matches only where it is, and a copy throughout: so judge by the quiet part.
    quarters = list(zip(np.array_split(one, 4, axis=1), np.array_split(residual, 4, axis=1), strict=True))
    own, left = np.array([[each.var(axis=1).sum() for each in quarter] for quarter in quarters]).T
    if np.any(left >= 3 * _MISMATCH * own):
        return 1.0
    if own.max() > _TRANSIENT * own.min():
        one, residual = quarters[own.argmin()]
    # Each dimension of the waveform that stands above the difference is one more coincidence.
    variances, errors = (_delay_spectrum(each, sfreq)[_RHYTHM_RANK:] for each in (one, residual))
    evidence = np.log(np.maximum(variances / errors.max(initial=1e-12), 1)).sum() / 2
    return mismatch if evidence > _EVIDENCE else 1.0


def _delay_spectrum(stretch: Array, sfreq: float) -> Array:
    """Variances, largest first, of the principal components of the channels and their delayed copies."""
    n_channels, n_times = stretch.shape
    n_delays = max(1, min(64 // n_channels, n_times // (n_channels + 1)))
    step = max(1, min(round(sfreq / 64), n_times // (n_channels + 1) // n_delays))
    windows = np.lib.stride_tricks.sliding_window_view(stretch, n_times - step * (n_delays - 1), axis=1)
    delayed = windows[:, ::step].reshape(n_channels * n_delays, -1)
    return np.linalg.eigvalsh(delayed @ delayed.T)[::-1]


def _copies_among(aligned: dict[Pair, float], n_trials: int) -> Iterator[Pair]:
    """Of pairs that are alike at the same times: those in no crowd, or far closer than their crowd."""
    crowds = DisjointSet(range(n_trials))
    for pair in aligned:
        crowds.merge(*pair)
    by_crowd: dict[int, list[Pair]] = {}
    for pair in aligned:
        by_crowd.setdefault(crowds[pair[0]], []).append(pair)
    for root, pairs in by_crowd.items():
        typical = np.quantile([aligned[pair] for pair in pairs], 0.75)
        few = crowds.subset_size(root) <= _MAX_COPIES
        yield from (pair for pair in pairs if few or aligned[pair] < typical / 30)
