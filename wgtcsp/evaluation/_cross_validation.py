"""Cross-validating one pipeline on one subject, for its scores, for the optional tables and for the audit."""

import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from sklearn.model_selection import StratifiedGroupKFold

from wgtcsp._options import Span
from wgtcsp._types import Array
from wgtcsp.datasets import Subject
from wgtcsp.evaluation._audit import AuditedPipeline, AuditedSubject, audit_table, run_checks
from wgtcsp.evaluation._diagnostics import Diagnostics, diagnose, has_patterns
from wgtcsp.evaluation._options import Settings
from wgtcsp.evaluation._physiology import scalp_regions
from wgtcsp.evaluation._pipelines import (
    FitContext,
    PipelineSpec,
    can_adapt,
    cropped,
    estimator_spec,
    fit_keywords,
    pool_subjects,
    predict_adaptively,
    whole_subject,
    with_sessions,
    without_hands,
)
from wgtcsp.evaluation._preparation import (
    PreparedSubject,
    TimeFrequencyWindow,
    clean_trials,
    filter_trials,
    has_cleaning,
    prepare_subject,
    search_grid,
    time_frequency_grid,
    without_eog,
)
from wgtcsp.evaluation._runner import Failure
from wgtcsp.evaluation._splits import (
    Fold,
    Split,
    calibration_subset,
    inner_folds,
    make_folds,
    permutation_scheme,
    warn_about_order,
)
from wgtcsp.evaluation._statistics import Predictions, balanced_accuracy, predict_labels, score_predictions
from wgtcsp.preprocessing import Trials
from wgtcsp.spatial import hand_labels

Row = dict[str, Any]
Tables = dict[str, list[Row]]  # the rows of each table, by its name

WHOLE_TRIAL = TimeFrequencyWindow()
_SEARCH_FOLDS = 3  # each candidate costs this many fits in every fold


def cross_validate(
    spec: PipelineSpec, trials: Trials, settings: Settings, donors: list[Any]
) -> tuple[Tables, Diagnostics | None]:
    """Return the rows of each table for one pipeline and subject, and what the report draws of the model.

    ``donors`` are other subjects, each as :func:`summarise_donor` returns it.
    """
    folds = make_folds(trials, settings)
    warn_about_order(trials, folds, settings)
    # The subsets are drawn first, so that a size out of range is refused before any fit.
    sizes = [size for size in settings.calibration if size]
    subsets = [[calibration_subset(fold, size, trials, settings) for size in sizes] for fold in folds]

    trainer = FoldTrainer(spec, settings, donors)
    tables: Tables = {"scores": [], "predictions": [], "learning_curve": [], "choices": []}
    for fold, fold_subsets in zip(folds, subsets, strict=True):
        fit, predictions, scores = _score_fold(trainer, trials, fold)
        tables["scores"].append(scores)
        tables["predictions"] += _prediction_rows(trials, fold, predictions)
        tables["learning_curve"] += _learning_curve(trainer, trials, fold, fold_subsets, scores)
        if search_grid(settings):
            choice = fit.tf_window.edges(trials) | {"inner_accuracy": fit.inner_accuracy}
            tables["choices"].append(_fold_columns(fold) | choice)

    first_repeat = [fold for fold in folds if fold.repeat == 0]
    if settings.pairs:
        tables["pairs"] = _score_pairs(trainer, trials)
    if settings.time_frequency:
        tables["time_frequency"] = [
            tf_window.edges(trials) | _accuracies(trainer, trials, first_repeat, tf_window)
            for tf_window in time_frequency_grid(trials, settings)
        ]
    if settings.regions:
        tables["regions"] = _score_regions(trainer, trials, first_repeat)
    if settings.permutations:
        correct = [row["label"] == row["predicted"] for row in tables["predictions"] if row["repeat"] == 0]
        tables["permutations"] = [_permutation_test(trainer, trials, float(np.mean(correct)))]
    if settings.adapt and not trainer.adapts(fit):
        tables["unadapted"] = [{}]
    return tables, _diagnose(trainer, trials) if has_patterns(fit.model, trials) else None


def is_pooled(spec: PipelineSpec, settings: Settings) -> bool:
    """Return whether the pipeline is trained on the pooled trials of all other subjects."""
    return settings.split == "subject" and spec.summarise is None and spec.needs_labels


