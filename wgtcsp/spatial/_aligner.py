"""Step 4: measurements as features around their session's own centre, repaired and free of the gain."""

from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from wgtcsp._state import Floats, ListOf, Maybe, Number, Record, Text
from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._blocks import STORED_BLOCKS, FeatureBlocks
from wgtcsp.spatial._faults import STORED_LIMITS, FaultLimits, Faults, complement, power_over
from wgtcsp.spatial._kernels import Kernel
from wgtcsp.spatial._matrices import (
    channel_power,
    chunks,
    class_shares,
    log_determinant,
    weighted_quantiles,
)

_REMOTE = 2.5  # times the distance limit, from which a training trial counts less; nearer ones may come back
_LOUDNESS_RANGE = 2.0  # times the deviation of loudness that nine trials in ten keep within


class Reference(NamedTuple):
    """What is usual in one session."""

    session_names: list[str]  # those that it stands for, if they were named
    means: list[Array]  # for each block, the mean covariance of each view
    whiteners: list[Array]
    centre: Array  # of the features


class Aligned(NamedTuple):
    """Features, and how far each trial can be believed."""

    features: Array
    kept: Array  # the share of the trial's directions that repair left in
    remoteness: Array  # the squared distance from the centre, even after repair, over its limit
    excess: Array  # see Faults
    channel: Array
    is_off_level: Array  # whether its loudness is out of the training trials' range
    n_directions: int

    def usable(self) -> Array:
        """How much of each trial there is to learn from."""
        return self.kept / np.maximum(self.remoteness / _REMOTE, 1) ** 2

    def credibility(self) -> Array:
        """How far to believe each trial's scores. One faulty direction leaves the rest sound; many do not."""
        sound = np.minimum(self.kept + 1 / self.n_directions, 1) * (self.kept > 0)
        return (sound / np.maximum(self.remoteness, 1)) ** 3

    def trust(self) -> Array:
        """From 0 to 1, and at most one half for a trial that had to be repaired."""
        return self.credibility() * self.kept * (1 - np.minimum(self.excess, 1) ** 2 / 2)


