"""Figures of the cross-validated scores."""

from typing import Any

import numpy as np
import pandas as pd

from wgtcsp.evaluation import Results, subject_means
from wgtcsp.report._figures._canvas import Canvas
from wgtcsp.report._figures._style import MUTED, RULE, shorten
from wgtcsp.spatial import colour

_MARKERS = "osD^vP"
_DASHED: dict[str, Any] = {"color": MUTED, "linewidth": 0.8, "linestyle": "--"}


def _pipeline_style(index: int) -> dict[str, Any]:
    """Shapes and fills differ as well as colours, for print in grey and for more pipelines than colours."""
    fill = "white" if index % 2 else colour(index)
    return {"color": colour(index), "marker": _MARKERS[index % len(_MARKERS)], "markersize": 4.5, "mfc": fill}


def _rows_of_marks(
    canvas: Canvas, means: pd.DataFrame, low: pd.DataFrame, high: pd.DataFrame, width: float
) -> Any:
    """Rows with a mark and a range for each pipeline. Returns the Axes and the legend's entries."""
    rows, n_pipelines = np.arange(len(means)), means.shape[1]
    ax = canvas.panel(0.8 + 0.04 * n_pipelines + min(0.09 + 0.06 * n_pipelines, 0.7) * len(rows), width)
    ax.hlines(rows[1:] - 0.5, 0, 102, color=RULE, linewidth=0.5)
    shifts = np.linspace(-0.5, 0.5, n_pipelines + 2)[1:-1]  # equal scores must not hide each other
    marks = {}
    for index, name in enumerate(means):
        ax.hlines(rows + shifts[index], low[name], high[name], color=colour(index), linewidth=0.9)
        (marks[shorten(name)],) = ax.plot(means[name], rows + shifts[index], ls="", **_pipeline_style(index))
    ax.set_yticks(rows, [shorten(name, 16) for name in means.index])
    ax.tick_params(axis="y", length=0)
    left = max(0, np.fmin(low, means).min().min() - 3)
    ax.set(xlabel="Accuracy (%)", xlim=(left, 102), ylim=(len(rows) - 0.5, -0.5))
    return ax, marks


def draw_scores(canvas: Canvas, results: Results) -> None:
    """A row per subject, a mark and its interval per pipeline, and a band over what guessing can reach."""
    statistics = results.statistics
    order = {"index": statistics["subject"].unique(), "columns": statistics["pipeline"].unique()}
    means, low, high = (
        100 * statistics.pivot(index="subject", columns="pipeline", values=name).reindex(**order)
        for name in ("accuracy", "ci_low", "ci_high")
    )
    ax, entries = _rows_of_marks(canvas, means, low, high, canvas.width)
    chance = 100 * statistics.groupby("subject", sort=False)[["chance", "chance_bound"]].max()
    rows = np.arange(len(means))
    entries["chance"] = ax.vlines(chance["chance"], rows - 0.5, rows + 0.5, **_DASHED)
    entries["chance bound"] = ax.barh(rows, chance["chance_bound"], height=1, color="#e6e9ed", zorder=0.2)
    ax.set_xlim(left=min(ax.get_xlim()[0], max(0, chance["chance"].min() - 5)))
    canvas.legend(ax, entries)


def draw_regions(canvas: Canvas, results: Results) -> None:
    """Each region's accuracy under that of all channels: mean and standard deviation over the subjects."""
    whole = (
        subject_means(results.scores).stack().rename("accuracy").reset_index().assign(region="all channels")
    )
    rows = pd.concat([whole, results.regions])
    order = {"index": rows["region"].unique(), "columns": results.scores["pipeline"].unique()}
    groups = rows.groupby(["region", "pipeline"])["accuracy"]
    means, spreads = (100 * each.unstack().reindex(**order) for each in (groups.mean(), groups.std()))
    ax, entries = _rows_of_marks(canvas, means, means - spreads, means + spreads, 4.5)
    chance = 100 * results.statistics["chance"].mean()
    entries["chance"] = ax.axvline(chance, **_DASHED)
    ax.set_xlim(left=min(ax.get_xlim()[0], max(0, chance - 5)))
    canvas.legend(ax, entries)


def draw_paired(canvas: Canvas, results: Results) -> None:
    """The first pipeline against each of the others, a point per subject."""
    percent = 100 * subject_means(results.scores)
    first, *others = percent.columns
    limits = (max(0, percent.min().min() - 5), min(102, percent.max().max() + 5))
    for index, (ax, other) in enumerate(zip(canvas.panels(len(others), 2), others, strict=True), start=1):
        ax.plot(limits, limits, **_DASHED)
        ax.plot(percent[other], percent[first], linestyle="", **_pipeline_style(index))
        ax.set(
            xlabel=f"{shorten(other, 18)} (%)", ylabel=f"{shorten(first, 18)} (%)", xlim=limits, ylim=limits
        )
        ax.set_aspect("equal")
        ax.locator_params(nbins=4)


def draw_learning_curve(canvas: Canvas, results: Results) -> None:
    """Mean accuracy over subjects, with its standard error, against the number of calibration trials."""
    curve, pipelines = results.learning_curve, results.scores["pipeline"].unique()
    by_subject = 100 * curve.groupby(["pipeline", "calibration", "subject"])["accuracy"].mean()
    ax = canvas.panel(2.7, width=5)
    lines: dict[str, object] = {}
    # Side by side, so that no error bar hides another.
    shifts = 0.006 * np.ptp(curve["calibration"]) * (np.arange(len(pipelines)) - (len(pipelines) - 1) / 2)
    for index, name in enumerate(pipelines):
        if name in by_subject:
            sizes = by_subject[name].groupby("calibration")
            mean, error = sizes.mean(), sizes.sem().fillna(0)
            places = mean.index + shifts[index]
            lines[shorten(name)] = ax.errorbar(places, mean, error, capsize=2, **_pipeline_style(index))
    lines["chance"] = ax.axhline(100 * results.statistics["chance"].mean(), **_DASHED)
    canvas.legend(ax, lines)
    ax.set(xlabel="Training trials", ylabel="Accuracy (%)", xticks=curve["calibration"].unique())
    ax.grid(axis="y")
