"""What a feature block is, and what it is given."""

from abc import ABC, abstractmethod
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from scipy import fft

from wgtcsp._state import State
from wgtcsp._types import Array
from wgtcsp.spatial._kernels import Kernel
from wgtcsp.spatial._matrices import whitener_of
from wgtcsp.spatial._spectrum import bin_weights


class Recording(NamedTuple):
    """What a block may know when it lays itself out: nothing about the labels."""

    n_channels: int
    n_times: int  # 0 for covariances
    bands: Any  # None, "auto", or an array of (low, high) in cycles per sample
    pass_band: tuple[float, float] | None  # in cycles per sample; None unless it is to be split
    sfreq: float | None  # guessed from the pass band, if it was not given


class Batch:
    """A few trials at unit amplitude, with the Fourier transforms that the blocks share."""

    def __init__(self, data: Array, n_times: int, offsets: Array | float = 0.0) -> None:
        self.data = data
        self.offsets = offsets  # each channel's mean, which was taken off the data
        self.n_times = n_times  # of the training trials; 0 if ``data`` holds covariances
        self._spectra: dict[tuple[float, float], tuple[Array, int]] = {}

    def spectrum(self, start: float = 0.0, stop: float = 1.0) -> tuple[Array, int]:
        """Of the stretch between two fractions of the trial, with the length that was transformed.

        The real and imaginary parts take turns along the last axis, and their squares sum to the power.
        """
        if (start, stop) not in self._spectra:
            times, size, gains = _transform(start, stop, self.data.shape[2], self.n_times, self.data.dtype)
            spectrum = fft.rfft(self.data[..., times], size).view(self.data.dtype)
            spectrum *= gains
            self._spectra[start, stop] = spectrum, size
        return self._spectra[start, stop]


@lru_cache(maxsize=16)
def _transform(
    start: float, stop: float, n_times: int, n_fitted: int, dtype: Any
) -> tuple[slice, int, Array]:
    first = min(round(start * n_times), n_times - 1)
    last = max(round(stop * n_times), first + 1)
    size = fft.next_fast_len(max(round((stop - start) * n_fitted), last - first), real=True)
    return (
        slice(first, last),
        size,
        np.sqrt(bin_weights(size) * size / (last - first)).astype(dtype).repeat(2),
    )


class Block(ABC):
    """One kind of feature: ``width`` numbers that are measured in each trial, and how to align them.

    A block sees a trial in one or more *views*, and each view is whitened by its own mean covariance. Arrays
    of covariances, whiteners and projectors therefore have the shape ``(n_views, n_channels, n_channels)``.
    A block is a frozen dataclass, and ``stored`` says how a model file holds its fields.
    """

    stored: ClassVar[State]

    @classmethod
    def for_recording(cls, recording: Recording) -> Self | None:
        """The block for such trials, or ``None`` if there is nothing of its kind to measure in them."""
        return None

    @property
    @abstractmethod
    def width(self) -> int:
        """The number of features."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, int, int]:
        """That of the views' covariances."""

    @abstractmethod
    def measure(self, batch: Batch) -> Array:
        """A row of ``width`` numbers per trial."""

    @abstractmethod
    def mean(self, measured: Array, weights: Array) -> Array:
        """The views' mean covariances under weights that sum to 1."""

    @abstractmethod
    def features(
        self, measured: Array, whiteners: Array, loudness: Array, n_removed: Array | int = 0
    ) -> Array:
        """Whiten each row and take out its log ``loudness``.

        Faulty trials come with whiteners of their own, which lack ``n_removed`` directions.
        """

    @abstractmethod
    def project(self, features: Array, projectors: Array) -> Array:
        """Centred features, without the directions that each trial's projectors leave out."""

    @abstractmethod
    def kernels(self, columns: slice, means: Array, spatial_prior: bool | str) -> list[Kernel]:
        """The block's kernels with their prior weights, given where its features lie and the views' means."""

    @abstractmethod
    def views(self) -> tuple[Array, Array]:
        """Each view's ``(low, high, start, stop)``, and the view that each feature belongs to."""

    def whiteners(self, means: Array, shrinkage: float) -> Array:
        """Of the views."""
        return whitener_of(means, shrinkage)


class LeadingBlock(Block):
    """A block that can come first, because its first view is a covariance by which trials can be judged."""

    #: Whether the rows of that covariance are the recording's channels.
    sees_channels: ClassVar[bool] = True

    @abstractmethod
    def covariances(self, measured: Array) -> Array:
        """Each trial's first view."""

    @abstractmethod
    def distances(self, features: Array) -> Array:
        """Each trial's squared distance from the centre, in the first view and in the average view."""
