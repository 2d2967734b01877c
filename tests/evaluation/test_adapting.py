"""A trial is predicted from earlier trials only."""

import numpy as np
import pytest
from sklearn.base import BaseEstimator, ClassifierMixin
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from tests.evaluation.helpers import evaluate, fake_subjects


@pytest.mark.parametrize(("split", "first"), [("session", 12), ("run", 6), ("chronological", 16)])
def test_each_prediction_has_seen_every_earlier_trial_and_no_other(split, first):
    (subject,) = fake_subjects(1)
    subject.signals[:, 0, 0] = 1e-9 * np.arange(24)
    log = []

    class Follower(ClassifierMixin, BaseEstimator):
        def fit(self, X, y):
            self.classes_, self.seen_ = np.unique(y), list(X)
            return self

        def adapt(self, X):
            return Follower().fit([*self.seen_, *X], self.classes_)

        def predict(self, X):
            log.append((X.item(), self.seen_))
            return self.classes_[:1]

    numbered = make_pipeline(FunctionTransformer(lambda X: np.rint(1e9 * X[:, 0, 0])), Follower())
    evaluate([subject], {"follower": numbered}, split=split, adapt=True, band=None)
    assert log == [(trial, list(range(trial))) for trial in range(first, 24)]


def test_adapting_follows_a_drift_and_other_pipelines_say_that_they_cannot():
    (subject,) = fake_subjects(1, n_trials=80)
    subject.signals[40:, 0] *= 5
    results = evaluate([subject], ["ts-lr-recentred", "ts-lr"], split="session", adapt=True)
    recentred, unadapted = results.summary["accuracy"]
    assert unadapted < 0.7 < 0.85 < recentred
    assert "ran unadapted: ts-lr\n" in str(results)
    forward = evaluate([subject], ["ts-lr"], split="session", forward=True)
    assert forward.summary["accuracy"].item() == unadapted
    assert forward.settings["folds"] == 1


def test_our_classifier_adapts():
    (subject,) = fake_subjects(1, n_trials=80)
    subject.signals[40:, 0] *= 2.5
    results = evaluate([subject], ["wcsp-lda"], split="session", adapt=True)
    assert results.settings["unadapted"] == []
    unadapted = evaluate([subject], ["wcsp-lda"], split="session", forward=True)
    assert results.summary["accuracy"].item() > unadapted.summary["accuracy"].item() + 0.15


def test_adapting_needs_a_split_that_follows_time():
    with pytest.raises(ValueError, match='needs `split="session"`'):
        evaluate(fake_subjects(1), ["ts-lr"], adapt=True)


def test_a_chronological_split_of_sorted_classes_gives_a_warning():
    (subject,) = fake_subjects(1)
    order = np.argsort(subject.labels, kind="stable")
    by_class = subject.but(signals=subject.signals[order], labels=subject.labels[order])
    with pytest.warns(UserWarning, match="sorted by class"):
        evaluate([by_class], ["raw-lda"], split="chronological")
