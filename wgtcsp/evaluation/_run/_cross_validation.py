"""Cross-validating one pipeline on one subject."""

import time
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from wgtcsp._types import Array
from wgtcsp.evaluation._pipelines._pooling import pool
from wgtcsp.evaluation._pipelines._recipe import Context, Recipe
from wgtcsp.evaluation._protocol._metrics import score_fold
from wgtcsp.evaluation._protocol._settings import Settings
from wgtcsp.evaluation._protocol._splits import Fold, calibration_subset, make_folds
from wgtcsp.evaluation._protocol._subject import Inputs, SubjectTrials, standardise
from wgtcsp.evaluation._results._diagnostics import Diagnostics, diagnose
from wgtcsp.evaluation._results._parts import Tables

# Damages a copy of a fold's training signals, to measure robustness. Every pipeline meets the same damage.
Corrupt = Callable[[Array, np.random.Generator], Array]


def cross_validate(
    recipe: Recipe, corrupt: Corrupt | None, trials: SubjectTrials, settings: Settings, donors: list[Any]
) -> tuple[Tables, Diagnostics | None]:
    """The rows of the scores, predictions and learning-curve tables, and what the report draws."""
    folds = make_folds(trials, settings)
    # Drawn first, so that a size out of range is refused before any fit.
    subsets = [
        [calibration_subset(fold, size, trials, settings) for size in settings.calibration] for fold in folds
    ]
    trainer = _Trainer(recipe, corrupt, trials, settings, donors)
    tables: Tables = {"scores": [], "predictions": [], "learning_curve": []}
    for fold, calibrations in zip(folds, subsets, strict=True):
        predicted, row = trainer.score(fold)
        tables["scores"].append(row)
        outcomes = zip(fold.test.tolist(), trials.labels[fold.test].tolist(), predicted.tolist(), strict=True)
        tables["predictions"] += [
            {"repeat": fold.repeat, "fold": fold.number, "trial": trial, "label": label, "predicted": guess}
            for trial, label, guess in outcomes
        ]
        for train in calibrations:
            short = row if len(train) == len(fold.train) else trainer.score(fold._replace(train=train))[1]
            tables["learning_curve"].append({"calibration": len(train), **short})
    return tables, trainer.diagnose() if recipe.has_patterns else None


def fold_inputs(
    function: Inputs, trials: SubjectTrials, fold: Fold, settings: Settings, corrupt: Corrupt | None = None
) -> tuple[Array, Array]:
    """A fold's training and test inputs; cut from the subject's own unless the fold changes the signals."""
    if corrupt is None and settings.protocol != "paper":
        inputs = trials.inputs(function, settings)
        return inputs[fold.train], inputs[fold.test]
    training = trials.take(fold.train)
    if corrupt is not None:
        rng = trials.rng(settings.seed, "corrupt", fold.repeat, fold.number)
        training = replace(training, signals=corrupt(training.signals, rng))
    training, test = standardise(settings, training, trials.take(fold.test))
    return function(training, settings), function(test, settings)


class _Trainer:
    """Fits and scores a recipe's models on one subject."""

    def __init__(
        self,
        recipe: Recipe,
        corrupt: Corrupt | None,
        trials: SubjectTrials,
        settings: Settings,
        donors: list[Any],
    ) -> None:
        self.recipe, self.corrupt, self.trials, self.settings = recipe, corrupt, trials, settings
        # Across subjects, a pipeline without donors of its own trains on everybody else, once for all folds.
        pooled = settings.split == "subject" and recipe.summarise is None
        self.donors = [] if pooled else donors
        self.pooled_fit = self._fit(*pool(donors, trials, recipe.inputs, settings)) if pooled else None

    def _fit(self, inputs: Array, labels: Array | None, repeat: int = 0) -> tuple[Any, dict[str, float]]:
        settings = self.settings.for_repeat(repeat)
        model = self.recipe.build(Context(settings, self.trials.ch_names, self.trials.sfreq, self.donors))
        start = time.perf_counter()
        model.fit(inputs, labels)
        return model, {"n_train": len(inputs), "fit_time": round(time.perf_counter() - start, 6)}

    def score(self, fold: Fold) -> tuple[Array, dict[str, Any]]:
        training, test = fold_inputs(self.recipe.inputs, self.trials, fold, self.settings, self.corrupt)
        labels = None if self.settings.split == "subject" else self.trials.labels[fold.train]
        model, cost = self.pooled_fit or self._fit(training, labels, fold.repeat)
        predicted, metrics = score_fold(model, test, self.trials.labels[fold.test])
        sizes = {"n_test": len(test), "n_channels": len(self.trials.ch_names)}
        return predicted, {"repeat": fold.repeat, "fold": fold.number, **metrics, **sizes, **cost}

    def diagnose(self) -> Diagnostics:
        (scaled,) = standardise(self.settings, self.trials)
        model, _ = self._fit(scaled.inputs(self.recipe.inputs, self.settings), scaled.labels)
        return diagnose(model, self.trials, self.settings)
