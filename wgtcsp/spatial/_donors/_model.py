"""A donor's own discriminant, and how it is carried over to a subject's views and channels.

Alignment keeps every feature tied to its channels and its band, so coefficients mean the same for everyone.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, cast

import numpy as np

from wgtcsp._types import Array
from wgtcsp.preprocessing._trials import Trials
from wgtcsp.spatial._blocks import FeatureBlocks
from wgtcsp.spatial._blocks._covariance import BETA, MU, CovarianceBlock
from wgtcsp.spatial._discriminant import KernelDiscriminant
from wgtcsp.spatial._donors._matching import Match
from wgtcsp.spatial._matrices import pack
from wgtcsp.spatial._trial_set import TrialSet
from wgtcsp.spatial._weights._search import Search

_SPAN = (MU[0] / 2, BETA[1] * 1.5)  # Hz: where open-ended bands are taken to end when they are compared


class Fitter(NamedTuple):
    """How the estimator fits a donor."""

    fit: Callable[[TrialSet, Any], tuple[FeatureBlocks, KernelDiscriminant, Array]]  # given trials and bands
    bands: Any
    digest: Callable[[], str]  # of the parameters that the result depends on
    search: Search


class DonorModel(NamedTuple):
    """A discriminant over the views of a covariance block, on some of the subject's channels."""

    views: Array  # (n_views, 4), with bands in Hz
    regression: Array  # (n_classes, n_views, n_pairs)
    class_means: Array  # likewise
    trial_weights: Array

    def carried_over(self, block: CovarianceBlock, channels: Array, dtype: Any) -> tuple[Array, Array]:
        """The regression and the class means in the columns of ``block``; ``channels`` are the model's in it.

        Each view goes to the one of the subject's that overlaps it most.
        """
        ours, theirs = _views_in_hertz(block)[:, None], self.views
        starts, stops = ((ours[..., side::2], theirs[:, side::2]) for side in (0, 1))
        shared = (np.minimum(*stops) - np.maximum(*starts)).clip(0)
        overlap = (shared / (np.maximum(*stops) - np.minimum(*starts)).clip(1e-9)).prod(axis=2)
        moves = (np.arange(len(ours))[:, None] == overlap.argmax(axis=0)) & (overlap > 0)
        present = np.isin(np.arange(block.n_channels), channels)
        moved = np.zeros((2, len(self.regression), len(ours), block.width // len(ours)), dtype)
        values = np.array([self.regression, self.class_means], dtype)
        moved[..., np.flatnonzero(pack(np.outer(present, present)))] = moves.astype(dtype) @ values
        regression, class_means = moved.reshape(2, len(self.regression), -1)
        return regression, class_means


def donor_model(match: Match, fitter: Fitter, digest: str) -> DonorModel:
    """The donor's discriminant on the matched trials and channels. It is kept for the next fit."""
    key = (digest, *(each.tobytes() for each in (match.trials, match.labels, match.channels)))
    model = match.donor.cache.get(key)
    if model is None:
        views, regressions, class_means, weights = zip(*_fitted_parts(match, fitter), strict=True)
        model = DonorModel(np.vstack(views), np.hstack(regressions), np.hstack(class_means), weights[0])
        match.donor.cache.clear()
        match.donor.cache[key] = model
    return model


def _fitted_parts(match: Match, fitter: Fitter) -> Iterator[DonorModel]:
    """A model of the donor's signals, or one for each band that it has covariances of."""
    donor, trials, channels, bands = match.donor, match.trials, match.channels, fitter.bands

    def fitted(data: Array, input_type: str, bands: Any) -> DonorModel:
        own = TrialSet.read(Trials(data, None, donor.sfreq), match.labels, input_type=input_type)
        blocks, discriminant, weights = fitter.fit(own, bands)
        block = cast(CovarianceBlock, blocks.leading)
        regression, class_means = (
            rows[:, : block.width].reshape(len(rows), len(block.layout), -1).astype(np.float32)
            for rows in (discriminant.as_start().regression, discriminant.class_means)
        )
        return DonorModel(_views_in_hertz(block), regression, class_means, weights)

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
        yield fitted(donor.signals[np.ix_(trials, channels)], "epochs", bands)
        return
    kept = [_SPAN, *([MU] if donor.bands == "auto" else donor.bands or ())]
    for covariances, band in zip([donor.covariances, *donor.sub_bands], kept, strict=False):
        model = fitted(covariances[np.ix_(trials, channels, channels)], "covariances", None)
        yield model._replace(views=np.array([[*band, 0, 1]]))


def _views_in_hertz(block: CovarianceBlock) -> Array:
    bands = block.layout[:, :2]
    hertz = np.where(bands == 0, _SPAN[0], np.where(bands == 1, _SPAN[1], bands * (block.sfreq or 0)))
    hertz[:, 1] = np.maximum(hertz[:, 1], hertz[:, 0] * 1.2)
    return np.hstack([hertz, block.layout[:, 2:]])
