"""Covariances in several bands and stretches of time, in the tangent space at their mean."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import pairwise
from typing import ClassVar, Self

import numpy as np

from wgtcsp._state import Floats, Maybe, Number, Size, State
from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._blocks._block import Batch, LeadingBlock, Recording
from wgtcsp.spatial._blocks._spatial_prior import SpatialPrior
from wgtcsp.spatial._kernels import Kernel
from wgtcsp.spatial._matrices import channel_power, diagonal_places, n_pairs, pack, packed_inverse, unpack
from wgtcsp.spatial._spectrum import MIN_TIMES, WHOLE_SPECTRUM, band_masks

MU, BETA = (8.0, 14.0), (14.0, 30.0)
# The mu and beta bands in halves, with the slow rhythms below them and gamma bands above, in Hz.
_EDGES = (8.0, 10.7, 14.0, 20.5, 30.0, 55.0, 100.0)
_MARGIN = 1.1  # the ratio by which an edge must lie inside the pass band
_MIN_BINS = 2  # frequencies in the narrowest band
_STRETCHES = tuple(pairwise(np.linspace(0, 1, 4).tolist()))  # onset, hold and end


@dataclass(frozen=True, eq=False)
class CovarianceBlock(LeadingBlock):
    """A row of ``layout`` is a view: its band in cycles per sample, and its stretch in shares of a trial."""

    n_channels: int
    layout: Array
    prior_weights: Array
    sfreq: float | None = None  # at which the bands were placed

    stored: ClassVar[State] = {
        "n_channels": Size("channels"),
        "layout": Floats("views", 4),
        "prior_weights": Floats("views"),
        "sfreq": Maybe(Number(positive=True)),
    }

    @classmethod
    def for_recording(cls, recording: Recording) -> Self:
        if (split := _rhythm_bands(recording)) is not None:
            first, bands, rhythms = split
        else:
            edges = recording.bands if isinstance(recording.bands, np.ndarray) else WHOLE_SPECTRUM
            first, bands = (edges.min(), edges.max()), [(*band, 1.0) for band in edges]
            rhythms = bands
        rows = [(*first, 0.0, 1.0, 2 * tuning.MINOR_WEIGHT)] if len(bands) > 1 else []
        rows += [(low, high, 0.0, 1.0, weight) for low, high, weight in bands]
        if recording.n_times >= 1.5 * MIN_TIMES:
            rows += [
                (low, high, *times, tuning.MINOR_WEIGHT * weight)
                for low, high, weight in rhythms
                for times in _STRETCHES
            ]
        table = np.array(rows)
        return cls(recording.n_channels, table[:, :4].copy(), table[:, 4].copy(), recording.sfreq)

    @property
    def width(self) -> int:
        return len(self.layout) * n_pairs(self.n_channels)

    @property
    def shape(self) -> tuple[int, int, int]:
        return len(self.layout), self.n_channels, self.n_channels

    def measure(self, batch: Batch) -> Array:
        if not batch.n_times:
            return pack(batch.data)
        views = np.empty((len(batch.data), len(self.layout), n_pairs(self.n_channels)), batch.data.dtype)
        for times, rows in _stretches(self.layout.tobytes()):
            spectrum, size = batch.spectrum(*times)
            cuts, sums = _pieces(self.layout[rows, :2].tobytes(), size)
            pieces = np.empty((len(cuts), *spectrum.shape[:2], self.n_channels), spectrum.dtype)
            for piece, columns in zip(pieces, cuts, strict=True):
                np.matmul(spectrum[..., columns], spectrum[..., columns].mT, out=piece)
            views[:, rows] = sums.astype(views.dtype) @ pack(pieces).swapaxes(0, 1)
        return views.reshape(len(views), -1)

    def covariances(self, measured: Array) -> Array:
        return unpack(measured[:, : n_pairs(self.n_channels)])

    def mean(self, measured: Array, weights: Array) -> Array:
        return self.matrices((weights.astype(measured.dtype) @ measured).astype(float))

    def features(
        self, measured: Array, whiteners: Array, loudness: Array, n_removed: Array | int = 0
    ) -> Array:
        """The log of the mean eigenvalue, plus ``2 (x - 1) / (x + 1)`` of each eigenvalue over that mean.

        That is the logarithm's first Padé approximant, which costs an inverse and no eigendecomposition.
        """
        whiteners = whiteners.astype(measured.dtype, copy=False)
        matrices = whiteners @ self.matrices(measured) @ whiteners.mT
        diagonals = channel_power(matrices)
        scales = (diagonals.sum(axis=-1) / np.maximum(self.n_channels - n_removed, 1)).clip(1e-20)
        matrices /= scales[..., None, None]
        diagonals += 1
        vectors = packed_inverse(matrices)
        vectors *= -4
        vectors[..., diagonal_places(self.n_channels)] += (np.log(scales) - loudness[:, None] + 2)[..., None]
        return vectors.reshape(len(vectors), -1)

    def project(self, features: Array, projectors: Array) -> Array:
        return pack(projectors @ self.matrices(features) @ projectors).reshape(features.shape)

    def distances(self, features: Array) -> Array:
        views = features.reshape(len(features), len(self.layout), -1)
        squares = np.vecdot(views, views).astype(float)
        return np.column_stack([squares[:, 0], squares.mean(axis=1)])

    def kernels(self, columns: slice, means: Array, spatial_prior: bool | str) -> list[Kernel]:
        prior = self.spatial_prior(means) if spatial_prior else None
        edges = range(columns.start, columns.stop + 1, n_pairs(self.n_channels))
        views = [
            Kernel(slice(*ends), weight, prior)
            for ends, weight in zip(pairwise(edges), self.prior_weights, strict=True)
        ]
        if spatial_prior == "auto":  # clear evidence may overrule the prior
            views += [
                Kernel(view.columns, tuning.MINOR_WEIGHT * view.weight, is_matrix=True)
                for view, (start, stop) in zip(views, self.layout[:, 2:], strict=True)
                if stop - start == 1
            ]
        return views

    def views(self) -> tuple[Array, Array]:
        return self.layout, np.arange(len(self.layout)).repeat(n_pairs(self.n_channels))

    def matrices(self, rows: Array) -> Array:
        """Rows of this block's width, as a symmetric matrix for each view."""
        return unpack(rows.reshape(*rows.shape[:-1], len(self.layout), -1))

    def narrowest(self) -> Array:
        """The views of the whole trial that hold no narrower one."""
        whole = np.flatnonzero(np.ptp(self.layout[:, 2:], axis=1) == 1)
        low, high = self.layout[whole, :2].T
        holds = (low[:, None] <= low) & (high <= high[:, None]) & (high - low < (high - low)[:, None])
        return whole[~holds.any(axis=1)]

    def spatial_prior(self, means: Array) -> SpatialPrior:
        """For a recording with these mean covariances."""
        bands = self.narrowest()
        low, high = self.layout[bands, :2].T
        is_mu = (self.layout[0, 0] <= low) & (high * (self.sfreq or np.inf) < _MARGIN * MU[1])
        return SpatialPrior.of(means[0], means[bands[is_mu]].sum(axis=0) if is_mu.any() else None)


