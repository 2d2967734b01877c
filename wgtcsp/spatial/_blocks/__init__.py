"""Step 2: the feature blocks, which measure each trial by itself and never see a label."""

import warnings
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise
from typing import Any, Self

import numpy as np

from wgtcsp._limits import check_limits
from wgtcsp._state import ListOf, OneOf, Record, Size
from wgtcsp._types import Array
from wgtcsp.preprocessing import Trials
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._blocks._block import Batch, Block, LeadingBlock, Recording
from wgtcsp.spatial._blocks._components import ComponentBlock
from wgtcsp.spatial._blocks._covariance import MU, CovarianceBlock
from wgtcsp.spatial._blocks._waveform import WaveformBlock
from wgtcsp.spatial._kernels import Kernel, Switch
from wgtcsp.spatial._matrices import channel_power, chunks
from wgtcsp.spatial._spectrum import MIN_TIMES, band_edges, find_pass_band
from wgtcsp.spatial._trial_set import TrialSet, check_result

#: Every kind of block, by the name under which model files hold it. The first leads by default.
BLOCKS: dict[str, type[Block]] = {
    "covariance": CovarianceBlock,
    "waveform": WaveformBlock,
    "components": ComponentBlock,
}

_SINGLE_PRECISION_CHANNELS = 12  # from here on it halves the time and the memory that count
_MU_BETA_SPLIT = 0.3  # how far up the pass band mu meets beta, for 8-30, 4-40 and 1-45 Hz alike


@dataclass(frozen=True, eq=False)
class FeatureBlocks:
    """Blocks side by side in one row per trial. A last column holds the trial's loudness, as a log power."""

    blocks: tuple[Block, ...]
    n_times: int  # of the training trials; 0 for covariances

    @classmethod
    def for_trials(cls, trials: TrialSet, bands: Any) -> Self:
        """Every block that finds something to measure; ``bands`` is the estimators' parameter, parsed."""
        data, sfreq, pass_band = trials.trials.data, trials.trials.sfreq, None
        n_times = trials.n_times
        if bands not in (None, "auto"):
            bands = band_edges(bands, sfreq, n_times)
        elif bands == "auto" and n_times >= MIN_TIMES:
            low, high, drifts = find_pass_band(data, trials.power.sum(axis=1))
            pass_band, sfreq = (low, high), sfreq or MU[1] / (low + _MU_BETA_SPLIT * (high - low))
            if drifts:
                warnings.warn(
                    "X looks unfiltered: much of its power is slow drift, in which eye movements can give "
                    "the labels away. Band-pass it first, as with ChebyshevBandpass(8, 30), or give `bands` "
                    "in Hz.",
                    stacklevel=2,
                )
        recording = Recording(data.shape[1], n_times, bands, pass_band, sfreq)
        return cls(tuple(filter(None, (kind.for_recording(recording) for kind in BLOCKS.values()))), n_times)

    @property
    def leading(self) -> LeadingBlock:
        """The block by which trials are weighted, repaired and trusted."""
        if not isinstance(self.blocks[0], LeadingBlock):
            raise ValueError("its first block has no covariances")
        return self.blocks[0]

    @cached_property
    def columns(self) -> list[slice]:
        """Those of each block."""
        return [
            slice(*ends) for ends in pairwise(accumulate((each.width for each in self.blocks), initial=0))
        ]

    @property
    def width(self) -> int:
        """The length of a row."""
        return self.columns[-1].stop + 1

    def measure(self, trials: Trials, rows: slice = slice(None)) -> Array:
        """A row per trial. Each is first scaled to unit power, so that no unit is too large or small."""
        data = trials.data[rows]
        check_limits("X, as features,", n_bytes=4 * len(data) * self.width)
        single = self.leading.shape[1] >= _SINGLE_PRECISION_CHANNELS and self.leading.sees_channels
        measured = np.empty((len(data), self.width), np.float32 if single else np.float64)
        for part in chunks(data):
            batch, power = self._at_unit_power(data[part], measured.dtype)
            check_result(power, trials)
            for block, columns in zip(self.blocks, self.columns, strict=True):
                measured[part, columns] = block.measure(batch)
            measured[part, -1] = np.log(np.sort(power)[:, power.shape[1] // 2].clip(1e-300))
        return measured

    def covariances(self, measured: Array) -> Array:
        """Each trial's first view in double precision, with its loudness relative to the median trial's."""
        covariances = self.leading.covariances(measured[:, self.columns[0]]).astype(float, copy=False)
        # Single precision leaves a trial of low rank a little short of definite.
        channel_power(covariances)[...] *= 1 + 4 * covariances.shape[1] * float(np.finfo(measured.dtype).eps)
        loudness = measured[:, -1].astype(float)
        covariances *= np.exp((loudness - np.sort(loudness)[len(loudness) // 2]).clip(-60, 60))[:, None, None]
        return covariances

    def kernels(self, means: list[Array], spatial_prior: bool | str) -> list[Kernel]:
        """All the blocks' kernels for a recording with these mean covariances, and that of loudness."""
        parts = zip(self.blocks, self.columns, means, strict=True)
        kernels = [kernel for block, at, mean in parts for kernel in block.kernels(at, mean, spatial_prior)]
        loudness = slice(self.width - 1, self.width)
        return [
            *(each for each in kernels if each.weight),
            Kernel(loudness, 1.0, switch=Switch("loudness", tuning.LOUDNESS_EVIDENCE)),
        ]

    def _at_unit_power(self, data: Array, dtype: Any) -> tuple[Batch, Array]:
        """The trials over their median channel's amplitude, and each channel's power before that."""
        offsets = np.zeros(1)
        with np.errstate(invalid="ignore", over="ignore"):
            if self.n_times >= MIN_TIMES and self.leading.sees_channels:  # long enough to tell an offset
                offsets = data.mean(axis=2, keepdims=True, dtype=float)
                data = data - offsets
            data = np.asarray(data, dtype=float)
            power = np.vecdot(data, data) / data.shape[2] if self.n_times else channel_power(data).copy()
            power = np.maximum(power, 1e-12 * power.max(axis=1, keepdims=True))  # most channels may be flat
            level = np.sort(power)[:, power.shape[1] // 2, None, None].clip(1e-300)
            factors = level ** (-0.5 if self.n_times else -1)
            scaled = np.multiply(data, factors, out=np.empty(data.shape, dtype), casting="same_kind")
            return Batch(scaled, self.n_times, (offsets * factors)[..., 0].clip(-1e6, 1e6)), power


STORED_BLOCKS = Record(
    FeatureBlocks,
    blocks=ListOf(OneOf({name: Record(kind, **kind.stored) for name, kind in BLOCKS.items()})),
    n_times=Size(),
)
