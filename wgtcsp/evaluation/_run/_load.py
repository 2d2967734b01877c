"""Reading results back from their folder."""

import os
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from wgtcsp.datasets import listing
from wgtcsp.evaluation._diagnostics import Diagnostics
from wgtcsp.evaluation._failure import Failure
from wgtcsp.evaluation._results import STORED_TABLES, Results, read_csv, to_csv
from wgtcsp.evaluation._run._folder import checksum, is_intact, is_published, read_manifest
from wgtcsp.evaluation._run._parts import Part, load_part, part_paths, table_of

_TEXT_COLUMNS = (
    *("subject", "pipeline", "label", "predicted", "session", "run"),
    *("first", "second", "check", "verdict", "detail", "reason", "channel", "band", "region"),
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

    Warns
    -----
    UserWarning
        If files in ``parts`` are gone. It names whose weights and patterns are missing with them.

    See Also
    --------
    evaluate, write_report
    """
    out = Path(directory).expanduser()
    manifest = read_manifest(out)
    if "scores.csv" not in manifest["files"]:
        raise ValueError(f"{out} holds no evaluation, but another command's tables; read those with pandas.")
    parts = [part for part in map(load_part, part_paths(out)) if is_published(part, manifest)]
    tables = {}
    for name in STORED_TABLES:
        if (path := out / f"{name}.csv").name in manifest["files"]:
            expected = _expected_checksum(name, manifest, parts)
            if not (is_intact(path, expected) if expected else path.is_file()):
                cure = (
                    "Run the same evaluation again" if manifest["format"] > 1 else "Use a copy of the folder"
                )
                raise ValueError(f"{path} is missing, cut short or edited. {cure} to restore it.")
            tables[name] = read_csv(path, text=_TEXT_COLUMNS)
    if lost := _lost(manifest, tables["scores"], parts):
        warnings.warn(
            f"{out} has lost files in parts/: those of {listing(lost)}. Their weights, patterns and maps are "
            "missing; the stored tables are whole. Restore the files, or run the same evaluation again.",
            stacklevel=2,
        )
    return assemble(tables, manifest["settings"], parts, [Failure(**each) for each in manifest["failures"]])


def _lost(manifest: dict[str, Any], scores: pd.DataFrame, parts: list[Part]) -> list[str]:
    """Before format 3 the manifest lists no parts, but each subject and pipeline in the scores had one."""
    found = {(part.subject, part.pipeline) for part in parts}
    keys = [key for key in zip(scores["subject"], scores["pipeline"], strict=True) if key not in found]
    files = {part.file for part in parts}
    keys += [tuple(key) for file, key in manifest.get("parts", {}).items() if file not in files]
    return [f"{subject} ({pipeline or 'audit or ERD'})" for subject, pipeline in dict.fromkeys(keys)]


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
    tables: dict[str, pd.DataFrame], settings: dict[str, Any], parts: Sequence[Part], failures: list[Failure]
) -> Results:
    """``Results`` from its pieces, with the number of folds that was run, whatever was asked for."""
    scores = tables["scores"]
    counts = sorted(set(scores.groupby(["subject", "pipeline"])["fold"].nunique().tolist()))
    settings = settings | {"folds": counts[0] if len(counts) == 1 else counts}
    recordings = {part.subject: row for part in parts for row in part.tables.get("recording", [])}
    return Results(
        **tables,
        settings=settings,
        recordings={
            subject: recordings[subject] for subject in settings["subjects"] if subject in recordings
        },
        diagnostics=_diagnostics(parts, scores),
        failures=failures,
    )


def _diagnostics(parts: Sequence[Part], scores: pd.DataFrame) -> dict[tuple[str, str], Diagnostics]:
    found = {(part.subject, part.pipeline): part.diagnostics for part in parts if part.diagnostics}
    return {
        key: found[key] for key in zip(scores["subject"], scores["pipeline"], strict=True) if key in found
    }
