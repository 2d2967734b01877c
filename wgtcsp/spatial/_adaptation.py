"""Moving a fitted decoder to a new day, from unlabelled or from labelled trials.

The mean of the new trials differs from the old centre for two reasons: the day, and the class proportions
among them. The day shifts every direction of the features, but the proportions shift only those in which the
classes differ. So the other directions show how large the day's shift is, and that is the prior by which a
shift of the scores is told from uneven proportions.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp, softmax

from wgtcsp._types import Array
from wgtcsp.spatial import _constants as constants
from wgtcsp.spatial._alignment import Aligner, SessionMean, session_mean
from wgtcsp.spatial._discriminant import Discriminant, Examples, fit_discriminant, linear_scores
from wgtcsp.spatial._fit import FitParameters
from wgtcsp.spatial._linalg import balanced_weights, keep_class_totals, matrix_function
from wgtcsp.spatial._weights import Search, learn_trial_weights

_MIN_TRIALS = 4  # fewer show neither their own spread nor which of them is an artefact
_FEW_TRIALS = 8  # so few labelled trials can set neither the threshold nor the confidence, and count half
_FLOOR = 1e-3  # of whitened power: both days may lack the same directions


class Adaptation(NamedTuple):
    """What ``adapt`` and ``partial_fit`` have added to a classifier since it was fitted."""

    sessions: list[SessionMean] | None = None  # the means to predict with, in place of the fitted ones
    recent: Array | None = None  # the measurements of the latest trials that ``adapt`` was given
    labelled: Array | None = None  # the measurements of the trials that ``partial_fit`` was given
    labels: Array | None = None

    def add_labelled(self, measured: Array, labels: Array) -> "Adaptation":
        """Return the same state with more labelled trials."""
        if self.labelled is not None and self.labels is not None:
            measured, labels = (
                np.concatenate([self.labelled, measured]),
                np.concatenate([self.labels, labels]),
            )
        return self._replace(labelled=measured, labels=labels)


def adapt_unlabelled(
    aligner: Aligner, discriminant: Discriminant, state: Adaptation, measured: Array
) -> Adaptation:
    """Return the ``state`` with the session means for these trials and the latest earlier ones."""
    earlier = state.labelled if state.recent is None else state.recent
    if earlier is not None:
        n_used = max(len(measured), constants.RECENT_TRIALS)
        measured = np.concatenate([earlier, measured])[-n_used:]
    sessions = _adapt_sessions(aligner, discriminant, measured) or state.sessions
    return state._replace(sessions=sessions, recent=measured[-constants.RECENT_TRIALS :].copy())


def adapt_labelled(
    aligner: Aligner, earlier: Discriminant, state: Adaptation, params: FitParameters
) -> tuple[Aligner, Discriminant, Array, float]:
    """Align on the labelled trials of the ``state``, and fit to them with ``earlier`` as the prior mean.

    Return the new aligner and discriminant, the weights of the trials, and the factor that fits the earlier
    discriminant to their labels.
    """
    measured, labels = np.asarray(state.labelled), np.asarray(state.labels)
    sessions = _adapt_sessions(aligner, earlier, measured, labels)
    aligner = aligner._replace(sessions=sessions or aligner.sessions)
    aligned = aligner.transform(measured)
    weights = aligned.usable_fraction().clip(1e-6)
    examples = Examples(aligned.features, labels, weights, weights, np.zeros(len(labels), dtype=int))
    kernels = aligner.kernels(params.spatial_prior)
    later, informative, scale = fit_discriminant(
        examples, kernels, earlier.as_prior(), params.classifier, params.label_search
    )
    step = len(labels) / (len(labels) + _FEW_TRIALS)
    blended = later._replace(
        coefficients=step * later.coefficients + (1 - step) * scale * earlier.coefficients,
        intercepts=step * later.intercepts + (1 - step) * scale * earlier.intercepts,
    )
    return aligner, blended, keep_class_totals(informative * weights, labels, np.ones(len(labels))), scale


def _adapt_sessions(
    aligner: Aligner, discriminant: Discriminant, measured: Array, labels: Array | None = None
) -> list[SessionMean] | None:
    """Return the session means for the day of these trials, or ``None`` if there are too few trials.

    The nearest session's mean moves as far as the trials show a shift. Without ``labels``, the class
    proportions are estimated too.
    """
    covariances = aligner.blocks.covariances(measured)
    has_signal = covariances.any(axis=(1, 2))
    if has_signal.sum() < _MIN_TRIALS:
        return None
    measured, covariances = measured[has_signal], covariances[has_signal]
    classes = np.zeros(len(measured), int) if labels is None else labels[has_signal]
    robust = learn_trial_weights(covariances, classes, np.ones(len(classes)), "robust", Search()).robust
    # Without labels, a class with a strong rhythm would pass for an artefact, but the aligner knows it.
    aligned = aligner.transform(measured)
    is_clean = (aligned.trust() > 0.5) & ~aligned.has_odd_power
    weights = balanced_weights(classes, np.maximum(robust, is_clean).clip(1e-12))
    others = list(aligner.sessions)
    nearest = others.pop(np.bincount(aligner.nearest_session(measured)).argmax())
    on_nearest = aligner._replace(sessions=[nearest])
    return [_move_session(on_nearest, discriminant, measured, weights, labels is None), *others]


def _move_session(
    aligner: Aligner, discriminant: Discriminant, measured: Array, weights: Array, estimate_proportions: bool
) -> SessionMean:
    """Return the aligner's only session, moved towards the trials' mean under ``weights``."""
    [old] = aligner.sessions
    n_trials = 1 / (weights @ weights)  # the effective number
    # What would be an artefact in a single trial is part of the day if it is in all of them.
    lenient = aligner.limits._replace(max_ratios=np.full_like(aligner.limits.max_ratios, np.inf))
    before = aligner._replace(limits=lenient).transform(measured).features
    day_variance = _day_variance(aligner, before, weights, discriminant.class_means)
    targets = _fill_dead_channels(aligner.blocks.means(measured, weights), old, aligner.limits.min_power)

    def realign(error: float) -> tuple[float, SessionMean, Array, Array]:
        """Move the mean along the geodesic by ``day_variance / (day_variance + error)``.

        Return that step, the new mean, the realigned features, and the weights for their mean.
        """
        step = day_variance / (day_variance + error)
        parts = zip(old.covariances, targets, old.whiteners, strict=True)
        covariances = [_geodesic(start, end, whiteners, step, n_trials) for start, end, whiteners in parts]
        new = session_mean(aligner.blocks, covariances, aligner.shrinkage, aligner.subspace)
        new = new._replace(centre=old.centre)
        after = aligner._replace(sessions=[new], power_range=np.inf).transform(measured)
        # Removing artefacts would shift the mean too.
        cleanest = weights * np.where(after.kept >= np.median(after.kept), 1, 1e-12)
        return step, new, after.features, cleanest / cleanest.sum()

    # Far from the old mean the features saturate, so the spread of the scores is taken near the new one.
    step, new, after, cleanest = realign(1 / n_trials)
    coefficients, separation = discriminant.coefficients, discriminant.separation
    scores = linear_scores(after, coefficients) + coefficients @ (cleanest @ before - cleanest @ after)
    logits = scores + discriminant.intercepts + separation.diagonal() / 2
    proportions, shift = _proportions_and_shift(
        separation, logits, cleanest / (cleanest @ cleanest), day_variance, estimate_proportions
    )
    # Uneven proportions bias the new mean as sampling does, which makes it a poorer one to move to.
    uneven = proportions - 1 / len(proportions)
    bias = uneven @ separation @ uneven
    if bias > 0.1 * (day_variance + 1 / n_trials):
        step, new, after, cleanest = realign(1 / n_trials + bias)
    old_mean, new_mean = cleanest @ before, cleanest @ after

    # Where the new trials' mean should lie: the part of the shift that is not put down to the day stays.
    mean = (1 - step) * old_mean + step * uneven @ discriminant.class_means
    mean += np.linalg.lstsq(coefficients, coefficients @ (old_mean - mean) - shift, rcond=1e-6)[0]
    return new._replace(centre=old.centre + new_mean - mean)


def _day_variance(aligner: Aligner, features: Array, weights: Array, class_means: Array) -> float:
    """Return the squared shift of the features outside the classes' directions, over a trial's variance."""
    leading, columns = aligner.blocks.leading, aligner.blocks.columns[0]
    features, class_means = features[:, columns].astype(float), class_means[:, columns]
    features -= features @ np.linalg.pinv(class_means, rcond=1e-2) @ class_means
    mean, sampling = weights @ features, weights @ weights
    variance = weights @ leading.distances(features - mean) / max(1 - sampling, 0.1)
    return float(np.clip(np.mean(leading.distances(mean[None]) / variance.clip(1e-12)) - sampling, 0, 1e6))


def _proportions_and_shift(
    separation: Array, logits: Array, weights: Array, day_variance: float, estimate_proportions: bool
) -> tuple[Array, Array]:
    """Return the posterior means of the class proportions, and of the day's shift of the logits.

    The logits of each class are Gaussian. The day adds a Gaussian shift, and scales the distance between the
    classes. The posterior is computed on a grid of scales and proportions.
    """
    # Work in the directions in which the classes differ, scaled so that each class has unit variance.
    values, vectors = np.linalg.eigh(separation)
    used = values > 1e-6 * values[-1] + 1e-12
    root = vectors[:, used] * np.sqrt(values[used])
    points = logits @ (vectors[:, used] / np.sqrt(values[used]))

    # The axes are the scale, the proportions (or the class) and the direction.
    proportions, prior = _proportion_grid(len(separation), estimate_proportions)
    deviations = np.linspace(-2, 2, 21)
    centres = np.exp(constants.SCALE_SPREAD * deviations)[:, None, None] * root
    expected = proportions @ centres
    residual = weights @ points / weights.sum() - expected
    shift_variance = constants.DAY_SHIFT_FRACTION * day_variance
    sampling_variance = (proportions @ centres**2 - expected**2 + 1) / weights.sum()
    variance = shift_variance + sampling_variance
    shifts = residual * shift_variance / variance

    log_posterior = np.log(prior) - deviations[:, None] ** 2 / 2
    log_posterior -= (shifts * residual / variance + np.log(variance / sampling_variance)).sum(axis=2) / 2
    for scale, means in enumerate(centres):
        unshifted = points - shifts[scale][:, None]
        mixture = logsumexp(unshifted @ means.T - np.vecdot(means, means) / 2, axis=2, b=proportions[:, None])
        log_posterior[scale] += (mixture - np.vecdot(unshifted, unshifted) / 2) @ weights
    posterior = softmax(log_posterior)
    # What one class alone shows may be that class's own change, so uneven proportions move the logits less.
    shift = np.tensordot(posterior, residual * shift_variance / (variance + expected**2))
    return posterior.sum(axis=0) @ proportions, root @ shift


def _proportion_grid(n_classes: int, allow_uneven: bool) -> tuple[Array, Array]:
    """Return rows of class proportions, and the prior odds of each row.

    At even odds, the classes come in equal numbers, or one of them has any proportion.
    """
    even = np.full((1, n_classes), 1 / n_classes)
    if not allow_uneven:
        return even, np.ones(1)
    fraction, identity = np.linspace(0, 1, 11)[:, None, None], np.eye(n_classes)
    uneven = (fraction * identity + (1 - fraction) * (1 - identity) / (n_classes - 1)).reshape(-1, n_classes)
    return np.vstack([even, uneven]), np.r_[1, np.full(len(uneven), 1 / len(uneven))]


def _fill_dead_channels(means: list[Array], old: SessionMean, min_power: Array) -> list[Array]:
    """Return the new means, in which a dead channel keeps its old regression on the other channels.

    It is then still found to be dead in each trial, and projected out.
    """
    power = old.relative_power(means[0][0])
    dead = power <= min_power * np.median(power)
    if not dead.any():
        return means
    filled = []
    for before, now in zip(old.covariances, means, strict=True):
        between, among = before[:, dead][:, :, ~dead], before[:, ~dead][:, :, ~dead]
        fill = np.tile(np.diag(~dead).astype(float), (len(now), 1, 1))
        fill[np.ix_(np.arange(len(now)), dead, ~dead)] = between @ np.linalg.pinv(among, 1e-6, hermitian=True)
        filled.append(fill @ now @ fill.mT + np.median(power) * (before - fill @ before @ fill.mT))
    return filled


def _geodesic(start: Array, end: Array, whiteners: Array, step: float, n_trials: float) -> Array:
    """Return ``A^(1/2) (A^(-1/2) B A^(-1/2))^step A^(1/2)``, for the regularized ``start`` and ``end``."""
    floor = _FLOOR * np.eye(start.shape[1])
    old, new = whiteners @ start @ whiteners.mT, whiteners @ end @ whiteners.mT
    new = new + floor + (1 - step) / n_trials * old  # few trials leave a narrow band singular
    root = matrix_function(old + floor, np.sqrt)
    inverse_root = np.linalg.inv(root)
    moved = root @ matrix_function(inverse_root @ new @ inverse_root, lambda values: values**step) @ root
    mixing = np.linalg.pinv(whiteners)
    return mixing @ (moved - floor) @ mixing.mT