def _rhythm_bands(recording: Recording) -> tuple[tuple, list[tuple], list[tuple]] | None:
    """The band to judge trials by, the narrow bands, and the mu and beta bands; or ``None`` if there is one.

    The narrow bands tile the spectrum, so nothing outside the pass band is thrown away.
    """
    if recording.pass_band is None or recording.sfreq is None:
        return None
    (low, high), sfreq, least = recording.pass_band, recording.sfreq, _MIN_BINS / recording.n_times
    edges = [low]
    for edge in np.array(_EDGES) / sfreq:
        if max(edges[-1] + least, _MARGIN * low) <= edge <= min(high - least, high / _MARGIN):
            edges.append(float(edge))
    if len(edges) == 1:
        return None
    centres = sfreq * np.sqrt(np.multiply(edges, [*edges[1:], high]))
    bands = list(pairwise([0.0, *edges[1:], 1.0]))
    weights, rhythms = np.full(len(bands), tuning.MINOR_WEIGHT), []
    for (bottom, top), weight in ((MU, 1.0), (BETA, tuning.BETA_WEIGHT)):
        if len(inside := np.flatnonzero((bottom <= centres) & (centres < top))):
            weights[inside] = weight
            rhythms.append((bands[inside[0]][0], bands[inside[-1]][1], weight))
    # Blinks and drifts would dominate a wider band.
    first = (rhythms[0][0], rhythms[-1][1]) if len(rhythms) == 2 else (0.0, 1.0)
    return first, [(*band, weight) for band, weight in zip(bands, weights, strict=True)], rhythms


@lru_cache(maxsize=8)  # planning would be a fifth of a prediction
def _stretches(layout: bytes) -> list[tuple[tuple[float, float], Array]]:
    """Each stretch of time, with its views."""
    times = np.frombuffer(layout).reshape(-1, 4)[:, 2:]
    return [
        (tuple(each), np.flatnonzero((times == each).all(axis=1)))
        for each in np.unique(times, axis=0).tolist()
    ]


@lru_cache(maxsize=32)
def _pieces(bands: bytes, size: int) -> tuple[list[slice], Array]:
    """The pieces of a spectrum between any two edges of the bands, and which of them each band sums."""
    masks = band_masks(np.frombuffer(bands).reshape(-1, 2), size)
    cuts = np.flatnonzero(np.diff(masks, prepend=False, append=False).any(axis=0))
    cuts = cuts if len(cuts) else np.array([0, 1])
    return [slice(2 * low, 2 * high) for low, high in pairwise(cuts.tolist())], masks[:, cuts[:-1]]
