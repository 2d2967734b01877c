"""The cache of each subject's results, from which an interrupted study resumes.

A result is an ``.npz`` file without pickle. It holds its own key: the versions, the settings and the data
that it was computed from.
"""

import json
import re
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wgtcsp import _version
from wgtcsp._files import atomic_write
from wgtcsp._limits import check_limits
from wgtcsp.datasets import ReadOptions
from wgtcsp.evaluation._cross_validation import Tables
from wgtcsp.evaluation._diagnostics import Diagnostics
from wgtcsp.evaluation._options import Settings
from wgtcsp.evaluation._pipelines import Identity

FORMAT_VERSION = 3  # of a results folder, and of each file in its cache
CACHE_FOLDER = "parts"
_FILE_NAME = re.compile(r"part-[0-9a-f]{24}\.npz")
_LIBRARIES = ("numpy", "scipy", "scikit-learn", "mne", "pyriemann", "moabb")


@dataclass(frozen=True, kw_only=True, eq=False)
class CachedResult:
    """One pipeline's result on one subject, or the subject's audit or ERD.

    Attributes
    ----------
    subject : str
    pipeline : str
        Empty for an audit and for the ERD.
    settings, versions : dict
        As in :class:`CacheKey`.
    fingerprints : dict
        Of the subject's data, and of its donors' if it had any.
    tables : dict
        The rows of each table.
    diagnostics : Diagnostics or None
    digest : str
        Of a user's estimator and the parameters that were set; for an audit and the ERD, the baseline.
    format : int
    file : str
        The name of its file, once it has one. All other attributes are keys in that file.
    """

    subject: str
    pipeline: str
    settings: dict[str, Any]
    versions: dict[str, str]
    fingerprints: dict[str, str]
    tables: Tables
    diagnostics: Diagnostics | None
    digest: str = ""
    format: int = FORMAT_VERSION
    file: str = ""

    @property
    def key(self) -> tuple[str, str]:
        """The subject and the pipeline."""
        return self.subject, self.pipeline

    @property
    def predicted_labels(self) -> list[str]:
        """The label that was predicted for each test trial of each fold."""
        return [row["predicted"] for row in self.tables.get("predictions", [])]


def stack_rows(results: Iterable[CachedResult], table: str) -> pd.DataFrame:
    """Return one table's rows from all results, with the columns ``subject`` and, if any, ``pipeline``."""
    rows = []
    for result in results:
        columns = {"subject": result.subject}
        if result.pipeline:
            columns["pipeline"] = result.pipeline
        rows += [columns | row for row in result.tables.get(table, [])]
    return pd.DataFrame(rows)


@dataclass(frozen=True, kw_only=True)
class CacheKey:
    """Everything that a study's results depend on.

    Attributes
    ----------
    versions : dict
        From :func:`current_versions`.
    settings : dict
        Every setting that a score depends on, as JSON values.
    fingerprints : dict
        Each subject's data, by its content and not by its location.
    identities : dict
        Each pipeline's estimator and parameters, and under "" the baseline.
    """

    versions: dict[str, str]
    settings: dict[str, Any]
    fingerprints: dict[str, str]
    identities: dict[str, Identity]

    def make_result(
        self,
        subject: str,
        pipeline: str,
        tables: Tables,
        diagnostics: Diagnostics | None = None,
        donors: Sequence[str] = (),
    ) -> CachedResult:
        """Return a new result under this key."""
        return CachedResult(
            subject=subject,
            pipeline=pipeline,
            settings=self.settings,
            versions=self.versions,
            fingerprints={name: self.fingerprints[name] for name in (subject, *donors)},
            tables=tables,
            diagnostics=diagnostics,
            digest=self.identities[pipeline].digest,
        )

    def matches(self, result: CachedResult) -> bool:
        """Return whether ``result`` was computed by these versions, from these settings and data."""
        return not self.other_version(result) and not self.other_study(result)

    def other_version(self, result: CachedResult) -> str | None:
        """Say which of the versions that computed ``result`` has changed, if any has."""
        for name, now in self.versions.items():
            if (then := result.versions.get(name)) != now:
                return f"was begun with {name} {then}, not {now}"
        return None

    def other_study(self, result: CachedResult) -> str | None:
        """Say how the settings, pipeline or data of ``result`` differ from this study's, if they do."""
        # A setting that a later release added was, in effect, at its default.
        defaults = as_json(Settings().as_dict() | {"reading": asdict(ReadOptions())})
        if changes := list(_changed_settings(self.settings, result.settings, defaults)):
            name, now, then = changes[0]
            return f"holds results for {name}={json.dumps(then)}, not {json.dumps(now)}"
        if result.pipeline not in self.identities:
            return f"holds results for pipeline {result.pipeline}, which this run leaves out"
        if result.pipeline and result.digest != self.identities[result.pipeline].digest:
            return f"holds results for another {result.pipeline}: its estimator or parameters have changed"
        for name, fingerprint in result.fingerprints.items():
            if name not in self.fingerprints:
                return f"holds results that used subject {name}, which is now missing"
            if self.fingerprints[name] != fingerprint:
                return f"holds results for other data: subject {name} has changed"
        return None


