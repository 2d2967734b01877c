import numpy as np
import pandas as pd
import pytest
from scipy import stats

from wgtcsp.evaluation import p_chance, paired_tests
from wgtcsp.evaluation._statistics import (
    METRICS,
    accuracy_interval,
    chance_bound,
    chance_levels,
    compare_folds,
    holm,
    summarise,
)


def _scores(**pipelines):
    return pd.DataFrame(
        {"subject": f"S{subject}", "pipeline": name, **dict.fromkeys(METRICS, value)}
        for name, subjects in pipelines.items()
        for subject, folds in enumerate(subjects)
        for value in np.atleast_1d(folds)
    )


def test_subjects_count_equally_whatever_their_folds():
    summary = summarise(_scores(z=[[0.4, 0.5, 0.6], 0.9], a=[0.7]))
    assert summary["pipeline"].tolist() == ["z", "a"]
    assert summary["n_subjects"].tolist() == [2, 1]
    assert summary.loc[0, ["accuracy", "accuracy_sd"]].tolist() == pytest.approx([0.7, 0.08**0.5])


def test_an_interval_needs_three_subjects():
    scores = _scores(two=[0.5, 0.6], three=[0.5, 0.6, 0.8])
    assert summarise(scores)["ci_low"].isna().tolist() == [True, False]
    assert paired_tests(scores)["ci_high"].isna().all()


@pytest.mark.parametrize(("n", "chance"), [(45, 0.5), (180, 0.2), (20, 0.7)])
def test_one_held_out_set_has_the_binomial_bound_and_interval(n, chance):
    hits = round(chance_bound(n, chance, dependent_folds=False) * n)
    at, above = (stats.binomtest(k, n, chance, "greater").pvalue for k in (hits, hits + 1))
    assert above <= 0.05 < at == pytest.approx(p_chance(hits / n, n, chance, dependent_folds=False))
    interval = stats.binomtest(hits, n).proportion_ci()
    assert accuracy_interval(hits / n, n, dependent_folds=False) == pytest.approx(interval)


def _nearest_mean(features):
    """Which trials five folds get right, for each of many subjects whose two classes alternate."""
    signs = np.resize([1, -1], features.shape[1])
    folds = np.arange(len(signs)) // 2 % 5
    signed = features * signs[:, None]
    return np.einsum("sid,sid->si", signed, (folds[:, None] != folds) @ signed) > 0


def test_the_bound_and_the_interval_keep_their_level_across_folds():
    accuracies = _nearest_mean(np.random.default_rng(0).standard_normal((2000, 60, 6))).mean(axis=1)
    assert np.mean(accuracies > chance_bound(60, 0.5, dependent_folds=False)) > 0.06
    assert 0.01 < np.mean(accuracies > chance_bound(60, 0.5, dependent_folds=True)) <= 0.05
    low, high = np.transpose([accuracy_interval(each, 60, dependent_folds=True) for each in accuracies])
    assert 0.95 <= np.mean((low <= 0.5) & (high >= 0.5)) < 0.995


def test_equal_pipelines_seldom_differ_within_a_subject():
    one, other = map(_nearest_mean, np.random.default_rng(0).standard_normal((2, 300, 60, 6)))
    differences = (1.0 * one - other).reshape(300, 6, 5, 2).mean(axis=(1, 3))
    counts = zip(differences, (one > other).sum(axis=1), (one < other).sum(axis=1), strict=True)
    assert np.mean([compare_folds(each, 1 / 4, *rest, 60)[3] < 0.05 for each, *rest in counts]) <= 0.05
    assert (
        np.mean(stats.ttest_1samp(differences, 0, axis=1).pvalue < 0.05) > 0.06
    )  # as if folds were independent


def test_the_corrected_t_test_is_never_surer_than_mcnemars():
    differences = np.array([0.1, 0.3, 0.05, 0.2, 0.25])
    t = stats.ttest_1samp(differences, 0).statistic * np.sqrt((1 / 5) / (1 / 5 + 1 / 4))
    assert compare_folds(differences, 1 / 4, 40, 4, 200)[3] == pytest.approx(2 * stats.t.sf(t, 4))
    for constant in (np.full(5, 0.125), np.array([0.125])):
        _, low, high, p = compare_folds(constant, 1 / 4, 7, 2, 40)
        assert p == pytest.approx(stats.binomtest(7, 9).pvalue)
        assert low < 0 < 0.125 < high


def test_chance_follows_the_largest_class_and_repeats_add_no_trials():
    once = pd.DataFrame({"subject": "S", "fold": 0, "trial": range(20), "label": ["a"] * 15 + ["b"] * 5})
    assert chance_levels(pd.concat([once] * 3)).loc["S"].tolist() == [20, 20, 0.75]
    blocks = once.assign(fold=np.arange(20) // 5)
    assert chance_levels(blocks).loc["S"].tolist() == [20, 4, 0.75]


def test_guessing_seldom_passes_the_bound_when_one_fold_is_small():
    sizes = np.array([100, 100, 6])
    rows = {
        "subject": "S",
        "fold": np.repeat(range(3), sizes),
        "trial": range(206),
        "label": ["a", "b"] * 103,
    }
    guessed = (np.random.default_rng(0).binomial(sizes, 0.5, (20_000, 3)) / sizes).mean(axis=1)
    bound = chance_bound(chance_levels(pd.DataFrame(rows))["n_effective"].item(), 0.5, dependent_folds=False)
    assert 0.02 < np.mean(guessed > bound) < 0.06


def test_holm_on_a_worked_example():
    adjusted = holm(np.array([0.04, np.nan, 0.01, 0.03, 0.005]))
    np.testing.assert_allclose(adjusted, [0.06, np.nan, 0.03, 0.06, 0.02])
    assert holm(np.array([0.6, 0.7])).tolist() == [1, 1]


@pytest.mark.parametrize(
    "differences", [[1, 2, -3, 4, 5, 6, 7, 9], [1, 1, -1, 2, 0, 3, 3, -2], [-1, -2, -3, -4, 5]]
)
def test_paired_tests_equal_scipys(differences):
    base = np.linspace(0.3, 0.7, len(differences))
    better = base + np.array(differences) / 45
    test = paired_tests(_scores(new=better, old=base)).iloc[0]
    assert test["p"] == pytest.approx(stats.wilcoxon(differences).pvalue)
    assert [test["ci_low"], test["ci_high"]] == pytest.approx(
        stats.ttest_rel(better, base).confidence_interval()
    )
    assert (test["wins"], test["losses"]) == (
        sum(g > 0 for g in differences),
        sum(g < 0 for g in differences),
    )


def test_pairs_use_shared_subjects_and_are_corrected_together():
    tests = paired_tests(_scores(a=[0.9] * 6, b=[0.5] * 6, same=[0.9] * 6, lone=[0.1])).set_index(
        ["first", "second"]
    )
    assert tests.loc[("a", "b"), ["p", "p_holm"]].tolist() == [2 / 64, 6 / 64]
    assert tests.loc[("a", "same"), "p"] == 1
    assert tests.loc[("a", "lone"), "n_subjects"] == 1
    assert np.isnan(tests.loc[("a", "lone"), "p"])
