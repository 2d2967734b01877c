"""Step 5: one regression over the donors' trials, as the start of the subject's discriminant."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self, cast

import numpy as np
from scipy.sparse.linalg import LinearOperator, cg
from scipy.special import expit

from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._aligner import Aligner
from wgtcsp.spatial._blocks._covariance import CovarianceBlock
from wgtcsp.spatial._blocks._spatial_prior import SpatialPrior
from wgtcsp.spatial._discriminant import Examples, Start, linear_scores
from wgtcsp.spatial._donors import _hands
from wgtcsp.spatial._donors._collection import Donors, UsedDonor
from wgtcsp.spatial._donors._matching import match_donors
from wgtcsp.spatial._donors._model import (
    AlignedDonor,
    Fitter,
    ViewMap,
    aligned_donor,
    scaled_views,
    view_kernels,
)
from wgtcsp.spatial._kernels import Kernel
from wgtcsp.spatial._matrices import class_shares, diagonal_places
from wgtcsp.spatial._trial_set import TrialSet
from wgtcsp.spatial._weights._donors import DonorObjective
from wgtcsp.spatial._weights._search import Search

Pool = list[tuple[AlignedDonor, ViewMap]]

_STEPS = 8  # of conjugate gradients; stopping early only shrinks the regression a little more
_CREDIT = 2  # donors who show what is expected, and are counted in with the real ones


class DonorPrior(NamedTuple):
    """The start of a subject's discriminant, and each donor's share in it."""

    start: Start | None
    shares: Array  # 0 for a donor that was left out
    trial_weights: dict[int, Array]  # by the donor's position
    used: list[UsedDonor]
    relevance: Array | None = None  # a factor on each channel: large where the donors' classes differ

    @classmethod
    def learn(
        cls,
        donors: Donors | str | None,
        trials: TrialSet,
        aligner: Aligner,
        examples: Examples,
        fitter: Fitter,
    ) -> Self:
        """Match the donors to the subject's ``trials``, and weigh them by the aligned ``examples``."""
        if not donors:
            return cls(None, np.zeros(0), {}, [])
        block = cast(CovarianceBlock, aligner.blocks.leading)
        if isinstance(donors, str):
            regression, class_means = _hands.hands_model(trials.classes, trials.trials.ch_names, block)
            return cls(
                _start(regression, 1.0, examples), np.ones(1), {}, [], _relevance(class_means[None], block)
            )
        matches, shares, digest = match_donors(donors, trials), np.zeros(len(donors)), fitter.digest()
        if not matches:
            if not trials.is_labelled:
                raise ValueError(
                    "Every donor holds these very trials, so none can be used; pass y, or add donors."
                )
            return cls(None, shares, {}, [])
        aligned = [aligned_donor(match, fitter, digest) for match in matches]
        maps = [
            ViewMap.between(each.views, match.own_channels, block)
            for each, match in zip(aligned, matches, strict=True)
        ]
        pool, positions = list(zip(aligned, maps, strict=True)), [match.position for match in matches]
        kernels = view_kernels(aligner, fitter.has_spatial_prior)
        rows, scales = scaled_views(examples, kernels)
        shares[positions], gain = _shares_and_gain(pool, rows, examples, fitter.search)
        views = _pooled_regression(pool, shares[positions]).swapaxes(0, 1) * scales[:, None, None]
        regression = np.hstack(
            [kernel.coefficients(view) for kernel, view in zip(kernels, views, strict=True)]
        )
        return cls(
            _start(regression, gain, examples),
            shares,
            {position: each.trial_weights for position, each in zip(positions, aligned, strict=True)},
            [UsedDonor(match.donor.name, match.donor.fingerprints) for match in matches],
            _relevance(np.array([moved.to_subject(each.class_means) for each, moved in pool]), block),
        )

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
    n_donors, power = len(class_means), class_means[..., diagonal_places(block.n_channels)]
    strength = block.prior_weights @ power.var(axis=1, dtype=float).sum(axis=0)
    ratio = strength / np.median(strength[strength > 0]) if strength.any() else strength
    return np.sqrt(((n_donors * ratio + _CREDIT) / (n_donors + _CREDIT)).clip(1, tuning.MOST_RELEVANCE))


