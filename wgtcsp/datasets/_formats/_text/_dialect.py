"""How a delimited file is written: encoding, separator, decimal mark, and lines above the header."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from wgtcsp.datasets._formats._text._devices import device_header, with_electrodes

DIGIT_GROUPING = r"(?<=\d)[\s'\u2019](?=\d{3})"
_HEAD_BYTES = 2**19
_HEAD_LINES = 200
SEPARATORS = ",;\t| "
_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?|nan", re.IGNORECASE)
_BOMS = {codecs.BOM_UTF32_LE: "utf-32", codecs.BOM_UTF16_LE: "utf-16", codecs.BOM_UTF16_BE: "utf-16"}


@dataclass(frozen=True)
class Dialect:
    encoding: str
    separator: str
    decimal: str
    preamble: list[str]  # the lines above the header
    header: list[str]  # unique: a nameless column is "#3", and a repeat is "name#3"
    numeric: list[int]  # the columns that begin with numbers
    has_header: bool = True  # if not, the names are ours


def sniff(path: Path, ch_names: Sequence[str] = (), *, may_lack_header: bool = False) -> Dialect:
    """Work out how the file is written, from its first lines. ``ch_names`` are for a file that names none."""
    encoding, lines = head_lines(path)
    tried = (_try_separator(lines, mark, encoding, ch_names, may_lack_header) for mark in SEPARATORS)
    if not (dialects := [dialect for dialect in tried if dialect]):
        raise ValueError(
            f"{path} has no header line with rows of numbers under it. It needs a line of column names, and "
            "then a row per sample; if it has only channels, or is from BrainFlow, name the EEG channels "
            "with `ch_names`."
        )
    return max(
        dialects, key=lambda dialect: (dialect.separator != " ", dialect.has_header, len(dialect.header))
    )


def head_lines(path: Path) -> tuple[str, list[str]]:
    """The file's encoding and its first lines."""
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    encoding = _encoding(head)
    text = head.decode(encoding, errors="replace")
    if "\0" in text:
        raise ValueError(f"{path} is not a text file. Export it as CSV.")
    lines = re.split(r"\r\n|\r|\n", text, maxsplit=_HEAD_LINES)[:_HEAD_LINES]
    return encoding, [line[: csv.field_size_limit()] for line in lines]


def cells_of(line: str, separator: str) -> list[str]:
    """The cells of one line."""
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


def is_number(cell: str) -> bool:
    """Whether a cell is a number in any of the usual spellings."""
    return bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(re.sub(DIGIT_GROUPING, "", tidy(cell))))


def tidy(cell: str) -> str:
    """Text without the differences that cannot be seen."""
    return " ".join(unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\x1a]", "", cell)).split())


def _encoding(head: bytes) -> str:
    for mark, encoding in _BOMS.items():
        if head.startswith(mark):
            return encoding
    if 3 * head.count(0) > len(head):  # UTF-16 without its mark
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return "cp1252"
    return "utf-8-sig"


def _try_separator(
    lines: list[str], separator: str, encoding: str, ch_names: Sequence[str], may_lack_header: bool
) -> Dialect | None:
    rows = [cells_of(line, separator) if separator in line else [] for line in lines]
    shapes = [(len(row), sum(map(is_number, row))) for row in rows]
    common = Counter(shape for shape in shapes if shape[1]).most_common(1)
    if not common:
        return None
    width, n_numbers = common[0][0]
    data = [index for index, shape in enumerate(shapes) if 2 * shape[1] > n_numbers and 2 * shape[0] > width]
    if _is_numbered_header(rows[data[0]]) and not any(rows[: data[0]]):
        data = data[1:]
    if not data:
        return None
    body = [rows[index] for index in data]
    top = _header_line(rows[: data[0]], width, n_numbers)
    names = None
    if top is None:
        names = device_header(lines[: data[0]], max(body, key=lambda row: len(row) == width), ch_names)
        if names is None and n_numbers == width and (may_lack_header or len(ch_names) == width):
            names = list(ch_names) if len(ch_names) == width else [f"column {n + 1}" for n in range(width)]
        if names is None:
            return None
        top = data[0]
    header = unique_names(names or with_electrodes(rows[top], ch_names))
    columns = [[row[column] for row in body if row[column:] and row[column]] for column in range(len(header))]
    numeric = [column for column, cells in enumerate(columns) if 2 * sum(map(is_number, cells)) > len(cells)]
    decimal = decimal_mark([cell for column in numeric for cell in columns[column]], separator)
    return Dialect(encoding, separator, decimal, lines[:top], header, numeric, has_header=not names)


def _header_line(above: list[list[str]], width: int, n_numbers: int) -> int | None:
    """Titles above the header and units below it have fewer cells filled, or come second."""
    filled = [sum(bool(cell.strip()) for cell in row) for row in above]
    candidates = [
        index
        for index, row in enumerate(above)
        if filled[index] >= max(2, n_numbers - 1)
        and not all(map(is_number, row))
        and not any(cell.strip().casefold().startswith("labels:") for cell in row)  # Emotiv's title
    ]
    return max(
        candidates, key=lambda index: (len(above[index]) == width, filled[index], -index), default=None
    )


def _is_numbered_header(row: list[str]) -> bool:
    """``0,1,2,label``, as a data frame without names is saved."""
    numbers = [cell for cell in row if is_number(cell)]
    counts = ([str(first + step) for step in range(len(numbers))] for first in (0, 1))
    return len(numbers) > (1 if len(numbers) < len(row) else 2) and numbers in counts


def unique_names(row: list[str]) -> list[str]:
    """A header's cells as names that all differ."""
    names: list[str] = []
    for number, cell in enumerate(row, 1):
        name = tidy(cell).lstrip("#% ")
        names.append(name if name and name not in names else f"{name}#{number}")
    return names


def decimal_mark(cells: list[str], separator: str) -> str:
    """``4,12`` and ``0,123`` show the mark; ``4,123`` alone could be thousands."""
    votes: Counter[str] = Counter()
    for cell in cells:
        if last := re.search(r"([.,])\d*(e.*)?$", cell.strip(), re.IGNORECASE):
            votes[last[1]] += not re.fullmatch(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+", cell.strip())
    if votes[","] != votes["."]:
        return "," if votes[","] > votes["."] else "."
    return "," if "," in votes and "." not in votes and separator != "," else "."
