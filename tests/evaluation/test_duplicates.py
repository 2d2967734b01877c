"""Equal or overlapping trials are never on both sides of a split, with the audit or without."""

from dataclasses import replace

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from tests.evaluation.helpers import evaluate, fake_subjects, load_trials, log_power, with_copies
from wgtcsp.evaluation import Settings
from wgtcsp.evaluation._options import SPLITS
from wgtcsp.evaluation._splits import inner_folds, make_folds

ORIGINALS = np.random.default_rng(0).permutation(np.tile(np.arange(40), 2))
NOISE, OTHER = fake_subjects(2, n_trials=40, effect=1)
DOUBLED = with_copies(NOISE, ORIGINALS)


def _nearest():
    return make_pipeline(FunctionTransformer(log_power), KNeighborsClassifier(1))


@pytest.mark.parametrize("split", SPLITS)
def test_copies_stay_together_in_every_split_and_inner_split(split):
    settings = Settings(split=split)
    trials = load_trials(DOUBLED, settings)
    for fold in make_folds(trials, settings):
        assert sorted([*fold.train, *fold.test]) == list(range(80))
        for each in [fold, *inner_folds(trials, fold, 3, 0)]:
            assert not set(ORIGINALS[each.train]) & set(ORIGINALS[each.test])
            assert {*each.train} <= {*fold.train}


def test_doubled_noise_stays_at_chance_and_counts_once():
    results = evaluate(
        [DOUBLED], {"nearest": _nearest()}, calibration=[40], search_windows=[(0, 0.5), (0.5, 1)]
    )
    assert results.scores["accuracy"].mean() < 0.7
    assert results.learning_curve["accuracy"].mean() < 0.7
    assert results.choices["inner_accuracy"].mean() < 0.7
    assert results.statistics["n_trials"].item() == 40


@pytest.mark.parametrize("split", ["shuffled", "subject"])
def test_a_users_own_search_keeps_copies_together_too(split):
    found = []

    class Search(GridSearchCV):
        def fit(self, X, y):
            found.append(super().fit(X, y).best_score_)
            return self

    subjects = [DOUBLED, with_copies(OTHER, ORIGINALS)][: 1 + (split == "subject")]
    evaluate(subjects, {"search": Search(_nearest(), {"kneighborsclassifier__p": [2]})}, folds=2, split=split)
    assert np.mean(found) < 0.7


@pytest.mark.parametrize("split", ["shuffled", "chronological"])
def test_windows_that_each_overlap_the_next_are_held_out_in_consecutive_trials(split):
    trials = load_trials(NOISE, Settings())
    same = np.zeros(40, int)
    chain = replace(trials, groups=same, runs=same, sessions=same, onsets=0.4 * np.arange(40))
    for fold in make_folds(chain, Settings(split=split)):
        assert np.abs(fold.train[:, None] - fold.test).min() == 3  # 1.2 s apart, and 1 s long
    with pytest.raises(ValueError, match="none can be held out"):
        make_folds(replace(chain, onsets=np.full(40, np.nan)), Settings(split=split))
