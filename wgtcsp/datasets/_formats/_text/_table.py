"""The cells of a delimited file, as numbers or as text."""

import re
import warnings
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from wgtcsp._limits import check_limits
from wgtcsp._types import Array
from wgtcsp.datasets._formats._text._dialect import DIGIT_GROUPING, Dialect, is_number, tidy
from wgtcsp.datasets._recording import as_text

_MISSING = ("", "nan", "n/a", "na", "null", "none", "#n/a", "-")
_SPARE_COLUMNS = 2  # for separators at the ends of lines


@dataclass(frozen=True)
class Table:
    """The rows of samples. The frame's index is the line number."""

    source: str
    dialect: Dialect
    frame: pd.DataFrame
    asides: pd.DataFrame = field(default_factory=pd.DataFrame)  # the other rows between them

    def rows(self, chosen: Array | slice) -> "Table":
        """A table of some of the rows."""
        return replace(self, frame=self.frame.iloc[chosen])

    def text(self, column: str) -> Array:
        """A column as labels. A number has one spelling, so that ``1.0`` is ``1``."""
        codes, values = pd.factorize(self.frame[column])
        labels = [re.sub(r"^(-?\d+)[.,]0+$", r"\1", tidy(as_text(value))) for value in values]
        return np.array([*labels, ""], dtype=object)[codes]

    def is_numeric(self, column: str) -> bool:
        """Whether most of what the column holds is numbers."""
        cells = self.frame[column].dropna()
        sample = [as_text(cell) for cell in cells.iloc[:: len(cells) // 200 + 1]]
        sample = [cell for cell in sample if cell.lower() not in _MISSING]
        return 2 * sum(map(is_number, sample)) > len(sample)

    def numbers(self, column: str) -> Array:
        """A column as floats, with NaN where a value is missing."""
        cells = self.frame[column]
        if cells.dtype.kind in "fiu":
            return cells.to_numpy(np.float64)
        text = pd.Series([tidy(as_text(cell)) for cell in cells], cells.index, object)
        values = pd.to_numeric(_with_decimal_points(text, self.dialect.decimal), errors="coerce")
        if len(wrong := text[values.isna() & ~text.str.lower().isin(_MISSING)]):
            raise ValueError(
                f"{self.source} line {wrong.index[0]}: {wrong.iloc[0][:40]!r} in column {column} is not a "
                "number. Correct it, or, if it is a channel, leave it out with `exclude`."
            )
        return values.to_numpy(np.float64)


def read_table(path: Path, dialect: Dialect) -> Table:
    """Read the rows under the header, without blank rows, comments or repeats of the header."""
    width, first_line = len(dialect.header), len(dialect.preamble) + 1 + dialect.has_header
    check_limits(str(path), n_channels=width, n_bytes=path.stat().st_size)
    check_limits(str(path), n_bytes=8 * count_lines(path) * (width + _SPARE_COLUMNS))
    try:
        frame = _parse(path, dialect)
    except pd.errors.ParserError as error:
        if line := re.search(r"in line (\d+), saw", str(error)):
            raise _too_many_cells(path, int(line[1]) + first_line - 1) from error
        if line := re.search(r"inside string starting at row (\d+)", str(error)):
            raise ValueError(f"{path} line {int(line[1]) + first_line}: a quote is never closed.") from error
        raise
    frame.index += first_line
    frame = frame.dropna(how="all")
    if dialect.numeric[:1] == [0] and frame[0].dtype.kind not in "fiu":
        frame = frame[~frame[0].astype(str).str.match(r"(#|%)(?![A-Z/]{3})")]  # but #DIV/0! is a fault
    is_sample = _holds_samples(frame[dialect.numeric]) if dialect.numeric else np.ones(len(frame), bool)
    for spare in range(width, width + _SPARE_COLUMNS):
        if len(surplus := frame[spare][is_sample].dropna()):
            raise _too_many_cells(path, surplus.index[0])
    frame = frame.iloc[:, :width].set_axis(dialect.header, axis=1)
    return Table(str(path), dialect, frame[is_sample], frame[~is_sample])


def read_matrix(path: Path, dialect: Dialect) -> Array:
    """A file that holds nothing but numbers, however long its rows."""
    check_limits(str(path), n_bytes=4 * path.stat().st_size)  # a number and a separator become eight bytes
    separator, encoding = dialect.separator.strip() or None, dialect.encoding or "utf-8-sig"
    top = len(dialect.preamble)
    return np.loadtxt(path, float, "# ", separator, skiprows=top, ndmin=2, encoding=encoding)


def count_lines(path: Path) -> int:
    with path.open("rb") as file:
        return sum(max(map(block.count, (b"\n", b"\r"))) for block in iter(partial(file.read, 2**22), b""))


def _parse(path: Path, dialect: Dialect) -> pd.DataFrame:
    columns = range(len(dialect.header) + _SPARE_COLUMNS)
    with (
        path.open(encoding=dialect.encoding or "utf-8-sig") as file,
        warnings.catch_warnings(action="ignore", category=pd.errors.ParserWarning),
    ):
        for _ in range(len(dialect.preamble) + dialect.has_header):
            file.readline()
        return pd.read_csv(
            file,
            sep=dialect.separator,
            decimal=dialect.decimal,
            names=columns,
            index_col=False,
            dtype={column: object for column in columns if column not in dialect.numeric},
            keep_default_na=False,  # "NA" and "null" are things that people imagine saying
            na_values={c: ["", "nan", "NaN"] if c in dialect.numeric else [""] for c in columns},
            skipinitialspace=True,
            skip_blank_lines=False,  # keeps the line numbers
            low_memory=False,
        )


def _too_many_cells(path: Path, line: int) -> ValueError:
    return ValueError(f"{path} line {line} has more cells than the header. Quote cells with a separator.")


def _holds_samples(numeric: pd.DataFrame) -> Array:
    keep = numeric.select_dtypes("number").notna().any(axis=1).to_numpy(bool, copy=True)
    for _, cells in numeric.select_dtypes(exclude="number").items():
        keep[~keep] = [is_number(as_text(cell)) for cell in cells[~keep]]
    return keep


def _with_decimal_points(text: pd.Series, decimal: str) -> pd.Series:
    """Respell numbers as Python does: no digit grouping, a point, and a plain minus."""
    text = text.str.replace("\u2212", "-").str.replace(DIGIT_GROUPING, "", regex=True)
    other = "." if decimal == "," else ","
    grouped = text.str.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{other}]\d{{3}})+([{decimal}]\d*)?")
    if not text[~grouped].str.contains(other, regex=False).any():  # else it is this column's decimal mark
        text = text.str.replace(other, "")
    return text.str.replace(",", ".")
