"""Figures of the cross-validated scores."""

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from wgtcsp.report._figures._style import MUTED, RULE, WIDTH, panels, shorten
from wgtcsp.spatial._plots._drawing import add_legend, colour

_MARKERS = "osD^vP"


def _pipeline_style(index: int) -> dict:
    """Shapes as well as colours differ, for print in grey and for more pipelines than colours."""
    return {"color": colour(index), "marker": _MARKERS[index % len(_MARKERS)], "markersize": 5.5}


def accuracy_figure(statistics: pd.DataFrame) -> Figure:
    """A row per subject, a mark and its interval per pipeline, and a band over what guessing can reach."""
    order = {"index": statistics["subject"].unique(), "columns": statistics["pipeline"].unique()}
    means, low, high = (
        100 * statistics.pivot(index="subject", columns="pipeline", values=name).reindex(**order)
        for name in ("accuracy", "ci_low", "ci_high")
    )
    chance = 100 * statistics.groupby("subject", sort=False)[["chance", "chance_bound"]].first()
    rows = np.arange(len(means))
    row_height = min(0.15 + 0.07 * means.shape[1], 0.8)
    figure = Figure((WIDTH, 1.3 + row_height * len(rows)), layout="constrained")
    ax = figure.add_subplot()
    left = max(0, min(low.min().min() + 3, chance["chance"].min()) - 5)
    band = ax.barh(rows, chance["chance_bound"], height=1, color="#eceff2", zorder=0.2)
    level = ax.vlines(chance["chance"], rows - 0.5, rows + 0.5, color=MUTED, linewidth=0.8, linestyle="--")
    ax.hlines(rows[1:] - 0.5, 0, 102, color=RULE, linewidth=0.5)
    shifts = np.linspace(-0.45, 0.45, means.shape[1] + 2)[1:-1]  # equal scores must not hide each other
    marks = []
    for index, name in enumerate(means):
        ax.hlines(rows + shifts[index], low[name], high[name], color=colour(index), linewidth=1, alpha=0.6)
        marks += ax.plot(means[name], rows + shifts[index], linestyle="", **_pipeline_style(index))
    labels = [*map(shorten, means.columns), "chance", "within the 95% chance bound"]
    add_legend(ax, [*marks, level, band], labels, ncols=5, loc="lower left", bbox_to_anchor=(0, 1))
    ax.set_yticks(rows, [shorten(subject) for subject in means.index])
    ax.tick_params(axis="y", length=0)
    ax.set(xlabel="Accuracy (%)", xlim=(left, 101), ylim=(len(rows) - 0.5, -0.5))
    return figure


def paired_figure(means: pd.DataFrame) -> Figure:
    """The first pipeline against each of the others, a point per subject."""
    percent = 100 * means
    first, *others = means.columns
    limits = (max(0, percent.min().min() - 5), min(102, percent.max().max() + 5))
    figure, axes = panels(len(others), per_row=3, height=3.0)
    for index, (ax, other) in enumerate(zip(axes, others, strict=True), start=1):
        ax.plot(limits, limits, color=MUTED, linewidth=0.8, linestyle="--")
        ax.plot(percent[other], percent[first], linestyle="", alpha=0.8, **_pipeline_style(index))
        ax.set(xlabel=f"{shorten(other)} (%)", ylabel=f"{shorten(first)} (%)", xlim=limits, ylim=limits)
        ax.set_aspect("equal")
        ax.locator_params(nbins=5)
    return figure


def learning_curve_figure(curve: pd.DataFrame, pipelines: list[str], chance: float) -> Figure:
    """Mean accuracy over subjects, with its standard error, against the number of calibration trials."""
    by_subject = 100 * curve.groupby(["pipeline", "calibration", "subject"])["accuracy"].mean()
    figure = Figure((WIDTH, 3.8), layout="constrained")
    ax = figure.add_subplot()
    lines: dict[str, object] = {}
    # Side by side, so that no error bar hides another.
    shifts = 0.006 * np.ptp(curve["calibration"]) * (np.arange(len(pipelines)) - (len(pipelines) - 1) / 2)
    for index, name in enumerate(pipelines):
        if name in by_subject:
            sizes = by_subject[name].groupby("calibration")
            mean, error = sizes.mean(), sizes.sem().fillna(0)
            places = mean.index + shifts[index]
            lines[shorten(name)] = ax.errorbar(places, mean, error, capsize=2, **_pipeline_style(index))
    lines["chance"] = ax.axhline(100 * chance, color=MUTED, linewidth=0.8, linestyle="--")
    add_legend(ax, list(lines.values()), list(lines), loc="upper left", bbox_to_anchor=(1, 1))
    ax.set(xlabel="Training trials", ylabel="Accuracy (%)", xticks=curve["calibration"].unique())
    ax.grid(axis="y")
    return figure
