"""Cross-validating pipelines on subjects: the work of ``wgtcsp evaluate``."""

import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from wgtcsp.datasets._subject import Subject
from wgtcsp.evaluation._pipelines._named import named_pipelines
from wgtcsp.evaluation._pipelines._pooling import whole_subject
from wgtcsp.evaluation._pipelines._recipe import Recipe
from wgtcsp.evaluation._protocol._settings import Settings
from wgtcsp.evaluation._protocol._statistics import paired_tests, summarise
from wgtcsp.evaluation._results._folder import Folder
from wgtcsp.evaluation._results._results import Results, diagnostics_of
from wgtcsp.evaluation._run._cross_validation import Corrupt, cross_validate
from wgtcsp.evaluation._run._study import Progress, Study
from wgtcsp.evaluation._run._tasks import Analysis
from wgtcsp.evaluation._run._workers import Workers

REPORT = "report.html"
_FIGURES = (
    *("accuracy", "paired", "confusion", "learning-curve"),
    *("subject-[0-9]*-patterns", "subject-[0-9]*-weights-*"),
)
_DRAWINGS = (REPORT, *(f"figures/{stem}.svg" for stem in _FIGURES))


def evaluate(
    subjects: Sequence[Subject],
    pipelines: Iterable[str] | Mapping[str, Recipe],
    settings: Settings,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    jobs: int = 1,
    scheduler: str | None = None,
    source: Mapping[str, Any] | None = None,
    corrupt: Corrupt | None = None,
    progress: Progress | None = None,
) -> Results:
    """Score every pipeline on the same folds of every subject, keeping and resuming results in ``out``.

    A kept result is matched by its pipeline's name, the settings and the data. A change to a recipe or
    to ``corrupt`` cannot be seen, so give each its own name or folder.
    """
    workers = Workers(jobs, scheduler)
    recipes = pipelines if isinstance(pipelines, Mapping) else named_pipelines(pipelines)
    analyses = {name: _analysis(name, recipe, settings, corrupt) for name, recipe in recipes.items()}
    names = (
        "scores",
        "predictions",
        "summary",
        "comparisons",
        *["learning_curve"] * bool(settings.calibration),
    )
    folder = None if out is None else Folder(Path(out), names, _DRAWINGS)
    study = Study(subjects, analyses, settings, source=source, folder=folder, progress=progress)
    outcome = study.run(workers, overwrite=overwrite)

    tables = {name: outcome.table(name) for name in ("scores", "predictions", "learning_curve")}
    scores = tables["scores"]
    outcome.publish(folder, tables | {"summary": summarise(scores), "comparisons": paired_tests(scores)})
    diagnostics = diagnostics_of(outcome.parts, scores)
    return Results(**tables, settings=outcome.settings, diagnostics=diagnostics, failures=outcome.failures)


def _analysis(name: str, recipe: Recipe, settings: Settings, corrupt: Corrupt | None) -> Analysis:
    run = partial(cross_validate, recipe, corrupt)
    if settings.split != "subject":
        return Analysis(run, recipe.summarise)
    if recipe.summarise is not None and recipe.needs_labels:
        raise ValueError(f"{name} needs labelled trials of the subject, and --split subject gives none.")
    return Analysis(run, recipe.summarise or whole_subject)
