"""From chunks of any size to filtered windows at a fixed step."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from wgtcsp._types import Array
from wgtcsp.preprocessing import ChebyshevBandpass

_LARGEST = 1e30  # beyond this a sample is a fault, and its square would overflow


class Windows:
    """One unbroken stretch of signal. A missing sample repeats the one before it."""

    def __init__(self, n_channels: int, length: int, step: int, filters: Sequence[Any]) -> None:
        self._length, self._step = length, step
        self._streams = [each.stream() for each in filters]
        self._keeps_offset = not any(isinstance(each, ChebyshevBandpass) for each in filters)
        self._needed = length  # samples until the next window ends
        self._waiting: list[Array] = []  # filtered together, since a call costs more than its samples
        # Samples count from each channel's first, so that one which starts late does not start with a jump.
        self._origin = np.full((n_channels, 1), np.nan)
        self._last = np.zeros((n_channels, 1))
        self._samples = np.empty((n_channels, 0))
        self._missing = np.empty((n_channels, 0), bool)

    def cut(self, chunk: Array) -> Iterator[tuple[int, Array, Array]]:
        """For each window that ends in ``chunk``: where, its samples, and each channel's missing share."""
        start = 0
        while start < chunk.shape[1]:
            part = chunk[:, start : start + self._needed]
            self._waiting.append(part.astype(float))  # a copy: amplifiers reuse their buffers
            start, self._needed = start + part.shape[1], self._needed - part.shape[1]
            if not self._needed:
                self._append(np.hstack(self._waiting))
                self._needed, self._waiting = self._step, []
                offset = np.nan_to_num(self._origin) if self._keeps_offset else 0.0
                yield start - 1, self._samples + offset, self._missing.mean(axis=1)

    def _append(self, part: Array) -> None:
        missing = ~(np.abs(part) < _LARGEST)
        for channel in np.flatnonzero(np.isnan(self._origin[:, 0]) & ~missing.all(axis=1)):
            self._origin[channel] = part[channel, missing[channel].argmin()]
        samples = part - self._origin
        if missing.any():
            latest = np.maximum.accumulate(np.where(missing, 0, np.arange(1, part.shape[1] + 1)), axis=1)
            samples = np.take_along_axis(np.hstack([self._last, samples]), latest, axis=1)
        self._last = samples[:, -1:]
        for stream in self._streams:
            samples = stream(samples)
        self._samples = np.hstack([self._samples, samples])[:, -self._length :]
        self._missing = np.hstack([self._missing, missing])[:, -self._length :]
