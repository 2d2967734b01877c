"""Typesetting a table so that it stays within the page, with no package but booktabs."""

import math
import re
from collections.abc import Sequence
from typing import NamedTuple

# pandas' own escaping misses several of these; after a row's end, [ and * would be read as its options.
_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[*"}
    | dict.fromkeys(map(chr, range(32)), " ")
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "±": r"$\pm$",
        "\N{MINUS SIGN}": "$-$",
        "\N{EN DASH}": "--",
    }
)
# In points, for \footnotesize in the article class, whose lines are 345 points long.
_PAGE_WIDTH, _GAP, _THIN, _USUAL, _WIDE = 340, 8, 3.0, 4.4, 6.9
_WIDEST_TEXT, _WIDEST_PROSE = 80, 170
_WIDE_LETTERS = re.compile(r"[A-Zmw%±<>+=&#@\N{MINUS SIGN}]")
_THIN_LETTERS = re.compile(r"[ .,:()fijlt-]")
_LONGEST_WORD = 12  # letters that surely fit in a wrapped column
_LINES_A_PAGE = 44


class Column(NamedTuple):
    """Plain text. Numbers align right and never wrap; ``best`` are the rows to set in bold."""

    header: str
    cells: Sequence[str]
    is_number: bool = True
    best: frozenset[int] = frozenset()


def typeset(keys: Sequence[Column], columns: Sequence[Column], caption: str | None, label: str) -> str:
    """``table`` floats, or without a caption their ``tabular`` alone.

    Columns that do not fit go into a further ``tabular`` below, which repeats the ``keys``. Rows that do not
    fit go into a further float.
    """
    blocks = [[*keys, *block] for block in _blocks(columns, _PAGE_WIDTH - sum(map(_width, keys)))]
    n_rows = len(keys[0].cells)
    if caption is None:
        return _tabulars(blocks, range(n_rows)) + "\n"
    pages: list[list[int]] = []
    lines = math.inf
    for row in range(n_rows):
        height = sum(max(_n_lines(column, row) for column in block) for block in blocks)
        if lines + height > _LINES_A_PAGE:
            pages.append([])
            lines = 3 * len(blocks)
        pages[-1].append(row)
        lines += height
    floats = []
    for number, rows in enumerate(pages or [[]]):
        heading = rf"\caption{{{escape(caption)}}}\label{{tab:{label}}}"
        if number:
            heading = r"\addtocounter{table}{-1}\caption[]{Continued.}"
        size = r"\centering\footnotesize\setlength{\tabcolsep}{4pt}"
        floats.append(
            "\n".join([r"\begin{table}[htbp]", heading, size, _tabulars(blocks, rows), r"\end{table}"])
        )
    return "\n\\clearpage\n".join(floats) + "\n"


def escape(text: str) -> str:
    """A user's text stays text."""
    return text.translate(_ESCAPES)


def _length(text: str) -> float:
    thin, wide = (len(letters.findall(text)) for letters in (_THIN_LETTERS, _WIDE_LETTERS))
    return _THIN * thin + _WIDE * wide + _USUAL * (len(text) - thin - wide)


def _wrapped_at(column: Column) -> int | None:
    """The width of a column whose text would be too long for one line."""
    if column.is_number:
        return None
    limit = _WIDEST_PROSE if column.header == "Detail" else _WIDEST_TEXT
    return limit if max(map(_length, column.cells), default=0) > limit else None


def _width(column: Column) -> float:
    cells = _wrapped_at(column) or max(map(_length, column.cells), default=0) * (1.1 if column.best else 1)
    return _GAP + max(cells, min(_length(column.header), _WIDEST_TEXT))


def _n_lines(column: Column, row: int) -> int:
    return math.ceil(1.2 * _length(column.cells[row]) / limit) if (limit := _wrapped_at(column)) else 1


def _blocks(columns: Sequence[Column], room: float) -> list[list[Column]]:
    """As few as fit, and as even as they can be, so that no column is left to stand alone."""
    widths = list(map(_width, columns))

    def split(limit: float) -> list[list[Column]]:
        blocks: list[list[Column]] = [[]]
        used = 0.0
        for column, width in zip(columns, widths, strict=True):
            if used and used + width > limit:
                blocks.append([])
                used = 0.0
            blocks[-1].append(column)
            used += width
        return blocks

    fewest = split(room)
    narrower = (split(limit) for limit in range(0, int(room), _GAP))
    return next((blocks for blocks in narrower if len(blocks) == len(fewest)), fewest)


def _tabulars(blocks: list[list[Column]], rows: Sequence[int]) -> str:
    return "\n\\par\\medskip\n".join(_tabular(block, rows) for block in blocks)


def _tabular(columns: list[Column], rows: Sequence[int]) -> str:
    limits = list(map(_wrapped_at, columns))
    pairs = list(zip(columns, limits, strict=True))
    alignment = "".join(f"p{{{limit}pt}}" if limit else "lr"[column.is_number] for column, limit in pairs)
    header, *body = (
        " & ".join(cells) + r" \\"
        for cells in [
            [_header(column) for column in columns],
            *([_cell(column, row, wraps=bool(limit)) for column, limit in pairs] for row in rows),
        ]
    )
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", header, r"\midrule", *body, r"\bottomrule"]
    return "\n".join([*lines, r"\end{tabular}"])


def _header(column: Column) -> str:
    if _length(column.header) <= _WIDEST_TEXT:
        return escape(column.header)
    return rf"\parbox[b]{{{_WIDEST_TEXT}pt}}{{\raggedleft {_breakable(column.header)}}}"


def _cell(column: Column, row: int, *, wraps: bool) -> str:
    text = column.cells[row]
    if wraps:
        return rf"\rightskip=0pt plus 1fil {_breakable(text)}"  # \raggedright would redefine the row's end
    return rf"\textbf{{{escape(text)}}}" if row in column.best else escape(text)


def _breakable(text: str) -> str:
    pieces = re.findall(rf"\s*\S{{1,{_LONGEST_WORD}}}", text)
    return "".join(
        r"\allowbreak{}" * (i > 0 and not each[0].isspace()) + escape(each) for i, each in enumerate(pieces)
    )
