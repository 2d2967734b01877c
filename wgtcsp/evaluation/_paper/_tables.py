"""The paper's Figure 4 and Table 6, from our runs."""

import pandas as pd

from wgtcsp.evaluation._paper._methods import FIGURE_METHODS, INITIALIZERS

# Table 6 of Moattari, Moradi and Boostani (2019): mean cost, and the best accuracy of 20 runs.
_PUBLISHED = pd.DataFrame(
    {
        "paper_cost": [-0.92, -0.90, -0.88, -0.90, -0.86, -0.88, -0.89],
        "paper_best_accuracy": [0.8669, 0.8324, 0.7960, 0.8155, 0.7581, 0.8160, 0.8170],
    },
    index=["ohm-pso", "ohm-ica", "adam", "clpso", "ica", "cica", "gpso"],
)


def figure4(runs: pd.DataFrame) -> pd.DataFrame:
    """Accuracy by method, count and classifier, with its spread over subjects and over runs."""
    keys = ["method", "components", "classifier"]
    by_subject = runs.groupby([*keys, "subject"])["accuracy"].mean().groupby(keys)
    by_run = runs.groupby([*keys, "run"])["accuracy"].mean().groupby(keys)
    table = pd.DataFrame(
        {"accuracy": by_subject.mean(), "sd_subjects": by_subject.std(), "sd_runs": by_run.std()}
    )
    place = {method: index for index, method in enumerate(FIGURE_METHODS)}
    return table.reset_index().sort_values(
        "method", key=lambda names: names.map(place), kind="stable", ignore_index=True
    )


def table6(runs: pd.DataFrame) -> pd.DataFrame:
    """A row per initializer. Spreads and the best are over one subject's runs of a pair, then averaged."""
    problems = runs.groupby(["method", "subject", "first", "second"]).agg(
        seconds=("seconds", "mean"),
        cost=("cost", "mean"),
        cost_sd=("cost", "std"),
        accuracy=("accuracy", "mean"),
        accuracy_sd=("accuracy", "std"),
        best_accuracy=("accuracy", "max"),
    )
    table = problems.groupby(["method", "subject"]).mean().groupby("method").mean().reindex(INITIALIZERS)
    return table.join(_PUBLISHED).rename_axis("initializer").reset_index()
