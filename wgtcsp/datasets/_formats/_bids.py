"""Recordings in a BIDS folder, whose events and channel types are in sidecar files."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wgtcsp.datasets._recording import event_table

_REQUIRED_COLUMNS = {"events": ("onset", "duration"), "channels": ("name", "type")}
_SECONDS = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)(e[-+]?\d+)?|n/a|nan|", re.IGNORECASE)


def is_bids(path: Path) -> bool:
    """Whether the file is named as BIDS demands, and lies in a dataset or in a subject's folder from one."""
    name = re.fullmatch(r"((sub-[a-zA-Z0-9]+)_.*)_(i?eeg|meg)\.\w+", path.name)
    if name is None:
        return False
    is_in_place = path.parent.name == name[3] and name[2] in [up.name for up in path.parents[1:3]]
    return (is_in_place and path.with_name(f"{name[1]}_channels.tsv").is_file()) or any(
        (up / "dataset_description.json").is_file() for up in path.parents[:4]
    )


def open_bids(path: Path, settings: dict[str, Any]) -> tuple[Any, pd.DataFrame | None]:
    """The recording, and the events of its sidecar if it has one.

    mne-bids would skip a malformed sidecar or fail without naming it, and loses events without a word.
    """
    import mne_bids

    bids_path = mne_bids.get_bids_path_from_fname(path, check=False)
    events = None
    for suffix, extension in (("events", ".tsv"), ("channels", ".tsv"), (bids_path.suffix, ".json")):
        if found := bids_path.find_matching_sidecar(suffix, extension, on_error="ignore"):
            text = _text(Path(found))
            problem = _json_problem(text) if extension == ".json" else _table_problem(text, suffix)
            if problem:
                raise ValueError(f"{path}: its sidecar {Path(found).name} {problem}.")
            if suffix == "events":
                events = _events(text)
    try:
        return mne_bids.read_raw_bids(bids_path, dict(settings)), events
    except RuntimeError as error:
        if "Channel mismatch" not in str(error):
            raise
        raise ValueError(
            f"{path}: its channels.tsv must list the recording's channels by their names, in their order."
        ) from error


def inherited_sidecars(path: Path) -> list[Path]:
    """The sidecars that may apply to a recording: those beside or above it whose entities it shares."""
    if not is_bids(path):
        return []
    *entities, kind = path.name.partition(".")[0].split("_")
    found = []
    for folder in path.parents[:4]:
        for ending in ("events.tsv", "channels.tsv", f"{kind}.json"):
            found += [
                file for file in folder.glob(f"*{ending}") if set(file.name.split("_")[:-1]) <= set(entities)
            ]
        if (folder / "dataset_description.json").is_file():
            break
    return found


def _events(text: str) -> pd.DataFrame:
    """Named as by mne-bids: by trial_type or else value; as type/value if a type has several values."""
    header, *rows = (
        [cell.strip() for cell in line.split("\t")] for line in re.split(r"\r\n|\r|\n", text) if line
    )
    table = pd.DataFrame(rows, columns=header, dtype=object).map(lambda cell: cell.strip('"'))
    table = table.loc[:, ~table.columns.duplicated()].mask(
        lambda cells: cells.isin(("n/a", "nan", "NaN")), ""
    )
    blank = pd.Series("", table.index, object)
    values = table.get("value", blank)
    types = next(
        (table[name] for name in ("trial_type", "stim_type") if name in table and (table[name] != "").any()),
        values,
    )
    is_mixed = (values.groupby(types).transform("nunique") > 1) & (types != "")
    labels = types.mask(is_mixed, types + "/" + values.replace("", "na"))
    onsets, durations = (
        pd.to_numeric(table.get(name, blank).str.replace(",", "."), errors="coerce").to_numpy(float)
        for name in ("onset", "duration")
    )
    events = event_table(labels, onsets, np.nan_to_num(durations))
    # One with only a value is no trial, unless trials have that value.
    return events[((types != "") | (values == "") | values.isin(values[types != ""])).to_numpy(bool)]


def _text(path: Path) -> str:
    content = path.read_bytes()
    return content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig", "replace")


def _json_problem(text: str) -> str | None:
    try:
        json.loads(text)
    except json.JSONDecodeError as error:
        return f"is not valid JSON at line {error.lineno}"
    return None


def _table_problem(text: str, suffix: str) -> str | None:
    lines = enumerate(re.split(r"\r\n|\r|\n", text), 1)
    rows = {number: line.split("\t") for number, line in lines if line}
    header = rows.pop(min(rows)) if rows else []
    required = _REQUIRED_COLUMNS[suffix]
    if required[0] not in header:
        return (
            f"must begin with the columns {' and '.join(required)}, in lower case, unquoted and between tabs"
        )
    if suffix == "channels" and not rows:
        return "lists no channels"
    for number, row in rows.items():
        if len(row) != len(header):
            return f"has {len(row)} cells in line {number}, but {len(header)} in its header"
        for column, cell in zip(header, row, strict=True):
            if suffix == "events" and column in required and not _SECONDS.fullmatch(cell.strip()):
                return f"has the {column} {cell[:40]!r} in line {number}, which is not a number"
    return None
