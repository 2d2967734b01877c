"""Computing the tables that follow from the stored ones, and reshaping tables for their views."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import cohen_kappa_score

from wgtcsp.evaluation._diagnostics import Diagnostics
from wgtcsp.evaluation._physiology import BANDS, hand_channels, left_right_classes
from wgtcsp.evaluation._statistics import (
    ALPHA,
    LOSSES,
    METRICS,
    accuracy_interval,
    balanced_accuracy,
    bits_per_trial,
    chance_bound,
    chance_levels,
    compare_folds,
    distinct_trials,
    holm,
    p_chance,
    summarise,
)

_KEYS = ["subject", "pipeline"]
_RHYTHMS = ["mu", "beta"]
_ERD_CHANNELS = 4


def subject_statistics(
    scores: pd.DataFrame, predictions: pd.DataFrame, permutations: pd.DataFrame, settings: Mapping[str, Any]
) -> pd.DataFrame:
    """Return the table ``statistics``: a row per subject and pipeline."""
    chance = chance_levels(predictions)
    # A test set can lack a class that the model could still have predicted.
    classes = predictions.melt("subject", ["label", "predicted"], value_name="class")
    n_classes = classes.groupby("subject")["class"].nunique().rename("n_classes")
    table = scores.groupby(_KEYS, sort=False).mean().reset_index()
    table = table.join(chance, on="subject").join(n_classes, on="subject")
    # Folds are dependent only where they train on each other's test trials.
    dependent = settings["split"] not in ("chronological", "subject") and not settings.get("forward")
    table[["ci_low", "ci_high", "chance_bound", "p_chance"]] = [
        (
            *accuracy_interval(accuracy, n, dependent_folds=dependent),
            chance_bound(n, level, dependent_folds=dependent),
            p_chance(accuracy, n, level, dependent_folds=dependent),
        )
        for accuracy, n, level in table[["accuracy", "n_effective", "chance"]].itertuples(index=False)
    ]
    table["above_chance"] = table["p_chance"] <= ALPHA
    for row in table.index[table["kappa"].isna()]:  # each fold holds one class
        own = predictions[(predictions[_KEYS] == table.loc[row, _KEYS]).all(axis=1)]
        if own["label"].nunique() > 1:
            labels = own["label"].to_numpy(str), own["predicted"].to_numpy(str)
            table.loc[row, ["kappa", "balanced_accuracy"]] = (
                cohen_kappa_score(*labels),
                balanced_accuracy(*labels),
            )
    # The formula takes the classes to be equally likely, as balanced accuracy does.
    table["itr_bits"] = list(map(bits_per_trial, table["balanced_accuracy"], table["n_classes"]))
    table["itr_bits_per_min"] = 60 * table["itr_bits"] / table.get("trial_seconds", np.nan)
    table["p_permutation"] = np.nan if permutations.empty else table.merge(permutations, "left", _KEYS)["p"]
    return table.reindex(
        columns=[
            *(*_KEYS, "n_trials", "n_classes", "accuracy", "ci_low", "ci_high", "chance", "chance_bound"),
            *("kappa", "itr_bits", "itr_bits_per_min", "p_permutation"),
            *("p_chance", "above_chance", *LOSSES),
        ]
    )


def within_subject(
    scores: pd.DataFrame, predictions: pd.DataFrame, settings: Mapping[str, Any]
) -> pd.DataFrame:
    """Return the table ``within_subject``: a row per subject and pair of pipelines."""
    distinct = distinct_trials(predictions)[["subject", "trial"]]
    scored = predictions.assign(right=predictions["label"] == predictions["predicted"]).merge(distinct)
    rows = []
    for subject, trials in scored.groupby("subject", sort=False):
        own = scores[scores["subject"] == subject]
        accuracy = own.set_index(["repeat", "fold", "pipeline"])["accuracy"].unstack()
        right = trials.set_index(["repeat", "trial", "pipeline"])["right"].unstack()
        n_trials = trials["trial"].nunique()
        ratio = 0 if settings["split"] == "subject" else own["n_test"].mean() / own["n_train"].mean()
        for first, second in combinations(own["pipeline"].unique(), 2):
            differences = (accuracy[first] - accuracy[second]).round(12).to_numpy()
            wins, losses = (
                n_trials * np.mean(right[a] > right[b]) for a, b in [(first, second), (second, first)]
            )
            rows.append((subject, first, second, *compare_folds(differences, ratio, wins, losses, n_trials)))
    table = pd.DataFrame(rows, columns=["subject", "first", "second", "difference", "ci_low", "ci_high", "p"])
    return table.assign(p_holm=table.groupby("subject")["p"].transform(lambda p: holm(p.to_numpy(float))))


def summary(scores: pd.DataFrame, statistics: pd.DataFrame) -> pd.DataFrame:
    """Return the table ``summary``: a row per pipeline."""
    table, subjects = summarise(scores).set_index("pipeline"), statistics.groupby("pipeline")
    kappa = subjects["kappa"]
    return table.assign(
        kappa=kappa.mean(), kappa_sd=kappa.std(), itr_bits=subjects["itr_bits"].mean()
    ).reset_index()


def recall(predictions: pd.DataFrame) -> pd.DataFrame:
    """Return the table ``recall``: a row per subject, pipeline and class."""
    rows = predictions.assign(right=predictions["label"] == predictions["predicted"])
    rows = rows.assign(place=rows.groupby(_KEYS, sort=False).ngroup())
    table = rows.groupby(["place", *_KEYS, "label"]).agg(
        n_trials=("trial", "nunique"), recall=("right", "mean")
    )
    return table.reset_index().drop(columns="place")


def weights(diagnostics: Mapping[tuple[str, str], Diagnostics]) -> pd.DataFrame:
    """Return the table ``weights``: a row per trial of each model that weights its trials."""
    tables = [
        pd.DataFrame(
            {
                "subject": subject,
                "pipeline": pipeline,
                "trial": np.arange(len(fit.labels)),
                "session": fit.sessions,
                "run": fit.runs,
                "onset": fit.onsets,
                "label": fit.labels,
                "weight": fit.trial_weights,
            }
        )
        for (subject, pipeline), fit in diagnostics.items()
        if fit.trial_weights is not None
    ]
    return pd.concat(tables, ignore_index=True) if tables else pd.DataFrame()


# The rows of views


def summary_rows(summary: pd.DataFrame, scores: pd.DataFrame, statistics: pd.DataFrame) -> pd.DataFrame:
    """Return the summary with ``n_above_chance``. For one subject, the SD is over folds instead."""
    table = summary.set_index("pipeline")
    table["n_above_chance"] = statistics.groupby("pipeline")["above_chance"].sum()
    if scores["subject"].nunique() == 1:
        sds = (
            scores.groupby("pipeline")[scores.columns.intersection(METRICS + LOSSES)].std().add_suffix("_sd")
        )
        table[sds.columns] = sds
        table[["ci_low", "ci_high"]] = statistics.set_index("pipeline")[["ci_low", "ci_high"]]
    return table.reset_index()


def with_chance_bound(scores: pd.DataFrame, statistics: pd.DataFrame) -> pd.DataFrame:
    """Return the scores with each subject's ``chance_bound``."""
    return scores.join(statistics.groupby("subject")["chance_bound"].max(), on="subject")


