"""Statistics within and over subjects. Folds share training trials, so they never count as independent."""

from itertools import combinations

import numpy as np
import pandas as pd
from scipy import stats

from wgtcsp._types import Array
from wgtcsp.evaluation._protocol._chance import ALPHA, mcnemar
from wgtcsp.evaluation._protocol._metrics import LOSSES, METRICS

FEWEST_SUBJECTS = 6  # for a signed-rank test to reach ALPHA: five wins of five give p = 0.0625
_FEWEST_FOR_INTERVAL = 3  # the spread of two values is one difference, which says nothing of the next
_PAIR_COLUMNS = ["first", "second", "n_subjects", "difference", "ci_low", "ci_high", "wins", "losses", "p"]


def subject_means(scores: pd.DataFrame, metric: str = "accuracy") -> pd.DataFrame:
    """Mean over folds and repeats: a row per subject and a column per pipeline, in the order of the run."""
    means = scores.groupby(["subject", "pipeline"])[metric].mean().unstack()
    return means.reindex(index=scores["subject"].unique(), columns=scores["pipeline"].unique())


def summarise(scores: pd.DataFrame) -> pd.DataFrame:
    """A row per pipeline: each metric's mean and ``<metric>_sd`` over subjects, and accuracy's interval."""
    columns = {"n_subjects": subject_means(scores).count()}
    scores = scores.reindex(columns=scores.columns.union(LOSSES))  # results before format 3 have none
    for metric in METRICS + LOSSES:
        means = subject_means(scores, metric)
        columns |= {metric: means.mean(), f"{metric}_sd": means.std()}
    ends = subject_means(scores).apply(lambda means: pd.Series(mean_interval(means.dropna().to_numpy())))
    columns |= {"ci_low": ends.loc[1].clip(0, 1), "ci_high": ends.loc[2].clip(0, 1)}
    return pd.DataFrame(columns).rename_axis("pipeline").reset_index()


def distinct_trials(predictions: pd.DataFrame) -> pd.DataFrame:
    """A row per scored trial of each subject. Repeats add none, nor do copies and overlapping windows."""
    first = predictions.drop_duplicates(["subject", "trial"])
    if "group" not in first:
        return first
    # A chain of overlapping trials with changing labels still holds one piece of evidence for each change.
    ordered = first.sort_values("trial", kind="stable")
    before = ordered.groupby(["subject", "group"])["label"].shift()
    return first[(ordered["label"] != before).reindex(first.index)]


def bits_per_trial(accuracy: float, n_classes: int) -> float:
    """Wolpaw's information transfer rate; 0 at and below chance, where the formula would rise again."""
    if n_classes < 2 or accuracy <= 1 / n_classes:
        return 0.0
    errors = np.full(n_classes - 1, (1 - accuracy) / (n_classes - 1))
    return float(np.log2(n_classes) - stats.entropy([accuracy, *errors], base=2))


def chance_levels(predictions: pd.DataFrame) -> pd.DataFrame:
    """Per subject: the distinct ``n_trials`` scored, and the largest class's share, ``chance``.

    ``n_effective`` trials in one fold would give an accuracy as precise as the mean of the folds is.
    """
    rows = {}
    for subject, trials in distinct_trials(predictions).groupby("subject", sort=False):
        counts, folds = trials["label"].value_counts(), trials.groupby("fold")["label"]
        # Drift gives a held-out block of one class one answer, right or wrong as a whole.
        in_blocks = len(counts) > 1 and folds.nunique().max() == 1
        n_effective = round(folds.ngroups * (1 if in_blocks else stats.hmean(folds.size())))
        rows[subject] = (len(trials), n_effective, counts.max() / len(trials))
    columns = ["n_trials", "n_effective", "chance"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("subject")


def mean_interval(values: Array, *, alpha: float = ALPHA) -> tuple[float, float, float]:
    """The mean and the ends of its t interval, which are NaN for fewer than three values."""
    mean = float(np.mean(values)) if len(values) else np.nan
    if len(values) < _FEWEST_FOR_INTERVAL:
        return mean, np.nan, np.nan
    margin = float(stats.t.isf(alpha / 2, len(values) - 1) * stats.sem(values))
    return mean, mean - margin, mean + margin


def compare_folds(gains: Array, ratio: float, wins: float, losses: float, n_trials: int) -> tuple[float, ...]:
    """Two pipelines on one subject: the mean of the folds' ``gains``, its interval, and a two-sided p-value.

    It is the corrected resampled t-test of Nadeau and Bengio (2003), where ``ratio`` is that of test to
    training trials, or 0 if the folds have one model. A few folds can agree by luck, so the result is never
    surer than McNemar's test of the trials that only the first pipeline gets right (``wins``) or wrong.
    """
    mean = float(np.mean(gains))
    p = min(2 * mcnemar(max(wins, losses), min(wins, losses)), 1.0)
    # With one more win and one more loss, as pipelines that happened to agree need not be equal.
    variance = (wins + losses + 2 - (wins - losses) ** 2 / n_trials) / n_trials**2
    margin = stats.norm.isf(ALPHA / 2) * np.sqrt(variance)
    if ratio and len(gains) > 1 and (error := np.sqrt((1 / len(gains) + ratio) * np.var(gains, ddof=1))):
        p = max(p, 2 * stats.t.sf(abs(mean) / error, len(gains) - 1))
        margin = max(margin, stats.t.isf(ALPHA / 2, len(gains) - 1) * error)
    return mean, max(mean - margin, -1.0), min(mean + margin, 1.0), float(p)


def holm(p_values: Array) -> Array:
    """Holm's step-down adjustment. NaN stays NaN and does not count as a test."""
    order = np.argsort(p_values)[: np.count_nonzero(~np.isnan(p_values))]
    adjusted = np.full(len(p_values), np.nan)
    adjusted[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    return np.minimum(adjusted, 1.0)


def paired_tests(scores: pd.DataFrame, metric: str = "accuracy") -> pd.DataFrame:
    """Two-sided Wilcoxon tests of every pair of pipelines, over the subjects that both finished."""
    means = subject_means(scores, metric)
    rows = []
    for first, second in combinations(means.columns, 2):
        # Rounded, so that equal scores summed in another order are still ties.
        gains = (means[first] - means[second]).dropna().round(12).to_numpy()
        counts = np.sum(gains > 0), np.sum(gains < 0)
        rows.append((first, second, len(gains), *mean_interval(gains), *counts, _wilcoxon(gains)))
    tests = pd.DataFrame(rows, columns=_PAIR_COLUMNS)
    return tests.assign(p_holm=holm(tests["p"].to_numpy(float)))


def _wilcoxon(gains: Array) -> float:
    """The exact p-value, ties included. With ties scipy either takes seconds or approximates."""
    if len(gains) < 2:
        return np.nan
    gains = gains[gains != 0]
    ranks = np.rint(2 * stats.rankdata(np.abs(gains))).astype(int)  # doubled, as tied ranks may end in .5
    null = np.ones(1)  # the distribution of the positive ranks' sum when each sign is a coin toss
    for rank in ranks:
        null = (np.pad(null, (0, rank)) + np.pad(null, (rank, 0))) / 2
    smaller_sum = min(ranks[gains > 0].sum(), ranks[gains < 0].sum())
    return min(1.0, 2 * float(null[: smaller_sum + 1].sum()))