class Aligner(NamedTuple):
    """Whitens each view by its session's mean, removes faults and loudness, and centres the result."""

    blocks: FeatureBlocks
    references: list[Reference]
    fault_limits: FaultLimits
    distance_limits: Array  # the squared distances from the centre that usual trials keep within
    loudness_range: float  # beyond it, loudness is put down to the gain and counts as usual
    shrinkage: float
    subspace: Array | None = None  # the projector onto the data's rank, if the user lowered that

    @classmethod
    def fit(
        cls,
        blocks: FeatureBlocks,
        measured: Array,
        strata: Array,
        weights: Array,
        sessions: Array,
        names: list[list[str]],
        shrinkage: float,
        subspace: Array | None = None,
    ) -> tuple[Self, Aligned]:
        """Learn what is usual, and overwrite ``measured`` with the features.

        Each of the ``strata`` counts equally in a centre, and all of them must lie within the limits.
        """
        strata, weights = np.unique(strata, return_inverse=True)[1], weights.clip(1e-12)
        members = [np.flatnonzero(sessions == session) for session in range(len(names))]
        shares = np.zeros((len(members), len(measured)))
        for row, rows in zip(shares, members, strict=True):
            row[rows] = class_shares(strata[rows], weights[rows]).mean(axis=0)
        aligner = cls(blocks, [], FaultLimits(*[np.empty(0)] * 3), np.ones(2), np.inf, shrinkage, subspace)
        references = [
            aligner.reference(aligner.means(measured, row), each)
            for row, each in zip(shares, names, strict=True)
        ]
        by_stratum = class_shares(strata, weights)
        limits = FaultLimits.learn(*_relative(blocks, measured, references, members), by_stratum)
        aligner = aligner._replace(references=references, fault_limits=limits)
        aligned, distances = aligner._align(measured, members, shares)

        # New trials lie further out than those that the centres were taken from.
        margin = tuning.FAR_DISTANCE / max(1 - (shares**2).sum(axis=1).max(), 0.1) ** 2
        spreads = np.column_stack([distances, np.abs(measured[:, -1])])
        *usual, loudness = np.max([weighted_quantiles(spreads, row, [0.9])[0] for row in by_stratum], axis=0)
        aligner = aligner._replace(
            distance_limits=margin * np.maximum(usual, 1e-3),
            loudness_range=float(_LOUDNESS_RANGE * loudness + 1e-6),
        )
        return aligner, aligner._judged(aligned, distances)

    def transform(self, measured: Array, sessions: Array | None = None) -> Aligned:
        """Overwrite ``measured`` with the features of each trial by itself.

        A trial belongs to the session that it is named for, or else to the one whose mean it is most like.
        """
        chosen = self.nearest(measured)
        if sessions is not None:
            for index, reference in enumerate(self.references):
                chosen[np.isin(sessions, reference.session_names)] = index
        members = [np.flatnonzero(chosen == index) for index in range(len(self.references))]
        return self._judged(*self._align(measured, members))

    def nearest(self, measured: Array) -> Array:
        """For each trial, the reference that whitens it best, whatever its gain."""
        if len(self.references) == 1:
            return np.zeros(len(measured), dtype=int)
        covariances, volumes = self.blocks.leading.covariances(measured[:, self.blocks.columns[0]]), []
        for reference in self.references:
            whitened = reference.whiteners[0][0] @ covariances @ reference.whiteners[0][0].T
            whitened /= channel_power(whitened).mean(axis=1).clip(1e-300)[:, None, None]
            volumes.append(log_determinant(whitened + 0.01 * np.eye(whitened.shape[1])))
        return np.argmax(volumes, axis=0)

    def kernels(self, spatial_prior: bool | str) -> list[Kernel]:
        """The kernels of all blocks, for the mean of the sessions."""
        means = zip(*(reference.means for reference in self.references), strict=True)
        return self.blocks.kernels([np.mean(each, axis=0) for each in means], spatial_prior)

    def means(self, measured: Array, shares: Array) -> list[Array]:
        """Each block's mean covariances."""
        parts = zip(self.blocks.blocks, self.blocks.columns, strict=True)
        return [block.mean(measured[:, columns], shares) for block, columns in parts]

    def reference(self, means: list[Array], names: list[str]) -> Reference:
        """The reference with these means, before it has a centre."""
        keep = self.subspace
        whiteners = [
            block.whiteners(mean, self.shrinkage)
            if keep is None
            else block.whiteners(keep @ mean @ keep, self.shrinkage) @ keep
            for block, mean in zip(self.blocks.blocks, means, strict=True)
        ]
        return Reference(names, means, whiteners, np.zeros(self.blocks.width))

    def _align(
        self, measured: Array, members: list[Array], shares: Array | None = None
    ) -> tuple[Aligned, Array]:
        """Align each reference's ``members``. With ``shares``, the centres are first set to their mean."""
        blocks, size = self.blocks, len(self.fault_limits.damping)
        kept, excess, channel = np.ones(len(measured)), np.zeros(len(measured)), np.full(len(measured), -1)
        incoherence = np.zeros(len(measured))
        for index, (reference, rows) in enumerate(zip(self.references, members, strict=True)):
            repairs, mean, whitener = [], reference.means[0][0], reference.whiteners[0][0]
            for trials, where in _batches(measured, rows):
                batch = measured[where]
                covariances = blocks.leading.covariances(batch[:, blocks.columns[0]])
                faults = self.fault_limits.find(covariances, mean, whitener)
                projectors = self._whiten(batch, reference, faults)
                measured[where], excess[trials], channel[trials] = batch, faults.excess, faults.channel
                incoherence[trials] = faults.incoherence
                if len(faults.rows):
                    repairs.append((trials[faults.rows], projectors))
                    kept[trials[faults.rows]] = (
                        1 - faults.n_removed() / max(whitener.any(axis=0).sum(), 1)
                    ).clip(0)
            if shares is not None:
                weights = shares[index] * ((kept == 1) + 1e-12)
                reference.centre[:] = (weights / weights.sum()).astype(measured.dtype) @ measured
            for _, where in _batches(measured, rows):
                measured[where] -= reference.centre.astype(measured.dtype)
            for trials, projectors in repairs:
                for block, columns, own in zip(blocks.blocks, blocks.columns, projectors, strict=True):
                    measured[trials, columns] = block.project(measured[trials, columns], own)
        measured[kept == 0] = 0
        distances = blocks.leading.distances(measured[:, blocks.columns[0]]) / kept.clip(1e-3)[:, None]
        if blocks.leading.sees_channels:
            distances += size * incoherence[:, None] ** 2
        else:
            channel[:] = -1
        return Aligned(measured, kept, kept, excess, channel, kept == 0, size), distances

    def _whiten(self, batch: Array, reference: Reference, faults: Faults) -> list[Array]:
        """Overwrite ``batch`` with uncentred features, and return the faulty trials' projectors."""
        projectors, rows, blocks = [], faults.rows, self.blocks
        sound = np.delete(np.arange(len(batch)), rows) if len(rows) else slice(None)
        for block, columns, whiteners in zip(blocks.blocks, blocks.columns, reference.whiteners, strict=True):
            if len(rows) < len(batch):
                batch[sound, columns] = block.features(
                    batch[sound, columns], whiteners, faults.loudness[sound]
                )
            if len(rows):
                own = complement(whiteners @ faults.patterns[:, None])
                batch[rows, columns] = block.features(
                    batch[rows, columns].astype(float),
                    own @ whiteners,
                    faults.loudness[rows],
                    faults.n_removed()[:, None],
                )
                projectors.append(own.astype(batch.dtype))
        batch[:, -1] += faults.loudness
        return projectors

    def _judged(self, aligned: Aligned, distances: Array) -> Aligned:
        loudness = aligned.features[:, -1]
        is_off_level = np.abs(loudness) > self.loudness_range
        loudness[is_off_level] = 0
        return aligned._replace(
            remoteness=(distances / self.distance_limits).max(axis=1), is_off_level=is_off_level
        )


