"""A results folder: what may be resumed in it, what may be replaced, and its final tables."""

import json
from collections.abc import Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from wgtcsp._files import write_text
from wgtcsp.evaluation._results._csv import write_csv
from wgtcsp.evaluation._results._parts import FORMAT_VERSION, Part, check_format, load_part, part_paths

MANIFEST = "run.json"


@dataclass(frozen=True)
class Folder:
    """``tables`` are the CSV files' stems; ``drawings`` match the files that the caller makes from them."""

    path: Path
    tables: tuple[str, ...]
    drawings: tuple[str, ...]

    @property
    def _files(self) -> list[str]:
        return [*(f"{name}.csv" for name in self.tables), *self.drawings, MANIFEST]

    def _matching(self, patterns: Iterable[str]) -> list[Path]:
        return [path for pattern in patterns for path in sorted(self.path.glob(pattern))]

    def kept_parts(self, *, overwrite: bool) -> list[Part]:
        """The results of an earlier run; with ``overwrite`` they are deleted, and nobody else's files are."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"--out {self.path} is a file; name a folder.")
        self.path.mkdir(parents=True, exist_ok=True)
        paths = part_paths(self.path)
        if overwrite:
            for path in [*self._listed_files(), *self._matching(self.drawings), *paths]:
                path.unlink(missing_ok=True)
            return []
        if (self.path / MANIFEST).exists() and paths:
            read_manifest(self.path)  # refuses a newer format
        if not paths and (taken := self._matching(self._files)):
            name = taken[0].relative_to(self.path)
            raise self.refusal(f"already holds {name}, from no run that can be resumed")
        return [load_part(path) for path in paths]

    def _listed_files(self) -> list[Path]:
        try:
            names = [*read_manifest(self.path)["files"], MANIFEST]
        except (ValueError, OSError):
            return []
        return [path for path in self.path.iterdir() if path.name in names and path.is_file()]

    def refusal(self, reason: str) -> ValueError:
        """The error for a run that would replace, or mix with, what the folder holds."""
        return ValueError(f"{self.path} {reason}. Choose another --out, or add --overwrite to start afresh.")

    def publish(
        self, tables: Mapping[str, pd.DataFrame], record: Mapping[str, Any], *, changed: bool
    ) -> None:
        """Write the tables and then the manifest, unless they are there already."""
        manifest = json.dumps({"format": FORMAT_VERSION, **record, "files": self._files}, indent=2) + "\n"
        paths = {name: self.path / f"{name}.csv" for name in self.tables}
        complete = all(path.exists() for path in [*paths.values(), self.path / MANIFEST])
        if complete and not changed and (self.path / MANIFEST).read_text("utf-8") == manifest:
            return
        for path in self._matching([MANIFEST, *self.drawings]):  # they describe the old tables
            path.unlink(missing_ok=True)
        for name, path in paths.items():
            write_csv(tables[name], path)
        write_text(self.path / MANIFEST, manifest)


def read_manifest(out: Path) -> dict[str, Any]:
    """The settings, failures and file names of a finished run."""
    path = out / MANIFEST
    if not path.is_file():
        raise ValueError(f"{out} holds no finished run ({MANIFEST} is missing); run wgtcsp evaluate first.")
    damaged = ValueError(f"{path} is damaged; delete it and rerun the command that made it.")
    try:
        manifest = json.loads(path.read_bytes())
        version = int(manifest["format"])
    except (KeyError, TypeError, ValueError) as error:
        raise damaged from error
    check_format(version, path)
    if not {"settings", "failures", "files"} <= manifest.keys():
        raise damaged
    return manifest


def differences(
    part: Part, settings: Mapping[str, Any], pipelines: Collection[str], fingerprints: Mapping[str, str]
) -> Iterator[str]:
    """The reasons why a kept part does not belong to this run."""
    for name, now, then in _changes(settings, part.settings):
        yield f"holds results for {name}={json.dumps(then)}, not {json.dumps(now)}"
    if part.pipeline not in pipelines:
        yield f"holds results for pipeline {part.pipeline}, which this run leaves out"
    for name, fingerprint in part.fingerprints.items():
        if name not in fingerprints:
            yield f"holds results that used subject {name}, which is now missing"
        elif fingerprints[name] != fingerprint:
            yield f"holds results for other data: subject {name} has changed"


def _changes(now: Mapping[str, Any], then: Mapping[str, Any]) -> Iterator[tuple[str, Any, Any]]:
    for name in then:  # a setting that a later release adds does not make older results stale
        if isinstance(then[name], dict) and isinstance(now.get(name), dict):
            yield from _changes(now[name], then[name])
        elif now.get(name) != then[name]:
            yield name, now.get(name), then[name]