def summarise_donor(spec: PipelineSpec, trials: Trials, settings: Settings) -> Any:
    """Return a donor as :class:`FoldTrainer` takes it: whole, or summarised in each time-frequency window."""
    if is_pooled(spec, settings):
        return trials.cached(whole_subject, settings)
    tf_windows = [WHOLE_TRIAL, *search_grid(settings)]
    if settings.time_frequency:
        tf_windows += time_frequency_grid(trials, settings)
    functions = {window: cropped(spec, window, settings).summarise for window in tf_windows}
    return {window: trials.cached(function, settings) for window, function in functions.items() if function}


class FoldFit(NamedTuple):
    """A fold's fitted model, and what it is to be tested on."""

    model: Any
    test_inputs: Array
    fit_columns: Row  # n_train, fit_time and, with an amplitude limit, n_rejected
    tf_window: TimeFrequencyWindow
    train: Array  # the fold's training trials, less those over the amplitude limit
    test_sessions: Array | None = None  # if the model was told those of its training trials
    class_names: Mapping[str, str] | None = None  # the subject's label for each class of the model
    inner_accuracy: float = np.nan  # of the search that chose tf_window

    def to_subject_labels(self, labels: Array) -> Array:
        """Spell the model's classes as the subject's labels do."""
        return np.array([self.class_names[label] for label in labels]) if self.class_names else labels


class FoldTrainer:
    """Fits a pipeline on folds of a subject's trials, and predicts their test trials.

    With ``channels``, the model sees only those. They are picked after the cleaning.
    """

    def __init__(
        self, spec: PipelineSpec, settings: Settings, donors: list[Any], channels: Sequence[str] = ()
    ) -> None:
        self.spec, self.settings, self.donors = spec, settings, donors
        self._channels = tuple(channels)
        self._pooled_fits: dict[TimeFrequencyWindow, tuple[Any, Row]] = {}  # the same for every fold

    def fit(self, trials: Trials, fold: Fold, tf_window: TimeFrequencyWindow | None = None) -> FoldFit:
        """Fit on the training trials, in ``tf_window`` or in the one that a search among them chooses."""
        candidates = [tf_window] if tf_window else search_grid(self.settings)
        if len(candidates) == 1:
            return self._fit(trials, fold, candidates[0])
        if not candidates or not fold.labelled:
            return self._fit(trials, fold, WHOLE_TRIAL)
        inner = inner_folds(trials, fold, _SEARCH_FOLDS, self.settings.for_repeat(fold.repeat).seed)
        accuracies = [self._inner_accuracy(trials, inner, candidate) for candidate in candidates]
        best = int(np.argmax(accuracies))
        return self._fit(trials, fold, candidates[best])._replace(inner_accuracy=accuracies[best])

    def adapts(self, fit: FoldFit) -> bool:
        """Return whether the model is asked to adapt to its test trials, and can."""
        return self.settings.adapt and can_adapt(fit.model)

    def predict(self, trials: Trials, fit: FoldFit) -> Predictions:
        """Return the labels, probabilities and decision values for a fit's test trials."""
        classes = np.unique(trials.labels)
        if self.adapts(fit):
            predictions = predict_adaptively(fit.model, fit.test_inputs, classes)
        else:
            model = with_sessions(fit.model, fit.test_sessions)
            predictions = Predictions.from_model(model, fit.test_inputs, classes)
        return predictions._replace(
            classes=fit.to_subject_labels(predictions.classes),
            predicted=fit.to_subject_labels(predictions.predicted),
        )

    def fit_predict(self, trials: Trials, fold: Fold, tf_window: TimeFrequencyWindow | None = None) -> Array:
        """Fit on a fold, and return only the labels of its test trials."""
        fit = self.fit(trials, fold, tf_window)
        return self.predict(trials, fit).predicted if self.adapts(fit) else _unadapted_labels(trials, fit)

    def _inner_accuracy(self, trials: Trials, folds: list[Fold], tf_window: TimeFrequencyWindow) -> float:
        predicted = [_unadapted_labels(trials, self._fit(trials, fold, tf_window)) for fold in folds]
        return balanced_accuracy(_test_labels(trials, folds), np.concatenate(predicted))

    def _fit(self, trials: Trials, fold: Fold, tf_window: TimeFrequencyWindow) -> FoldFit:
        """Clean the fold, and fit on its training trials or, for a pooled pipeline, on the other subjects."""
        settings = self.settings
        spec = cropped(self.spec, tf_window, settings)
        cleaned, rows, train = _clean_fold(trials, fold, settings)
        if self._channels:
            cleaned = cleaned.cached(_PickChannels(self._channels), settings)
        inputs = cleaned.cached(spec.inputs, settings)
        context = FitContext(settings.for_repeat(fold.repeat), cleaned.ch_names, cleaned.sfreq, [])

        if is_pooled(spec, settings):
            if tf_window not in self._pooled_fits:
                pooled = pool_subjects(self.donors, cleaned, spec.inputs, settings)
                self._pooled_fits[tf_window] = _fit_pooled(spec, context, *pooled)
            model, columns = self._pooled_fits[tf_window]
            return FoldFit(model, inputs[rows.test], columns, tf_window, train)

        if not all(tf_window in donor for donor in self.donors):
            raise ValueError(
                "A donor's trials differ from the subject's in window or band; set `window` and `band`."
            )
        context = context._replace(donors=[donor[tf_window] for donor in self.donors])

        # Our estimators are told which trials are copies, and which session each is from.
        metadata, test_sessions = {}, None
        if len(np.unique(trials.groups[train])) < len(train):
            metadata["groups"] = trials.groups[train]
            splits = partial(_inner_splits, trials, fold._replace(train=train), settings.seed)
            context = context._replace(splits=splits)
        if len(set(trials.sessions)) > 1:
            metadata["sessions"], test_sessions = trials.sessions[train], trials.sessions[fold.test]

        labels = trials.labels[train] if fold.labelled else None
        # Given no labels, the built-in donors predict "left" and "right", however the subject spells them.
        names = hand_labels(np.unique(trials.labels)) if spec.uses_hands and not fold.labelled else None
        model, columns = _timed_fit(spec.build(context), inputs[rows.train], labels, metadata)
        if settings.reject:
            columns["n_rejected"] = len(fold.train) - len(train)
        return FoldFit(model, inputs[rows.test], columns, tf_window, train, test_sessions, names)


