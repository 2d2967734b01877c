import numpy as np
import pandas as pd
import pytest
from scipy import stats

from wgtcsp._benchmark._compare import friedman_ranks, summarise, wilcoxon_tests


def runs_with(errors):
    rows = [
        ("shifted", f"f{function}", "abc"[method], error * factor)
        for (function, method), error in np.ndenumerate(errors)
        for factor in (0.5, 1.5)
    ]
    return pd.DataFrame(rows, columns=["variant", "function", "method", "error"])


def test_statistics_agree_with_scipy():
    errors = np.exp(np.random.default_rng(0).normal([2, 0, 1], 1, (9, 3)))
    runs = runs_with(errors)
    assert summarise(runs)["mean"].tolist() == pytest.approx(errors.ravel())
    ranks = friedman_ranks(runs).set_index("method")
    assert ranks.index[0] == "b"
    assert ranks.loc[list("abc"), "mean_rank"].tolist() == pytest.approx(
        stats.rankdata(errors, axis=1).mean(0)
    )
    assert ranks["friedman_p"].iloc[0] == pytest.approx(stats.friedmanchisquare(*errors.T).pvalue)
    test = wilcoxon_tests(runs).iloc[0]
    assert (test["first"], test["second"], test["wins"]) == ("a", "b", (errors[:, 0] < errors[:, 1]).sum())
    assert test["p"] == pytest.approx(stats.wilcoxon(*np.log(errors[:, :2].T)).pvalue)


def test_solved_functions_tie():
    ranks = friedman_ranks(runs_with(np.array([[0, 1e-30, 1e-9]] * 3)))
    assert (
        (ranks["mean_rank"] == 2).all() and (ranks["solved"] == 1).all() and ranks["friedman_p"].isna().all()
    )
