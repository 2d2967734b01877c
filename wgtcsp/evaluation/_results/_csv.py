"""CSV files in which a user's text stays text: a spreadsheet never runs it, and it reads back exactly."""

import csv
import os
import re
from collections.abc import Collection
from typing import TextIO

import pandas as pd

from wgtcsp._files import write_text

_GUARD = "'"
# The guard itself is guarded too, or reading could not tell it from the user's own apostrophe.
_RISKY_START = re.compile(r"['\t\r\n]|\s*[=+\-@]")
_NUMBER = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?")
# Some spreadsheets split cells here, and the csv module does not quote these unasked.
_OTHER_SEPARATORS = re.compile(r"[;\t\r]")


def _guard(cell: object) -> object:
    if isinstance(cell, str) and _RISKY_START.match(cell) and not _NUMBER.fullmatch(cell):
        return _GUARD + cell
    return cell


def to_csv(frame: pd.DataFrame) -> str:
    """The frame as CSV, with an apostrophe before any text that a spreadsheet would take for a formula."""
    safe = frame.copy()
    for column in frame.select_dtypes(exclude=["number", "bool"]):
        safe[column] = frame[column].map(_guard)
    safe = safe.rename(columns=_guard)
    text = safe.to_csv(index=False, lineterminator="\n")
    if _OTHER_SEPARATORS.search(text):
        return safe.to_csv(index=False, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    return text


def write_csv(frame: pd.DataFrame, path: str | os.PathLike[str] | TextIO) -> None:
    """Write a table as the commands do, with an apostrophe before text that a spreadsheet would run.

    Parameters
    ----------
    frame : pandas.DataFrame
        Its index is left out.
    path : path or open text file
        A file at ``path`` is replaced, once the new one is complete.
    """
    if isinstance(path, str | os.PathLike):
        write_text(path, to_csv(frame))
    else:
        path.write(to_csv(frame))


def read_csv(path: str | os.PathLike[str], *, text: Collection[str]) -> pd.DataFrame:
    """Read what ``write_csv`` wrote. The ``text`` columns stay text, even ``007`` or ``NA``."""
    frame = pd.read_csv(path, dtype=str, na_filter=False)
    frame.columns = frame.columns.str.removeprefix(_GUARD)
    for name, cells in frame.items():
        if name in text:
            frame[name] = cells.str.removeprefix(_GUARD)
        else:
            frame[name] = [_number(cell) for cell in cells]
    return frame


def _number(cell: str) -> float:
    return int(cell) if cell.lstrip("-").isdigit() else float(cell or "nan")
