from math import comb

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from wgtcsp.evaluation._protocol._metrics import METRICS
from wgtcsp.evaluation._protocol._statistics import chance_bound, chance_levels, holm, paired_tests, summarise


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


@pytest.mark.parametrize(("n", "chance"), [(45, 0.5), (180, 0.2), (20, 0.7)])
def test_the_chance_bound_is_the_lowest_that_guessing_rarely_exceeds(n, chance):
    def above(hits):
        return sum(comb(n, k) * chance**k * (1 - chance) ** (n - k) for k in range(hits + 1, n + 1))

    hits = round(chance_bound(n, chance) * n)
    assert above(hits) <= 0.05 < above(hits - 1)


def test_chance_follows_the_largest_class_and_repeats_add_no_trials():
    once = pd.DataFrame({"subject": "S", "fold": 0, "trial": range(20), "label": ["a"] * 15 + ["b"] * 5})
    assert chance_levels(pd.concat([once] * 3)).loc["S"].tolist() == [20, 20, 0.75, chance_bound(20, 0.75)]


def test_guessing_seldom_passes_the_bound_when_one_fold_is_small():
    sizes = np.array([100, 100, 6])
    rows = {
        "subject": "S",
        "fold": np.repeat(range(3), sizes),
        "trial": range(206),
        "label": ["a", "b"] * 103,
    }
    guessed = (np.random.default_rng(0).binomial(sizes, 0.5, (20_000, 3)) / sizes).mean(axis=1)
    assert 0.02 < np.mean(guessed > chance_levels(pd.DataFrame(rows))["bound"].item()) < 0.06


def test_holm_on_a_worked_example():
    adjusted = holm(np.array([0.04, np.nan, 0.01, 0.03, 0.005]))
    np.testing.assert_allclose(adjusted, [0.06, np.nan, 0.03, 0.06, 0.02])
    assert holm(np.array([0.6, 0.7])).tolist() == [1, 1]


@pytest.mark.parametrize(
    "gains", [[1, 2, -3, 4, 5, 6, 7, 9], [1, 1, -1, 2, 0, 3, 3, -2], [-1, -2, -3, -4, 5]]
)
def test_paired_tests_equal_scipys(gains):
    base = np.linspace(0.3, 0.7, len(gains))
    better = base + np.array(gains) / 45
    test = paired_tests(_scores(new=better, old=base)).iloc[0]
    assert test["p"] == pytest.approx(stats.wilcoxon(gains).pvalue)
    assert [test["ci_low"], test["ci_high"]] == pytest.approx(
        stats.ttest_rel(better, base).confidence_interval()
    )
    assert (test["wins"], test["losses"]) == (sum(g > 0 for g in gains), sum(g < 0 for g in gains))


def test_pairs_use_shared_subjects_and_are_corrected_together():
    tests = paired_tests(_scores(a=[0.9] * 6, b=[0.5] * 6, same=[0.9] * 6, lone=[0.1])).set_index(
        ["first", "second"]
    )
    assert tests.loc[("a", "b"), ["p", "p_holm"]].tolist() == [2 / 64, 6 / 64]
    assert tests.loc[("a", "same"), "p"] == 1
    assert tests.loc[("a", "lone"), "n_subjects"] == 1
    assert np.isnan(tests.loc[("a", "lone"), "p"])
