"""The whitened, smoothed waveform, in which responses that are locked to the cue show."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar, Self

import numpy as np
from scipy import fft

from wgtcsp._state import Integers, Size, State
from wgtcsp._types import Array
from wgtcsp.spatial._blocks._block import Batch, Block, Recording
from wgtcsp.spatial._kernels import Kernel, Switch
from wgtcsp.spatial._matrices import whitener_of

_EDGES = (0.0, 2.0, 4.0, 8.0, 16.0)  # octaves in Hz, within which the background is about white
_SHRINKAGE = 0.1  # at least: an octave holds few samples from which to estimate a covariance
_MAX_BINS = 64  # all of a trial of 4 s; a longer one would hold more coefficients than labels can sort out
_SWITCH = Switch("waveform")


@dataclass(frozen=True, eq=False)
class WaveformBlock(Block):
    """Each view is an octave of Fourier coefficients. They count only if the labels call for them."""

    n_channels: int
    n_fft: int
    bin_edges: Array  # of the octaves

    stored: ClassVar[State] = {"n_channels": Size("channels"), "n_fft": Size(), "bin_edges": Integers(None)}

    @classmethod
    def for_recording(cls, recording: Recording) -> Self | None:
        if recording.pass_band is None or recording.sfreq is None:
            return None
        # Whitening would bring back what the user's filter has weakened, so stay inside the pass band.
        n_fft = fft.next_fast_len(recording.n_times, real=True)
        edges = np.clip(np.array(_EDGES) / recording.sfreq, *recording.pass_band) * n_fft
        bins = np.unique(
            np.r_[np.floor(edges[0]), np.floor(edges[edges > 1.2 * edges[0]])].astype(int).clip(1)
        )
        # Where the slowest waves pass, so does the mean, which is a view of its own.
        bins = np.unique(np.r_[bins.clip(max=bins[0] + _MAX_BINS), 0 if bins[0] == 1 else bins[0]])
        return cls(recording.n_channels, n_fft, bins) if len(bins) > 1 else None

    @property
    def width(self) -> int:
        return 2 * self.n_channels * int(self.bin_edges[-1] - self.bin_edges[0])

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.bin_edges) - 1, self.n_channels, self.n_channels

    def measure(self, batch: Batch) -> Array:
        spectrum, size = batch.spectrum()
        if size != self.n_fft:  # a longer trial is cut to the fitted length, as the cue is at its start
            spectrum = Batch(batch.data[..., : batch.n_times], batch.n_times).spectrum()[0]
        samples = spectrum[..., 2 * self.bin_edges[0] : 2 * self.bin_edges[-1]].mT.copy()
        if self.bin_edges[0] == 0:
            samples[:, 0] = batch.offsets
        return samples.reshape(len(samples), -1)

    def mean(self, measured: Array, weights: Array) -> Array:
        roots = np.sqrt(weights).astype(measured.dtype)[:, None, None]
        samples = [(roots * octave).reshape(-1, self.n_channels) for octave in self._octaves(measured)]
        return np.array([each.T @ each for each in samples], dtype=float)

    def whiteners(self, means: Array, shrinkage: float) -> Array:
        return whitener_of(means, max(shrinkage, _SHRINKAGE))

    def features(
        self, measured: Array, whiteners: Array, loudness: Array, n_removed: Array | int = 0
    ) -> Array:
        return self._mapped(measured, whiteners) * np.exp(-loudness / 2).astype(measured.dtype)[:, None]

    def project(self, features: Array, projectors: Array) -> Array:
        return self._mapped(features, projectors)

    def kernels(self, columns: slice, means: Array, spatial_prior: bool | str) -> list[Kernel]:
        edges = columns.start + 2 * self.n_channels * (self.bin_edges - self.bin_edges[0])
        return [Kernel(slice(*ends), 1.0, switch=_SWITCH) for ends in pairwise(edges.tolist())]

    def views(self) -> tuple[Array, Array]:
        layout = np.array([(*band, 0, 1) for band in pairwise(self.bin_edges / self.n_fft)])
        return layout, np.arange(len(layout)).repeat(2 * self.n_channels * np.diff(self.bin_edges))

    def _octaves(self, rows: Array) -> Iterator[Array]:
        """Each of shape ``(n_trials, n_coefficients, n_channels)``."""
        samples = rows.reshape(len(rows), -1, self.n_channels)
        return (
            samples[:, 2 * low : 2 * high]
            for low, high in pairwise((self.bin_edges - self.bin_edges[0]).tolist())
        )

    def _mapped(self, rows: Array, matrices: Array) -> Array:
        pairs = zip(self._octaves(rows), np.moveaxis(matrices.astype(rows.dtype), -3, 0), strict=True)
        return np.concatenate([octave @ matrix.mT for octave, matrix in pairs], axis=1).reshape(len(rows), -1)