def _clean_fold(trials: Trials, fold: Fold, settings: Settings) -> tuple[Trials, Fold, Array]:
    """Clean a fold's trials with steps that are fitted on its training trials.

    Returns
    -------
    cleaned : Trials
    rows : Fold
        The kept training trials and the test trials, as indices into ``cleaned``.
    train : ndarray of int
        The kept training trials, as indices into ``trials``.
    """
    if not has_cleaning(settings):  # every fold then shares the subject's cached inputs
        return trials, fold, fold.train
    n_train, used = len(fold.train), np.concatenate([fold.train, fold.test])
    cleaned, kept = clean_trials(trials.take(used), settings, n_train, labelled=fold.labelled)
    return cleaned, fold._replace(train=kept, test=np.arange(n_train, len(used))), fold.train[kept]


@dataclass(frozen=True)
class _PickChannels:
    """Picks channels. Unlike closures, equal instances share one entry of ``Trials.cached``."""

    ch_names: tuple[str, ...]

    def __call__(self, trials: Trials, settings: Settings) -> Trials:
        return trials.pick_channels(self.ch_names)


def _fit_pooled(
    spec: PipelineSpec, context: FitContext, inputs: Array, labels: Array, subjects: Array, groups: Array
) -> tuple[Any, Row]:
    """Fit on the trials of several subjects, each of which counts as a session."""
    metadata = {"sessions": subjects}
    if len(np.unique(groups)) < len(groups):
        metadata["groups"] = groups
        context = context._replace(
            splits=lambda n_splits: list(StratifiedGroupKFold(n_splits).split(labels, labels, groups))
        )
    return _timed_fit(spec.build(context), inputs, labels, metadata)


def _timed_fit(
    model: Any, inputs: Array, labels: Array | None, metadata: dict[str, Array]
) -> tuple[Any, Row]:
    """Fit the model, and return it with its columns of ``scores``."""
    start = time.perf_counter()
    model.fit(inputs, labels, **fit_keywords(model, metadata))
    return model, {"n_train": len(inputs), "fit_time": round(time.perf_counter() - start, 6)}


def _inner_splits(trials: Trials, fold: Fold, seed: int, n_splits: int) -> list[Split]:
    """Return splits for a search inside an estimator, as indices into the fold's training trials."""
    folds = inner_folds(trials, fold, n_splits, seed)
    return [(fold.train.searchsorted(inner.train), fold.train.searchsorted(inner.test)) for inner in folds]


def _unadapted_labels(trials: Trials, fit: FoldFit) -> Array:
    model = with_sessions(fit.model, fit.test_sessions)
    return fit.to_subject_labels(predict_labels(model, fit.test_inputs, np.unique(trials.labels)))


def _test_labels(trials: Trials, folds: list[Fold]) -> Array:
    return trials.labels[np.concatenate([fold.test for fold in folds])]


def _fold_columns(fold: Fold) -> Row:
    return {"repeat": fold.repeat, "fold": fold.number}


