"""A results folder: what may be resumed in it, what may be replaced, and its final tables."""

import hashlib
import json
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

import pandas as pd

from wgtcsp._files import locked, write_text
from wgtcsp.evaluation._results._csv import to_csv
from wgtcsp.evaluation._results._failure import Failure
from wgtcsp.evaluation._results._parts import FORMAT_VERSION, Part, check_format, load_part, part_paths
from wgtcsp.evaluation._results._seal import is_sealed

MANIFEST = "run.json"
_EDITED = "edited"


@dataclass(frozen=True)
class Folder:
    """``tables`` are the CSV files' stems; ``drawings`` match the files that others make from them."""

    path: Path
    tables: tuple[str, ...]
    drawings: tuple[str, ...]

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Make the folder, and keep other runs out of it."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"`out` {self.path} is a file; name a folder.")
        with locked(self.path):
            yield

    def _matching(self, patterns: Iterable[str]) -> list[Path]:
        return [path for pattern in patterns for path in sorted(self.path.glob(pattern))]

    def kept_parts(self, *, overwrite: bool) -> list[Part]:
        """The results of an earlier run; with ``overwrite`` they are deleted, and nobody else's files are."""
        paths = part_paths(self.path)
        if overwrite:
            for path in [*self._listed_files(), *self._matching(self.drawings), *paths]:
                path.unlink(missing_ok=True)
            return []
        if (self.path / MANIFEST).exists() and paths:
            read_manifest(self.path)  # refuses a newer format
        ours = [*(f"{name}.csv" for name in self.tables), *self.drawings, MANIFEST]
        if not paths and (taken := self._matching(ours)):
            name = taken[0].relative_to(self.path)
            raise self.refusal(f"already holds {name}, from no run that can be resumed")
        return [load_part(path) for path in paths]

    def _manifest(self) -> dict[str, Any]:
        try:
            return read_manifest(self.path)
        except (ValueError, OSError):
            return {}

    def _listed_files(self) -> list[Path]:
        listed = self._manifest().get("files")
        names = [] if listed is None else [*listed, MANIFEST]
        return [path for path in self.path.iterdir() if path.name in names and path.is_file()]

    def refusal(self, reason: str) -> ValueError:
        """The error for a run that would replace, or mix with, what the folder holds."""
        return ValueError(
            f"{self.path} {reason}. Choose another `out`, or add `overwrite=True` to start afresh."
        )

    def publish(
        self,
        tables: Mapping[str, pd.DataFrame],
        settings: Mapping[str, Any],
        failures: Sequence[Failure],
        *,
        changed: bool,
    ) -> None:
        """Write the tables and then the manifest, unless they are there already, whole."""
        texts = {f"{name}.csv": to_csv(table) for name, table in tables.items()}
        checksums = {name: checksum(text.encode()) for name, text in texts.items()}
        manifest = {
            "format": FORMAT_VERSION,
            "settings": settings,
            "failures": [failure._asdict() for failure in failures],
            "files": [*texts, *self.drawings, MANIFEST],
            "checksums": checksums,
        }
        earlier = self._manifest()
        if not changed and self._is_whole_version_1(earlier, checksums):
            return
        if changed or earlier != manifest:
            if earlier.get("format") != 1:  # whose drawings have no checksums
                self._set_edited_aside()
            for path in [*self._listed_files(), *self._matching(self.drawings)]:  # they tell of other scores
                if path.name not in texts:
                    path.unlink(missing_ok=True)
        for name, text in texts.items():
            if not is_intact(self.path / name, checksums[name]):
                write_text(self.path / name, text)
        if not (self.path / MANIFEST).exists():
            write_text(self.path / MANIFEST, json.dumps(manifest, indent=2) + "\n")

    def _set_edited_aside(self) -> None:
        """Drawings of other scores must not stay beside the new ones, but somebody's work is not deleted."""
        for path in self._matching(self.drawings):
            if not is_sealed(path):
                places = (self.path / _EDITED / f"{path.stem}-{number}{path.suffix}" for number in count(1))
                place = next(each for each in places if not each.exists())
                place.parent.mkdir(exist_ok=True)
                path.rename(place)
                warnings.warn(f"{path} was edited, and is now out of date; moved to {place}.", stacklevel=1)

    def _is_whole_version_1(self, manifest: Mapping[str, Any], checksums: Mapping[str, str]) -> bool:
        """Such a folder is left as it is. Its summary has fewer columns, and so cannot be compared."""
        if manifest.get("format") != 1:
            return False
        names = [name for name in manifest["files"] if name in checksums]
        return all(
            (self.path / name).is_file()
            if name == "summary.csv"
            else is_intact(self.path / name, checksums[name])
            for name in names
        )


def checksum(content: bytes) -> str:
    """Git and copies through Windows may change the line ends, which is no edit."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def is_intact(path: Path, expected: str) -> bool:
    """Whether the file is there, with this checksum."""
    return path.is_file() and checksum(path.read_bytes()) == expected


def read_manifest(out: Path) -> dict[str, Any]:
    """The settings, failures and file names of a finished run."""
    path = out / MANIFEST
    if not path.is_file():
        raise ValueError(f"{out} holds no finished run ({MANIFEST} is missing); evaluate into it first.")
    damaged = ValueError(f"{path} is damaged; delete it and rerun the command that made it.")
    try:
        manifest = json.loads(path.read_bytes())
        version = int(manifest["format"])
    except (KeyError, TypeError, ValueError) as error:
        raise damaged from error
    check_format(version, path)
    kinds = {"settings": dict, "failures": list, "files": list} | ({"checksums": dict} if version > 1 else {})
    if not all(isinstance(manifest.get(key), kind) for key, kind in kinds.items()):
        raise damaged
    return manifest
