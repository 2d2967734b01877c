"""Ranking methods over functions. Each function counts once, by its mean error over the repeats."""

import numpy as np
import pandas as pd
from scipy import stats

from wgtcsp.evaluation import paired_tests

SOLVED = 1e-8  # smaller errors tie, so that a method is not ranked by its last digits


def summarise(runs: pd.DataFrame) -> pd.DataFrame:
    """Mean, standard deviation and median of the error, per variant, function and method."""
    errors = runs.groupby(["variant", "function", "method"], sort=False)["error"]
    with np.errstate(invalid="ignore"):
        return errors.agg(mean="mean", sd="std", median="median").reset_index()


def mean_errors(runs: pd.DataFrame) -> pd.DataFrame:
    """For the runs of one variant: a row per function and a column per method."""
    floored = runs.assign(error=runs["error"].clip(SOLVED, 1e300))
    return floored.pivot_table("error", "function", "method", sort=False)


def friedman_ranks(runs: pd.DataFrame) -> pd.DataFrame:
    """Per variant and best first: each method's mean rank, its share of runs solved, and Friedman's p."""
    tables = []
    for variant, group in runs.groupby("variant", sort=False):
        ranks = mean_errors(group).rank(axis=1)
        solved = (group["error"] <= SOLVED).groupby(group["method"]).mean()
        table = pd.DataFrame({"variant": variant, "mean_rank": ranks.mean(), "rank_sd": ranks.std()})
        table = table.assign(solved=solved, friedman_p=_friedman_p(ranks))
        tables.append(table.sort_values("mean_rank", kind="stable").rename_axis("method").reset_index())
    return pd.concat(tables, ignore_index=True)


def _friedman_p(ranks: pd.DataFrame) -> float:
    n_functions, n_methods = ranks.shape
    if n_methods < 3 or n_functions < 2 or ranks.stack().nunique() == 1:
        return np.nan
    return float(stats.friedmanchisquare(*ranks.to_numpy().T).pvalue)


def wilcoxon_tests(runs: pd.DataFrame) -> pd.DataFrame:
    """Per variant, a signed-rank test of each pair of methods, Holm-corrected over the pairs.

    The errors' logarithms are compared, since the functions' scales differ by many orders of magnitude.
    """
    tables = []
    for variant, group in runs.groupby("variant", sort=False):
        digits = -np.log10(mean_errors(group)).rename_axis(index="subject", columns="pipeline")
        tests = paired_tests(digits.stack().rename("digits").reset_index(), "digits")
        tables.append(tests.assign(variant=variant))
    return pd.concat(tables, ignore_index=True)[
        ["variant", "first", "second", "wins", "losses", "p", "p_holm"]
    ]
