"""The weighted CSP classifier."""

import copy
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

import numpy as np
from joblib import hash as content_hash
from scipy.special import softmax
from sklearn.base import ClassifierMixin

from wgtcsp._state import Floats, Integers, ListOf, Maybe, State, declared_state
from wgtcsp._types import Array
from wgtcsp._validation import check_option
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._adaptation import adapted_references
from wgtcsp.spatial._aligner import STORED_ALIGNER, STORED_REFERENCE, Aligned, Aligner, Reference
from wgtcsp.spatial._base import WeightedEstimator, filter_bank, fitted_attributes
from wgtcsp.spatial._blocks import FeatureBlocks
from wgtcsp.spatial._blocks._components import ComponentBlock
from wgtcsp.spatial._csp import CSPOptions, shrinkage_of
from wgtcsp.spatial._discriminant import (
    CLASSIFIERS,
    STORED_DISCRIMINANT,
    Examples,
    KernelDiscriminant,
    linear_scores,
)
from wgtcsp.spatial._donors._collection import Donors
from wgtcsp.spatial._donors._prior import DonorPrior, Fitter, donors_classes
from wgtcsp.spatial._donors._subjects import Subjects, split_subjects
from wgtcsp.spatial._filters import Components
from wgtcsp.spatial._matrices import keep_class_totals, principal_subspace
from wgtcsp.spatial._patterns import read_components, read_views
from wgtcsp.spatial._sessions import sessions_in, sessions_of
from wgtcsp.spatial._spectrum import parse_bands
from wgtcsp.spatial._trial_set import TrialSet, known_labels, read_names, read_trials
from wgtcsp.spatial._weights._search import Search
from wgtcsp.spatial._weights._trials import TrialWeights, learn_trial_weights

_TRANSFER_DATA = ("subjects", "X_target_unlabeled", "X_target_labeled", "y_target_labeled")
_MAX_LABELLED = 200  # trials that partial_fit keeps, before they join what was learned earlier
_FEW_TRIALS = 8  # so few new trials can set neither the threshold nor the confidence, and count half
_BATCH_VALUES = 2**23  # of features held at once in a prediction
_LOST = 0.15  # the credibility below which a prediction is little more than a guess