def _score_fold(trainer: FoldTrainer, trials: Trials, fold: Fold) -> tuple[FoldFit, Predictions, Row]:
    """Return a fold's fit, its predictions, and its row of ``scores``."""
    fit = trainer.fit(trials, fold)
    predictions = trainer.predict(trials, fit)
    scores = {
        **_fold_columns(fold),
        **score_predictions(predictions, trials.labels[fold.test]),
        "n_test": len(fold.test),
        "n_channels": trials.n_eeg,
        "trial_seconds": trials.data.shape[2] / trials.sfreq,
        **fit.fit_columns,
    }
    return fit, predictions, scores


def _prediction_rows(trials: Trials, fold: Fold, predictions: Predictions) -> list[Row]:
    """Return a row of ``predictions`` for each of the fold's test trials."""
    columns = {
        "trial": fold.test,
        "label": trials.labels[fold.test],
        "predicted": predictions.predicted,
        "session": trials.sessions[fold.test],
        "run": trials.runs[fold.test],
        "onset": trials.onsets[fold.test],
        "group": trials.groups[fold.test],
    }
    probabilities = predictions.probabilities
    if probabilities is None:
        probabilities = np.full((len(fold.test), len(predictions.classes)), np.nan)
    for name, column in zip(predictions.classes, probabilities.T, strict=True):
        columns[f"p_{name}"] = column
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [_fold_columns(fold) | dict(zip(columns, row, strict=True)) for row in rows]


def _learning_curve(
    trainer: FoldTrainer, trials: Trials, fold: Fold, subsets: list[Array], full_scores: Row
) -> Iterator[Row]:
    """Score a fold's test trials after training on each subset, and without labels where that is asked."""
    if 0 in trainer.settings.calibration and not trainer.spec.needs_labels:
        _, _, scores = _score_fold(trainer, trials, fold._replace(labelled=False))
        yield {"calibration": 0, **scores}
    for train in subsets:
        if len(train) == len(fold.train):
            scores = full_scores
        else:
            _, _, scores = _score_fold(trainer, trials, fold._replace(train=train))
        yield {"calibration": len(train), **scores}


def _accuracies(
    trainer: FoldTrainer, trials: Trials, folds: list[Fold], tf_window: TimeFrequencyWindow | None = None
) -> Row:
    """Return the accuracy and the balanced accuracy over the test trials of all ``folds`` together."""
    labels = _test_labels(trials, folds)
    predicted = np.concatenate([trainer.fit_predict(trials, fold, tf_window) for fold in folds])
    return {
        "accuracy": float(np.mean(labels == predicted)),
        "balanced_accuracy": balanced_accuracy(labels, predicted),
    }


def pair_folds(trials: Trials, settings: Settings) -> Iterator[tuple[str, str, list[Fold]]]:
    """Yield every two classes, with the folds that they would have if there were no others."""
    for first, second in combinations(np.unique(trials.labels).tolist(), 2):
        members = np.flatnonzero(np.isin(trials.labels, [first, second]))
        folds = make_folds(trials.take(members), settings)
        folds = [fold._replace(train=members[fold.train], test=members[fold.test]) for fold in folds]
        yield first, second, folds


def _score_pairs(trainer: FoldTrainer, trials: Trials) -> list[Row]:
    return [
        {"first": first, "second": second, "n_trials": int(np.isin(trials.labels, [first, second]).sum())}
        | _accuracies(trainer, trials, folds)
        for first, second, folds in pair_folds(trials, trainer.settings)
    ]


def _score_regions(trainer: FoldTrainer, trials: Trials, folds: list[Fold]) -> list[Row]:
    """Score the pipeline on each region of the scalp alone."""
    spec, settings, eeg = trainer.spec, trainer.settings, without_eog(trials)
    if spec.uses_hands and settings.split != "subject":
        spec = without_hands(spec)  # the built-in donors know only the motor cortex, and would favour it
    rows = []
    for region, picks in scalp_regions(eeg).items():
        regional = FoldTrainer(spec, settings, trainer.donors, [eeg.ch_names[pick] for pick in picks])
        try:
            accuracies = [
                np.mean(regional.fit_predict(trials, fold) == trials.labels[fold.test]) for fold in folds
            ]
        except Exception as error:  # the model may need more channels than the region has
            message = Failure.from_error(error, trials.name).message
            warnings.warn(f"The {region} region is not scored: {message}", stacklevel=1)
        else:
            rows.append({"region": region, "accuracy": float(np.mean(accuracies))})
    return rows


