"""Which trials train and which are scored. Folds depend on the subject and the settings alone."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from sklearn.model_selection import LeaveOneGroupOut, RepeatedKFold, RepeatedStratifiedKFold

from wgtcsp._types import Array
from wgtcsp.evaluation._protocol._settings import Settings
from wgtcsp.evaluation._protocol._subject import SubjectTrials


class Fold(NamedTuple):
    repeat: int
    number: int
    train: Array
    test: Array


def make_folds(trials: SubjectTrials, settings: Settings) -> list[Fold]:
    """Every fold of every repeat. Across subjects, ``train`` is the trials offered without their labels."""
    pairs = list(_index_pairs(trials, settings))
    per_repeat = len(pairs) // settings.repeats
    folds = [Fold(*divmod(index, per_repeat), train, test) for index, (train, test) in enumerate(pairs)]
    if settings.split != "subject":
        for fold in folds:
            if missing := sorted(set(trials.labels.tolist()) - set(trials.labels[fold.train].tolist())):
                raise ValueError(
                    f"--split {settings.split} leaves no training trial of class {missing[0]!r} "
                    f"in fold {fold.number}; choose another split."
                )
    return folds


def _index_pairs(trials: SubjectTrials, settings: Settings) -> Iterable[tuple[Array, Array]]:
    everything = np.arange(len(trials.labels))
    shuffling = {"n_splits": settings.folds, "n_repeats": settings.repeats, "random_state": settings.seed}
    if settings.split == "shuffled":
        _check_class_sizes(trials.labels, settings.folds)
        return RepeatedStratifiedKFold(**shuffling).split(everything, trials.labels)
    if settings.split == "subject":  # not stratified, since that would use the labels
        return RepeatedKFold(**shuffling).split(everything)
    if settings.split == "chronological":
        cut = 2 * len(everything) // 3
        return [(everything[:cut], everything[cut:])] * settings.repeats
    return _leave_one_out(trials, settings.split) * settings.repeats


def _check_class_sizes(labels: Array, n_folds: int) -> None:
    classes, counts = np.unique(labels, return_counts=True)
    if counts.min() < n_folds:
        raise ValueError(
            f"Class {str(classes[counts.argmin()])!r} has {counts.min()} trials, too few for {n_folds} "
            "folds; lower --folds, or leave the class out with --events."
        )


def _leave_one_out(trials: SubjectTrials, unit: str) -> list[tuple[Array, Array]]:
    # Run names repeat from session to session.
    keys = list(zip(trials.sessions, trials.runs, strict=True) if unit == "run" else trials.sessions)
    numbers = {key: number for number, key in enumerate(dict.fromkeys(keys))}
    if len(numbers) < 2:
        raise ValueError(f"--split {unit} needs two or more {unit}s, but there is one; choose another split.")
    return list(LeaveOneGroupOut().split(keys, groups=[numbers[key] for key in keys]))


def calibration_subset(fold: Fold, size: int, trials: SubjectTrials, settings: Settings) -> Array:
    """``size`` of the fold's training trials, in their class proportions; a larger size only adds trials."""
    classes, members = np.unique(trials.labels[fold.train], return_inverse=True)
    if not 2 * len(classes) <= size <= len(fold.train):
        raise ValueError(
            f"--calibration {size} is out of range: choose from {2 * len(classes)} (two a class) "
            f"to {len(fold.train)} (the training trials of fold {fold.number})."
        )
    rng = trials.rng(settings.seed, "calibration", fold.repeat, fold.number)
    turn = np.empty(len(members))
    for index, count in enumerate(np.bincount(members)):
        place = np.arange(count) if settings.split == "chronological" else rng.permutation(count)
        turn[members == index] = np.where(place < 2, place - 2, place / count)  # two of each class go first
    return np.sort(fold.train[np.argsort(turn, kind="stable")[:size]])
