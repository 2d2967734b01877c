"""Moving an aligner to a new day.

The mean of the new trials differs from the old centre for two reasons: the day, and the shares of the classes
among them. The day shifts every direction of the features, but the shares only those in which the classes
differ. So the other directions show how large the day's shift is, and that is the prior by which the shift of
the scores is told from their shares.
"""

import numpy as np
from scipy.special import logsumexp, softmax

from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._aligner import Aligner, Reference
from wgtcsp.spatial._discriminant import KernelDiscriminant, linear_scores
from wgtcsp.spatial._faults import power_over
from wgtcsp.spatial._matrices import class_shares, matrix_function
from wgtcsp.spatial._weights._search import Search
from wgtcsp.spatial._weights._trials import learn_trial_weights

_FEWEST = 4  # trials: fewer show neither their own spread nor which of them is an artefact
_FLOOR = 1e-3  # of whitened power: both days may lack the same directions


def adapted_references(
    aligner: Aligner, discriminant: KernelDiscriminant, measured: Array, labels: Array | None = None
) -> list[Reference] | None:
    """The references for the day of these trials, or ``None`` if they are too few.

    The nearest reference moves as far as the trials show a shift. With ``labels``, the shares of the
    classes are known.
    """
    covariances = aligner.blocks.covariances(measured)
    heard = covariances.any(axis=(1, 2))
    if heard.sum() < _FEWEST:
        return None
    measured, strata = measured[heard], np.zeros(heard.sum(), int) if labels is None else labels[heard]
    strata = np.unique(strata, return_inverse=True)[1]
    weights = learn_trial_weights(
        covariances[heard], strata, np.ones(len(strata)), "robust", Search(None, None, 0)
    )
    # Without labels, a class with a strong rhythm would pass for an artefact, but the aligner knows it.
    aligned = aligner.transform(measured.copy())
    is_sound = (aligned.trust() > 0.5) & ~aligned.is_off_level
    shares = class_shares(strata, np.maximum(weights.typicality, is_sound).clip(1e-12)).mean(axis=0)
    references = list(aligner.references)
    nearest = references.pop(np.bincount(aligner.nearest(measured)).argmax())
    moved = _moved(aligner._replace(references=[nearest]), discriminant, measured, shares, labels is None)
    return [moved, *references]


def _moved(
    aligner: Aligner, discriminant: KernelDiscriminant, measured: Array, shares: Array, is_mix_unknown: bool
) -> Reference:
    """The aligner's one reference, moved towards the trials' mean under ``shares``."""
    [old], n_trials = aligner.references, 1 / (shares @ shares)
    # What a single trial would have repaired as an artefact is, in all of them, part of the day.
    lenient = aligner.fault_limits._replace(max_prominence=np.inf * aligner.fault_limits.max_prominence)
    before = aligner._replace(fault_limits=lenient).transform(measured.copy()).features
    day_variance = _day_variance(aligner, before, shares, discriminant.class_means)
    targets = _with_dead_channels_filled(aligner, aligner.means(measured, shares), old)

    def realigned(error: float) -> tuple[float, Reference, Array, Array]:
        """The step that a new mean with this squared error deserves, and what it does to the trials."""
        step = day_variance / (day_variance + error)
        parts = zip(old.means, targets, old.whiteners, strict=True)
        new = aligner.reference([_geodesic(*each, step, n_trials) for each in parts], [])._replace(
            centre=old.centre
        )
        after = aligner._replace(references=[new], loudness_range=np.inf).transform(measured.copy())
        weights = shares * ((after.kept >= np.median(after.kept)) + 1e-12)  # repair would shift the mean too
        return step, new, after.features, weights / weights.sum()

    # Far from the old reference the features saturate, so the scores' spread is taken near the new one.
    step, new, after, weights = realigned(1 / n_trials)
    coefficients, separation = discriminant.coefficients, discriminant.separation
    scores = linear_scores(after, coefficients) + coefficients @ (weights @ before - weights @ after)
    logits = scores + discriminant.intercepts + separation.diagonal() / 2
    class_mix, shift = _shares_and_shift(
        separation, logits, weights / (weights @ weights), day_variance, is_mix_unknown
    )
    # Uneven shares bias the new mean as sampling does, which makes it a poorer one to move to.
    uneven = class_mix - 1 / len(class_mix)
    if (bias := uneven @ separation @ uneven) > 0.1 * (day_variance + 1 / n_trials):
        step, new, after, weights = realigned(1 / n_trials + bias)
    old_mean, new_mean = weights @ before, weights @ after

    # Where the new trials' mean should lie: the shift that is not put down to the day stays.
    mean = (1 - step) * old_mean + step * uneven @ discriminant.class_means
    mean += np.linalg.lstsq(coefficients, coefficients @ (old_mean - mean) - shift, rcond=1e-6)[0]
    return new._replace(centre=old.centre + new_mean - mean)


