"""Recordings in a BIDS folder, whose events and channel types are in sidecar files."""

import json
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from wgtcsp.datasets._formats._reader import reading
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import event_table, listing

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


def open_bids(path: Path, settings: dict[str, Any], options: ReadOptions) -> tuple[Any, pd.DataFrame | None]:
    """The recording, and the events of its sidecar if it has one.

    mne-bids would skip a malformed sidecar or fail without naming it, and loses events without a word.
    """
    import mne_bids

    bids_path = mne_bids.get_bids_path_from_fname(path, check=False)
    events = None
    for suffix, extension in (("events", ".tsv"), ("channels", ".tsv"), (bids_path.suffix, ".json")):
        if found := bids_path.find_matching_sidecar(suffix, extension, on_error="ignore"):
            with reading(found):
                text = Path(found).read_text(options.encoding or "utf-8-sig")
                content = _json(found, text) if extension == ".json" else _table(found, text, suffix)
                events = _events(found, content, options.label_column) if suffix == "events" else events
    if options.label_column and events is None:
        raise ValueError(f"{path} has no events.tsv for `label_column` to choose from.")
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
            found += [p for p in folder.glob(f"*{ending}") if set(p.name.split("_")[:-1]) <= set(entities)]
        if (folder / "dataset_description.json").is_file():
            break
    return found


def _events(path: Path, table: pd.DataFrame, column: str | None) -> pd.DataFrame:
    """Named by ``column``; or as by mne-bids: by trial_type or value, as type/value if a type has several."""
    table = table.loc[:, ~table.columns.duplicated()].replace(["n/a", "nan", "NaN"], "")
    blank = pd.Series("", table.index, object)
    values = table.get("value", blank)
    kinds = (table[name] for name in ("trial_type", "stim_type") if name in table)
    types = next((kind for kind in kinds if (kind != "").any()), values)
    is_mixed = (values.groupby(types).transform("nunique") > 1) & (types != "")
    labels = types.mask(is_mixed, types + "/" + values.replace("", "na"))
    onsets, durations = (
        pd.to_numeric(table.get(name, blank).str.replace(",", "."), errors="coerce").to_numpy(float)
        for name in ("onset", "duration")
    )
    # One with only a value is no trial, unless trials have that value.
    is_event = (types != "") | (values == "") | values.isin(values[types != ""])
    if column and len(table):
        if column not in table:
            raise ValueError(f"{path} has no column {column}. It has: {listing(table, limit=40)}.")
        is_mark = types.str.match("(?i)bad[_ ]")
        labels = table[column].str.replace(r"^(-?\d+)\.0+$", r"\1", regex=True).mask(is_mark, types)
        is_event = types.isin(types[labels != ""])
    return event_table(labels, onsets, np.nan_to_num(durations))[is_event.to_numpy(bool)]


def _json(path: Path, text: str) -> Any:
    try:
        return json.loads(text)
    except json.JSONDecodeError as error:
        raise ValueError(f"{path} is not valid JSON at line {error.lineno}.") from error


def _table(path: Path, text: str, suffix: str) -> pd.DataFrame:
    rows = {number: line.split("\t") for number, line in enumerate(text.split("\n"), 1) if line}
    header, required = rows.pop(min(rows)) if rows else [], _REQUIRED_COLUMNS[suffix]
    if required[0] not in header:
        columns = "the columns " + " and ".join(required)
        raise ValueError(f"{path} must begin with {columns}, in lower case, unquoted and between tabs.")
    if suffix == "channels" and not rows:
        raise ValueError(f"{path} lists no channels.")
    for number, row in rows.items():
        if len(row) != len(header):
            raise ValueError(f"{path} has {len(row)} cells in line {number}, but its header {len(header)}.")
        for column, cell in zip(header, row, strict=True):
            if suffix == "events" and column in required and not _SECONDS.fullmatch(cell.strip()):
                raise ValueError(f"{path} line {number}: the {column} {cell[:40]!r} is not a number.")
    cells = [[cell.strip().strip('"') for cell in row] for row in rows.values()]
    return pd.DataFrame(cells, columns=[name.strip() for name in header], dtype=object)
