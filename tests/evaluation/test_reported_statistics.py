"""The statistics that papers report, and how results show themselves."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from sklearn.metrics import cohen_kappa_score, log_loss, recall_score

from tests.evaluation.helpers import evaluate, fake_subjects, load_trials
from wgtcsp.evaluation import Settings, bits_per_trial
from wgtcsp.evaluation._splits import permutation_scheme

WORDS = ("a", "<b>", "50%_$")


@pytest.fixture(scope="module")
def subject():
    return fake_subjects(1, n_trials=36, classes=WORDS, effect=1.2)[0]


@pytest.fixture(scope="module")
def results(subject):
    return evaluate([subject], {"<i>&": "raw-lda"}, folds=3, pairs=True)


def test_intervals_and_recall_are_scipys_and_scikit_learns(results):
    rows, (statistics,) = results.predictions, results.statistics.itertuples()
    right = sum(rows["label"] == rows["predicted"]) / 2  # of 18 effective trials
    interval = stats.beta.ppf(0.025, right, 19 - right), stats.beta.ppf(0.975, right + 1, 18 - right)
    assert (
        statistics.above_chance
        == (statistics.accuracy > statistics.chance_bound)
        == (statistics.p_chance <= 0.05)
    )
    assert statistics.log_loss == pytest.approx(log_loss(rows["label"], rows.filter(like="p_")))
    assert (statistics.ci_low, statistics.ci_high) == pytest.approx(interval)
    assert 0 < statistics.ci_low < statistics.ci_high < 1
    assert statistics.itr_bits_per_min == pytest.approx(60 * statistics.itr_bits)  # trials of one second
    expected = recall_score(rows["label"], rows["predicted"], average=None)
    assert results.recall["recall"].tolist() == pytest.approx(expected)


@pytest.mark.parametrize(
    ("accuracy", "n_classes", "bits"),
    [(1, 4, 2), (0.9, 2, 0.531), (0.7, 4, 0.643), (0.25, 4, 0), (0.1, 2, 0)],
)
def test_wolpaws_information_transfer_rate(accuracy, n_classes, bits):
    assert bits_per_trial(accuracy, n_classes) == pytest.approx(bits, abs=1e-3)


def test_one_subject_is_shown_with_its_classes_and_its_interval(results):
    (statistics,) = results.statistics.itertuples()
    assert f"{100 * statistics.ci_low:.1f} to {100 * statistics.ci_high:.1f}" in str(results)
    assert "Trials scored: 50%_$ 12, <b> 12, a 12" in str(results)


def test_folds_of_one_class_have_a_kappa_together():
    (subject,) = fake_subjects(1, effect=1.2)
    blocks = np.r_[0:12:2, 1:12:2, 12:24:2, 13:24:2]
    subject = subject.but(signals=subject.signals[blocks], labels=subject.labels[blocks])
    results = evaluate([subject], ["raw-lda"], split="run")
    assert results.scores["kappa"].isna().all()
    expected = cohen_kappa_score(results.predictions["label"], results.predictions["predicted"])
    assert results.summary["kappa"].item() == pytest.approx(expected)


def test_a_pair_scores_as_if_it_were_the_whole_study(subject, results):
    alone = evaluate([subject], ["raw-lda"], folds=3, events=["a", "<b>"])
    pairs = results.pairs.set_index(["first", "second"])["accuracy"]
    assert len(pairs) == 3
    assert pairs["<b>", "a"] == pytest.approx(alone.scores["accuracy"].mean())


def test_users_text_stays_text_in_a_notebook(results):
    page = results._repr_html_()
    assert "&lt;i&gt;&amp;" in page
    assert "<i>" not in page
    assert "<b>" not in page
    assert f"{100 * results.summary['accuracy'].item():.1f}" in page


def test_the_permutation_test_tells_signal_from_noise():
    (clear,), (_, noise) = fake_subjects(1), fake_subjects(2, effect=1)
    results = evaluate([clear, noise], ["raw-lda"], folds=2, permutations=19)
    assert results.statistics["p_permutation"][0] == 1 / 20
    assert results.statistics["p_permutation"][1] > 0.1
    assert results.permutations["null_mean"].between(0.35, 0.65).all()


@pytest.fixture(scope="module")
def trials():
    return load_trials(fake_subjects(1, n_trials=48)[0], Settings())


def _draws(trials):
    design, rng = permutation_scheme(trials), np.random.default_rng(0)
    draws = np.array([design.permute(rng) for _ in range(30)])
    assert design.testable
    assert len(np.unique(draws, axis=0)) > 15
    return draws


def test_labels_are_exchanged_within_runs_and_copies_keep_one_label(trials):
    labels = np.repeat(list("abaaab" + "bbabab" + "aabaab" + "babbba"), 2)
    draws = _draws(replace(trials, labels=labels, groups=np.arange(48) // 2))
    assert (draws[:, ::2] == draws[:, 1::2]).all()
    assert ((draws == "a").reshape(30, 4, 12).sum(axis=2) == (labels == "a").reshape(4, 12).sum(axis=1)).all()


@pytest.mark.parametrize("marked", [True, False])
def test_blocks_are_exchanged_whole_whether_or_not_they_are_runs(trials, marked):
    same = np.zeros(48, int)
    runs = np.arange(48) // 6 if marked else same
    draws = _draws(replace(trials, labels=np.repeat(list("abababab"), 6), sessions=same, runs=runs))
    blocks = draws.reshape(30, 8, 6)
    assert (blocks == blocks[:, :, :1]).all()


def test_one_block_a_class_cannot_be_tested_and_says_so():
    (subject,) = fake_subjects(1)
    blocks = subject.but(labels=np.repeat(list("aeio"), 6))
    results = evaluate([blocks], ["raw-lda"], folds=2, permutations=100)
    assert pd.isna(results.permutations["p"].item())
    assert "Cannot be tested: the labels are constant within blocks" in str(results)