def _shares_and_gain(pool: Pool, rows: Array, examples: Examples, search: Search) -> tuple[Array, float]:
    """Each donor's share, and the factor that the donors as a whole are expected to need."""
    contrasts = np.array(
        [
            moved.to_subject(_sums(each, each.targets.T * each.weights / each.weights.sum()))
            for each, moved in pool
        ]
    )
    # In standard errors: how well the other donors' contrasts tell each donor's classes apart.
    total, agreements = contrasts.sum(axis=0), np.zeros(len(pool))
    for index, (each, moved) in enumerate(pool):
        theirs = _scores(each.rows, moved.to_donor(total - contrasts[index]))
        products = each.weights * np.vecdot(theirs.T, each.targets)
        agreements[index] = products.sum() / np.sqrt(products @ products + 1e-30)
    shares = expit(2 * (agreements + 1)).clip(1e-3)  # low only if the others contradict it
    shares /= shares.sum()
    if examples.is_labelled and len(pool) > 1:
        n_classes, balanced = contrasts.shape[1], _balanced(examples)
        scores = np.array([_scores(rows, contrast).T for contrast in contrasts])
        targets = (np.eye(n_classes)[examples.labels] - 1 / n_classes) / np.sqrt(1 - 1 / n_classes)
        objective = DonorObjective(
            scores - (balanced @ scores)[:, None], targets, balanced * examples.weights.sum(), shares
        )
        shares = search.run(objective).weights
    # Many donors who cannot decode each other will not decode the subject either; two are taken on trust.
    expected = min(np.sqrt(len(pool) - 1) / 2, 1)
    return shares, float(np.clip((_CREDIT + agreements.sum()) / (_CREDIT + expected * len(pool)), 0, 1))


def _pooled_regression(pool: Pool, shares: Array) -> Array:
    """Ridge regression on all donors' trials, by conjugate gradients, whose time is linear in the donors."""
    weights = [
        tuning.DONOR_SIGNAL_TO_NOISE * len(pool) * share * each.weights
        for (each, _), share in zip(pool, shares, strict=True)
    ]

    def summed(values: Callable[[AlignedDonor, ViewMap], Array]) -> Array:
        parts = (
            moved.to_subject(_sums(each, values(each, moved) * own))
            for (each, moved), own in zip(pool, weights, strict=True)
        )
        return np.asarray(sum(parts), dtype=float)

    right = summed(lambda each, _: each.targets.T)

    def normal(flat: Array) -> Array:
        coefficients = flat.reshape(right.shape).astype(np.float32)
        return flat + summed(lambda each, moved: _scores(each.rows, moved.to_donor(coefficients))).ravel()

    matrix = LinearOperator((right.size, right.size), normal, dtype=float)
    return cg(matrix, right.ravel(), rtol=1e-4, maxiter=_STEPS)[0].reshape(right.shape)


def _start(regression: Array, gain: float, examples: Examples) -> Start:
    """Scaled so that its scores vary by as much as they explain, as a calibrated regression's do."""
    regression, balanced = regression.reshape(len(regression), -1), _balanced(examples)
    regression = np.pad(
        regression.astype(float), ((0, 0), (0, examples.features.shape[1] - regression.shape[1]))
    )
    scores = linear_scores(examples.features, regression)
    variance = ((scores - balanced @ scores) ** 2).sum(axis=1) @ balanced
    scale = tuning.DONOR_CORRELATION * np.sqrt((1 - 1 / len(regression)) / (variance + 1e-30))
    return Start(scale * regression, gain, tuning.DONOR_TRIALS)


def _balanced(examples: Examples) -> Array:
    return class_shares(np.unique(examples.labels, return_inverse=True)[1], examples.weights).mean(axis=0)


def _scores(rows: Array, coefficients: Array) -> Array:
    """Of shape ``(n_classes, n_trials)``."""
    return linear_scores(rows.reshape(len(rows), -1), coefficients.reshape(len(coefficients), -1)).T


def _sums(donor: AlignedDonor, factors: Array) -> Array:
    return np.tensordot(factors.astype(np.float32), donor.rows, 1)
