"""Fitting one pipeline on the folds of one subject."""

import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import StratifiedGroupKFold

from wgtcsp._types import Array
from wgtcsp.evaluation._options import Settings
from wgtcsp.evaluation._pipelines import (
    Context,
    Recipe,
    answer_in_turn,
    can_adapt,
    cropped,
    fit_keywords,
    pool,
    told_sessions,
    whole_subject,
    without_hands,
)
from wgtcsp.evaluation._preparation import Crop, candidates, clean, cleans, grid
from wgtcsp.evaluation._splits import Fold, Split, inner_folds
from wgtcsp.evaluation._statistics import Answers, mean_recall, predict
from wgtcsp.preprocessing import Trials
from wgtcsp.spatial import CLASSES, _signs

_SEARCH_FOLDS = 3  # each candidate costs this many fits in every fold


class FoldFit(NamedTuple):
    """A fold's model, and what it is to be tested on."""

    model: Any
    test_inputs: Array
    cost: dict[str, float]
    crop: Crop
    train: Array  # the fold's training trials, less those over the amplitude limit
    inner_accuracy: float = np.nan  # of the search that chose ``crop``
    test_sessions: Array | None = None  # if the model was told those of its training trials
    names: Mapping[str, str] | None = None  # the subject's for the model's classes, where they may differ

    def renamed(self, labels: Array) -> Array:
        return np.array([self.names[label] for label in labels]) if self.names else labels


def _cleaned(trials: Trials, fold: Fold, settings: Settings) -> tuple[Trials, Fold, Array]:
    """The trials as this fold sees them, the fold in their numbering, and its kept training trials."""
    if not cleans(settings):  # every fold then shares the subject's inputs
        return trials, fold, fold.train
    size, used = len(fold.train), np.r_[fold.train, fold.test]
    cleaned, kept = clean(trials.take(used), settings, size, labelled=fold.labelled)
    return cleaned, fold._replace(train=kept, test=np.arange(size, len(used))), fold.train[kept]


@dataclass(frozen=True)
class _Channels:
    """A class, not a closure: equal ones share their cached result."""

    names: tuple[str, ...]

    def __call__(self, trials: Trials, settings: Settings) -> Trials:
        return trials.pick_channels(self.names)


def is_pooled(recipe: Recipe, settings: Settings) -> bool:
    """Across subjects, a pipeline without donors of its own trains on everybody else."""
    return settings.split == "subject" and recipe.summarise is None and recipe.needs_labels


def summarise_for(recipe: Recipe, trials: Trials, settings: Settings) -> Any:
    """A donor as ``Trainer`` takes it: whole, or summarised for each crop that may be fitted."""
    if is_pooled(recipe, settings):
        return trials.cached(whole_subject, settings)
    crops = [Crop(), *candidates(settings), *(grid(trials, settings) if settings.time_frequency else [])]
    functions = {crop: cropped(recipe, crop, settings).summarise for crop in crops}
    return {crop: trials.cached(function, settings) for crop, function in functions.items() if function}