class WeightedCSPClassifier(ClassifierMixin, WeightedEstimator):
    """A linear classifier that learns how far to trust each trial, band and stretch of time.

    It repairs dead channels and loud artefacts, in training and in prediction alike, and a change of gain on
    all channels does not affect it. Its probabilities take the classes to be equally likely, however many
    training trials each had.

    Parameters
    ----------
    n_components : int
        The number of filters, in each band if ``bands`` lists several. With ``features="auto"`` the filters
        only describe the model, so this has no effect on predictions.
    classifier : {"lda", "svm"}
        Shrinkage LDA, or a linear SVM.
    features : {"auto", "log_power", "tangent_space"}
        "auto" takes the tangent vector of every view, which is a band in a stretch of the trial, and the
        waveform if the labels call for it. The others take the features of :class:`WeightedCSP`. As its
        filters have seen the labels, their probabilities are too confident.
    spatial_prior : bool or "auto"
        Whether to prefer smooth, focal and rhythmic sources. With "auto" the trials decide how far.
    bands : None, "auto" or sequence of (low, high)
        "auto" splits the trials' pass band into narrow bands. They are placed in Hz if the rate is known, and
        otherwise as if the pass band were a usual one. ``None`` is one band, and a sequence is a filter bank
        in Hz. Covariances cannot be split, and give one view.
    objective, initializer, max_evals, donors, reg, rank, erp_size, sfreq, ch_names, input_type, random_state
        As for :class:`WeightedCSP`.

    Attributes
    ----------
    trial_weights_ : array of shape (n_trials,)
        In the order given, with a mean of 1. A weight is low for an artefact, and for a label that the other
        trials contradict. What can be repaired of a spoilt trial still teaches the model.
    views_ : array of shape (n_views, 4) or None
        Each view's band, as fractions of the sampling rate, and its stretch, as fractions of the trial. The
        waveform's octaves come last, if it is used. It is ``None`` where filters give the features.
    view_weights_ : array of shape (n_views,) or None
        Each view's part in the variance of the training trials' scores; they sum to 1. The part of a band
        that is also seen in stretches is given to the stretches that carry it.
    filters_, patterns_ : arrays of shape (n_filters, n_channels)
        The strongest come first. ``adapt`` and ``partial_fit`` leave them as they are.
    coef_, intercept_ : arrays of shape (n_classes, n_features) and (n_classes,)
        They give a trusted trial's logits from the features of ``transform``.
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
    _aligner: Aligner  # as it was fitted
    _discriminant: KernelDiscriminant
    _adapted_references: list[Reference] | None  # of the new day, after adapt or partial_fit
    _recent_measurements: Array | None  # the measurements of the latest trials that adapt was given ...
    _labelled_measurements: Array | None  # ... and of those that partial_fit was given
    _labels: Array | None

    _stored: ClassVar[State] = {
        "coef_": Floats("classes", "features"),
        "intercept_": Floats("classes"),
        "views_": Maybe(Floats("shown views", 4)),
        "view_weights_": Maybe(Floats("shown views")),
        "_aligner": STORED_ALIGNER,
        "_discriminant": STORED_DISCRIMINANT,
        "_adapted_references": Maybe(ListOf(STORED_REFERENCE)),
        "_recent_measurements": Maybe(Floats(None, "features")),
        "_labelled_measurements": Maybe(Floats("labelled trials", "features")),
        "_labels": Maybe(Integers("labelled trials", index_of="classes")),
    }
    # MOABB passes these only to estimators that ask, and a YAML pipeline cannot call set_fit_request.
    # Groups that are meant for a splitter, such as runs, are not taken unasked.
    __metadata_request__fit: ClassVar[dict[str, bool]] = {"groups": False} | dict.fromkeys(
        _TRANSFER_DATA, True
    )

    def __init__(
        self,
        n_components: int = 6,
        *,
        classifier: str = "lda",
        features: str = "auto",
        objective: str = "robust",
        initializer: Any = "ohm-pso",
        max_evals: int | None = None,
        donors: Donors | str | None = None,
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
        sessions: Any = None,
        groups: Any = None,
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
            The weights that the learned ones start from; a trial at 0 is left out.
        sessions : array of shape (n_trials,), optional
            The day or cap placement of each trial; each is aligned by itself. Epochs may give them in the
            column "session" of their metadata. Otherwise large, lasting changes are found in the trials.
        groups : array of shape (n_trials,), optional
            Trials of one group are copies or overlapping windows of each other. They count as one trial, and
            are held out together when the probabilities are calibrated.
        subjects : array of shape (n_trials,), optional
            The person of each trial. Each is aligned by itself and serves as a donor, ahead of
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
        search = self._search()

        # 1. Trials
        target = (X_target_unlabeled, X_target_labeled, y_target_labeled)
        trials, people = self._read(X, y, sample_weight, sessions, groups, subjects, target)
        # 2. Feature blocks
        blocks, trials, filters = self._choose_blocks(trials, people)
        # 3. Trial weights, unless filters brought theirs, and 4. Alignment
        objective = "uniform" if filters else self.objective
        weights, aligner, aligned, examples = self._weigh_and_align(trials, blocks, objective, search)
        # 5. Donors
        prior = DonorPrior.learn(
            None if filters else people.donors, trials, aligner, examples, self._fitter()
        )
        # 6. Discriminant
        kernels = prior.focused(aligner.kernels(self.spatial_prior))
        discriminant, informative, gain = KernelDiscriminant.fit(
            examples, kernels, prior.start, self.classifier, search if objective == "robust" else None
        )

        if objective == "robust":
            weights = weights._replace(weights=_summary(trials, weights, aligned, informative))
        fitted = fitted_attributes(trials, weights) | prior.attributes(gain) | filters
        fitted |= self._describe(aligner, discriminant, None if filters else aligned.features)
        self.__dict__.update(fitted | people.attributes(prior))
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
        measured = self._aligner.blocks.measure(self._new_trials(X))
        labels = known_labels(y, len(measured), known)
        if self._labelled_measurements is not None and self._labels is not None:
            measured, labels = (
                np.concatenate([self._labelled_measurements, measured]),
                np.concatenate([self._labels, labels]),
            )
        self._labelled_measurements, self._labels = measured, labels
        if np.bincount(labels, minlength=len(known)).min() >= 2:
            self._learn_on(measured, labels)
        return self

    def adapt(self, X: Any) -> Self:
        """A new model, aligned on unlabelled trials of a new day; this one is unchanged.

        The classes need not come in equal numbers: their shares are estimated along with the day's shift.
        Calls add up over the latest 60 trials and take effect from the fourth, so
        ``model = model.adapt(trial)`` after each prediction follows a drift.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            Filtered like the training trials.

        Returns
        -------
        model : WeightedCSPClassifier
        """
        trials, adapted = self._new_trials(X), copy.copy(self)
        measured = self._aligner.blocks.measure(trials)
        earlier = (
            self._labelled_measurements if self._recent_measurements is None else self._recent_measurements
        )
        if earlier is not None:
            measured = np.concatenate([earlier, measured])[-max(len(measured), tuning.RECENT_TRIALS) :]
        discriminant = self._discriminant._replace(coefficients=self.coef_, intercepts=self.intercept_)
        adapted._adapted_references = (
            adapted_references(self._aligner, discriminant, measured) or self._adapted_references
        )
        adapted._recent_measurements = measured[-tuning.RECENT_TRIALS :].copy()
        return adapted

    def trust(self, X: Any, *, return_channel: bool = False) -> Any:
        """How far each trial is like the training trials, from 0 to 1.

        Above 0.5 a trial is sound. One that had to be repaired has at most 0.5, and one that cannot be
        repaired has about 0. A model on filters' features sees only what they pass, and blames no channel.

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
        _, trust, channel, _, _ = self._scored(X)
        return (trust, channel) if return_channel else trust

    def transform(self, X: Any) -> Array:
        """The features that ``coef_`` weights: every block's, aligned and repaired, and then loudness.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            Filtered like the training trials.

        Returns
        -------
        features : array of shape (n_trials, n_features)
        """
        return np.concatenate([each.features for each in self._aligned(X)], dtype=float)

    def decision_function(self, X: Any, *, sessions: Any = None) -> Array:
        """The log odds of ``classes_[1]``; with more than two classes, a logit for each.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            Filtered like the training trials.
        sessions : array of shape (n_trials,), optional
            Each trial's session, by a name that ``fit`` was given. Without one, a trial is aligned with the
            session that it is most like.

        Returns
        -------
        scores : array of shape (n_trials,) or (n_trials, n_classes)
        """
        logits = self._assess(X, sessions)[0]
        return logits[:, 1] - logits[:, 0] if len(self.classes_) == 2 else logits

    def predict_proba(self, X: Any, *, sessions: Any = None) -> Array:
        """Probabilities, calibrated on held-out training trials.

        They are nearly equal for a trial that is unlike any in training, with a warning if most are.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            Filtered like the training trials.
        sessions : array of shape (n_trials,), optional
            Each trial's session, by a name that ``fit`` was given. Without one, a trial is aligned with the
            session that it is most like.

        Returns
        -------
        probabilities : array of shape (n_trials, n_classes)
        """
        return softmax(self._assess(X, sessions)[0], axis=1)

    def predict(self, X: Any, *, sessions: Any = None) -> Array:
        """The most probable class of each trial.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            Filtered like the training trials.
        sessions : array of shape (n_trials,), optional
            Each trial's session, by a name that ``fit`` was given. Without one, a trial is aligned with the
            session that it is most like.

        Returns
        -------
        labels : array of shape (n_trials,)
        """
        best = self._assess(X, sessions)[0].argmax(axis=1)
        return self.classes_[best]

    def _check_parameters(self) -> None:
        super()._check_parameters()
        check_option("classifier", self.classifier, CLASSIFIERS)
        check_option("features", self.features, ("auto", "log_power", "tangent_space"))

    def _with(self, **params: Any) -> "WeightedCSPClassifier":
        """An unfitted classifier with the default features, and otherwise these parameters."""
        return WeightedCSPClassifier(**self.get_params(deep=False) | {"features": "auto"} | params)

    def _read(
        self, X: Any, y: Any, sample_weight: Any, sessions: Any, groups: Any, subjects: Any, target: tuple
    ) -> tuple[TrialSet, Subjects]:
        """The subject's trials, and everyone else's. Unlabelled trials get guesses for labels."""
        if isinstance(X, TrialSet):
            return X, Subjects(self.donors)
        given = read_trials(X, self.ch_names, self.sfreq)
        people, given, y = split_subjects(
            given, y, subjects, target, self.donors, self.input_type, parse_bands(self.bands)
        )
        if people.rows:
            if sample_weight is not None:
                raise ValueError("sample_weight cannot go with subjects or a target; leave out one of them.")
            sessions = groups = None
        elif sessions is None:
            sessions = sessions_in(X)
        trials = TrialSet.read(
            given,
            y,
            sample_weight,
            sessions,
            groups,
            input_type=self.input_type,
            needs_labels=not people.donors,
        )
        trials = replace(trials.averaged(self.erp_size), stands_in=people.stands_in)
        return self._with(donors=people.donors)._with_guesses(trials), people

    def _with_guesses(self, trials: TrialSet) -> TrialSet:
        """Without guessed labels, one of two distinct classes could be taken for the outliers."""
        if trials.is_labelled:
            return trials
        trials = replace(trials, classes=donors_classes(self.donors))
        draft = self._with(objective="uniform", erp_size=1).fit(trials)
        features = draft._aligner.transform(draft._aligner.blocks.measure(trials.trials)).features
        scores = linear_scores(features, draft.coef_)
        return replace(trials, labels=(scores - np.median(scores, axis=0)).argmax(axis=1))

    def _choose_blocks(
        self, trials: TrialSet, people: Subjects
    ) -> tuple[FeatureBlocks, TrialSet, dict[str, Any]]:
        """The blocks. A transformer's features come with its weights on the trials, and its attributes."""
        if self.features == "auto":
            return FeatureBlocks.for_trials(trials, parse_bands(self.bands)), trials, {}
        has_prior = self.objective != "rayleigh" if self.spatial_prior == "auto" else bool(self.spatial_prior)
        filters = self._with(donors=people.donors)._fit_filters(
            trials, CSPOptions(self.reg, self.rank), has_prior
        )
        bank = filter_bank(filters)
        block = ComponentBlock(
            bank, bank.groups() if self.features == "tangent_space" else np.arange(len(bank.filters))
        )
        weights = len(trials.labels) * trials.from_given(filters["trial_weights_"])
        trials = replace(trials, sample_weight=weights.clip(1e-12), is_labelled=True)
        return FeatureBlocks((block,), trials.n_times), trials, filters

    def _weigh_and_align(
        self, trials: TrialSet, blocks: FeatureBlocks, objective: str, search: Search
    ) -> tuple[TrialWeights, Aligner, Aligned, Examples]:
        """Steps 3 and 4, for the subject and for each donor."""
        measured, (session, names) = blocks.measure(trials.trials), sessions_of(trials)
        weights = learn_trial_weights(
            blocks.covariances(measured), trials.labels, trials.sample_weight, objective, search, session
        )
        aligner, aligned = Aligner.fit(
            blocks,
            measured,
            trials.labels,
            weights.typicality,
            session,
            names,
            *self._whitening(trials, blocks),
        )
        return weights, aligner, aligned, _examples(trials, weights, aligned, session)

    def _fit_discriminant(self, trials: TrialSet, count: int) -> dict[str, Any]:
        model = self._with()
        model.fit(model._with_guesses(trials))
        fitted = {
            name: value for name, value in vars(model).items() if name in declared_state(WeightedEstimator)
        }
        return fitted | model._components(model._aligner, model._discriminant, count).attributes()

    def _whitening(self, trials: TrialSet, blocks: FeatureBlocks) -> tuple[float, Array | None]:
        """The shrinkage that ``reg`` asks for, and the projector onto a ``rank`` below the data's own."""
        shrinkage, subspace = tuning.WHITENING_SHRINKAGE, None
        if blocks.leading.sees_channels and self.reg:
            is_named = isinstance(self.reg, str)
            shrinkage = max(shrinkage_of(trials, self.reg), shrinkage) if is_named else float(self.reg)
        if blocks.leading.sees_channels and self.rank is not None:
            mean = trials.covariances.mean(axis=0)
            basis = principal_subspace(mean, self.rank)
            subspace = basis @ basis.T if basis.shape[1] < principal_subspace(mean).shape[1] else None
        return shrinkage, subspace

    def _fitter(self) -> Fitter:
        """How to align each donor: as the subject is, but the same whatever the seed."""
        model = self._with(
            donors=None, classifier="lda", rank=None, erp_size=1, random_state=0, ch_names=None, sfreq=None
        )

        def align(trials: TrialSet, bands: Any) -> tuple[Aligner, Examples, Array]:
            blocks = FeatureBlocks.for_trials(trials, parse_bands(bands))
            weights, aligner, aligned, examples = model._weigh_and_align(
                trials, blocks, self.objective, model._search()
            )
            return (
                aligner,
                examples,
                trials.as_given(_summary(trials, weights, aligned, np.ones(len(trials.labels)))),
            )

        def digest() -> str:
            return content_hash(model.get_params(deep=False))

        return Fitter(align, parse_bands(self.bands), bool(self.spatial_prior), digest, self._search())

    def _components(self, aligner: Aligner, discriminant: KernelDiscriminant, count: int) -> Components:
        per_band = isinstance(parse_bands(self.bands), tuple)
        return Components.in_turns(read_components(aligner, discriminant, count, per_band), count)

    def _describe(
        self, aligner: Aligner, discriminant: KernelDiscriminant, features: Array | None
    ) -> dict[str, Any]:
        """The model's own attributes. With the training ``features``, also those that only describe it."""
        fitted: dict[str, Any] = dict.fromkeys(self._stored) | {
            "_aligner": aligner,
            "_discriminant": discriminant,
            "coef_": discriminant.coefficients,
            "intercept_": discriminant.intercepts,
        }
        if features is not None:
            fitted["views_"], fitted["view_weights_"] = read_views(aligner, discriminant, features)
            n_channels = aligner.blocks.leading.shape[1]  # MNE's plots take no more filters than that
            fitted |= self._components(aligner, discriminant, self.n_components).attributes(n_channels)
            fitted["n_components_"] = len(fitted["filters_"])
        return fitted

    def _learn_on(self, measured: Array, labels: Array) -> None:
        """Steps 4 and 6 on a new day, starting from the earlier discriminant."""
        earlier, ones = self._discriminant, np.ones(len(labels))
        references = adapted_references(self._aligner, earlier, measured, labels)
        aligner = self._aligner._replace(references=references or self._aligner.references)
        aligned = aligner.transform(measured.copy())
        weights = aligned.usable().clip(1e-6)
        examples = Examples(aligned.features, labels, weights, weights, np.zeros(len(labels), dtype=int))
        search = self._search() if self.objective == "robust" else None
        later, informative, gain = KernelDiscriminant.fit(
            examples, aligner.kernels(self.spatial_prior), earlier.as_start(), self.classifier, search
        )
        share = len(labels) / (len(labels) + _FEW_TRIALS)
        self.coef_ = share * later.coefficients + (1 - share) * gain * earlier.coefficients
        self.intercept_ = share * later.intercepts + (1 - share) * gain * earlier.intercepts
        self.trial_weights_, self.donor_gain_ = keep_class_totals(informative * weights, labels, ones), gain
        self._adapted_references, self._recent_measurements = references, None
        self.denominator_weights_ = None
        if len(labels) > _MAX_LABELLED:
            self._aligner, self._adapted_references, self._labelled_measurements, self._labels = (
                aligner,
                None,
                None,
                None,
            )
            self._discriminant = later._replace(coefficients=self.coef_, intercepts=self.intercept_)

    def _aligned(self, X: Any, sessions: Any = None) -> Iterator[Aligned]:
        """The trials as features, as many at a time as fit in memory."""
        trials, aligner = self._new_trials(X), self._aligner
        if self._adapted_references:
            aligner = aligner._replace(references=self._adapted_references)
        n_trials, size = len(trials.data), max(1, _BATCH_VALUES // aligner.blocks.width)
        names = sessions_in(X) if sessions is None else read_names("sessions", sessions, n_trials)
        for part in (slice(at, at + size) for at in range(0, n_trials, size)):
            measured = aligner.blocks.measure(trials, part)
            yield aligner.transform(measured, None if names is None else names[part])

    def _scored(self, X: Any, sessions: Any = None) -> Iterator[Array]:
        """For each trial: logits, trust, the channel to blame, whether it is dead, and credibility."""
        batches = []
        for each in self._aligned(X, sessions):
            credibility = each.credibility()
            logits = linear_scores(each.features, self.coef_) + self.intercept_ * each.kept[:, None]
            batches.append(
                (
                    logits * credibility[:, None],
                    each.trust(),
                    each.channel,
                    np.isinf(each.excess),
                    credibility,
                )
            )
        return map(np.concatenate, zip(*batches, strict=True))

    def _assess(self, X: Any, sessions: Any = None) -> tuple[Array, Array, Array]:
        """The logits, the trust and the channel to blame, with a warning of what the user can mend."""
        logits, trust, channel, is_dead, credibility = self._scored(X, sessions)
        dead = set(channel[is_dead].tolist()) - {-1}
        # Passing artefacts are dealt with in silence, since there is nothing for the user to do about them.
        if 2 * np.count_nonzero(credibility < _LOST) > len(logits):
            warnings.warn(
                "Most trials are unlike any in training, so their classes are guesses. Check the filtering "
                "and the electrodes; trust(X) shows which trials, and adapt(X) follows a new day.",
                stacklevel=3,
            )
        elif dead:
            names = ", ".join(
                self.ch_names_[index] if self.ch_names_ else str(index) for index in sorted(dead)
            )
            warnings.warn(
                f"Channel {names} is dead in some trials, which are decoded without it.", stacklevel=3
            )
        return logits, trust, channel

    def _check_stored(self) -> None:
        blocks, limits = self._aligner.blocks, self._aligner.fault_limits
        shapes, size = [block.shape for block in blocks.blocks], len(limits.damping)
        if not (shapes and self._aligner.references) or self.coef_.shape[1] != blocks.width:
            raise ValueError(f"coef_ has {self.coef_.shape[1]} features, but the model gives another number")
        for reference in [*self._aligner.references, *(self._adapted_references or ())]:
            if any([each.shape for each in matrices] != shapes for matrices in reference[1:3]):
                raise ValueError("a session's means do not fit the feature blocks")
        if blocks.leading.shape[1] != size or len(limits.max_prominence) != size // 2:
            raise ValueError("the limits of faults do not fit the feature blocks")


def assess_trials(classifier: WeightedCSPClassifier, X: Any) -> tuple[Array, Array, Array]:
    """Return each trial's logits, its trust and the index of its worst channel (or -1), in one pass."""
    return classifier._assess(X)


def _examples(trials: TrialSet, weights: TrialWeights, aligned: Aligned, sessions: Array) -> Examples:
    """An untypical trial teaches as far as it could be repaired. Eq. 11's weights count as they are."""
    start = trials.sample_weight if weights.denominator is None else weights.typicality
    groups = None if trials.groups is None else np.unique(trials.groups, return_inverse=True)[1]
    teaching = (start * aligned.usable()).clip(1e-6)
    return Examples(
        aligned.features,
        trials.labels,
        teaching,
        weights.typicality.clip(1e-12),
        sessions,
        groups,
        trials.is_labelled,
    )


def _summary(trials: TrialSet, weights: TrialWeights, aligned: Aligned, informative: Array) -> Array:
    """One weight for a trial's label and its signal. A spoilt trial has at most its weight in the mean."""
    is_spoilt = (aligned.usable() < 1) | aligned.is_off_level
    summary = informative * aligned.usable() * np.where(is_spoilt, weights.typicality, trials.sample_weight)
    return keep_class_totals(summary.clip(1e-12 * trials.sample_weight), trials.labels, trials.sample_weight)
