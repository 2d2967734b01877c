"""A results folder: reading it, in the format of any release, and replacing its results.

A run only adds to the cache until it has finished. Then its tables and its manifest, which names the cached
results behind them, are swapped in together.
"""

import json
import os
import re
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from wgtcsp._files import checksum, committed_path, has_checksum, locked, swap_files, written_checksums
from wgtcsp._text import listing
from wgtcsp.datasets import dataset_code
from wgtcsp.evaluation._cache import (
    FORMAT_VERSION,
    CachedResult,
    cache_paths,
    check_format,
    read_cache,
    stack_rows,
)
from wgtcsp.evaluation._results import STORED_TABLES, TABLES, Results, read_table, to_csv
from wgtcsp.evaluation._runner import Failure

REPORT_PAGE = "report.html"
REPORT_FIGURES = "figures"
_MANIFEST = "run.json"
_SCORES = "scores.csv"  # every evaluation has it, and a reproduction does not

Manifest = dict[str, Any]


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
    manifest = _read_manifest(out)
    if _SCORES not in manifest["files"]:
        raise ValueError(f"{out} holds no evaluation, but another command's tables; read those with pandas.")
    cached = [result for result in read_cache(out) if result.file in manifest["parts"]]
    tables = {}
    for name in STORED_TABLES:
        if (file := f"{name}.csv") in manifest["files"]:
            path, expected = committed_path(out, file), manifest["checksums"].get(file)
            if not (has_checksum(path, expected) if expected else path.is_file()):
                raise ValueError(
                    f"{out / file} is missing, cut short or edited. Restore it from a copy, or run the same "
                    "evaluation again; after an upgrade, that needs `overwrite=True`."
                )
            tables[name] = read_table(name, path)
    if lost := _lost_results(manifest, tables["scores"], cached):
        warnings.warn(
            f"{out} has lost files in parts/: those of {listing(lost)}. Their weights, patterns and maps are "
            "missing; the stored tables are whole. Restore the files, or run the same evaluation again.",
            stacklevel=2,
        )
    failures = [Failure(**each) for each in manifest["failures"]]
    return make_results(tables, manifest["settings"], cached, failures, **manifest.get("upgraded", {}))


def make_results(
    tables: Mapping[str, pd.DataFrame],
    settings: Mapping[str, Any],
    cached: Sequence[CachedResult],
    failures: list[Failure],
    **overrides: Any,
) -> Results:
    """Make ``Results`` from its stored tables and the cached results behind them.

    ``overrides`` are further fields of ``Results``, or replace those that come from the cache.
    """
    scores = tables["scores"]
    n_folds = sorted(set(scores.groupby(["subject", "pipeline"])["fold"].nunique().tolist()))
    recordings = {result.subject: row for result in cached for row in result.tables.get("recording", [])}
    diagnostics = {(each.subject, each.pipeline): each.diagnostics for each in cached if each.diagnostics}
    fields: dict[str, Any] = {
        **tables,
        "settings": {**settings, "folds": n_folds[0] if len(n_folds) == 1 else n_folds},
        "recordings": {name: recordings[name] for name in settings["subjects"] if name in recordings},
        "diagnostics": {key: diagnostics[key] for key in _scored(scores) if key in diagnostics},
        "failures": failures,
    }
    return Results(**fields | overrides)


def _scored(scores: pd.DataFrame) -> list[tuple[str, str]]:
    """Return each subject and pipeline that has scores, in the table's order."""
    return list(dict.fromkeys(zip(scores["subject"], scores["pipeline"], strict=True)))


def _lost_results(manifest: Manifest, scores: pd.DataFrame, cached: list[CachedResult]) -> list[str]:
    """Name the results that the tables rest on, and that are no longer in the cache."""
    keys, files = {(each.subject, each.pipeline) for each in cached}, {each.file for each in cached}
    lost = [key for key in _scored(scores) if key not in keys]
    lost += [tuple(key) for file, key in manifest["parts"].items() if file not in files]
    return [f"{subject} ({pipeline or 'audit or ERD'})" for subject, pipeline in dict.fromkeys(lost)]


