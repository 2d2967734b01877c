"""The weighted CSP classifier."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import numpy as np
from scipy.special import softmax
from sklearn.base import ClassifierMixin

from wgtcsp._state import State
from wgtcsp._types import Array
from wgtcsp._validation import check_option
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._base import WeightedEstimator, donor_attributes, find_donors
from wgtcsp.spatial._classifier_fit import (
    FilterChoices,
    on_discriminant_filters,
    on_filters,
    on_views,
    source_weights,
)
from wgtcsp.spatial._donors._collection import Donors
from wgtcsp.spatial._donors._matching import Match
from wgtcsp.spatial._donors._sources import split_sources
from wgtcsp.spatial._input._frame import choose_frame
from wgtcsp.spatial._input._training import TrainingSet
from wgtcsp.spatial._input._trials import known_labels, read_trials
from wgtcsp.spatial._learn._filter_classifier import decide_on_filters, logit_drift
from wgtcsp.spatial._learn._plain import PlainOptions, fit_plain
from wgtcsp.spatial._learn._view_model import Decision, ViewModel
from wgtcsp.spatial._learn._views_fit import Borrowed, fit_views
from wgtcsp.spatial._matrices._bands import parse_bands
from wgtcsp.spatial._matrices._linear import CLASSIFIERS
from wgtcsp.spatial._stored import CLASSIFIER_STATE

_TRANSFER_DATA = ("subjects", "X_target_unlabeled", "X_target_labeled", "y_target_labeled")


class WeightedCSPClassifier(ClassifierMixin, WeightedEstimator):
    """A linear classifier that learns how far to trust each trial, band and stretch of time.

    It repairs dead channels and loud artefacts, in training and in prediction alike. Its probabilities take
    the classes to be equally likely, however many training trials each had.

    Parameters
    ----------
    n_components : int
        Filters per band. With ``features="auto"`` they describe the model, and do not limit it.
    classifier : {"lda", "svm"}
        Shrinkage LDA, or a linear SVM.
    features : {"auto", "log_power", "tangent_space"}
        "auto" is the tangent vector of every view (a band in a stretch of the trial), weighted in the fit.
        The others are each filter's log power, or the tangent vector of each band's filtered covariance;
        they have no repair, label weights, calibration or ``partial_fit``. Settings that belong to CSP's
        filters turn "auto" into "log_power": ``rank``, a named ``reg``, or ``objective="rayleigh"``.
    spatial_prior : bool or "auto"
        Whether to prefer smooth, focal and rhythmic sources. With "auto" the trials decide how far, except
        that "rayleigh" without donors has no prior.
    bands : None, "auto" or sequence of (low, high)
        "auto" finds the trials' pass band, and splits it into halves and narrow bands without needing the
        rate. Otherwise one band, or a filter bank in Hz. Covariances cannot be split, and give one view.
    objective, initializer, max_evals, donors, reg, rank, erp_size, sfreq, ch_names, input_type, random_state
        As for :class:`WeightedCSP`.

    Attributes
    ----------
    trial_weights_ : array of shape (n_trials,)
        In the order given, with a mean of 1. Low for an artefact, and for a label that the other trials
        contradict. What can be repaired of a spoilt trial still teaches the model.
    views_ : array of shape (n_views, 4) or None
        Each view's band, as fractions of the sampling rate, and its stretch, as fractions of the trial.
    view_weights_ : array of shape (n_views,) or None
        Each view's part in the variance of the training trials' scores; they sum to 1. That of a half of
        the pass band is given to the stretches that carry it.
    filters_, patterns_ : arrays of shape (n_filters, n_channels)
        Strongest first. Where they give the features, the first ``n_components_`` come from the subject's
        labels and twice as many more from donors. ``adapt`` and ``partial_fit`` leave them as they are.
    coef_, intercept_ : arrays of shape (n_classes, n_features) and (n_classes,)
        Give a trusted trial's logits from the features of ``transform``.
    donor_weights_, donor_gain_, loss_curve_, filter_bands_, evals_, pattern_classes_, classes_, ...
        As for :class:`WeightedCSP`.

    See Also
    --------
    WeightedCSP : The filters alone, for a classifier of your own.

    Examples
    --------
    >>> import numpy as np
    >>> X, y = np.random.default_rng(0).normal(size=(40, 8, 200)), np.array(["left", "right"] * 20)
    >>> X[y == "left", 0] *= 2
    >>> WeightedCSPClassifier().fit(X[:30], y[:30]).score(X[30:], y[30:])
    1.0
    """

    coef_: Array
    intercept_: Array
    _view_model: ViewModel | None
    _recent_logits: Array | None

    _stored: ClassVar[State] = CLASSIFIER_STATE
    # MOABB passes these only to estimators that ask, and a YAML pipeline cannot call set_fit_request.
    __metadata_request__fit: ClassVar[dict[str, bool]] = dict.fromkeys(_TRANSFER_DATA, True)

    def __init__(
        self,
        n_components: int = 6,
        *,
        classifier: str = "lda",
        features: str = "auto",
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

    def fit(
        self,
        X: Any,
        y: Any = None,
        sample_weight: Any = None,
        *,
        subjects: Any = None,
        X_target_unlabeled: Any = None,
        X_target_labeled: Any = None,
        y_target_labeled: Any = None,
    ) -> Self:
        """Learn the weights and the classifier.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            Already band-passed.
        y : array of shape (n_trials,) or None
            With donors it may be ``None``: the trials then only align the subject, and should hold the
            classes in about equal numbers.
        sample_weight : array of shape (n_trials,), optional
            The prior that the learned weights start from; a trial at 0 is left out.
        subjects : array of shape (n_trials,), optional
            The person or session of each trial. Each is aligned by itself and serves as a donor, ahead of
            ``donors`` in ``donor_weights_``; one that lacks a class is left out. The model is then for the
            target or, without one, for an average person, whom :meth:`adapt` turns into a real one.
        X_target_unlabeled, X_target_labeled : like X, optional
            Trials of the person to be decoded, as MOABB's transfer protocols pass them. Labelled ones are
            used alone if they hold two of each class; otherwise all serve to align, if there are four.
        y_target_labeled : array of shape (n_labelled,), optional
            The labels of ``X_target_labeled``.

        Returns
        -------
        self
        """
        self._check_parameters()
        trials = read_trials(X, self.ch_names, self.sfreq)
        target = (X_target_unlabeled, X_target_labeled, y_target_labeled)
        sources = split_sources(trials, y, subjects, target, self.input_type, parse_bands(self.bands))
        if sources.donors and sample_weight is not None:
            raise ValueError("sample_weight cannot go with subjects or a target; leave out one of them.")
        donors = (*sources.donors, *self._members())
        training = self._read(sources.target, sources.target_labels, sample_weight, donors)
        classes, matches = find_donors(donors, training, may_hold_subject=sources.stands_in)
        fitted, borrowed = self._learn(training, classes, matches)
        fitted |= donor_attributes(len(donors), matches, borrowed)
        fitted |= source_weights(sources, matches, borrowed, len(trials.data))
        self.__dict__.update(fitted)
        return self

    def partial_fit(self, X: Any, y: Any, classes: Any = None) -> Self:
        """Learn from more labelled trials, such as a new day's; an unfitted model is fitted.

        What was learned before acts as a donor: ``donor_gain_`` becomes the factor that fits it to the new
        labels, and ``trial_weights_`` the weights of the new trials. These add up over calls, and take
        effect once there are two of each class. After 200, they count as earlier knowledge themselves.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            Filtered like the training trials.
        y : array of shape (n_trials,)
            Labels from ``classes_``.
        classes : array, optional
            For scikit-learn's convention; they must be those of the first fit.

        Returns
        -------
        self
        """
        is_fitted = hasattr(self, "filters_")
        known = self.classes_ if is_fitted else np.unique(y)
        if classes is not None and not np.array_equal(np.unique(classes), known):
            raise ValueError(f"classes must be {known.tolist()}: the first fit needs trials of every class.")
        if not is_fitted:
            return self.fit(X, y)
        trials = self._new_trials(X)
        if self._view_model is None:
            raise ValueError('partial_fit needs a model that was fitted with features="auto"; fit one again.')
        labels, search = (
            known_labels(y, len(trials.data), known),
            self._search() if self.objective == "robust" else None,
        )
        self._view_model, update = self._view_model.updated(trials, labels, self.classifier, search)
        if update is not None:
            self.coef_ = update.knowledge.coefficients.reshape(self.coef_.shape)
            self.intercept_ = update.knowledge.intercepts
            self.trial_weights_, self.donor_gain_ = update.trial_weights, update.gain
        return self

    def adapt(self, X: Any) -> Self:
        """A new model, aligned on unlabelled trials of a new day; this one is unchanged.

        The trials should hold the classes in about equal numbers. Calls add up over the latest 60 trials, so
        ``model = model.adapt(trial)`` after each prediction follows a drift. A model on filters' features
        can only move its threshold.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            Filtered like the training trials.

        Returns
        -------
        model : WeightedCSPClassifier
        """
        trials, adapted = self._new_trials(X), copy.copy(self)
        if self._view_model is not None:
            adapted._view_model = self._view_model.adapted(trials)
            return adapted
        before = np.empty((0, len(self.classes_))) if self._recent_logits is None else self._recent_logits
        intercepts = self.intercept_ + logit_drift(before)
        logits = self._bank().features(trials) @ self.coef_.T + intercepts
        adapted._recent_logits = np.concatenate([before, logits])[-max(len(logits), tuning.RECENT_TRIALS) :]
        adapted.intercept_ = intercepts - logit_drift(adapted._recent_logits)
        return adapted

    def trust(self, X: Any, *, return_channel: bool = False) -> Any:
        """How far each trial is like the training trials, from 0 to 1.

        Above 0.5 a trial is sound. One that had to be repaired has at most 0.5, and one that cannot be, about
        0. A model on filters' features sees only the power that they pass, and blames no channel.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            Filtered like the training trials.
        return_channel : bool
            Whether to say which channel is to blame.

        Returns
        -------
        trust : array of shape (n_trials,)
        channel : array of shape (n_trials,)
            Only with ``return_channel``: the index of the channel most to blame, or -1.
        """
        decision = self._decide(X)
        return (decision.trust, decision.channel) if return_channel else decision.trust

    def transform(self, X: Any) -> Array:
        """The features that ``coef_`` weights: by default the repaired tangent vectors of all views.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            Filtered like the training trials.

        Returns
        -------
        features : array of shape (n_trials, n_features)
        """
        trials = self._new_trials(X)
        if self._view_model is None:
            return self._bank().features(trials)
        return (
            self._view_model.aligned(trials).features.reshape(len(trials.data), -1).astype(float, copy=False)
        )

    def decision_function(self, X: Any) -> Array:
        """The log odds of ``classes_[1]``; with more than two classes, a logit for each.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            Filtered like the training trials.

        Returns
        -------
        scores : array of shape (n_trials,) or (n_trials, n_classes)
        """
        logits = self._logits(X)
        return logits[:, 1] - logits[:, 0] if len(self.classes_) == 2 else logits

    def predict_proba(self, X: Any) -> Array:
        """Probabilities, calibrated on held-out training trials.

        They are nearly equal for a trial that is unlike any in training, which also gives a warning.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            Filtered like the training trials.

        Returns
        -------
        probabilities : array of shape (n_trials, n_classes)
        """
        return softmax(self._logits(X), axis=1)

    def predict(self, X: Any) -> Array:
        """The most probable class of each trial.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            Filtered like the training trials.

        Returns
        -------
        labels : array of shape (n_trials,)
        """
        best = self._logits(X).argmax(axis=1)
        return self.classes_[best]

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_option("classifier", self.classifier, list(CLASSIFIERS))
        check_option("features", self.features, ("auto", "log_power", "tangent_space"))

    def _learn(
        self, training: TrainingSet, classes: Array, matches: list[Match]
    ) -> tuple[dict[str, Any], Borrowed | None]:
        bands = parse_bands(self.bands)
        frame = choose_frame(bands, training.trials, training.covariances, training.precomputed)
        needs_filters = self.objective == "rayleigh" or self.rank is not None or isinstance(self.reg, str)
        by_views = self.features == "auto" and not needs_filters
        has_prior = self.objective != "rayleigh" if self.spatial_prior == "auto" else self.spatial_prior
        tangent = self.features == "tangent_space"
        if not (by_views or has_prior or matches):
            options = PlainOptions(self.reg, self.rank)
            weights, filters = fit_plain(
                training, frame.layout.bands, self.objective, self._search(), self.n_components, options
            )
            chosen = FilterChoices(self.n_components, len(filters.filters), tangent, self.classifier)
            return on_filters(training, classes, weights, filters, filters.take(slice(0)), chosen), None
        choices = self._choices()
        fit = fit_views(training, frame, matches, choices, self.classifier if by_views else "lda")
        chosen = FilterChoices(
            self.n_components, training.rank(fit.found.weights, self.rank), tangent, self.classifier
        )
        if by_views:
            return on_views(training, classes, fit, chosen, choices.shrinkage), fit.borrowed
        return on_discriminant_filters(training, classes, fit, chosen), fit.borrowed

    def _decide(self, X: Any) -> Decision:
        trials = self._new_trials(X)
        if self._view_model is None:
            return decide_on_filters(self._bank(), trials, self.coef_, self.intercept_)
        return self._view_model.decide(trials, self.coef_, self.intercept_)

    def _logits(self, X: Any) -> Array:
        decision = self._decide(X)
        if complaint := decision.complaint(self.ch_names_):
            warnings.warn(complaint, stacklevel=3)
        return decision.logits

    def _check_stored(self) -> None:
        n_features, n_channels = self._bank().n_features(), self.n_features_in_
        if self._view_model is not None:
            n_features = len(self._view_model.frame.layout.views) * n_channels * (n_channels + 1) // 2
        if self.coef_.shape[1] != n_features or (
            self._view_model and self._view_model.earlier.reference.centres.size != n_features
        ):
            raise ValueError(f"coef_ has {self.coef_.shape[1]} features, but the model gives {n_features}")