def _day_variance(aligner: Aligner, features: Array, shares: Array, class_means: Array) -> float:
    """The squared shift of the features, outside the classes' directions, over the variance of a trial."""
    leading, columns = aligner.blocks.leading, aligner.blocks.columns[0]
    features, class_means = features[:, columns].astype(float), class_means[:, columns]
    features -= features @ np.linalg.pinv(class_means, rcond=1e-2) @ class_means
    mean, sampling = shares @ features, shares @ shares
    variance = shares @ leading.distances(features - mean) / max(1 - sampling, 0.1)
    return float(np.clip(np.mean(leading.distances(mean[None]) / variance.clip(1e-12)) - sampling, 0, 1e6))


def _shares_and_shift(
    separation: Array, logits: Array, weights: Array, day_variance: float, is_mix_unknown: bool
) -> tuple[Array, Array]:
    """The posterior mean of the classes' shares, and of the day's shift of the logits.

    The logits of each class are Gaussian. The day adds a Gaussian shift, and
    moves the classes closer together or further apart.
    """
    n_classes = len(separation)
    values, vectors = np.linalg.eigh(separation)
    used = values > 1e-6 * values[-1] + 1e-12
    whitener, usual = vectors[:, used] / np.sqrt(values[used]), vectors[:, used] * np.sqrt(values[used])
    # At even odds, the classes come in equal numbers, or one of them has any share.
    mixes, prior = np.full((1, n_classes), 1 / n_classes), np.ones(1)
    if is_mix_unknown:
        one, own = np.linspace(0, 1, 11)[:, None, None], np.eye(n_classes)
        uneven = (one * own + (1 - one) * (1 - own) / (n_classes - 1)).reshape(-1, n_classes)
        mixes, prior = np.vstack([mixes, uneven]), np.r_[1, np.full(len(uneven), 1 / len(uneven))]
    deviations = np.linspace(-2, 2, 21)
    centres = np.exp(tuning.GAIN_SPREAD * deviations)[:, None, None] * usual  # by gain, class and direction
    expected, points, tau = mixes @ centres, logits @ whitener, tuning.DAY_SHIFT_SHARE * day_variance
    sampling = (mixes @ centres**2 - expected**2 + 1) / weights.sum()
    surprise, total = weights @ points / weights.sum() - expected, tau + sampling
    shifts = surprise * tau / total
    log_posterior = np.log(prior) - deviations[:, None] ** 2 / 2
    log_posterior -= (shifts * surprise / total + np.log(total / sampling)).sum(axis=2) / 2
    for row, own, shift in zip(log_posterior, centres, shifts, strict=True):
        unshifted = points - shift[:, None]
        by_class = logsumexp(unshifted @ own.T - np.vecdot(own, own) / 2, axis=2, b=mixes[:, None])
        row += (by_class - np.vecdot(unshifted, unshifted) / 2) @ weights
    posterior = softmax(log_posterior)
    # What one class alone shows may be that class's own change, so uneven shares move the logits less.
    return posterior.sum(axis=0) @ mixes, usual @ np.tensordot(
        posterior, surprise * tau / (total + expected**2)
    )


def _with_dead_channels_filled(aligner: Aligner, means: list[Array], old: Reference) -> list[Array]:
    """A dead channel keeps its old relation to the others, so that it is still found dead, and repaired."""
    power = power_over(means[0][0], old.means[0][0], old.whiteners[0][0])
    dead = power <= aligner.fault_limits.min_power * np.median(power)
    if not dead.any():
        return means
    filled = []
    for before, now in zip(old.means, means, strict=True):
        completion = np.tile(np.diag(~dead).astype(float), (len(now), 1, 1))
        between, among = before[:, dead][:, :, ~dead], before[:, ~dead][:, :, ~dead]
        completion[np.ix_(np.arange(len(now)), dead, ~dead)] = between @ np.linalg.pinv(
            among, 1e-6, hermitian=True
        )
        filled.append(
            completion @ now @ completion.mT
            + np.median(power) * (before - completion @ before @ completion.mT)
        )
    return filled


def _geodesic(start: Array, end: Array, whiteners: Array, step: float, n_trials: float) -> Array:
    """The covariances that lie ``step`` of the way, where a loud direction counts by its logarithm."""
    old, new = (whiteners @ each @ whiteners.mT for each in (start, end))
    floor = _FLOOR * np.eye(old.shape[1])
    old, new = (
        old + floor,
        new + floor + (1 - step) / n_trials * old,
    )  # few trials leave a narrow band singular
    root = matrix_function(old, np.sqrt)
    inverse_root = np.linalg.inv(root)
    moved = root @ matrix_function(inverse_root @ new @ inverse_root, lambda values: values**step) @ root
    mixing = np.linalg.pinv(whiteners)
    return mixing @ (moved - floor) @ mixing.mT