class ResultsFolder:
    """The folder that a study resumes from and writes to. Make it with :func:`open_folder`.

    Attributes
    ----------
    path : pathlib.Path
    overwrite : bool
        Whether the study may replace the results of another.
    manifest : dict
        That of the last finished run; empty if there is none that can be read.
    binding : list of CachedResult
        The results that the study must agree with: those of the last finished run, or else all in the cache.
        Empty if it may overwrite.
    unfinished : list of CachedResult
        The results of runs that did not finish, which the study may use if they are its own.
    """

    def __init__(self, path: Path, files: Collection[str], *, overwrite: bool) -> None:
        self.path, self.overwrite = path, overwrite
        has_cache = bool(cache_paths(path))
        if not overwrite and not has_cache:
            for name in sorted([*files, *_drawings(files), _MANIFEST]):
                if (path / name).exists():
                    raise self.refusal(f"already holds {name}, from no run that can be resumed")
        must_read = not overwrite and (path / _MANIFEST).exists()
        self.manifest = _read_manifest(path) if must_read else _manifest_if_readable(path)

        cached = read_cache(path, skip_unreadable=overwrite)
        published = self.manifest.get("parts", {})
        if overwrite:
            self.binding = []
        elif self.manifest:
            self.binding = [result for result in cached if result.file in published]
        else:
            self.binding = cached
        self.unfinished = [each for each in cached if each.file not in published and each not in self.binding]
        self._unreadable = {each.name for each in cache_paths(path)} - {each.file for each in cached}

    def refusal(self, reason: str) -> ValueError:
        """Return the error for a study that would replace the folder's results, or be mixed with them."""
        return ValueError(
            f"{self.path} {reason}. Choose another `out`, or add `overwrite=True` to start afresh."
        )

    def publish(
        self,
        texts: Mapping[str, str],
        cached: Sequence[CachedResult],
        settings: Mapping[str, Any],
        failures: Sequence[Failure],
        *,
        keep_because: str = "",
    ) -> None:
        """Make these the folder's results, and take out all that shows the earlier ones.

        ``texts`` are the contents of the files, by name, and ``keep_because`` is as for ``swap_files``.
        """
        manifest: Manifest = {
            "format": FORMAT_VERSION,
            "settings": settings,
            "failures": [failure._asdict() for failure in failures],
            "files": [*texts, _MANIFEST],
            "checksums": {name: checksum(text.encode()) for name, text in texts.items()},
            "parts": {result.file: [result.subject, result.pipeline] for result in cached},
        }
        if manifest == self.manifest and self._is_whole():
            return
        earlier = self.manifest.get("files", [])
        unused = [path for path in cache_paths(self.path) if path.name not in manifest["parts"]]
        # A file in the cache that cannot be read is not known to be ours, so it is not deleted.
        unreadable = [f"{path.parent.name}/{path.name}" for path in unused if path.name in self._unreadable]
        drawings = [*_drawings(earlier), *_drawings(texts), *report_files(self.path)]
        stale = [*earlier, *written_checksums(self.path), *drawings, *unreadable]
        texts = {**texts, _MANIFEST: json.dumps(manifest, indent=2) + "\n"}
        swap_files(self.path, texts, dict.fromkeys(stale), keep_because=keep_because)
        for path in unused:
            path.unlink(missing_ok=True)

    def _is_whole(self) -> bool:
        """Return whether the tables are as written, and the texts, which users are to edit, are there."""
        return all(
            has_checksum(self.path / name, expected) if name.endswith(".csv") else (self.path / name).exists()
            for name, expected in self.manifest["checksums"].items()
        )


@contextmanager
def open_folder(
    out: str | os.PathLike[str] | None, files: Collection[str], *, overwrite: bool
) -> Iterator[ResultsFolder | None]:
    """Make and lock the folder ``out``, if there is one, for a study that may write these ``files``."""
    if out is None:
        yield None
        return
    path = Path(out).expanduser()
    if path.exists() and not path.is_dir():
        raise ValueError(f"`out` {path} is a file; name a folder.")
    with locked(path):
        yield ResultsFolder(path, files, overwrite=overwrite)


def _drawings(files: Collection[str]) -> list[str]:
    """Return the names of what the commands draw from results that consist of these files."""
    if _SCORES in files:
        return [REPORT_PAGE, *(f"latex/{name}.tex" for name in TABLES)]
    return ["figure4.svg"] if files else []


def report_files(folder: Path) -> list[str]:
    """Return the relative paths of the page and the figures that ``write_report`` has put in a folder."""
    written = written_checksums(folder)
    names = [name for name in written if name == REPORT_PAGE or name.startswith(f"{REPORT_FIGURES}/")]
    return names or _report_without_checksums(folder)


