"""Step 6: a linear discriminant whose prior covariance is a weighted sum of kernels.

The class codes are regressed on the features as a Gaussian process. Each kernel's log weight has a Gaussian
prior, and the weights maximize the posterior (Rasmussen and Williams, 2006, chapter 5). LDA on the
leave-one-out scores then turns scores into log odds. Nothing here is particular to EEG.
"""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from sklearn.svm import SVC

from wgtcsp._state import Floats, Number, Record
from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._kernels import Kernel, KernelSum, learn_kernel_sum
from wgtcsp.spatial._matrices import class_shares
from wgtcsp.spatial._ridge import Ridge, centred_gram
from wgtcsp.spatial._single_source import with_single_source
from wgtcsp.spatial._weights._labels import learn_label_weights, true_classes
from wgtcsp.spatial._weights._search import Search

CLASSIFIERS = ("lda", "svm")
_LEAST_GAIN = 0.05  # scores that fail on held-out trials say nearly nothing, but are never turned round
_MOST_GAIN = 2.0  # beyond it, scores near zero would be blown up by chance
_SELECTION_BIAS = (
    0.7  # standard errors: the kernels were weighted on the labels that the scores are judged by
)


class Examples(NamedTuple):
    """Labelled feature vectors."""

    features: Array
    labels: Array
    weights: Array  # how much each has to teach, at most about 1
    typicality: Array  # how far each shows the usual scale of the features
    sessions: Array
    groups: Array | None = None  # the rows of a group are held out together
    is_labelled: bool = True  # if not, the labels are guesses, and teach nothing


class Start(NamedTuple):
    """What is believed before these labels are seen."""

    regression: Array  # (n_classes, n_features): estimates each class's indicator, less 1 / n_classes
    gain: float  # the factor that the regression is expected to need
    n_trials: float  # what it is worth, if it needs none


class KernelDiscriminant(NamedTuple):
    """``logits = features @ coefficients.T + intercepts``, for classes that are equally likely."""

    coefficients: Array
    intercepts: Array
    #: The expected logits of each class (row), less the intercepts. It is also their covariance in a class.
    separation: Array
    class_means: Array  # of the features
    n_trials: float

    @classmethod
    def fit(
        cls,
        examples: Examples,
        kernels: Sequence[Kernel],
        start: Start | None = None,
        classifier: str = "lda",
        search: Search | None = None,
    ) -> tuple[Self, Array, float]:
        """Return the discriminant, the probability that each row shows its label, and the gain of ``start``.

        Without a ``search``, every label is believed.
        """
        features, labels, weights, typicality, sessions, groups, is_labelled = examples
        if start is not None and not is_labelled:
            return cls._from_start(start, examples), np.ones(len(labels)), start.gain
        if groups is not None:  # copies are no new evidence
            weights = weights / np.bincount(groups)[groups]
        codes = _class_codes(labels, weights)
        targets, n_trials = codes[labels], float(weights.sum())
        known = 0.0 if start is None else start.gain**2 * start.n_trials
        signal = tuning.SIGNAL_TO_NOISE * n_trials / (n_trials + known)
        kernel_sum = learn_kernel_sum(features, kernels, targets, weights, typicality, groups, signal)
        ridge = kernel_sum.ridge(weights)

        scoring, gain, explained = np.zeros((codes.shape[1], features.shape[1])), 0.0, np.zeros_like(targets)
        if start is not None:
            explained = linear_scores(features, codes.T @ start.regression)
            gain = _gain_beside(ridge, explained, targets, start.gain)
            scoring, explained = gain * codes.T @ start.regression, gain * explained
            n_trials += min(gain, 1) ** 2 * start.n_trials

        def held_out(targets: Array) -> Array:
            return (
                ridge.held_out(targets - explained, groups) + explained - weights @ explained / weights.sum()
            )

        informative = belief = np.ones(len(labels))
        if search is not None:
            plain = held_out(targets)
            by_trial, by_session = learn_label_weights(ridge, targets, plain, labels, sessions, search)
            classes = true_classes(held_out, plain, codes, labels, weights, by_trial)
            # A doubtful label is a target near 0. A missing trial would no longer show what to ignore.
            targets, belief = (
                by_session[:, None] * classes @ codes,
                by_session * classes[np.arange(len(labels)), labels],
            )
            informative = by_trial * belief
        duals = ridge.duals(targets - explained)
        if classifier == "svm":
            duals = _svm_duals(kernel_sum, labels, weights * belief, codes, duals)
        regression = scoring + kernel_sum.coefficients(features, duals), held_out(targets)
        views = [kernel.columns for kernel in kernels if kernel.is_matrix]
        scoring, scores = with_single_source(features, views, codes[labels], weights, groups, regression)

        to_logits, separation = _calibrate(scores, codes, labels, weights)
        coefficients = to_logits @ scoring
        shares = class_shares(labels, weights).astype(features.dtype)
        class_means = (shares @ features).astype(float)
        centre = np.bincount(labels, weights) @ class_means / weights.sum()
        intercepts = -separation.diagonal() / 2 - coefficients @ centre
        centring = np.eye(len(codes)) - 1 / len(codes)
        fitted = cls(
            centring @ coefficients,
            centring @ intercepts,
            centring @ separation @ centring,
            class_means,
            n_trials,
        )
        return fitted, informative, gain

    @classmethod
    def _from_start(cls, start: Start, examples: Examples) -> Self:
        """Without labels: the regression as it is, with the confidence of a fair decoder."""
        n_classes, explained = len(start.regression), (start.gain * tuning.DONOR_CORRELATION) ** 2
        separation = explained / (1 - explained) * (n_classes * np.eye(n_classes) - 1)
        coefficients = n_classes / (1 - explained) * max(start.gain, _LEAST_GAIN) * start.regression
        members = (examples.labels == np.arange(n_classes)[:, None]) * examples.weights
        class_means = members / members.sum(axis=1, keepdims=True).clip(1e-12) @ examples.features
        return cls(coefficients, np.zeros(n_classes), separation, class_means, start.gain**2 * start.n_trials)

    def as_start(self) -> Start:
        """For learning on. The regression is the best linear estimate of the indicators from the logits."""
        shrunk = len(self.separation) * np.eye(len(self.separation)) + self.separation
        return Start(np.linalg.solve(shrunk, self.coefficients), 1.0, self.n_trials)