def _permutation_test(trainer: FoldTrainer, trials: Trials, observed: float) -> Row:
    """Cross-validate permuted labels as the real ones were, and compare with the ``observed`` accuracy.

    If ``k`` of ``n`` permutations do at least as well, the p-value is ``(1 + k) / (1 + n)``.
    """
    settings, scheme = trainer.settings, permutation_scheme(trials)
    null = []
    for index in range(settings.permutations if scheme.testable else 0):
        permuted = trials.relabel(scheme.permute(trials.rng(settings.seed, "permutation", index)))
        try:
            folds = make_folds(permuted, replace(settings, repeats=1))
        except ValueError:  # real labels in this order would not have been scored either
            continue
        null.append(_accuracies(trainer, permuted, folds)["accuracy"])

    null_mean = p = np.nan
    if null:
        null_mean = float(np.mean(null))
        p = (1 + int(np.sum(np.array(null) >= observed))) / (1 + len(null))
        detail = f"Labels were exchanged between {scheme.description}."
    elif scheme.in_blocks:
        detail = (
            "Cannot be tested: the labels are constant within blocks, and there are too few blocks to "
            "exchange. Record the classes interleaved, or each in several blocks."
        )
    else:
        detail = "Cannot be tested: there are too few distinct trials to exchange."
    return {
        "n_permutations": len(null),
        "accuracy": observed,
        "null_mean": null_mean,
        "p": p,
        "detail": detail,
    }


def _diagnose(trainer: FoldTrainer, trials: Trials) -> Diagnostics | None:
    """Fit the pipeline once more, on all of the subject's labelled trials, and describe that model."""
    spec, settings = trainer.spec, trainer.settings
    donors = [] if is_pooled(spec, settings) else trainer.donors
    within_subject = FoldTrainer(spec, replace(settings, split="run"), donors)  # any split but "subject"
    everything = np.arange(len(trials.labels))
    try:
        fit = within_subject.fit(trials, Fold(0, 0, everything, everything[:1]))
        cleaned, _ = clean_trials(trials, settings)
        return diagnose(fit.model, cleaned.cached(fit.tf_window, settings), fit.train, settings)
    except Exception as error:  # the model may be anybody's, and its scores stand without the figures
        warnings.warn(f"No patterns to show: {Failure.from_error(error, trials.name).message}", stacklevel=1)
        return None


class ScoredPipeline(NamedTuple):
    """A pipeline to audit. Without the rows of its ``predictions``, it is cross-validated for the audit."""

    spec: PipelineSpec
    donors: list[Any]
    predictions: list[Row] | None


def audit_subject(
    prepared: PreparedSubject, settings: Settings, baseline: Span | None, scored: Mapping[str, ScoredPipeline]
) -> list[Row]:
    """Give the audit a subject's trials and predictions, and return its findings as JSON values."""
    trials = prepared.trials
    folds = make_folds(trials, replace(settings, repeats=1))
    subject = AuditedSubject(
        trials=trials,
        plan=prepared.plan,
        unfiltered=prepared.unfiltered,
        folds=folds,
        band=settings.band,
        baseline=baseline,
        prepare=partial(filter_trials, settings),
        pipelines={name: _audited_pipeline(each, trials, folds, settings) for name, each in scored.items()},
    )
    return run_checks(subject, shuffled=settings.shuffle_labels)


def audit_estimator(subject: Subject, settings: Settings, estimator: Any, name: str) -> pd.DataFrame:
    """Return the audit's table for one subject, who is cross-validated with one unfitted estimator."""
    scored = {name: ScoredPipeline(estimator_spec(name, estimator), [], None)}
    findings = audit_subject(prepare_subject(subject, settings), settings, None, scored)
    return audit_table({subject.name: findings})


def _audited_pipeline(
    scored: ScoredPipeline, trials: Trials, folds: list[Fold], settings: Settings
) -> AuditedPipeline:
    """Return each trial's predicted label in the first repeat, and a function that refits the pipeline."""
    trainer = FoldTrainer(scored.spec, replace(settings, adapt=False), scored.donors)
    refit = partial(trainer.fit_predict, tf_window=WHOLE_TRIAL)
    predicted = np.full(len(trials.labels), "", object)
    if scored.predictions is None:
        for fold in folds:
            predicted[fold.test] = refit(trials, fold)
    else:
        for row in scored.predictions:
            if row["repeat"] == 0:
                predicted[row["trial"]] = row["predicted"]
    can_refit = settings.split != "subject"
    return AuditedPipeline(predicted.astype(str), refit if can_refit else None, scored.spec.uses_hands)
