"""Step 5: the weighted mean of the donors' discriminants, as the start of the subject's."""

from typing import Any, NamedTuple, Self, cast

import numpy as np
from scipy.special import expit

from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._blocks import FeatureBlocks
from wgtcsp.spatial._blocks._covariance import CovarianceBlock
from wgtcsp.spatial._blocks._spatial_prior import SpatialPrior
from wgtcsp.spatial._discriminant import Examples, Start, linear_scores
from wgtcsp.spatial._donors import _hands
from wgtcsp.spatial._donors._collection import Donors, UsedDonor
from wgtcsp.spatial._donors._matching import match_donors
from wgtcsp.spatial._donors._model import DonorModel, Fitter, donor_model
from wgtcsp.spatial._kernels import Kernel
from wgtcsp.spatial._matrices import class_shares, diagonal_places
from wgtcsp.spatial._trial_set import TrialSet
from wgtcsp.spatial._weights._donors import DonorObjective

_CREDIT = 2  # donors who show what is expected, and are counted in with the real ones


class DonorPrior(NamedTuple):
    """The start of a subject's discriminant, and each donor's share in it."""

    start: Start | None
    shares: Array  # 0 for a donor that was left out
    models: dict[int, DonorModel]  # by the donor's position
    used: list[UsedDonor]
    relevance: Array | None = None  # a factor on each channel: large where the donors' classes differ

    @classmethod
    def learn(
        cls,
        donors: Donors | str | None,
        trials: TrialSet,
        blocks: FeatureBlocks,
        examples: Examples,
        fitter: Fitter,
    ) -> Self:
        """Match the donors to the subject's ``trials``, and weigh them by the aligned ``examples``."""
        if not donors:
            return cls(None, np.zeros(0), {}, [])
        models, channels, used = {}, {}, []
        if isinstance(donors, str):
            models[0], channels[0] = _hands.hands_model(trials.classes, trials.trials.ch_names)
        else:
            digest = fitter.digest()
            for match in match_donors(donors, trials):
                models[match.position], channels[match.position] = (
                    donor_model(match, fitter, digest),
                    match.own_channels,
                )
                used.append(UsedDonor(match.donor.name, match.donor.fingerprints))
        shares = np.zeros(1 if isinstance(donors, str) else len(donors))
        if not models:
            if not trials.is_labelled:
                raise ValueError(
                    "Every donor holds these very trials, so none can be used; pass y, or add donors."
                )
            return cls(None, shares, {}, [])
        block, dtype = cast(CovarianceBlock, blocks.leading), examples.features.dtype
        carried = [model.carried_over(block, channels[position], dtype) for position, model in models.items()]
        n_trials = np.array([len(model.trial_weights) for model in models.values()])
        regressions, class_means = map(np.array, zip(*carried, strict=True))
        start, shares[list(models)] = _combine(regressions, class_means, n_trials, examples, fitter)
        return cls(start, shares, models, used, _relevance(class_means, block))

    def focused(self, kernels: list[Kernel]) -> list[Kernel]:
        """The kernels, with their spatial prior drawn to the relevant channels."""
        if self.relevance is None:
            return kernels
        return [
            kernel._replace(prior=kernel.prior.weighted(self.relevance))
            if isinstance(kernel.prior, SpatialPrior)
            else kernel
            for kernel in kernels
        ]

    def attributes(self, gain: float) -> dict[str, Any]:
        """The estimators' fitted attributes, given the factor that the subject's labels put on the start."""
        return {"donor_weights_": self.shares, "donor_gain_": gain, "_used_donors": self.used}


def donors_classes(donors: Any) -> Array:
    """The classes of a subject who has no labels."""
    if isinstance(donors, str):
        return _hands.CLASSES.copy()
    return max((member.classes for member in donors._members), key=len).copy()


def _relevance(class_means: Array, block: CovarianceBlock) -> Array:
    """People's classes often differ on the same channels, even where they differ in opposite ways."""
    n_donors = len(class_means)
    power = class_means.reshape(*class_means.shape[:2], len(block.layout), -1)[
        ..., diagonal_places(block.n_channels)
    ]
    strength = block.prior_weights @ power.var(axis=1, dtype=float).sum(axis=0)
    ratio = strength / np.median(strength[strength > 0]) if strength.any() else strength
    return np.sqrt(((n_donors * ratio + _CREDIT) / (n_donors + _CREDIT)).clip(1, tuning.MOST_RELEVANCE))


def _combine(
    regressions: Array, class_means: Array, n_trials: Array, examples: Examples, fitter: Fitter
) -> tuple[Start, Array]:
    """The start and the donors' shares, from arrays of shape ``(n_donors, n_classes, n_features)``."""
    features, labels, weights = examples[:3]
    n_donors, n_classes, width = regressions.shape
    balanced = class_shares(np.unique(labels, return_inverse=True)[1], weights).mean(axis=0)
    scores = linear_scores(features[:, :width], regressions.reshape(-1, width))
    scores = (scores - balanced @ scores).reshape(len(features), n_donors, n_classes).swapaxes(0, 1)

    # In standard errors: how well the other donors' discriminants tell each donor's classes apart.
    fits = ((regressions.sum(axis=0) - regressions) * class_means).sum(axis=(1, 2), dtype=float)
    variances = ((scores.sum(axis=0) - scores) ** 2).sum(axis=2) @ balanced * n_classes**2 / n_trials
    agreements = fits / np.sqrt(variances + 1e-30)
    shares = expit(2 * (agreements + 1)).clip(1e-3)  # low only if the others contradict it
    shares /= shares.sum()
    if examples.is_labelled and n_donors > 1:
        targets = (np.eye(n_classes)[labels] - 1 / n_classes) / np.sqrt(1 - 1 / n_classes)
        shares = fitter.search.run(DonorObjective(scores, targets, balanced * weights.sum(), shares)).weights

    # The scores of a calibrated regression vary by as much as they explain.
    variance = (np.tensordot(shares, scores, 1) ** 2).sum(axis=1) @ balanced
    scale = tuning.DONOR_CORRELATION * np.sqrt((1 - 1 / n_classes) / (variance + 1e-30))
    regression = np.zeros((n_classes, features.shape[1]))
    regression[:, :width] = scale * np.tensordot(shares, regressions, 1)
    # Many donors who cannot decode each other will not decode the subject either; two are taken on trust.
    expected = min(np.sqrt(n_donors - 1) / 2, 1)
    gain = float(np.clip((_CREDIT + agreements.sum()) / (_CREDIT + expected * n_donors), 0, 1))
    return Start(regression, gain, tuning.DONOR_TRIALS), shares
