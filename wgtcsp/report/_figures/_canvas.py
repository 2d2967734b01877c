"""Where a figure is drawn: on a new one of a given width, or in the user's own Axes."""

import textwrap
from collections.abc import Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wgtcsp.report._figures._style import MUTED, SMALL
from wgtcsp.spatial import add_legend

LETTER = 0.058  # inches, in the smallest type
LINE = 0.125


def _legend_columns(labels: Sequence[str], width: float) -> int:
    return max(1, int(width / (0.28 + LETTER * max(map(len, labels)))))


class Canvas:
    """Gives out Axes, and sets the figure's size. Lengths are in inches; a figure may end up narrower."""

    def __init__(self, target: Figure | Axes, caveat: str = "") -> None:
        self._ax = target if isinstance(target, Axes) else None
        self.figure: Any = target.figure.figure if isinstance(target, Axes) else target
        self.width: float = target.bbox.width / self.figure.dpi
        self._caveat, self._footer = caveat, 0.0

    def panel(self, height: float, width: float | None = None) -> Axes:
        """The only Axes, with room for whatever labels it gets."""
        return self._own_axes(1) or self._grid(1, 1, width or self.width, height)[0]

    def panels(self, count: int, width: float, height: float | None = None) -> list[Axes]:
        """As many Axes a row as fit, each about ``width`` wide, and square unless there is a ``height``."""
        if ax := self._own_axes(count):
            return [ax]
        columns = min(count, max(1, int(self.width / (0.85 * width))))
        width = min(self.width / columns, 1.2 * width)
        return self._grid(count, columns, columns * width, -(-count // columns) * (height or width))

    def placed(self, width: float, height: float, boxes: Sequence[Sequence[float]]) -> list[Axes]:
        """Axes at these (left, bottom, width, height). Automatic layout would draw the figure twice."""
        if ax := self._own_axes(len(boxes)):
            return [ax]
        wide, tall = self._resize(width, height)
        return [
            self.figure.add_axes((x / wide, (y + self._footer) / tall, w / wide, h / tall))
            for x, y, w, h in boxes
        ]

    def sheet(self, width: float, height: float) -> Axes:
        """A blank Axes whose coordinates are inches from the top left."""
        (ax,) = self.placed(width, height, [(0, 0, width, height)])
        ax.set(xlim=(0, width), ylim=(height, 0), aspect="equal", autoscale_on=False)
        ax.set_axis_off()
        return ax

    def legend(self, ax: Axes, entries: dict[str, Any]) -> None:
        """Above the Axes, in as many columns as fit."""
        columns = _legend_columns(list(entries), ax.bbox.width / self.figure.dpi)
        place = {"loc": "lower left", "bbox_to_anchor": (0, 1), "borderaxespad": 0, "handlelength": 1.3}
        add_legend(ax, list(entries.values()), list(entries), ncols=columns, fontsize=SMALL, **place)

    def legend_height(self, labels: Sequence[str], width: float) -> float:
        """The room that :meth:`legend` takes above an Axes of that width."""
        return 0.08 + 0.15 * -(-len(labels) // _legend_columns(labels, width))

    def _own_axes(self, count: int) -> Axes | None:
        if self._ax and count > 1:
            raise ValueError(
                "This figure has several panels, so it cannot be drawn in one `ax`. Leave `ax` out or, if "
                "the panels are pipelines or subjects, choose one with `pipeline` or `subject`."
            )
        if self._ax and self._caveat:
            place = {"xycoords": "axes fraction", "ha": "right", "va": "bottom"}
            self._ax.annotate(self._caveat, (0.99, 0.01), color=MUTED, size=SMALL, **place)  # type: ignore[arg-type]
        return self._ax

    def _grid(self, count: int, columns: int, width: float, height: float) -> list[Axes]:
        footer = self._resize(width, height)[1] - height
        self.figure.set_layout_engine(
            "constrained", rect=(0, footer / (height + footer), 1, height / (height + footer))
        )
        return [self.figure.add_subplot(-(-count // columns), columns, index + 1) for index in range(count)]

    def _resize(self, width: float, height: float) -> tuple[float, float]:
        """Adds room for the caveat, since a figure travels without the report."""
        width = min(width, self.width)
        lines = textwrap.wrap(self._caveat, max(1, int(width / LETTER)))
        self._footer = LINE * len(lines)
        self.figure.set_size_inches(width, height + self._footer)
        if lines:
            self.figure.text(0.995, 0.004, "\n".join(lines), ha="right", va="bottom", color=MUTED, size=SMALL)
        return width, height + self._footer
