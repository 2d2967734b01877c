"""Further cross-validations, made on request: class pairs, regions, time and frequency, permuted labels."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from wgtcsp._types import Array
from wgtcsp.evaluation._failure import Failure
from wgtcsp.evaluation._options import Settings
from wgtcsp.evaluation._physiology import scalp_regions
from wgtcsp.evaluation._preparation import Crop, grid, without_eog
from wgtcsp.evaluation._run._trainer import Trainer
from wgtcsp.evaluation._splits import Fold, exchange, make_folds
from wgtcsp.evaluation._statistics import mean_recall
from wgtcsp.preprocessing import Trials

Rows = list[dict[str, Any]]


def pair_folds(trials: Trials, settings: Settings) -> Iterator[tuple[str, str, list[Fold]]]:
    """Every two classes, and their folds as if there were no others."""
    for first, second in combinations(np.unique(trials.labels).tolist(), 2):
        members = np.flatnonzero(np.isin(trials.labels, [first, second]))
        folds = make_folds(trials.take(members), settings)
        yield (
            first,
            second,
            [fold._replace(train=members[fold.train], test=members[fold.test]) for fold in folds],
        )


def class_pairs(trainer: Trainer, trials: Trials, settings: Settings) -> Rows:
    """Every two classes, fitted and scored by themselves."""
    return [
        {"first": first, "second": second, "n_trials": int(np.isin(trials.labels, [first, second]).sum())}
        | _accuracies(trainer, trials, folds)
        for first, second, folds in pair_folds(trials, settings)
    ]


def regions(trainer: Trainer, trials: Trials, folds: list[Fold]) -> Rows:
    """The pipeline on each region of the scalp alone."""
    rows, eeg = [], without_eog(trials)
    for region, picks in scalp_regions(eeg).items():
        try:
            guesses = trainer.on([eeg.ch_names[pick] for pick in picks]).predict(trials, folds)
        except Exception as error:  # it may need more channels than the region has
            message = Failure.of(error, trials.name).message
            warnings.warn(f"The {region} region is not scored: {message}", stacklevel=1)
            continue
        right = [np.mean(each == trials.labels[fold.test]) for each, fold in zip(guesses, folds, strict=True)]
        rows.append({"region": region, "accuracy": float(np.mean(right))})
    return rows


def time_frequency(trainer: Trainer, trials: Trials, folds: list[Fold], settings: Settings) -> Rows:
    """The pipeline in each band and window. Picking the best cell would be tuning on the test trials."""
    return [
        cell.describe(trials) | _accuracies(trainer, trials, folds, cell) for cell in grid(trials, settings)
    ]


def permutation_test(trainer: Trainer, trials: Trials, observed: float, settings: Settings) -> Rows:
    """How often permuted labels, cross-validated as the real ones were, reach the ``observed`` accuracy."""
    design = exchange(trials)
    null = []
    for index in range(settings.permutations * design.testable):
        permuted = trials.relabel(design.permute(trials.rng(settings.seed, "permutation", index)))
        try:
            folds = make_folds(permuted, replace(settings, repeats=1))
        except ValueError:  # the real labels, had they fallen so, would not have been scored either
            continue
        null.append(np.mean(np.equal(*_outcomes(trainer, permuted, folds))))
    row = {"n_permutations": len(null), "accuracy": observed}
    if not null:
        detail = (
            "Cannot be tested: the labels are constant within blocks, and there are too few blocks to "
            "exchange. Record the classes interleaved, or each in several blocks."
            if design.in_blocks
            else "Cannot be tested: there are too few distinct trials to exchange."
        )
        return [row | {"null_mean": np.nan, "p": np.nan, "detail": detail}]
    p = (1 + int(np.sum(np.array(null) >= observed))) / (1 + len(null))
    detail = f"Labels were exchanged between {design.description}."
    return [row | {"null_mean": float(np.mean(null)), "p": p, "detail": detail}]


def _outcomes(
    trainer: Trainer, trials: Trials, folds: list[Fold], crop: Crop | None = None
) -> tuple[Array, Array]:
    labels = trials.labels[np.concatenate([fold.test for fold in folds])]
    return labels, np.concatenate(trainer.predict(trials, folds, crop))


def _accuracies(
    trainer: Trainer, trials: Trials, folds: list[Fold], crop: Crop | None = None
) -> dict[str, float]:
    labels, predicted = _outcomes(trainer, trials, folds, crop)
    return {
        "accuracy": float(np.mean(labels == predicted)),
        "balanced_accuracy": mean_recall(labels, predicted),
    }
