"""The report's figures: each is saved as SVG and embedded in the page."""

import base64
import re

from matplotlib.figure import Figure

from wgtcsp.evaluation import Results
from wgtcsp.report import _directory
from wgtcsp.report._figures._canvas import Canvas
from wgtcsp.report._figures._style import TYPE, figure_style, to_svg
from wgtcsp.report._markup import Html, tag
from wgtcsp.report._plot import FIGURES, narrowed

_WIDTH = 7.2  # inches; two columns of a journal
_PIXELS_PER_INCH = 128


class Gallery:
    """Draws figures of the results, which may be one ``subject``'s, and keeps them in ``files``, by name."""

    def __init__(self, results: Results, caveat: str, subject: str | None = None, prefix: str = "") -> None:
        self.files: dict[str, str] = {}
        self.results, self.caveat, self.subject, self._prefix = results, caveat, subject, prefix

    def add(self, name: str, caption: str, *, pipeline: str | None = None, stem: str = "") -> list[Html]:
        """The markup of the figure ``name``, or nothing if the results cannot give it."""
        results = self.results if pipeline is None else narrowed(self.results, pipeline=pipeline)
        if FIGURES[name].lack(results):
            return []
        with figure_style(TYPE):
            figure = Figure((_WIDTH, _WIDTH), dpi=_PIXELS_PER_INCH)
            FIGURES[name].draw(Canvas(figure, self.caveat), results)
            svg = to_svg(figure)
        stem = re.sub(r"[^A-Za-z0-9_]+", "-", self._prefix + (stem or name))[:100].strip("-")
        while f"{stem}.svg".lower() in map(str.lower, self.files):  # names may differ only in what was lost
            stem += "_"
        self.files[f"{stem}.svg"] = svg
        # As an image, a figure keeps its ids to itself and is not laid out until it is looked at.
        width, height = (round(_PIXELS_PER_INCH * inches) for inches in figure.get_size_inches())
        source = "data:image/svg+xml;base64," + base64.b64encode(svg.encode()).decode()
        image = tag("img", loading="lazy", alt=caption, width=width, height=height, src=source)
        chosen = {"subject": self.subject, "pipeline": pipeline}
        call = ", ".join(
            [repr(name), *(f"{key}={value!r}" for key, value in chosen.items() if value is not None)]
        )
        sources = tag("code", f"{_directory.FIGURES}/{stem}.svg"), " ", tag("code", f"results.plot({call})")
        return [tag("figure", image, tag("figcaption", caption, " ", *sources))]
