"""The look that all figures share, and saving them as SVG."""

import io
import os
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure

from wgtcsp._files import atomic_write, write_text

INK = "#1f2933"
MUTED = "#66727f"
RULE = "#d5d9de"
WIDTH = 9.0  # inches, for figures that are only read on a screen
TYPE, SMALL = 8, 7  # points, in figures that may be printed

# These grow lighter from one end to the other, so that the sign can be read in grey. Zero has no hue.
CHANGE_COLOURS = LinearSegmentedColormap.from_list(
    "change", ["#0b2559", "#3f7cba", "#c6c6c6", "#ffd27a", "#fffbc8"]
)
PATTERN_COLOURS = LinearSegmentedColormap.from_list(
    "pattern", ["#e9fbff", "#b9e2f8", "#cccccc", "#d9694f", "#8c1127"]
)

_PATH = re.compile(r'<path d="[^"]*"')
_SPARE_DIGITS = re.compile(r"(?<=\.\d\d)\d+")  # finer than 0.01 point: half the size of a file of traces
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff]")  # one of these would blank the figure

_STYLE: dict[str, Any] = {
    "text.parse_math": False,  # a label such as $x$ is text
    "svg.fonttype": "none",  # text stays editable, and the files small
    "svg.hashsalt": "wgtcsp",  # the same figure gives the same file
    "font.sans-serif": ["DejaVu Sans", "Verdana"],
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": MUTED,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": "medium",
    "axes.titleweight": "bold",
    "axes.titlelocation": "left",
    "axes.axisbelow": True,
    "grid.color": "#e8ebee",
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "xtick.labelcolor": INK,
    "ytick.labelcolor": INK,
    "legend.handletextpad": 0.3,
    "legend.columnspacing": 1.0,
}


@contextmanager
def figure_style(points: float = 9) -> Iterator[None]:
    """Build and save figures inside this block; the user's own matplotlib settings do not reach them."""
    with matplotlib.style.context(["default", _STYLE, {"font.size": points}]), warnings.catch_warnings():
        # The viewer's fonts draw the text, so it is no loss that matplotlib's lack a script.
        warnings.filterwarnings("ignore", "Glyph .* missing from|Matplotlib currently does not support")
        yield


def shorten(label: object, length: int = 24) -> str:
    """A label cut in the middle to fit a figure; names tend to differ at their ends."""
    text = " ".join(str(label).split())
    return text if len(text) <= length else f"{text[: length // 2]}…{text[1 - (length + 1) // 2 :]}"


def to_svg(figure: Figure) -> str:
    """The figure as an SVG document."""
    text = io.StringIO()
    figure.savefig(text, format="svg", metadata={"Date": None, "Creator": None})
    svg = _PATH.sub(lambda path: _SPARE_DIGITS.sub("", path[0]).replace(" \n", ""), text.getvalue())
    return _NOT_XML.sub("\ufffd", svg)


def save_figure(figure: Figure, path: str | os.PathLike[str], dpi: int = 150) -> Path:
    """Write the figure in the format that the suffix of ``path`` names."""
    path = Path(path)
    kind = path.suffix.lower()
    if kind == ".svg":
        write_text(path, to_svg(figure))
    elif kind in (".png", ".pdf"):
        with atomic_write(path) as file:
            figure.savefig(file, format=kind[1:], dpi=dpi)
    else:
        raise ValueError(f"{path} names no format of a figure; end it in .svg, .png or .pdf.")
    return path
