"""Bringing runs to one sampling rate."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from itertools import pairwise

import numpy as np
from scipy.signal import resample_poly

from wgtcsp._types import Array
from wgtcsp.datasets._recording import Recording
from wgtcsp.preprocessing import same_rate

_FINEST_RATIO = 10_000  # the largest denominator; it keeps the drift far below a sample an hour


def at_lowest_rate(subject: str, recordings: Sequence[Recording]) -> list[Recording]:
    """The runs at the lowest of their rates, since no band above it is in them all."""
    slowest = min(recordings, key=lambda recording: recording.sfreq)
    for recording in recordings:
        if not same_rate(recording.sfreq, slowest.sfreq):
            warnings.warn(
                f"{subject}: resampled {recording.source} from {recording.sfreq:g} Hz "
                f"to {slowest.sfreq:g} Hz, the rate of {slowest.source}.",
                stacklevel=2,
            )
    return [resampled(recording, slowest.sfreq) for recording in recordings]


def resampled(recording: Recording, sfreq: float) -> Recording:
    """The recording at another rate. Each unbroken piece is resampled alone, when it is read."""
    if same_rate(recording.sfreq, sfreq):
        return recording
    ratio = Fraction(max(sfreq / recording.sfreq, 1 / _FINEST_RATIO)).limit_denominator(_FINEST_RATIO)

    def moved(samples: Sequence[int]) -> list[int]:
        return [-(-int(sample) * ratio.numerator // ratio.denominator) for sample in samples]

    edges = sorted({0, *(() if recording.is_epoched else recording.breaks), recording.n_times})

    def read(picks: list[int]) -> Array:
        data = recording.read(picks)
        spans = zip(pairwise(edges), np.diff(moved(edges)), strict=True)
        return np.concatenate([_piece(data[..., a:b], ratio)[..., :size] for (a, b), size in spans], axis=-1)

    n_times, breaks = moved(edges)[-1], moved(recording.breaks)
    band = recording.band[0], min(recording.band[1], recording.sfreq / 2)
    return replace(recording, sfreq=sfreq, n_times=n_times, read=read, breaks=breaks, clock=None, band=band)


def _piece(data: Array, ratio: Fraction) -> Array:
    offset = np.nan_to_num(data[..., :1])  # a headset's, of thousands of microvolts, would come out rippled
    return offset + resample_poly(data - offset, ratio.numerator, ratio.denominator, axis=-1, padtype="edge")
