"""The report's figures: each is saved as SVG and embedded in the page."""

import base64
import re

from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine

from wgtcsp.report._directory import FIGURES
from wgtcsp.report._figures._style import MUTED, to_svg
from wgtcsp.report._markup import Html, tag

_PIXELS_PER_INCH = 104
_CAVEAT_INCHES = 0.12


class Gallery:
    """Collects figures in ``files``, by name; each bears the ``caveat``, since figures travel alone."""

    def __init__(self, caveat: str) -> None:
        self.files: dict[str, str] = {}
        self.caveat = caveat

    def add(self, figure: Figure, name: str, caption: str) -> Html:
        """Keep ``figure`` under a file name made safe from ``name``, and return its markup."""
        if self.caveat:
            if isinstance(layout := figure.get_layout_engine(), ConstrainedLayoutEngine):
                room = _CAVEAT_INCHES / figure.get_figheight()
                layout.set(rect=(0, room, 1, 1 - room))
            figure.text(0.998, 0.004, self.caveat, ha="right", va="bottom", color=MUTED, size=7)
        svg = to_svg(figure)
        stem = re.sub(r"[^A-Za-z0-9_]+", "-", name)[:100].strip("-")
        while f"{stem}.svg".lower() in map(str.lower, self.files):  # names may differ only in what was lost
            stem += "_"
        file_name = f"{stem}.svg"
        self.files[file_name] = svg
        # As an image, a figure keeps its ids to itself and is not laid out until it is looked at.
        width, height = (round(_PIXELS_PER_INCH * inches) for inches in figure.get_size_inches())
        source = "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()
        image = tag("img", loading="lazy", alt=caption, width=width, height=height, src=source)
        return tag("figure", image, tag("figcaption", caption, " ", tag("code", f"{FIGURES}/{file_name}")))
