"""Tables for a paper."""

from numbers import Integral, Real

import pandas as pd

# pandas' own escaping misses several of these; after a row's end, [ and * would be read as its options.
_ESCAPES = str.maketrans(
    {character: f"\\{character}" for character in "&%$#_{}"}
    | {character: f"{{{character}}}" for character in "[*"}
    | dict.fromkeys("\n\r\t", " ")
    | {
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)
_PARAGRAPH = r"p{0.6\linewidth}"


def to_latex(frame: pd.DataFrame, digits: int) -> str:
    """A booktabs ``tabular``, in which a user's text stays text."""
    numbers = frame.select_dtypes("number").columns
    alignment = "".join("r" if name in numbers else _PARAGRAPH if name == "detail" else "l" for name in frame)
    header, *rows = (
        " & ".join(_cell(value, digits) for value in row) + r" \\"
        for row in [frame.columns, *frame.itertuples(index=False)]
    )
    lines = [rf"\begin{{tabular}}{{{alignment}}}", r"\toprule", header, r"\midrule", *rows, r"\bottomrule"]
    return "\n".join([*lines, r"\end{tabular}", ""])


def _cell(value: object, digits: int) -> str:
    if pd.isna(value):
        return "--"
    if isinstance(value, Integral) or not isinstance(value, Real):
        return str(value).translate(_ESCAPES)
    smallest = 10**-digits
    if 0 < float(value) < smallest / 2:  # a small p is not 0
        return f"$<${smallest:.{digits}f}"
    return f"{value:.{digits}f}".replace("-", "$-$")