def _changed_settings(
    now: Mapping[str, Any], then: Mapping[str, Any], defaults: Mapping[str, Any]
) -> Iterator[tuple[str, Any, Any]]:
    """Yield the name, the new value and the old value of each setting that differs, also in nested ones."""
    for name in {**then, **now}:
        default = defaults.get(name)
        new, old = now.get(name, default), then.get(name, default)
        if isinstance(default, dict):
            yield from _changed_settings(new, old, default)
        elif new != old:
            yield name, new, old


def current_versions() -> dict[str, str]:
    """Return the versions of wgtcsp and of the libraries that compute the scores."""
    return {"wgtcsp": _version.__version__, **{name: version(name) for name in _LIBRARIES}}


def as_json(value: Any) -> Any:
    """Return the value as it would read back from a JSON file."""
    return json.loads(json.dumps(value, default=str))


class FinishedResults:
    """A study's results so far, whether they were read from the cache or have just been computed.

    Attributes
    ----------
    scores, audits : dict of CachedResult
        By subject and pipeline. One audit may cover several pipelines.
    descriptions : dict of CachedResult
        The ERD and the facts about the recording, by subject.
    """

    def __init__(self) -> None:
        self.scores: dict[tuple[str, str], CachedResult] = {}
        self.audits: dict[tuple[str, str], CachedResult] = {}
        self.descriptions: dict[str, CachedResult] = {}

    def add(self, results: Iterable[CachedResult]) -> None:
        """Add the results, except those that are there already and audits of scores that are not."""
        for result in sorted(results, key=lambda result: not result.pipeline):  # the scores first
            audited = [(result.subject, row["pipeline"]) for row in result.tables.get("audited", [])]
            if result.pipeline:
                self.scores.setdefault(result.key, result)
            elif not audited:
                self.descriptions.setdefault(result.subject, result)
            elif all(key in self.scores and key not in self.audits for key in audited):
                self.audits |= dict.fromkeys(audited, result)

    def remove(self, subject: str, pipeline: str) -> None:
        """Remove a pipeline's scores on a subject, and the audit that covers them."""
        del self.scores[subject, pipeline]
        audit = self.audits.get((subject, pipeline))
        self.audits = {key: result for key, result in self.audits.items() if result is not audit}


def cache_paths(out: Path) -> list[Path]:
    """Return the files in the cache of a results folder. Those with other names are the user's."""
    return sorted(path for path in (out / CACHE_FOLDER).glob("*") if _FILE_NAME.fullmatch(path.name))


def write_cached(result: CachedResult, out: Path) -> CachedResult:
    """Store a result, and return it with its file's name.

    The name is random, so a new result never replaces one that the folder's tables rest on.
    """
    diagnostics = vars(result.diagnostics) if result.diagnostics else {}
    arrays: Any = {key: value for key, value in diagnostics.items() if isinstance(value, np.ndarray)}
    fields = {key: value for key, value in vars(result).items() if key != "file"}
    fields["diagnostics"] = {key: value for key, value in diagnostics.items() if key not in arrays}
    header = json.dumps(fields).encode()
    name = f"part-{uuid.uuid4().hex[:24]}.npz"
    with atomic_write(out / CACHE_FOLDER / name) as file:
        np.savez_compressed(file, header=np.frombuffer(header, np.uint8), **arrays)
    return replace(result, file=name)


def read_cache(out: Path, *, skip_unreadable: bool = False) -> list[CachedResult]:
    """Read all the results in the cache of a results folder."""
    results = []
    for path in cache_paths(out):
        try:
            results.append(_read_cached(path))
        except ValueError:
            if not skip_unreadable:
                raise
    return results


def _read_cached(path: Path) -> CachedResult:
    damaged = ValueError(f"{path} is damaged; delete it, and the command that made it will compute it again.")
    try:
        with zipfile.ZipFile(path) as archive:
            check_limits(str(path), n_bytes=sum(entry.file_size for entry in archive.infolist()))
        with np.load(path, allow_pickle=False) as stored:
            arrays: dict[str, Any] = dict(stored)
        header = json.loads(arrays.pop("header").tobytes())
        format_version = int(header["format"])
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise damaged from error
    check_format(format_version, path)
    try:
        fields = header.pop("diagnostics")
        diagnostics = Diagnostics(**fields, **arrays) if fields else None
        return CachedResult(**header, diagnostics=diagnostics, file=path.name)
    except (KeyError, TypeError) as error:
        raise damaged from error


def check_format(format_version: int, path: Path) -> None:
    """Refuse a file from a later release."""
    if format_version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has results format {format_version}, and this wgtcsp reads up to {FORMAT_VERSION}; "
            "upgrade wgtcsp."
        )
