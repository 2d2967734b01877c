"""A results folder: what may be resumed in it, what may be replaced, and its final tables.

Parts are only ever added while a run lasts. The manifest says which of them the tables were made from, and
the earlier ones are deleted after it has been replaced.
"""

import hashlib
import json
import shutil
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from typing import Any

from wgtcsp._files import locked, write_text
from wgtcsp.evaluation._failure import Failure
from wgtcsp.evaluation._run._parts import FORMAT_VERSION, Part, check_format, load_part, part_paths
from wgtcsp.evaluation._run._seal import is_sealed

MANIFEST = "run.json"
_EDITED, EARLIER = "edited", "earlier"


@dataclass(frozen=True)
class Folder:
    """``files`` are what the run may write; ``drawings`` match the files that others make from its tables."""

    path: Path
    files: tuple[str, ...]
    drawings: tuple[str, ...]

    @contextmanager
    def lock(self) -> Iterator[None]:
        """Make the folder, and keep other runs out of it."""
        if self.path.exists() and not self.path.is_dir():
            raise ValueError(f"`out` {self.path} is a file; name a folder.")
        with locked(self.path):
            yield

    def manifest(self) -> dict[str, Any]:
        """That of the last finished run; empty if there is none that can be read."""
        try:
            return read_manifest(self.path)
        except (ValueError, OSError):
            return {}

    def kept_parts(self, *, overwrite: bool) -> tuple[list[Part], list[Part]]:
        """The results that this run must agree with, and those of a run that was to follow them."""
        paths, parts = part_paths(self.path), []
        if not overwrite:
            if (self.path / MANIFEST).exists() and paths:
                read_manifest(self.path)  # refuses a newer format
            if not paths and (taken := self._matching([*self.files, *self.drawings, MANIFEST])):
                name = taken[0].relative_to(self.path)
                raise self.refusal(f"already holds {name}, from no run that can be resumed")
        for path in paths:
            try:
                parts.append(load_part(path))
            except ValueError:
                if not overwrite:
                    raise
        manifest = self.manifest()
        unfinished = [part for part in parts if not manifest or not is_published(part, manifest)]
        if overwrite:
            return [], unfinished
        return ([part for part in parts if part not in unfinished], unfinished) if manifest else (parts, [])

    def refusal(self, reason: str) -> ValueError:
        """The error for a run that would replace, or mix with, what the folder holds."""
        return ValueError(
            f"{self.path} {reason}. Choose another `out`, or add `overwrite=True` to start afresh."
        )

    def publish(
        self,
        texts: Mapping[str, str],
        parts: Iterable[Part],
        settings: Mapping[str, Any],
        failures: Sequence[Failure],
    ) -> None:
        """Make these the folder's results. ``texts`` are the contents of its files, by name."""
        checksums = {name: checksum(text.encode()) for name, text in texts.items()}
        manifest: dict[str, Any] = {
            "format": FORMAT_VERSION,
            "settings": settings,
            "failures": [failure._asdict() for failure in failures],
            "files": [*texts, MANIFEST],
            "checksums": checksums,
            "parts": {part.file: [part.subject, part.pipeline] for part in parts},
        }
        earlier = self.manifest()
        if earlier == manifest:
            self.mend(texts)
            return
        self._clear_drawings()
        for name, text in texts.items():
            path, known = self.path / name, (checksums[name], earlier.get("checksums", {}).get(name, ""))
            if path.suffix != ".csv" and path.is_file() and checksum(path.read_bytes()) not in known:
                self._set_aside(path)
            if not is_intact(path, checksums[name]):
                write_text(path, text)
        write_text(self.path / MANIFEST, json.dumps(manifest, indent=2) + "\n")
        stale = set(earlier.get("files", ())) - set(manifest["files"])
        for path in self.path.iterdir():
            if path.name in stale and path.is_file():
                path.unlink()
        for path in part_paths(self.path):
            if path.name not in manifest["parts"]:
                path.unlink()

    def mend(self, texts: Mapping[str, str]) -> None:
        """Restore lost files and damaged tables, where ``texts`` has them as they were."""
        for name, expected in self.manifest().get("checksums", {}).items():
            path = self.path / name
            whole = is_intact(path, expected) if path.suffix == ".csv" else path.exists()
            if not whole and name in texts and checksum(texts[name].encode()) == expected:
                write_text(path, texts[name])

    def copy_scores(self) -> None:
        """Keep scores that are about to be replaced, although nobody asked for that."""
        for path in self._matching(["scores.csv", "predictions.csv"]):
            shutil.copy(path, self._free_place(EARLIER, path))

    def _matching(self, patterns: Iterable[str]) -> list[Path]:
        return sorted({path for pattern in patterns for path in self.path.glob(pattern)})

    def _clear_drawings(self) -> None:
        """They tell of other scores, and can be drawn again."""
        for path in self._matching([*self.drawings, "figures/*.svg"]):
            if is_sealed(path):
                path.unlink()
        for path in self._matching(self.drawings):
            self._set_aside(path)

    def _set_aside(self, path: Path) -> None:
        """What tells of other scores must not stay beside the new ones, but nobody's work is deleted."""
        place = path.rename(self._free_place(_EDITED, path))
        warnings.warn(f"{path} was edited, and is now out of date; moved to {place}.", stacklevel=1)

    def _free_place(self, folder: str, path: Path) -> Path:
        (self.path / folder).mkdir(exist_ok=True)
        places = (self.path / folder / f"{path.stem}-{number}{path.suffix}" for number in count(1))
        return next(each for each in places if not each.exists())


def is_published(part: Part, manifest: Mapping[str, Any]) -> bool:
    """Whether the manifest's tables were made from this part. Before format 3, a folder held no others."""
    return part.file in manifest["parts"] if "parts" in manifest else part.format <= manifest["format"]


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
    since = {"settings": (1, dict), "failures": (1, list), "files": (1, list)}
    since |= {"checksums": (2, dict), "parts": (3, dict)}
    if any(
        version >= first and not isinstance(manifest.get(key), kind) for key, (first, kind) in since.items()
    ):
        raise damaged
    return manifest