STORED_REFERENCE = Record(
    Reference,
    session_names=ListOf(Text()),
    means=ListOf(Floats(None, "rank", "rank")),
    whiteners=ListOf(Floats(None, "rank", "rank")),
    centre=Floats("features"),
)
STORED_ALIGNER = Record(
    Aligner,
    blocks=STORED_BLOCKS,
    fault_limits=STORED_LIMITS,
    references=ListOf(STORED_REFERENCE),
    distance_limits=Floats(2),
    loudness_range=Number(),
    shrinkage=Number(),
    subspace=Maybe(Floats("rank", "rank")),
)


def _batches(measured: Array, rows: Array) -> Iterator[tuple[Array, Array | slice]]:
    """A few of the ``rows`` at a time, and an index for them that copies nothing if they are all the rows."""
    for part in chunks(measured):
        if len(rows[part]):
            yield rows[part], part if len(rows) == len(measured) else rows[part]


def _relative(
    blocks: FeatureBlocks, measured: Array, references: list[Reference], members: list[Array]
) -> tuple[Array, Array]:
    """Each trial's first view, whitened by its session's mean, and its channels' power over that mean's."""
    covariances = blocks.leading.covariances(measured[:, blocks.columns[0]])
    power = np.empty(covariances.shape[:2])
    for reference, rows in zip(references, members, strict=True):
        mean, whitener = reference.means[0][0], reference.whiteners[0][0]
        for trials, where in _batches(covariances, rows):
            power[trials] = power_over(covariances[where], mean, whitener)
            covariances[where] = whitener @ covariances[where] @ whitener.T
    return covariances, power