def _report_without_checksums(folder: Path) -> list[str]:
    """Recognise a report by its content, if an earlier release wrote it or its checksums are lost."""
    path = folder / REPORT_PAGE
    page = path.read_bytes() if path.is_file() else b""
    if not re.match(
        rb'<!DOCTYPE html>\s*<html lang="en">\s*<head>(\s*<meta [^>]*>)*\s*<title>wgtcsp report', page
    ):
        page = b""
    names = [REPORT_PAGE] if page else []
    known_names = _manifest_if_readable(folder).get("figures")
    for figure in (folder / REPORT_FIGURES).glob("*.svg"):
        name = f"{REPORT_FIGURES}/{figure.name}"
        if (
            os.fsencode(name) in page
            or (known_names and re.fullmatch(known_names, figure.stem))
            or (figure.is_file() and b"<!-- wgtcsp report, format 1, sha256 " in figure.read_bytes())
        ):
            names.append(name)
    return names


def _read_manifest(out: Path) -> Manifest:
    """Read the manifest of a finished run, and bring it to the current format."""
    path = committed_path(out, _MANIFEST)
    if not path.is_file():
        raise ValueError(f"{out} holds no finished run ({_MANIFEST} is missing); evaluate into it first.")
    damaged = ValueError(f"{path} is damaged; delete it and rerun the command that made it.")
    try:
        manifest = json.loads(path.read_bytes())
        manifest["format"] = int(manifest["format"])
    except (KeyError, TypeError, ValueError) as error:
        raise damaged from error
    check_format(manifest["format"], path)
    try:
        manifest = _upgrade(manifest, out)
    except (AttributeError, KeyError, TypeError) as error:
        raise damaged from error
    types = {"settings": dict, "failures": list, "files": list, "checksums": dict, "parts": dict}
    if not all(isinstance(manifest.get(key), kind) for key, kind in types.items()):
        raise damaged
    return dict(manifest)


def _manifest_if_readable(out: Path) -> Manifest:
    try:
        return _read_manifest(out)
    except (ValueError, OSError):
        return {}


def _upgrade(manifest: Manifest, out: Path) -> Manifest:
    """Give a manifest of format 1 or 2 what the current format has. No other code knows of those formats.

    Two keys are added that no file holds: ``upgraded``, with fields of ``Results`` that the cache cannot
    give, and ``figures``, a regular expression for the names of the report's figures.
    """
    if manifest["format"] >= 3:
        return manifest
    settings = manifest["settings"]
    # The cache was not listed, since it held only the results of the finished run.
    cached = [each for each in read_cache(out, skip_unreadable=True) if each.format <= manifest["format"]]
    manifest["parts"] = {result.file: [result.subject, result.pipeline] for result in cached}

    if settings["data"].startswith("moabb:"):
        settings["dataset_code"] = dataset_code(settings["data"].removeprefix("moabb:"))
    recordings = {}
    for result in cached:
        if fit := result.diagnostics:
            window = settings.get("reading", {}).get("window") or fit.window
            facts = {"sfreq": fit.sfreq, "ch_names": fit.ch_names, "window": window}
            recordings[result.subject] = {name: value for name, value in facts.items() if value is not None}
    reason = (
        "These results were stored by an earlier release, and so lack the tables erd, lateralisation and "
        "regions, and the Brier score and log loss. Evaluate into a new folder to get them."
    )
    manifest["upgraded"] = {
        "recordings": {name: recordings[name] for name in settings["subjects"] if name in recordings},
        "unavailable": dict.fromkeys(["erd", "lateralisation", "regions"], reason),
    }

    if manifest["format"] == 1:
        manifest["figures"] = r"accuracy|paired|confusion|learning-curve|subject-\d.*-(patterns|weights-.*)"
        # There are no checksums, but the cache holds the tables' rows, unless some of its files are lost.
        found = {(result.subject, result.pipeline): result for result in cached}
        failed = {(failure["subject"], failure["pipeline"]) for failure in manifest["failures"]}
        keys = [(subject, pipeline) for subject in settings["subjects"] for pipeline in settings["pipelines"]]
        keys = [key for key in keys if key not in failed and (key[0], "") not in failed]
        manifest["checksums"] = {}
        if all(key in found for key in keys):
            for name in STORED_TABLES:
                table = stack_rows([found[key] for key in keys], name)
                manifest["checksums"][f"{name}.csv"] = checksum(to_csv(table).encode())
    return manifest
