"""Figures of the cross-validated scores."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wgtcsp.report._figures._style import INK, MUTED, RULE, WIDTH, shorten
from wgtcsp.spatial._plots._drawing import add_legend, colour

_MARKERS = "osD^vP"
_MAX_NUMBERED_CLASSES = 8


def _pipeline_style(index: int) -> dict:
    """Shapes as well as colours differ, for print in grey and for more pipelines than colours."""
    return {"color": colour(index), "marker": _MARKERS[index % len(_MARKERS)], "markersize": 5.5}


def _panels(count: int, per_row: int, height: float) -> tuple[Figure, list[Axes]]:
    rows, columns = -(-count // per_row), min(count, per_row)
    figure = Figure((WIDTH / per_row * columns, height * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def accuracy_figure(means: pd.DataFrame, chance: pd.DataFrame) -> Figure:
    """A row per subject, a mark per pipeline, and a band over what guessing can reach."""
    percent, chance = 100 * means, 100 * chance.loc[means.index]
    rows = np.arange(len(means))
    row_height = min(0.2 + 0.03 * means.shape[1], 0.5)
    figure = Figure((WIDTH, 1.3 + row_height * len(rows)), layout="constrained")
    ax = figure.add_subplot()
    left = max(0, min(percent.min().min(), chance["chance"].min()) - 5)
    band = ax.barh(rows, chance["bound"], height=1, color="#eceff2", zorder=0.2)
    level = ax.vlines(chance["chance"], rows - 0.5, rows + 0.5, color=MUTED, linewidth=0.8, linestyle="--")
    ax.hlines(rows[1:] - 0.5, 0, 102, color=RULE, linewidth=0.5)
    shifts = np.linspace(-0.45, 0.45, means.shape[1] + 2)[1:-1]  # equal scores must not hide each other
    marks = [
        ax.plot(percent[name], rows + shifts[index], linestyle="", **_pipeline_style(index))[0]
        for index, name in enumerate(means)
    ]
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
    figure, axes = _panels(len(others), per_row=3, height=3.0)
    for index, (ax, other) in enumerate(zip(axes, others, strict=True), start=1):
        ax.plot(limits, limits, color=MUTED, linewidth=0.8, linestyle="--")
        ax.plot(percent[other], percent[first], linestyle="", alpha=0.8, **_pipeline_style(index))
        ax.set(xlabel=f"{shorten(other)} (%)", ylabel=f"{shorten(first)} (%)", xlim=limits, ylim=limits)
        ax.set_aspect("equal")
        ax.locator_params(nbins=5)
    return figure


def confusion_figure(predictions: pd.DataFrame) -> Figure:
    """For each pipeline, what the trials of each class were taken for, over all subjects."""
    classes = sorted({*predictions["label"].unique(), *predictions["predicted"].unique()})
    names = [shorten(name, 14) for name in classes]
    groups = predictions.groupby("pipeline", sort=False)
    per_row = 4 if len(classes) <= 3 else 3 if len(classes) <= _MAX_NUMBERED_CLASSES else 2
    figure, axes = _panels(len(groups), per_row, height=WIDTH / per_row)
    for ax, (pipeline, trials) in zip(axes, groups, strict=True):
        counts = trials.groupby(["label", "predicted"]).size().unstack(fill_value=0)
        counts = counts.reindex(index=classes, columns=classes, fill_value=0).to_numpy()
        shares = 100 * counts / np.maximum(counts.sum(axis=1, keepdims=True), 1)
        ax.pcolormesh(shares, cmap="Blues", vmin=0, vmax=100, edgecolor="white", linewidth=0.5)
        if len(classes) <= _MAX_NUMBERED_CLASSES:
            for (row, column), share in np.ndenumerate(shares):
                ink = "white" if share > 55 else INK
                ax.text(column + 0.5, row + 0.5, f"{share:.0f}", ha="center", va="center", color=ink)
        centres = np.arange(len(classes)) + 0.5
        crowded = len(classes) * max(map(len, names)) > 18
        ax.set_xticks(centres, names, rotation=90 if crowded else 0)
        ax.set_yticks(centres, names)
        ax.set(title=shorten(pipeline), xlabel="Predicted", ylabel="True", ylim=(len(classes), 0), aspect=1)
        ax.tick_params(length=0)
        ax.spines[:].set_visible(False)
    return figure


def learning_curve_figure(curve: pd.DataFrame, pipelines: list[str]) -> Figure:
    """Mean accuracy over subjects, with its standard error, against the number of calibration trials."""
    by_subject = 100 * curve.groupby(["pipeline", "calibration", "subject"])["accuracy"].mean()
    figure = Figure((WIDTH, 3.8), layout="constrained")
    ax = figure.add_subplot()
    lines = {}
    # Side by side, so that no error bar hides another.
    shifts = 0.006 * np.ptp(curve["calibration"]) * (np.arange(len(pipelines)) - (len(pipelines) - 1) / 2)
    for index, name in enumerate(pipelines):
        if name in by_subject:
            sizes = by_subject[name].groupby("calibration")
            mean, error = sizes.mean(), sizes.sem().fillna(0)
            places = mean.index + shifts[index]
            lines[shorten(name)] = ax.errorbar(places, mean, error, capsize=2, **_pipeline_style(index))
    add_legend(ax, list(lines.values()), list(lines), loc="upper left", bbox_to_anchor=(1, 1))
    ax.set(xlabel="Calibration trials", ylabel="Accuracy (%)", xticks=curve["calibration"].unique())
    ax.grid(axis="y")
    return figure
