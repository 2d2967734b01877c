"""Reading results back from their folder."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from wgtcsp.evaluation._results._csv import read_csv, to_csv
from wgtcsp.evaluation._results._diagnostics import Diagnostics
from wgtcsp.evaluation._results._failure import Failure
from wgtcsp.evaluation._results._folder import checksum, is_intact, read_manifest
from wgtcsp.evaluation._results._parts import Part, load_part, part_paths, table_of
from wgtcsp.evaluation._results._results import STORED_TABLES, Results

_TEXT_COLUMNS = (
    *("subject", "pipeline", "label", "predicted", "session", "run"),
    *("first", "second", "check", "verdict", "detail", "reason"),
)


def load_results(directory: str | os.PathLike[str]) -> Results:
    """Read the folder of a finished evaluation, by this release or an earlier one.

    Parameters
    ----------
    directory : path
        What was given to :func:`evaluate` as ``out``, or to ``wgtcsp evaluate`` as its folder.

    Returns
    -------
    Results

    Raises
    ------
    ValueError
        If a table was cut short or edited. Running the same evaluation again remakes it, without fitting.

    See Also
    --------
    evaluate, write_report
    """
    out = Path(directory).expanduser()
    manifest = read_manifest(out)
    if "scores.csv" not in manifest["files"]:
        raise ValueError(f"{out} holds no evaluation, but another command's tables; read those with pandas.")
    parts = [load_part(path) for path in part_paths(out)]
    tables = {}
    for name in STORED_TABLES:
        if (path := out / f"{name}.csv").name in manifest["files"]:
            expected = _expected_checksum(name, manifest, parts)
            if not (is_intact(path, expected) if expected else path.is_file()):
                raise ValueError(
                    f"{path} is missing, cut short or edited. Run the same evaluation again to remake it."
                )
            tables[name] = read_csv(path, text=_TEXT_COLUMNS)
    return assemble(tables, manifest["settings"], parts, [Failure(**each) for each in manifest["failures"]])


def _expected_checksum(name: str, manifest: dict[str, Any], parts: list[Part]) -> str | None:
    if manifest["format"] > 1:
        return manifest["checksums"].get(f"{name}.csv")
    # Version 1 recorded none, but its parts hold the rows; unless some are gone, or a later run added more.
    settings, found = manifest["settings"], {(part.subject, part.pipeline): part for part in parts}
    failed = {(failure["subject"], failure["pipeline"]) for failure in manifest["failures"]}
    keys = [(subject, pipeline) for subject in settings["subjects"] for pipeline in settings["pipelines"]]
    keys = [key for key in keys if key not in failed and (key[0], "") not in failed]
    if not found.keys() >= set(keys):
        return None
    return checksum(to_csv(table_of([found[key] for key in keys], name)).encode())


def assemble(
    tables: dict[str, pd.DataFrame], settings: dict[str, Any], parts: Iterable[Part], failures: list[Failure]
) -> Results:
    """``Results`` from its pieces, with the number of folds that was run, whatever was asked for."""
    scores = tables["scores"]
    counts = sorted(set(scores.groupby(["subject", "pipeline"])["fold"].nunique().tolist()))
    settings = settings | {"folds": counts[0] if len(counts) == 1 else counts}
    return Results(**tables, settings=settings, diagnostics=_diagnostics(parts, scores), failures=failures)


def _diagnostics(parts: Iterable[Part], scores: pd.DataFrame) -> dict[tuple[str, str], Diagnostics]:
    found = {(part.subject, part.pipeline): part.diagnostics for part in parts if part.diagnostics}
    return {
        key: found[key] for key in zip(scores["subject"], scores["pipeline"], strict=True) if key in found
    }
