"""Cross-validating one pipeline on one subject."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from wgtcsp.evaluation._diagnostics import Diagnostics
from wgtcsp.evaluation._failure import Failure
from wgtcsp.evaluation._options import Settings
from wgtcsp.evaluation._pipelines import Recipe
from wgtcsp.evaluation._preparation import candidates, clean
from wgtcsp.evaluation._run._diagnose import diagnose, has_patterns
from wgtcsp.evaluation._run._follow_ups import Rows, class_pairs, permutation_test, regions, time_frequency
from wgtcsp.evaluation._run._parts import Tables
from wgtcsp.evaluation._run._trainer import FoldFit, Trainer, is_pooled
from wgtcsp.evaluation._splits import Fold, calibration_subset, make_folds, remark_on_order
from wgtcsp.evaluation._statistics import Answers, score
from wgtcsp.preprocessing import Trials


def cross_validate(
    recipe: Recipe, trials: Trials, settings: Settings, donors: list[Any]
) -> tuple[Tables, Diagnostics | None]:
    """The rows of each table, and what the report draws."""
    folds = make_folds(trials, settings)
    remark_on_order(trials, folds, settings)
    # Drawn first, so that a size out of range is refused before any fit.
    sizes = [size for size in settings.calibration if size]
    subsets = [[calibration_subset(fold, size, trials, settings) for size in sizes] for fold in folds]
    trainer = Trainer(recipe, settings, donors)
    tables: Tables = {name: [] for name in ("scores", "predictions", "learning_curve", "choices")}
    for fold, calibrations in zip(folds, subsets, strict=True):
        fit, answers, row = _score(trainer, trials, fold)
        tables["scores"].append(row)
        tables["predictions"] += _predictions(trials, fold, answers)
        if candidates(settings):
            choice = fit.crop.describe(trials) | {"inner_accuracy": fit.inner_accuracy}
            tables["choices"].append(_place(fold) | choice)
        if 0 in settings.calibration and not recipe.needs_labels:
            unlabelled = _score(trainer, trials, fold._replace(labelled=False))[2]
            tables["learning_curve"].append({"calibration": 0, **unlabelled})
        for train in calibrations:
            whole = len(train) == len(fold.train)
            short = row if whole else _score(trainer, trials, fold._replace(train=train))[2]
            tables["learning_curve"].append({"calibration": len(train), **short})

    first_repeat = [fold for fold in folds if fold.repeat == 0]
    if settings.pairs:
        tables["pairs"] = class_pairs(trainer, trials, settings)
    if settings.time_frequency:
        tables["time_frequency"] = time_frequency(trainer, trials, first_repeat, settings)
    if settings.regions:
        tables["regions"] = regions(trainer, trials, first_repeat)
    if settings.permutations:
        right = [row["label"] == row["predicted"] for row in tables["predictions"] if row["repeat"] == 0]
        tables["permutations"] = permutation_test(trainer, trials, float(np.mean(right)), settings)
    if settings.adapt and not trainer.adapts(fit):
        tables["unadapted"] = [{}]
    return tables, _diagnose(recipe, trials, settings, donors) if has_patterns(fit.model, trials) else None


def _place(fold: Fold) -> dict[str, Any]:
    return {"repeat": fold.repeat, "fold": fold.number}


def _score(trainer: Trainer, trials: Trials, fold: Fold) -> tuple[FoldFit, Answers, dict[str, Any]]:
    fit = trainer.fit(trials, fold)
    answers = trainer.answer(trials, fit)
    sizes: dict[str, float] = {"n_test": len(fold.test), "n_channels": trials.n_eeg}
    sizes |= {"trial_seconds": trials.data.shape[2] / trials.sfreq}
    return fit, answers, _place(fold) | score(answers, trials.labels[fold.test]) | sizes | fit.cost


def _predictions(trials: Trials, fold: Fold, answers: Answers) -> Rows:
    known = {"session": trials.sessions, "run": trials.runs, "onset": trials.onsets, "group": trials.groups}
    columns = {"trial": fold.test, "label": trials.labels[fold.test], "predicted": answers.predicted}
    columns |= {name: values[fold.test] for name, values in known.items()}
    unknown = np.full((len(fold.test), len(answers.classes)), np.nan)
    probabilities = unknown if answers.probabilities is None else answers.probabilities
    columns |= {f"p_{name}": column for name, column in zip(answers.classes, probabilities.T, strict=True)}
    rows = zip(*(values.tolist() for values in columns.values()), strict=True)
    return [_place(fold) | dict(zip(columns, row, strict=True)) for row in rows]


def _diagnose(recipe: Recipe, trials: Trials, settings: Settings, donors: list[Any]) -> Diagnostics | None:
    """From a further fit, on all of the subject's labelled trials."""
    trainer = Trainer(recipe, replace(settings, split="run"), [] if is_pooled(recipe, settings) else donors)
    everything = np.arange(len(trials.labels))
    try:
        fit = trainer.fit(trials, Fold(0, 0, everything, everything[:1]))
        cleaned, _ = clean(trials, settings)
        return diagnose(fit.model, cleaned.cached(fit.crop, settings), fit.train, settings)
    except Exception as error:  # the model may be anybody's, and its scores stand without the pictures
        warnings.warn(f"No patterns to show: {Failure.of(error, trials.name).message}", stacklevel=1)
        return None
