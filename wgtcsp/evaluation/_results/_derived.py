"""The tables that follow from the scores, the predictions and the diagnostics."""

from collections.abc import Mapping
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd
from sklearn.metrics import cohen_kappa_score

from wgtcsp.evaluation._diagnostics import Diagnostics
from wgtcsp.evaluation._statistics import (
    ALPHA,
    LOSSES,
    accuracy_interval,
    bits_per_trial,
    chance_bound,
    chance_levels,
    compare_folds,
    distinct_trials,
    holm,
    mean_recall,
    p_chance,
    summarise,
)

_KEYS = ["subject", "pipeline"]


def subject_statistics(
    scores: pd.DataFrame, predictions: pd.DataFrame, permutations: pd.DataFrame, settings: Mapping[str, Any]
) -> pd.DataFrame:
    """A row per subject and pipeline."""
    chance = chance_levels(predictions)
    # A test set can lack a class that the model could still have answered.
    answers = predictions.melt("subject", ["label", "predicted"], value_name="answer")
    n_classes = answers.groupby("subject")["answer"].nunique().rename("n_classes")
    table = scores.groupby(_KEYS, sort=False).mean().reset_index()
    table = table.join(chance, on="subject").join(n_classes, on="subject")
    # Only where folds train on each other's test trials do they share their luck.
    shared = settings["split"] not in ("chronological", "subject") and not settings.get("forward")
    table[["ci_low", "ci_high", "chance_bound", "p_chance"]] = [
        (
            *accuracy_interval(accuracy, n, shared=shared),
            chance_bound(n, level, shared=shared),
            p_chance(accuracy, n, level, shared=shared),
        )
        for accuracy, n, level in table[["accuracy", "n_effective", "chance"]].itertuples(index=False)
    ]
    table["above_chance"] = table["p_chance"] <= ALPHA
    for row in table.index[table["kappa"].isna()]:  # each fold holds one class
        own = predictions[(predictions[_KEYS] == table.loc[row, _KEYS]).all(axis=1)]
        if own["label"].nunique() > 1:
            labels = own["label"].to_numpy(str), own["predicted"].to_numpy(str)
            table.loc[row, ["kappa", "balanced_accuracy"]] = cohen_kappa_score(*labels), mean_recall(*labels)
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
    """A row per subject and pair of pipelines. Holm's correction covers each subject's pairs."""
    distinct = distinct_trials(predictions)[["subject", "trial"]]
    answers = predictions.assign(right=predictions["label"] == predictions["predicted"]).merge(distinct)
    rows = []
    for subject, trials in answers.groupby("subject", sort=False):
        own = scores[scores["subject"] == subject]
        accuracy = own.set_index(["repeat", "fold", "pipeline"])["accuracy"].unstack()
        right = trials.set_index(["repeat", "trial", "pipeline"])["right"].unstack()
        n_trials = trials["trial"].nunique()
        ratio = 0 if settings["split"] == "subject" else own["n_test"].mean() / own["n_train"].mean()
        for first, second in combinations(own["pipeline"].unique(), 2):
            gains = (accuracy[first] - accuracy[second]).round(12).to_numpy()
            wins, losses = (
                n_trials * np.mean(right[a] > right[b]) for a, b in [(first, second), (second, first)]
            )
            rows.append((subject, first, second, *compare_folds(gains, ratio, wins, losses, n_trials)))
    table = pd.DataFrame(rows, columns=["subject", "first", "second", "difference", "ci_low", "ci_high", "p"])
    return table.assign(p_holm=table.groupby("subject")["p"].transform(lambda p: holm(p.to_numpy(float))))


def summary(scores: pd.DataFrame, statistics: pd.DataFrame) -> pd.DataFrame:
    """A row per pipeline."""
    table, subjects = summarise(scores).set_index("pipeline"), statistics.groupby("pipeline")
    kappa = subjects["kappa"]
    return table.assign(
        kappa=kappa.mean(), kappa_sd=kappa.std(), itr_bits=subjects["itr_bits"].mean()
    ).reset_index()


def recall(predictions: pd.DataFrame) -> pd.DataFrame:
    """A row per subject, pipeline and class."""
    rows = predictions.assign(right=predictions["label"] == predictions["predicted"])
    rows = rows.assign(place=rows.groupby(_KEYS, sort=False).ngroup())
    table = rows.groupby(["place", *_KEYS, "label"]).agg(
        n_trials=("trial", "nunique"), recall=("right", "mean")
    )
    return table.reset_index().drop(columns="place")


def weights(diagnostics: Mapping[tuple[str, str], Diagnostics]) -> pd.DataFrame:
    """A row per trial of each model that weights them."""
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
