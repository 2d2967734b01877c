"""A donor's aligned trials, and how its views and channels map to a subject's.

Alignment keeps every feature tied to its channels and its band, so a feature means the same for everyone.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self, cast

import numpy as np

from wgtcsp._types import Array
from wgtcsp.preprocessing import Trials
from wgtcsp.spatial._aligner import Aligner
from wgtcsp.spatial._blocks._covariance import BETA, MU, CovarianceBlock
from wgtcsp.spatial._discriminant import Examples
from wgtcsp.spatial._donors._matching import Match
from wgtcsp.spatial._kernels import Kernel
from wgtcsp.spatial._matrices import class_shares, pack
from wgtcsp.spatial._trial_set import TrialSet
from wgtcsp.spatial._weights._search import Search

_SPAN = (MU[0] / 2, BETA[1] * 1.5)  # Hz: where open-ended bands are taken to end when they are compared


class Fitter(NamedTuple):
    """How the estimator treats a donor."""

    align: Callable[[TrialSet, Any], tuple[Aligner, Examples, Array]]  # given trials and bands
    bands: Any
    has_spatial_prior: bool
    digest: Callable[[], str]  # of the parameters that the result depends on
    search: Search


class AlignedDonor(NamedTuple):
    """A donor in its own views, on the channels that it shares with the subject."""

    views: Array  # (n_views, 4), with bands in Hz
    rows: Array  # (n_trials, n_views, n_pairs): the trials as :func:`scaled_views` gives them
    class_means: Array  # (n_classes, n_views, n_pairs), of the plain features
    targets: Array  # (n_trials, n_classes): each class's indicator, less 1 / n_classes
    weights: Array  # how much each trial teaches; every class has the same total
    trial_weights: Array  # to show


class ViewMap(NamedTuple):
    """Takes each of a donor's views to the subject's view that overlaps it most."""

    moves: Array  # (n_subject_views, n_donor_views)
    pairs: Array  # for each pair of the subject's channels, whether the donor has it

    @classmethod
    def between(cls, views: Array, channels: Array, block: CovarianceBlock) -> Self:
        """From ``views`` in Hz, on these of the ``block``'s channels."""
        ours = _views_in_hertz(block)[:, None]
        starts, stops = ((ours[..., side::2], views[:, side::2]) for side in (0, 1))
        shared = (np.minimum(*stops) - np.maximum(*starts)).clip(0)
        overlap = (shared / (np.maximum(*stops) - np.minimum(*starts)).clip(1e-9)).prod(axis=2)
        moves = (np.arange(len(ours))[:, None] == overlap.argmax(axis=0)) & (overlap > 0)
        present = np.isin(np.arange(block.n_channels), channels)
        return cls(moves.astype(np.float32), pack(np.outer(present, present)) > 0)

    def to_subject(self, values: Array) -> Array:
        """Both have the shape ``(n_rows, n_views, n_pairs)``."""
        if self.pairs.all():
            return self.moves @ values
        moved = np.zeros((len(values), len(self.moves), len(self.pairs)), values.dtype)
        moved[..., self.pairs] = self.moves @ values
        return moved

    def to_donor(self, values: Array) -> Array:
        """The transposed map."""
        return self.moves.T @ (values if self.pairs.all() else values[..., self.pairs])


def scaled_views(examples: Examples, kernels: Sequence[Kernel]) -> tuple[Array, Array]:
    """The views as their kernels see them, scaled to their shares of the prior weight; and those scales."""
    rows = np.stack([kernel.rows(examples.features) for kernel in kernels], axis=1)
    prior = np.array([kernel.weight for kernel in kernels])
    sizes = np.average(np.vecdot(rows, rows), axis=0, weights=examples.typicality)
    scales = np.sqrt(prior / prior.sum() / sizes.clip(1e-12))
    rows *= scales[:, None].astype(rows.dtype)
    return rows, scales


def view_kernels(aligner: Aligner, has_spatial_prior: bool) -> list[Kernel]:
    """One kernel for each view of the covariances."""
    blocks, means = aligner.blocks, np.mean([reference.means[0] for reference in aligner.references], axis=0)
    return blocks.leading.kernels(blocks.columns[0], means, has_spatial_prior)


def aligned_donor(match: Match, fitter: Fitter, digest: str) -> AlignedDonor:
    """The donor's matched trials and channels. The result is kept for the next fit."""
    key = (digest, *(each.tobytes() for each in (match.trials, match.labels, match.channels)))
    donor = match.donor.cache.get(key)
    if donor is None:
        parts = list(_aligned_parts(match, fitter))
        donor = parts[0]._replace(
            views=np.vstack([part.views for part in parts]),
            rows=np.hstack([part.rows for part in parts]),
            class_means=np.hstack([part.class_means for part in parts]),
        )
        match.donor.cache.clear()
        match.donor.cache[key] = donor
    return donor


def _aligned_parts(match: Match, fitter: Fitter) -> Iterator[AlignedDonor]:
    """One part from the donor's signals or, without them, one from each stack of covariances."""
    donor, trials, channels, bands = match.donor, match.trials, match.channels, fitter.bands

    def aligned(data: Array, input_type: str, bands: Any) -> AlignedDonor:
        own = TrialSet.read(Trials(data, None, donor.sfreq), match.labels, input_type=input_type)
        aligner, examples, trial_weights = fitter.align(own, bands)
        block, shares = (
            cast(CovarianceBlock, aligner.blocks.leading),
            class_shares(own.labels, examples.weights),
        )
        rows = scaled_views(examples, view_kernels(aligner, fitter.has_spatial_prior))[0].astype(
            np.float32, copy=False
        )
        class_means = (shares @ examples.features[:, : block.width]).reshape(len(shares), *rows.shape[1:])
        targets, weights = (
            np.eye(len(shares))[own.labels] - 1 / len(shares),
            shares.mean(axis=0) * examples.weights.sum(),
        )
        return AlignedDonor(
            _views_in_hertz(block), rows, class_means.astype(np.float32), targets, weights, trial_weights
        )

    if donor.signals is not None:
        if isinstance(bands, tuple):
            if not donor.sfreq:
                raise ValueError(
                    f"Donor {donor.name} has no rate, which bands in Hz need; "
                    "give Donors.from_subjects the sfreq."
                )
            bands = [
                (low, min(high, donor.sfreq / 2)) for low, high in bands if low < donor.sfreq / 2
            ] or None
        yield aligned(donor.signals[np.ix_(trials, channels)], "epochs", bands)
        return
    kept = [_SPAN, *([MU] if donor.bands == "auto" else donor.bands or ())]
    for covariances, band in zip([donor.covariances, *donor.sub_bands], kept, strict=False):
        part = aligned(covariances[np.ix_(trials, channels, channels)], "covariances", None)
        yield part._replace(views=np.array([[*band, 0, 1]]))


def _views_in_hertz(block: CovarianceBlock) -> Array:
    bands = block.layout[:, :2]
    hertz = np.where(bands == 0, _SPAN[0], np.where(bands == 1, _SPAN[1], bands * (block.sfreq or 0)))
    hertz[:, 1] = np.maximum(hertz[:, 1], hertz[:, 0] * 1.2)
    return np.hstack([hertz, block.layout[:, 2:]])
