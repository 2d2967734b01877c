"""Every figure of the report, by name. The report and ``Results.plot`` both draw from here."""

import os
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wgtcsp._validation import check_option, check_positive
from wgtcsp.evaluation import STORED_TABLES, Results, caveat, why_absent
from wgtcsp.report._figures import _matrices, _patterns, _physiology, _scores, _views, _weights
from wgtcsp.report._figures._canvas import Canvas
from wgtcsp.report._figures._style import TYPE, figure_style, save_figure
from wgtcsp.report._fits import distinct_pipelines

_NARROWEST, _WIDEST = 2.5, 40  # inches
_PRINT_DPI = 300


class Kind(NamedTuple):
    """``lack`` says why these results cannot give the figure, and is empty if they can."""

    draw: Callable[[Canvas, Results], None]
    lack: Callable[[Results], str]


def _table(name: str) -> Callable[[Results], str]:
    return lambda results: why_absent(results, name) if getattr(results, name).empty else ""


def _fitted(field: str, what: str) -> Callable[[Results], str]:
    return lambda results: "" if distinct_pipelines(results, field) else f"No pipeline here has {what}."


def _no_pair(results: Results) -> str:
    return "It needs two or more pipelines." * (results.scores["pipeline"].nunique() < 2)


def _no_erd(results: Results) -> str:
    return _table("erd")(results) or "The maps were not kept with the table." * (not results.recordings)


def _none_distrusted(results: Results) -> str:
    found = any(len(_weights.distrusted(fit)) for fit in results.diagnostics.values())
    return f"No trial has a weight below {_weights.LOW_WEIGHT}." * (not found)


FIGURES = {
    "scores": Kind(_scores.draw_scores, _table("scores")),
    "paired": Kind(_scores.draw_paired, _no_pair),
    "learning-curve": Kind(_scores.draw_learning_curve, _table("learning_curve")),
    "regions": Kind(_scores.draw_regions, _table("regions")),
    "confusion": Kind(_matrices.draw_confusion, _table("predictions")),
    "class-pairs": Kind(_matrices.draw_class_pairs, _table("pairs")),
    "time-frequency": Kind(_matrices.draw_time_frequency, _table("time_frequency")),
    "erd": Kind(_physiology.draw_erd, _no_erd),
    "erd-time-frequency": Kind(_physiology.draw_erd_time_frequency, _no_erd),
    "lateralisation": Kind(_physiology.draw_lateralisation, _table("lateralisation")),
    "views": Kind(_views.draw_views, _fitted("view_weights", "weights for bands and times")),
    "patterns": Kind(_patterns.draw_patterns, _fitted("patterns", "spatial patterns")),
    "all-patterns": Kind(_patterns.draw_all_patterns, _fitted("patterns", "spatial patterns")),
    "weights": Kind(_weights.draw_weights, _fitted("trial_weights", "trial weights")),
    "distrusted": Kind(_weights.draw_distrusted, _none_distrusted),
    "donors": Kind(_weights.draw_donors, _fitted("donor_weights", "donors")),
    "loss": Kind(_weights.draw_loss, _fitted("loss_curve", "a loss curve")),
}


class PrintFigure(Figure):
    """Saves as journals ask, whatever matplotlib's settings: text stays text, and no font is of Type 3."""

    def savefig(self, *args: Any, **kwargs: Any) -> None:
        with matplotlib.rc_context({"pdf.fonttype": 42, "ps.fonttype": 42, "svg.fonttype": "none"}):
            kwargs.setdefault("dpi", _PRINT_DPI)
            super().savefig(*args, **kwargs)


def narrowed(results: Results, subject: str | None = None, pipeline: str | None = None) -> Results:
    """The results of one subject, one pipeline, or both."""
    wanted = {
        name: value for name, value in (("subject", subject), ("pipeline", pipeline)) if value is not None
    }
    tables = {name: getattr(results, name) for name in STORED_TABLES}
    for column, value in wanted.items():
        tables = {
            name: rows[rows[column] == value] if column in rows else rows for name, rows in tables.items()
        }
    fits = results.diagnostics.items()
    return replace(
        results,
        **tables,
        diagnostics={
            key: fit for key, fit in fits if subject in (None, key[0]) and pipeline in (None, key[1])
        },
        recordings={name: facts for name, facts in results.recordings.items() if subject in (None, name)},
    )


def plot(
    results: Results, name: str, subject: str | None, pipeline: str | None, ax: Axes | None, width: float
) -> Figure:
    """See :meth:`Results.plot`."""
    import matplotlib.pyplot as plt  # so that plt.show() and notebooks know of the figure

    if ax is not None and not isinstance(ax, Axes):
        raise TypeError(f"`ax` must be one matplotlib Axes, not {type(ax).__name__}.")
    chosen = _chosen(results, name, subject, pipeline, width)
    with figure_style(TYPE):
        canvas = Canvas(ax or plt.figure(figsize=(width, width), FigureClass=PrintFigure), caveat(results))
        FIGURES[name].draw(canvas, chosen)
        if ax is None:
            canvas.figure.draw_without_rendering()  # ticks are made on first use, and must get our style
    return canvas.figure


def write_figure(
    results: Results,
    name: str,
    path: str | os.PathLike[str],
    *,
    subject: str | None = None,
    pipeline: str | None = None,
    width: float = 3.5,
) -> Path:
    """Save one of the report's figures for print, without opening a window.

    Parameters
    ----------
    results : Results
        From :func:`wgtcsp.evaluate` or :func:`wgtcsp.load_results`.
    name, subject, pipeline, width
        As for :meth:`wgtcsp.evaluation.Results.plot`.
    path : path-like
        Ends in ``.svg``, ``.png`` or ``.pdf``. A file that is there is replaced.

    Returns
    -------
    pathlib.Path
        The file.
    """
    chosen = _chosen(results, name, subject, pipeline, width)
    with figure_style(TYPE):
        figure = PrintFigure((width, width))
        FIGURES[name].draw(Canvas(figure, caveat(results)), chosen)
        return save_figure(figure, Path(path).expanduser(), dpi=_PRINT_DPI)


def _chosen(results: Results, name: str, subject: str | None, pipeline: str | None, width: float) -> Results:
    """What is to be drawn, if it can be."""
    check_option("`name`", name, tuple(FIGURES))
    for column, value in (("subject", subject), ("pipeline", pipeline)):
        if value is not None:
            check_option(f"`{column}`", value, results.scores[column].unique().tolist())
    if not _NARROWEST <= check_positive("`width`", width) <= _WIDEST:
        raise ValueError(f"`width` is in inches, from {_NARROWEST} to {_WIDEST}; not {width:g}.")
    chosen = narrowed(results, subject, pipeline)
    if lack := FIGURES[name].lack(chosen):
        raise ValueError(f"The figure {name!r} cannot be drawn. {lack}")
    return chosen