class Trainer:
    """Fits a recipe's models on folds of a subject's trials, under any labels."""

    def __init__(
        self, recipe: Recipe, settings: Settings, donors: list[Any], channels: Sequence[str] = ()
    ) -> None:
        self._channels = tuple(channels)
        self._recipe, self._settings, self._donors = recipe, settings, donors
        self._pooled: dict[Crop, tuple[Any, dict[str, float]]] = {}  # fitted once for all folds

    def fit(self, trials: Trials, fold: Fold, crop: Crop | None = None) -> FoldFit:
        """A model of the training trials, on ``crop`` or else on what a search among those alone chooses."""
        choices = candidates(self._settings) if crop is None else [crop]
        if len(choices) < 2 or not fold.labelled:
            return self._fit(trials, fold, choices[0] if len(choices) == 1 else Crop())
        inner = inner_folds(trials, fold, _SEARCH_FOLDS, self._settings.for_repeat(fold.repeat).seed)
        merits = [self._merit(trials, inner, choice) for choice in choices]
        best = int(np.argmax(merits))
        return self._fit(trials, fold, choices[best])._replace(inner_accuracy=merits[best])

    def on(self, channels: Sequence[str]) -> "Trainer":
        """The same pipeline on these channels alone, which are picked after the cleaning."""
        # The built-in donors know only the motor cortex, so they would favour it among the regions.
        drops_hands = self._recipe.knows_hands and self._settings.split != "subject"
        recipe = without_hands(self._recipe) if drops_hands else self._recipe
        return Trainer(recipe, self._settings, self._donors, channels)

    def adapts(self, fit: FoldFit) -> bool:
        """Whether the model is to follow its test trials, and can."""
        return self._settings.adapt and can_adapt(fit.model)

    def answer(self, trials: Trials, fit: FoldFit) -> Answers:
        """All that the model says of its test trials."""
        if self.adapts(fit):
            answers = answer_in_turn(fit.model, fit.test_inputs, np.unique(trials.labels))
        else:
            model = told_sessions(fit.model, fit.test_sessions)
            answers = Answers.of(model, fit.test_inputs, np.unique(trials.labels))
        return answers._replace(
            classes=fit.renamed(answers.classes), predicted=fit.renamed(answers.predicted)
        )

    def predict(self, trials: Trials, folds: list[Fold], crop: Crop | None = None) -> list[Array]:
        """Only the labels, for each fold's test trials."""
        fits = (self.fit(trials, fold, crop) for fold in folds)
        return [
            self.answer(trials, fit).predicted if self.adapts(fit) else _labels(trials, fit) for fit in fits
        ]

    def _merit(self, trials: Trials, folds: list[Fold], crop: Crop) -> float:
        predicted = np.concatenate([_labels(trials, self._fit(trials, fold, crop)) for fold in folds])
        return mean_recall(trials.labels[np.concatenate([fold.test for fold in folds])], predicted)

    def _fit(self, trials: Trials, fold: Fold, crop: Crop) -> FoldFit:
        settings = self._settings
        recipe = cropped(self._recipe, crop, settings)
        seen, within, train = _cleaned(trials, fold, settings)
        seen = seen.cached(_Channels(self._channels), settings) if self._channels else seen
        inputs = seen.cached(recipe.inputs, settings)
        context = Context(settings.for_repeat(fold.repeat), seen.ch_names, seen.sfreq, [])
        if is_pooled(recipe, settings):
            if crop not in self._pooled:
                self._pooled[crop] = _fit_pooled(
                    recipe, context, pool(self._donors, seen, recipe.inputs, settings)
                )
            model, cost = self._pooled[crop]
            return FoldFit(model, inputs[within.test], cost, crop, train)
        related = len(np.unique(trials.groups[train])) < len(train)
        context = context._replace(
            donors=[_summary(donor, crop) for donor in self._donors],
            splits=partial(_splits, trials, fold._replace(train=train), settings.seed) if related else None,
        )
        labels_given = trials.labels[train] if fold.labelled else None
        names = _hands(trials) if recipe.knows_hands and not fold.labelled else None
        facts = {"groups": trials.groups[train]} if related else {}
        facts |= {"sessions": trials.sessions[train]} if len(set(trials.sessions)) > 1 else {}
        model, cost = _timed(recipe.build(context), inputs[within.train], labels_given, facts)
        if settings.reject:
            cost["n_rejected"] = len(fold.train) - len(train)
        sessions = trials.sessions[fold.test] if "sessions" in facts else None
        return FoldFit(model, inputs[within.test], cost, crop, train, test_sessions=sessions, names=names)


def _fit_pooled(recipe: Recipe, context: Context, pooled: tuple[Array, ...]) -> tuple[Any, dict[str, float]]:
    inputs, labels, owners, groups = pooled
    facts = {"sessions": owners}
    if groups.max() + 1 < len(groups):
        facts["groups"] = groups
        context = context._replace(
            splits=lambda count: list(StratifiedGroupKFold(count).split(labels, labels, groups))
        )
    return _timed(recipe.build(context), inputs, labels, facts)


def _hands(trials: Trials) -> dict[str, str]:
    """Given no labels, the built-in donors answer "left" and "right", however the subject spells them."""
    classes = np.unique(trials.labels)
    return dict(zip(CLASSES.tolist(), classes[np.argsort(_signs(classes))].tolist(), strict=True))


def _summary(donor: dict[Crop, Any], crop: Crop) -> Any:
    if crop not in donor:
        raise ValueError(
            "A donor's trials differ from the subject's in window or band; set `window` and `band`."
        )
    return donor[crop]


def _labels(trials: Trials, fit: FoldFit) -> Array:
    model = told_sessions(fit.model, fit.test_sessions)
    return fit.renamed(predict(model, fit.test_inputs, np.unique(trials.labels)))


def _timed(
    model: Any, inputs: Array, labels: Array | None, facts: dict[str, Array]
) -> tuple[Any, dict[str, float]]:
    start = time.perf_counter()
    model.fit(inputs, labels, **fit_keywords(model, facts))
    return model, {"n_train": len(inputs), "fit_time": round(time.perf_counter() - start, 6)}


def _splits(trials: Trials, fold: Fold, seed: int, count: int) -> list[Split]:
    """For a search inside an estimator, which numbers the trials as it was given them."""
    inner = inner_folds(trials, fold, count, seed)
    return [(fold.train.searchsorted(each.train), fold.train.searchsorted(each.test)) for each in inner]
