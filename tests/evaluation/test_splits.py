from dataclasses import replace
from itertools import pairwise

import numpy as np
import pytest
from sklearn.model_selection import RepeatedStratifiedKFold

from tests.evaluation.helpers import fake_subjects, load_trials
from wgtcsp.evaluation import Settings
from wgtcsp.evaluation._options import SPLITS
from wgtcsp.evaluation._splits import calibration_subset, make_folds


@pytest.fixture(scope="module")
def trials():
    return load_trials(fake_subjects(1)[0], Settings())


def _tests(trials, **settings):
    return [fold.test.tolist() for fold in make_folds(trials, Settings(**settings))]


@pytest.mark.parametrize("split", SPLITS)
def test_training_and_test_trials_never_meet(trials, split):
    folds = make_folds(trials, Settings(split=split, repeats=2))
    assert {fold.repeat for fold in folds} == {0, 1}
    assert len({(fold.repeat, fold.number) for fold in folds}) == len(folds)
    for fold in folds:
        assert sorted([*fold.train, *fold.test]) == list(range(24))


def test_shuffled_folds_are_sklearns(trials):
    splitter = RepeatedStratifiedKFold(n_splits=5, n_repeats=3, random_state=7)
    expected = [test.tolist() for _, test in splitter.split(trials.data, trials.labels)]
    assert _tests(trials, repeats=3, seed=7) == expected


def test_runs_sessions_and_time_are_held_out_whole(trials):
    assert _tests(trials, split="run") == np.arange(24).reshape(4, 6).tolist()
    assert _tests(trials, split="session") == np.arange(24).reshape(2, 12).tolist()
    assert _tests(trials, split="chronological") == [list(range(16, 24))]


def test_folds_across_subjects_ignore_the_labels(trials):
    relabelled = replace(trials, labels=np.sort(trials.labels))
    assert _tests(relabelled, split="subject") == _tests(trials, split="subject")


@pytest.mark.parametrize(
    ("changes", "settings", "message"),
    [
        ({}, {"folds": 13}, "'left' has 12 trials, too few for 13 folds"),
        ({"sessions": np.full(24, "1")}, {"split": "session"}, "two or more different sessions"),
        ({"labels": np.repeat(["a", "b"], 12)}, {"split": "session"}, "no training trial of class 'a'"),
    ],
)
def test_impossible_splits_say_why(trials, changes, settings, message):
    with pytest.raises(ValueError, match=message):
        make_folds(replace(trials, **changes), Settings(**settings))


def test_training_subsets_are_nested_balanced_and_inside_the_training_fold(trials):
    settings = Settings(split="run")
    fold = make_folds(trials, settings)[1]
    subsets = [calibration_subset(fold, size, trials, settings) for size in (4, 10, 18)]
    assert [np.sum(trials.labels[subset] == "left") for subset in subsets] == [2, 5, 9]
    assert all(set(small) < set(large) for small, large in pairwise(subsets))
    assert subsets[-1].tolist() == fold.train.tolist()
    for size in (3, 19):
        with pytest.raises(ValueError, match=r"from 4 .* to 18"):
            calibration_subset(fold, size, trials, settings)


def test_a_chronological_calibration_takes_the_earliest_trials(trials):
    settings = Settings(split="chronological")
    assert calibration_subset(make_folds(trials, settings)[0], 6, trials, settings).tolist() == list(range(6))


@pytest.mark.parametrize(
    "wrong",
    [
        {"folds": 1},
        {"repeats": 0},
        {"components": 0},
        {"seed": -1},
        {"band": (30, 8)},
        {"band": (8, float("nan"))},
        {"split": "day"},
        {"initializer": "nope"},
        {"calibration": (10,), "split": "subject"},
    ],
)
def test_bad_settings_are_named(wrong):
    name, value = next(iter(wrong.items()))
    with pytest.raises(ValueError, match=value if isinstance(value, str) else f"`{name}`"):
        Settings(**wrong)
