"""Linear models with a weight per trial. Scores have a column per class and estimate :func:`targets`."""

import numpy as np
from sklearn.svm import SVC

from wgtcsp._types import Array
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._matrices._covariance import class_shares


def targets(labels: Array, n_classes: int) -> Array:
    """Class indicators, centred and of unit length."""
    return (np.eye(n_classes)[labels] - 1 / n_classes) / np.sqrt(1 - 1 / n_classes)


def shrinkage_lda(features: Array, labels: Array, weights: Array) -> tuple[Array, Array]:
    """Coefficients and intercepts for centred features and weights that balance the classes.

    scikit-learn's LDA takes no weights.
    """
    means = class_shares(labels, weights) @ features
    residuals = features - means[labels]
    scatter = (residuals.T * weights) @ residuals + tuning.LDA_PENALTY * np.eye(features.shape[1])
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
