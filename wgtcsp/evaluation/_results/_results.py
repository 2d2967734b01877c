"""The results of ``wgtcsp evaluate``, and reading them back from their folder."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from wgtcsp.evaluation._results._csv import read_csv
from wgtcsp.evaluation._results._diagnostics import Diagnostics
from wgtcsp.evaluation._results._failure import Failure
from wgtcsp.evaluation._results._folder import read_manifest
from wgtcsp.evaluation._results._parts import Part, load_part, part_paths

_TEXT_COLUMNS = ("subject", "pipeline", "label", "predicted")


@dataclass(frozen=True, kw_only=True, eq=False)
class Results:
    """The tables are those of the CSV files; ``learning_curve`` is empty without calibration sizes."""

    scores: pd.DataFrame
    predictions: pd.DataFrame
    learning_curve: pd.DataFrame
    settings: dict[str, Any]
    diagnostics: dict[tuple[str, str], Diagnostics]
    failures: list[Failure]


def diagnostics_of(parts: Iterable[Part], scores: pd.DataFrame) -> dict[tuple[str, str], Diagnostics]:
    """The diagnostics that go with ``scores``, by subject and pipeline, in the same order."""
    found = {(part.subject, part.pipeline): part.diagnostics for part in parts if part.diagnostics}
    return {
        key: found[key] for key in zip(scores["subject"], scores["pipeline"], strict=True) if key in found
    }


def load_results(out: str | os.PathLike[str]) -> Results:
    """Read the folder that a finished ``wgtcsp evaluate`` wrote."""
    out = Path(out)
    manifest = read_manifest(out)
    scores, predictions = (
        read_csv(out / name, text=_TEXT_COLUMNS) for name in ("scores.csv", "predictions.csv")
    )
    has_curve = "learning_curve.csv" in manifest["files"]
    return Results(
        scores=scores,
        predictions=predictions,
        learning_curve=read_csv(out / "learning_curve.csv", text=_TEXT_COLUMNS)
        if has_curve
        else pd.DataFrame(),
        settings=manifest["settings"],
        diagnostics=diagnostics_of(map(load_part, part_paths(out)), scores),
        failures=[Failure(**failure) for failure in manifest["failures"]],
    )