STORED_DISCRIMINANT = Record(
    KernelDiscriminant,
    coefficients=Floats("classes", "features"),
    intercepts=Floats("classes"),
    separation=Floats("classes", "classes"),
    class_means=Floats("classes", "features"),
    n_trials=Number(),
)


def linear_scores(features: Array, coefficients: Array) -> Array:
    """``features @ coefficients.T`` in double precision, without a copy of the features in it."""
    return (features @ coefficients.T.astype(features.dtype)).astype(float)


def _class_codes(labels: Array, weights: Array) -> Array:
    """A row of ``n_classes - 1`` targets per class, which over the trials are centred and white."""
    shares = np.bincount(labels, weights).clip(1e-9 * weights.sum())
    roots = np.sqrt(shares / shares.sum())
    return np.linalg.qr(np.column_stack([roots, np.eye(len(roots))[:, 1:]]))[0][:, 1:] / roots[:, None]


def _gain_beside(ridge: Ridge, scores: Array, targets: Array, expected: float) -> float:
    """The factor on ``scores`` by generalized least squares, since ``ridge`` may explain the targets too."""
    duals, rest = ridge.duals(scores), targets - expected * scores
    noise = np.vdot(ridge.duals(rest), rest) / max(rest.size - rest.shape[1], 1)
    precision = noise / tuning.GAIN_SPREAD**2 + 1e-30
    gain = (precision * expected + np.vdot(duals, targets)) / (precision + np.vdot(duals, scores))
    return float(np.clip(gain, 0, _MOST_GAIN))


def _calibrate(scores: Array, codes: Array, labels: Array, weights: Array) -> tuple[Array, Array]:
    """LDA on held-out ``scores``: the matrix from scores to logits, and the classes' separation.

    Comparing scores directly would favour large classes, and would mask a class that lies between two others.
    """
    directions = np.linalg.eigh((scores.T * weights) @ scores)[1]
    scores, codes = scores @ directions, codes @ directions
    size, fit, total = weights @ scores**2, weights @ (scores * codes[labels]), weights.sum()
    unexplained = np.maximum(1 - fit**2 / (size * total + 1e-30), 0)
    fit -= _SELECTION_BIAS * np.sqrt(size * unexplained)
    precision = unexplained / tuning.GAIN_SPREAD**2
    gains = np.maximum((fit + precision) / (size + precision + 1e-30), _LEAST_GAIN)
    explained = np.minimum(gains**2 * size / total, total / (total + 2))  # few trials cannot prove perfection
    return codes @ (directions * gains / (1 - explained)).T, (codes * explained / (1 - explained)) @ codes.T


def _svm_duals(
    kernel_sum: KernelSum, labels: Array, weights: Array, codes: Array, ridge_duals: Array
) -> Array:
    """An SVM of each class against the rest, scaled like the regression, whose calibration it shares."""
    gram, duals = kernel_sum.as_gram(), np.zeros((len(labels), len(codes)))
    for label in range(len(codes)):
        sides = (labels == label).astype(int)
        balanced = class_shares(sides, weights + 1e-9).mean(axis=0) * weights.sum()
        svm = SVC(kernel="precomputed", tol=1e-6).fit(gram, sides, balanced)
        duals[svm.support_, label] = svm.dual_coef_[0]
    duals, centred = duals @ codes, centred_gram(gram, np.ones(len(gram)))
    return duals * np.linalg.norm(centred @ ridge_duals) / max(np.linalg.norm(centred @ duals), 1e-30)
