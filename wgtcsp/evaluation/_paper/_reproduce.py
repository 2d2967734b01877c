"""The paper's Figure 4 and Table 6 on any recordings: the work of ``wgtcsp reproduce``."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd

from wgtcsp.datasets._subject import Subject
from wgtcsp.evaluation._paper._claims import judge_claims
from wgtcsp.evaluation._paper._methods import FIGURE_METHODS, INITIALIZERS, paper_analyses
from wgtcsp.evaluation._protocol._settings import Settings
from wgtcsp.evaluation._results._failure import Failure
from wgtcsp.evaluation._results._folder import Folder
from wgtcsp.evaluation._run._study import Progress, Study
from wgtcsp.evaluation._run._workers import Workers

FIGURE = "figure4.svg"

# Table 6 of Moattari, Moradi and Boostani (2019): mean cost, and the best accuracy of 20 runs.
_PUBLISHED = pd.DataFrame(
    {
        "paper_cost": [-0.92, -0.90, -0.88, -0.90, -0.86, -0.88, -0.89],
        "paper_best_accuracy": [0.8669, 0.8324, 0.7960, 0.8155, 0.7581, 0.8160, 0.8170],
    },
    index=["ohm-pso", "ohm-ica", "adam", "clpso", "ica", "cica", "gpso"],
)


@dataclass(frozen=True, kw_only=True, eq=False)
class Reproduction:
    """The tables are those of the CSV files."""

    runs: pd.DataFrame
    figure4: pd.DataFrame
    table6: pd.DataFrame
    claims: pd.DataFrame
    settings: dict[str, Any]
    failures: list[Failure]


def reproduce(
    subjects: Sequence[Subject],
    counts: Sequence[int],
    settings: Settings,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
    source: Mapping[str, Any] | None = None,
    progress: Progress | None = None,
) -> Reproduction:
    """Compare the paper's methods at each of the component ``counts``; a run is one of the ``repeats``."""
    workers = Workers(jobs, scheduler)
    counts = sorted(set(counts))
    if counts[0] < 1:
        raise ValueError(f"--components must be at least 1, not {counts[0]}.")
    folder = None if out is None else Folder(Path(out), ("runs", "figure4", "table6", "claims"), (FIGURE,))
    study = Study(
        subjects,
        paper_analyses(counts, with_donors=len(subjects) > 1),
        replace(settings, components=counts[-1]),
        source={**(source or {}), "component_counts": counts},
        folder=folder,
        progress=progress,
    )
    outcome = study.run(workers, overwrite=overwrite)

    runs = outcome.table("runs").rename(columns={"pipeline": "method"})
    shown = runs[runs["method"].isin(FIGURE_METHODS)]
    searches = runs[
        runs["method"].isin(INITIALIZERS) & (runs["components"] == counts[-1]) & (runs["classifier"] == "lda")
    ]
    tables = {
        "runs": runs,
        "figure4": figure4(shown),
        "table6": table6(searches),
        "claims": judge_claims(shown, searches),
    }
    outcome.publish(folder, tables)
    return Reproduction(**tables, settings=outcome.settings, failures=outcome.failures)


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
