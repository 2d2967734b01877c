"""Linear models with a weight per trial. Scores have a column per class and estimate :func:`targets`."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from sklearn.svm import SVC

from wgtcsp._types import Array
from wgtcsp.spatial._matrices._covariance import class_shares

_LDA_PENALTY = 2.0  # in trials' worth of features of unit length, so that it fades as trials are added
_CAUTION = 5.0  # Ledoit and Wolf's shrinkage is best for the covariance itself; its inverse needs more


def targets(labels: Array, n_classes: int) -> Array:
    """Class indicators, centred and of unit length."""
    return (np.eye(n_classes)[labels] - 1 / n_classes) / np.sqrt(1 - 1 / n_classes)


def ridge(features: Array, wanted: Array, weights: Array, penalty: float | None = None) -> Array:
    """Coefficients ``(n_classes, *features.shape[1:])``. On centred features this is shrinkage LDA.

    Without a ``penalty``, one is estimated. scikit-learn could not share the Gram matrix between the two.
    """
    roots = np.sqrt(weights)[:, None]
    rows = features.reshape(len(features), -1) * roots
    dual = len(rows) <= rows.shape[1]
    gram = rows @ rows.T if dual else rows.T @ rows
    if penalty is None:
        penalty = _estimated_penalty(rows, np.vdot(gram, gram), wanted.argmax(axis=1), weights)
    gram[np.diag_indices_from(gram)] += penalty
    factor = cho_factor(gram.T, overwrite_a=True, check_finite=False)
    solution = cho_solve(factor, wanted * roots if dual else rows.T @ (wanted * roots), check_finite=False).T
    return (solution @ rows if dual else solution).reshape(-1, *features.shape[1:])


def linear_scores(features: Array, coefficients: Array) -> Array:
    """The scores ``(n_trials, n_classes)`` that :func:`ridge`'s coefficients give."""
    return features.reshape(len(features), -1) @ coefficients.reshape(len(coefficients), -1).T


def _estimated_penalty(rows: Array, energy: float, labels: Array, weights: Array) -> float:
    """From Ledoit and Wolf's (2004) shrinkage: low if the noise has a few strong directions to cancel.

    ``rows`` are scaled by the roots of the weights, and ``energy`` is the squared norm of their Gram matrix.
    """
    members = np.sqrt(class_shares(labels, weights))
    means = members @ rows
    overlap, between = rows @ means.T, means @ means.T
    # The same norm, and each row's squared length, once the class means are taken out.
    energy += np.vdot(between, between) - 2 * np.vdot(overlap, overlap)
    lengths = np.vecdot(rows, rows) + np.vecdot(members.T, members.T @ between - 2 * overlap)
    variance = lengths.sum() / rows.shape[1]
    chance = lengths @ lengths - energy * (weights @ weights) / weights.sum() ** 2
    shrinkage = np.clip(chance / max(energy - variance * lengths.sum(), 1e-30), 0, 0.98)
    return float(max(_CAUTION * variance * shrinkage / (1 - shrinkage), 0.02))


def shrinkage_lda(features: Array, labels: Array, weights: Array) -> tuple[Array, Array]:
    """Coefficients and intercepts for centred features and weights that balance the classes.

    scikit-learn's LDA takes no weights.
    """
    means = class_shares(labels, weights) @ features
    residuals = features - means[labels]
    scatter = (residuals.T * weights) @ residuals + _LDA_PENALTY * np.eye(features.shape[1])
    coefficients = np.linalg.solve(scatter / weights.sum(), means.T).T
    separation = np.vecdot(coefficients, means)
    # From log odds to the scale of the targets; for two classes the result is exactly ridge regression's.
    n_classes = len(means)
    scale = np.sqrt(n_classes * (n_classes - 1)) * (1 + separation.mean() / (n_classes - 1))
    return coefficients / scale, (separation.mean() - separation) / 2 / scale


def linear_svm(features: Array, labels: Array, weights: Array) -> tuple[Array, Array]:
    """Coefficients and intercepts of a linear SVM for each class against the rest."""
    n_classes = labels.max() + 1
    used = weights > 1e-8
    rows = []
    for label in range(n_classes):
        sides = (labels == label).astype(int)
        balanced = class_shares(sides, weights).mean(axis=0) * weights.sum()
        svm = SVC(kernel="linear", tol=1e-6).fit(features[used], sides[used], balanced[used])
        rows.append(np.append(svm.coef_[0], svm.intercept_))
    centred = (np.array(rows) - np.mean(rows, axis=0)) / 2 / np.sqrt(1 - 1 / n_classes)
    return centred[:, :-1], centred[:, -1]


CLASSIFIERS = {"lda": shrinkage_lda, "svm": linear_svm}
