"""The weighted CSP classifier."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import softmax
from sklearn.base import ClassifierMixin

from wgtcsp._state import Floats, State
from wgtcsp._types import Array
from wgtcsp._validation import check_option
from wgtcsp.preprocessing._trials import Trials
from wgtcsp.spatial._base import Fit, WeightedEstimator
from wgtcsp.spatial._donors._collection import Donors
from wgtcsp.spatial._learn._plain import PlainOptions
from wgtcsp.spatial._matrices._covariance import class_shares
from wgtcsp.spatial._matrices._filters import Filters, band_rows, join, log_power
from wgtcsp.spatial._matrices._linear import CLASSIFIERS, targets

_EMPHASIS = 0.75  # a feature is scaled by this power of its filter's slope, so weak filters are shrunk harder
_DONOR_FILTERS = 2  # per component: the donors' discriminant spans several people's sources
_OPTIMISM = 50  # trials at which half of the fit to the training labels is believed


class WeightedCSPClassifier(ClassifierMixin, WeightedEstimator):
    """Trial weights, spatial filters and a linear classifier that honours the same weights.

    Parameters
    ----------
    n_components : int
        Filters per band. Donors add twice as many of their own.
    classifier : {"lda", "svm"}
        Shrinkage LDA, or a linear SVM.
    features : {"log_power", "tangent_space"}
        Each filter's log power, or the tangent vector of each band's filtered covariance.
    spatial_prior : bool or "auto"
        As for :class:`WeightedCSP`, but "auto" means always, except for "rayleigh" without donors.
    bands : None, "auto" or sequence of (low, high)
        As for :class:`WeightedCSP`, but "auto" by default. Covariances cannot be split, and give one band.
    objective, initializer, max_evals, donors, reg, rank, erp_size, sfreq, ch_names, input_type, random_state
        As for :class:`WeightedCSP`.

    Attributes
    ----------
    filters_, patterns_ : arrays of shape (n_filters, n_channels)
        The first ``n_components_`` come from the subject's labels, strongest first; the rest from donors.
    coef_, intercept_ : arrays of shape (n_classes, n_features) and (n_classes,)
        Give the logits from the features.
    trial_weights_, donor_weights_, donor_gain_, loss_curve_, filter_bands_, classes_, ...
        As for :class:`WeightedCSP`.

    Examples
    --------
    >>> import numpy as np
    >>> X, y = np.random.default_rng(0).normal(size=(40, 8, 200)), np.array(["left", "right"] * 20)
    >>> X[y == "left", 0] *= 2
    >>> WeightedCSPClassifier().fit(X[:30], y[:30]).score(X[30:], y[30:])
    1.0
    """

    _stored: ClassVar[State] = {"coef_": Floats("classes", "features"), "intercept_": Floats("classes")}

    def __init__(
        self,
        n_components: int = 6,
        *,
        classifier: str = "lda",
        features: str = "log_power",
        objective: str = "robust",
        initializer: Any = "ohm-pso",
        max_evals: int | None = None,
        donors: Donors | None = None,
        spatial_prior: bool | str = "auto",
        bands: Any = "auto",
        reg: float | str | None = None,
        rank: Any = None,
        erp_size: int = 1,
        sfreq: float | None = None,
        ch_names: Sequence[str] | None = None,
        input_type: str = "auto",
        random_state: Any = 0,
    ) -> None:
        self.n_components = n_components
        self.classifier = classifier
        self.features = features
        self.objective = objective
        self.initializer = initializer
        self.max_evals = max_evals
        self.donors = donors
        self.spatial_prior = spatial_prior
        self.bands = bands
        self.reg = reg
        self.rank = rank
        self.erp_size = erp_size
        self.sfreq = sfreq
        self.ch_names = ch_names
        self.input_type = input_type
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Learn the weights, the filters and the classifier; see :meth:`WeightedCSP.fit`.

        With donors, ``y`` may be ``None``: the trials then only align the subject, and should hold the
        classes in about equal numbers.
        """
        check_option("classifier", self.classifier, list(CLASSIFIERS))
        check_option("features", self.features, ("log_power", "tangent_space"))
        fit = self._fit_weights(X, y, sample_weight, prior_by_default=self.objective != "rayleigh")
        own, borrowed = self._learn_filters(fit)
        labelled = fit.training.classes is not None
        bank = join(own, borrowed)
        tangent = labelled and self.features == "tangent_space"
        self._set_filters(bank, len((own if labelled else bank).filters), fit, tangent=tangent)

        labels, n_classes = fit.training.labels, len(self.classes_)
        shares = class_shares(labels, fit.weights.weights).mean(axis=0)
        features = self._features(fit.training.trials)
        centre = shares @ features
        features = features - centre
        coefficients, intercepts, sharpness = borrowed.slopes.T, np.zeros(n_classes), 1.0
        if labelled:
            own_features = features[:, : features.shape[1] - len(borrowed.filters)]
            scales = _feature_scales(own, own_features, shares, tangent)
            slopes, intercepts = CLASSIFIERS[self.classifier](
                own_features * scales, labels, shares * len(labels)
            )
            coefficients = np.hstack([slopes * scales, coefficients])
            sharpness = _sharpness(features @ coefficients.T + intercepts, labels, shares)

        to_logits = sharpness * np.sqrt(n_classes * (n_classes - 1))
        self.coef_ = to_logits * coefficients
        self.intercept_ = to_logits * intercepts - self.coef_ @ centre
        if labelled:
            self.intercept_ += np.log(np.bincount(labels, fit.weights.weights))
        return self

    def decision_function(self, X: Any) -> Array:
        """Log odds of ``classes_[1]``, ``(n_trials,)``; with more classes, a logit for each."""
        logits = self._logits(X)
        return logits[:, 1] - logits[:, 0] if len(self.classes_) == 2 else logits

    def predict_proba(self, X: Any) -> Array:
        """The softmax of the logits, ``(n_trials, n_classes)``. It ranks well but is not calibrated."""
        return softmax(self._logits(X), axis=1)

    def predict(self, X: Any) -> Array:
        """The most probable class of each trial."""
        best = self._logits(X).argmax(axis=1)
        return self.classes_[best]

    def _check_stored(self) -> None:
        n_features = len(self.filters_)
        if self._whiteners is not None:
            n_features += (
                sum(len(each) * (len(each) + 1) // 2 for each in self._whiteners) - self.n_components_
            )
        if self.coef_.shape[1] != n_features:
            raise ValueError(f"coef_ has {self.coef_.shape[1]} features, but the filters give {n_features}")

    def _logits(self, X: Any) -> Array:
        return self._features(self._new_trials(X)) @ self.coef_.T + self.intercept_

    def _features(self, trials: Trials) -> Array:
        power = log_power(self._power(trials, slice(None)))
        if self._whiteners is None:
            return power
        return np.hstack([self._tangent(trials), power[:, self.n_components_ :]])

    def _learn_filters(self, fit: Fit) -> tuple[Filters, Filters]:
        """The subject's own filters and the donors'; either bank may be empty."""
        discriminant, nothing = fit.discriminant, slice(0)
        if discriminant is None:
            own = fit.plain_filters(self.n_components, PlainOptions(self.reg, self.rank))
            return own, own.take(nothing)
        if discriminant.transfer is None:
            own = discriminant.filters(discriminant.total(), self.n_components, fit.rank)
            return own, own.take(nothing)
        count = _DONOR_FILTERS * self.n_components
        borrowed = discriminant.filters(discriminant.transfer.coefficients, count, fit.rank)
        if discriminant.own is None:
            return borrowed.take(nothing), borrowed
        return discriminant.filters(discriminant.own, self.n_components, fit.rank), borrowed


def _feature_scales(bank: Filters, features: Array, shares: Array, tangent: bool) -> Array:
    """Factors that stress the strong filters and give the features a mean squared length of 1."""
    scales = (
        np.linalg.norm(bank.slopes, axis=1) ** _EMPHASIS if bank.slopes.any() else np.ones(len(bank.slopes))
    )
    if tangent:
        roots = [np.sqrt(scales[rows]) for rows in band_rows(bank.edges)]
        scales = np.concatenate([np.outer(root, root)[np.triu_indices(len(root))] for root in roots])
    scales /= scales.max()
    return scales / np.sqrt(shares @ features**2 @ scales**2).clip(1e-9)


def _sharpness(scores: Array, labels: Array, shares: Array) -> float:
    """One over the share of the labels' variance that the scores should leave unexplained on new trials."""
    errors = targets(labels, scores.shape[1]) - scores
    explained = np.clip(1 - shares @ np.vecdot(errors, errors), 0, 1)
    return float(1 / (1 - explained * len(labels) / (len(labels) + _OPTIMISM)))
