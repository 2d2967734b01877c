"""One subject's finished result for one pipeline, as an ``.npz`` file without pickle."""

import hashlib
import json
import re
import zipfile
import zlib
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wgtcsp._files import atomic_write
from wgtcsp._limits import check_limits
from wgtcsp.evaluation._results._diagnostics import Diagnostics

FORMAT_VERSION = 2
_FOLDER = "parts"
_FILE_NAME = re.compile(r"part-[0-9a-f]{24}\.npz")

Tables = dict[str, list[dict[str, Any]]]  # each table's name and rows
AUDIT = ""  # in place of a pipeline's name, for the part that holds the audit of some of a subject's


@dataclass(frozen=True, kw_only=True, eq=False)
class Part:
    """A result together with everything that it depends on, so that a resumed run can tell if it is stale."""

    subject: str
    pipeline: str
    settings: dict[str, Any]
    versions: dict[str, str]
    fingerprints: dict[str, str]  # of the subject, and of its donors if it had any
    tables: Tables
    diagnostics: Diagnostics | None
    digest: str = ""  # of a user's estimator and the parameters set; for an audit, of its baseline

    @property
    def audited(self) -> list[str]:
        """The pipelines that an audit's part covers."""
        return [row["pipeline"] for row in self.tables.get("audited", [])]


def table_of(parts: Iterable[Part], name: str) -> pd.DataFrame:
    """One table's rows from every part."""
    return pd.DataFrame(
        {"subject": part.subject, "pipeline": part.pipeline, **row}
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


def save_part(part: Part, out: Path) -> None:
    """Keep a part. Its name is a hash, since a subject's name need not be a valid file name."""
    details = vars(part.diagnostics) if part.diagnostics else {}
    arrays: dict[str, Any] = {key: value for key, value in details.items() if isinstance(value, np.ndarray)}
    plain = {key: value for key, value in details.items() if key not in arrays}
    header = vars(part) | {"format": FORMAT_VERSION, "diagnostics": plain}
    known_by = [part.subject, part.pipeline, part.settings, part.fingerprints, part.digest, part.audited]
    identity = json.dumps(known_by, sort_keys=True)
    name = f"part-{hashlib.sha256(identity.encode()).hexdigest()[:24]}.npz"
    with atomic_write(out / _FOLDER / name) as file:
        np.savez_compressed(file, header=np.frombuffer(json.dumps(header).encode(), np.uint8), **arrays)


def load_part(path: Path) -> Part:
    """Read what ``save_part`` wrote."""
    damaged = ValueError(f"{path} is damaged; delete it, and the command that made it will compute it again.")
    try:
        with zipfile.ZipFile(path) as archive:
            check_limits(str(path), n_bytes=sum(entry.file_size for entry in archive.infolist()))
        with np.load(path, allow_pickle=False) as stored:
            arrays: dict[str, Any] = dict(stored)
        header = json.loads(arrays.pop("header").tobytes())
        version = int(header.pop("format"))
    except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, TypeError, ValueError) as error:
        raise damaged from error
    check_format(version, path)
    try:
        details = header.pop("diagnostics")
        return Part(**header, diagnostics=Diagnostics(**details, **arrays) if details else None)
    except (KeyError, TypeError) as error:
        raise damaged from error