def against_first(tests: pd.DataFrame) -> pd.DataFrame:
    """Return the tests of the first pipeline. With many pipelines, all pairs would fill the screen."""
    return tests[tests["first"] == tests["first"].iloc[0]]


def dropped_by_reason(dropped: pd.DataFrame) -> pd.DataFrame:
    """Return the numbers of dropped trials and of their subjects, for each reason."""
    reasons = dropped.groupby("reason", sort=False)
    return reasons.agg(n_trials=("n_trials", "sum"), n_subjects=("subject", "nunique")).reset_index()


def verdict_counts(audit: pd.DataFrame) -> pd.DataFrame:
    """Return the number of subjects for each check and each verdict that occurs."""
    counts = pd.crosstab(audit["check"], audit["verdict"]).reset_index()
    return counts.melt("check", var_name="verdict", value_name="n_subjects")


def erd_at_selected_channels(erd: pd.DataFrame) -> pd.DataFrame:
    """Return the ERD over the hand areas, for left and right classes, and where mu and beta weaken most."""
    rhythms = erd[erd["band"].isin(_RHYTHMS)].groupby("channel")["percent"].mean().sort_values()
    hands = hand_channels(erd["channel"].unique()) if left_right_classes(erd["label"].unique()) else None
    channels = list(dict.fromkeys([*(hands or ()), *rhythms.index]))[:_ERD_CHANNELS]
    rows = erd[erd["channel"].isin(channels)]
    rows = rows.assign(rank=rows["channel"].map(channels.index), order=rows["band"].map(list(BANDS).index))
    return rows.sort_values(["rank", "label", "order"]).assign(band=rows["band"].str.capitalize())


def lowest_erd(erd: pd.DataFrame) -> pd.DataFrame:
    """Return the channel with the lowest mean change over subjects, for each class in mu and beta."""
    means = erd.groupby(["label", "band", "channel"], sort=False)["percent"].mean().dropna().reset_index()
    means = means[means["band"].isin(_RHYTHMS)]
    lowest = means.loc[means.groupby(["label", "band"], sort=False)["percent"].idxmin()]
    return lowest.assign(band=lowest["band"].str.capitalize())


def mean_lateralisation(lateralisation: pd.DataFrame) -> pd.DataFrame:
    """Return each band's means and SDs over subjects, and how many subjects have a positive index."""
    bands = lateralisation.assign(is_positive=lateralisation["index"] > 0).groupby("band", sort=False)
    changes = bands[["contralateral", "ipsilateral", "index"]]
    table = changes.mean().join(changes.std().add_suffix("_sd"))
    return table.assign(n_positive=bands["is_positive"].sum(), n_subjects=bands.size()).reset_index()


def choice_counts(choices: pd.DataFrame) -> pd.DataFrame:
    """Return how often each pipeline chose each band and window, the most frequent choice first."""
    choices = choices.round({"low": 1, "high": 1, "start": 2, "stop": 2})
    tables = []
    for _, folds in choices.groupby("pipeline", sort=False):
        counts = folds.groupby(["pipeline", "low", "high", "start", "stop"]).agg(
            n_chosen=("subject", "size"),
            n_subjects=("subject", "nunique"),
            inner_accuracy=("inner_accuracy", "mean"),
        )
        tables.append(
            counts.assign(n_folds=len(folds)).sort_values("n_chosen", ascending=False, kind="stable")
        )
    return pd.concat(tables).reset_index()
