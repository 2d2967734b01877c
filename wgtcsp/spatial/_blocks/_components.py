"""The features of ``WeightedCSP`` as a block: its components' log power, or their tangent vectors."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from wgtcsp._state import Integers, State
from wgtcsp._types import Array
from wgtcsp.spatial._blocks._block import Batch, LeadingBlock
from wgtcsp.spatial._filters import STORED_BANK, FilterBank, log_power
from wgtcsp.spatial._kernels import Kernel
from wgtcsp.spatial._matrices import matrix_function, pack, shrink, unpack


@dataclass(frozen=True, eq=False)
class ComponentBlock(LeadingBlock):
    """One view: the covariances within ``groups`` of components. A group of one gives log power."""

    bank: FilterBank
    groups: Array

    stored: ClassVar[State] = {"bank": STORED_BANK, "groups": Integers("sources")}
    sees_channels: ClassVar[bool] = False

    @property
    def width(self) -> int:
        return len(self.pairs)

    @property
    def shape(self) -> tuple[int, int, int]:
        return 1, len(self.groups), len(self.groups)

    @cached_property
    def pairs(self) -> Array:
        """The entries of a packed covariance that are features."""
        return np.flatnonzero(pack(self.groups[:, None] == self.groups))

    def measure(self, batch: Batch) -> Array:
        return pack(self.bank.covariances(batch.data, precomputed=not batch.n_times))[:, self.pairs]

    def covariances(self, measured: Array) -> Array:
        packed = np.zeros((len(measured), self.pairs[-1] + 1))
        packed[:, self.pairs] = measured
        return unpack(packed)

    def mean(self, measured: Array, weights: Array) -> Array:
        return self.covariances((weights @ measured)[None])

    def features(
        self, measured: Array, whiteners: Array, loudness: Array, n_removed: Array | int = 0
    ) -> Array:
        whiteners = whiteners[..., 0, :, :]
        whitened = whiteners @ self.covariances(measured) @ whiteners.mT / np.exp(loudness)[:, None, None]
        return pack(matrix_function(shrink(whitened, 1e-6), log_power))[:, self.pairs]

    def project(self, features: Array, projectors: Array) -> Array:
        return pack(projectors[:, 0] @ self.covariances(features) @ projectors[:, 0])[:, self.pairs]

    def distances(self, features: Array) -> Array:
        return np.vecdot(features, features)[:, None].repeat(2, axis=1).astype(float)

    def kernels(self, columns: slice, means: Array, spatial_prior: bool | str) -> list[Kernel]:
        return [Kernel(columns, 1.0)]

    def views(self) -> tuple[Array, Array]:
        return np.array([[self.bank.bands.min(), self.bank.bands.max(), 0, 1]]), np.zeros(
            self.width, dtype=int
        )
