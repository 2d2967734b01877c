"""One subject's finished result for one pipeline, as an ``.npz`` file without pickle."""

import hashlib
import json
import re
import zipfile
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wgtcsp._files import atomic_write
from wgtcsp._limits import check_limits
from wgtcsp.evaluation._diagnostics import Diagnostics

FORMAT_VERSION = 3
_FOLDER = "parts"
_FILE_NAME = re.compile(r"part-[0-9a-f]{24}\.npz")

Tables = dict[str, list[dict[str, Any]]]  # each table's name and rows


@dataclass(frozen=True, kw_only=True, eq=False)
class Part:
    """A result together with everything that it depends on, so that a resumed run can tell if it is stale."""

    subject: str
    pipeline: str  # empty for an audit of some of the subject's pipelines, and for its ERD
    settings: dict[str, Any]
    versions: dict[str, str]
    fingerprints: dict[str, str]  # of the subject, and of its donors if it had any
    tables: Tables
    diagnostics: Diagnostics | None
    digest: str = ""  # of a user's estimator and the parameters set; without a pipeline, the baseline
    format: int = FORMAT_VERSION
    file: str = ""  # its name, once it is in a folder

    @property
    def audited(self) -> list[str]:
        """The pipelines that an audit's part covers."""
        return [row["pipeline"] for row in self.tables.get("audited", [])]


def table_of(parts: Iterable[Part], name: str) -> pd.DataFrame:
    """One table's rows from every part. The subject's own tables have no column ``pipeline``."""
    return pd.DataFrame(
        {"subject": part.subject} | ({"pipeline": part.pipeline} if part.pipeline else {}) | row
        for part in parts
        for row in part.tables.get(name, [])
    )


def check_format(version: int, path: Path) -> None:
    """Refuse a file from a later release."""
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has results format {version}, and this wgtcsp reads up to {FORMAT_VERSION}; "
            "upgrade wgtcsp."
        )


def part_paths(out: Path) -> list[Path]:
    """The parts kept in a results folder; other files are not ours."""
    return sorted(path for path in (out / _FOLDER).glob("*") if _FILE_NAME.fullmatch(path.name))


def save_part(part: Part, out: Path) -> Part:
    """Keep a part. It is named by a hash of its header, so it never takes the place of another."""
    details = vars(part.diagnostics) if part.diagnostics else {}
    arrays: dict[str, Any] = {key: value for key, value in details.items() if isinstance(value, np.ndarray)}
    plain = {key: value for key, value in details.items() if key not in arrays}
    fields = {key: value for key, value in vars(part).items() if key != "file"}
    header = json.dumps(fields | {"diagnostics": plain}).encode()
    name = f"part-{hashlib.sha256(header).hexdigest()[:24]}.npz"
    with atomic_write(out / _FOLDER / name) as file:
        np.savez_compressed(file, header=np.frombuffer(header, np.uint8), **arrays)
    return replace(part, file=name)


def load_part(path: Path) -> Part:
    """Read what ``save_part`` wrote."""
    damaged = ValueError(f"{path} is damaged; delete it, and the command that made it will compute it again.")
    try:
        with zipfile.ZipFile(path) as archive:
            check_limits(str(path), n_bytes=sum(entry.file_size for entry in archive.infolist()))
        with np.load(path, allow_pickle=False) as stored:
            arrays: dict[str, Any] = dict(stored)
        header = json.loads(arrays.pop("header").tobytes())
        version = int(header["format"])
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise damaged from error
    check_format(version, path)
    try:
        details = header.pop("diagnostics")
        diagnostics = Diagnostics(**details, **arrays) if details else None
        return Part(**header, diagnostics=diagnostics, file=path.name)
    except (KeyError, TypeError) as error:
        raise damaged from error
