"""How a delimited file is written: separator, decimal mark, and lines above the header."""

import csv
import re
import unicodedata
from collections import Counter
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path

from wgtcsp.datasets._formats._text._devices import device_header, with_electrodes
from wgtcsp.datasets._options import ReadOptions

DIGIT_GROUPING = r"(?<=\d)[\s'\u2019](?=\d{3})"
_HEAD_CHARACTERS = 2**19
_HEAD_LINES = 200
SEPARATORS = ",;\t| "
_COMMENT = re.compile(r'\s*"?[#%](?!DIV/|N/A|[A-Z]+[!?])')  # but not a spreadsheet's #DIV/0!
_NUMBER = re.compile(r"[-+\u2212]?(\d[\d.,]*|[.,]\d+)(e[-+]?\d+)?|nan", re.IGNORECASE)


@dataclass(frozen=True)
class Dialect:
    encoding: str | None
    separator: str
    decimal: str
    preamble: list[str]  # the lines above the header
    header: list[str]  # unique: a nameless column is "#3", and a repeat is "name#3"
    numeric: list[int]  # the columns that begin with numbers
    has_header: bool = True  # if not, the names are ours


def sniff(path: Path, options: ReadOptions, *, one_trial: bool = False) -> Dialect:
    """Work out how the file is written, from its first lines."""
    lines = head_lines(path, options)
    may_lack_header = one_trial or bool(options.sfreq or options.ch_names)
    tried = (_try_separator(path, lines, mark, options, may_lack_header) for mark in SEPARATORS)
    if not (dialects := [dialect for dialect in tried if dialect]):
        raise ValueError(
            f"{path} has no header line with rows of numbers under it. It needs a line of column names, and "
            "then a row per sample; if it has only numbers, give `sfreq`."
        )
    return max(dialects, key=lambda found: (found.separator != " ", found.has_header, len(found.header)))


def head_lines(path: Path, options: ReadOptions) -> list[str]:
    """The file's first lines."""
    with path.open(encoding=options.encoding or "utf-8-sig") as file:
        text = file.read(_HEAD_CHARACTERS)
    if "\0" in text:
        raise ValueError(f'{path} is not a text file. Export it as CSV, or give `encoding="utf-16-le"`.')
    lines = text.split("\n")
    first = next((number for number, line in enumerate(lines) if not _COMMENT.match(line)), 0)
    return [line[: csv.field_size_limit()] for line in lines[: first + _HEAD_LINES]]


def cells_of(line: str, separator: str) -> list[str]:
    """The cells of one line, without the sign that makes it a comment."""
    line = re.sub(r"^[#%] +", "", line) if separator != " " else line.lstrip("#%").strip()
    return next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])


@lru_cache(2**13)  # the first rows are asked about again and again
def is_number(cell: str) -> bool:
    """Whether a cell is a number in any of the usual spellings."""
    return bool(_NUMBER.fullmatch(cell) or _NUMBER.fullmatch(re.sub(DIGIT_GROUPING, "", tidy(cell))))


def tidy(cell: str) -> str:
    """Text without the differences that cannot be seen."""
    return " ".join(unicodedata.normalize("NFC", re.sub("[\ufeff\u200b\x1a]", "", cell)).split())


def _try_separator(
    path: Path, lines: list[str], separator: str, options: ReadOptions, may_lack_header: bool
) -> Dialect | None:
    cells = [cells_of(line, separator) if separator in line else [] for line in lines]
    rows = [[] if _COMMENT.match(line) else row for line, row in zip(lines, cells, strict=True)]
    shapes = [(len(row), sum(map(is_number, row))) for row in rows]
    common = Counter(shape for shape in shapes if shape[1]).most_common(1)
    if not common:
        return None
    width, n_numbers = common[0][0]
    data = [index for index, shape in enumerate(shapes) if 2 * shape[1] > n_numbers and 2 * shape[0] > width]
    top = _header_line(rows[: data[0]], width, n_numbers)
    is_numbered = top is None and len(data) > 1 and _is_numbered(rows[data[0]], rows[data[1]])
    numbered = data.pop(0) if is_numbered else None
    body, above = [rows[index] for index in data], cells[: data[0]]
    if top is None and numbered is None:  # numpy.savetxt writes the header as the last comment
        last = max((index for index, row in enumerate(above) if row), default=0)
        top = last if above and len(above[last]) == width and not any(map(is_number, above[last])) else None
    names = None
    if top is None:
        usual = max(body, key=lambda row: len(row) == width)
        names = device_header(path, lines[: data[0]], usual, options.ch_names)
        if names is None and numbered is None:
            if n_numbers < width - 1 or not may_lack_header:
                return None
            names = [f"column {n + 1}" for n in range(width)]
            names = list(options.ch_names) if len(options.ch_names) == width else names
        top = data[0] if names else numbered or 0
    header = unique_names(names or with_electrodes(cells[top], options.ch_names))
    columns = [[row[column] for row in body if row[column:] and row[column]] for column in range(len(header))]
    numeric = [column for column, cells in enumerate(columns) if 2 * sum(map(is_number, cells)) > len(cells)]
    decimal = decimal_mark([cell for column in numeric for cell in columns[column]], separator)
    return Dialect(options.encoding, separator, decimal, lines[:top], header, numeric, has_header=not names)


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
    return max(candidates, key=lambda n: (len(above[n]) == width, filled[n], -n), default=None)


def _is_numbered(row: list[str], following: list[str]) -> bool:
    """``0,1,3,label``, as a data frame without names is saved, perhaps after some columns were dropped."""
    numbers = [int(cell) if re.fullmatch(r"\d{1,3}", cell) else -1 for cell in row if is_number(cell)]
    words = {cell for cell in row if cell and not is_number(cell)}
    is_count = len(set(numbers)) == len(numbers) > (1 if words else 2) and min(numbers) >= 0
    is_unlike = numbers == sorted(numbers) or 2 * sum("." in cell for cell in following) > len(numbers)
    return is_count and is_unlike and not words & set(following)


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
    for cell in cells if "," in "".join(cells) else ():
        if last := re.search(r"([.,])\d*(e.*)?$", cell.strip(), re.IGNORECASE):
            votes[last[1]] += not re.fullmatch(r"[-+]?[1-9]\d{0,2}([.,]\d{3})+", cell.strip())
    if votes[","] != votes["."]:
        return "," if votes[","] > votes["."] else "."
    return "," if "," in votes and "." not in votes and separator != "," else "."
