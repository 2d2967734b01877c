"""Tables of percentages in colour: confusions, pairs of classes, and time by frequency."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import CenteredNorm, Normalize

from wgtcsp._types import Array
from wgtcsp.evaluation import Results
from wgtcsp.report._figures._canvas import Canvas
from wgtcsp.report._figures._style import CHANGE_COLOURS, INK, shorten
from wgtcsp.spatial import band_label

_MAX_NUMBERED = 8  # columns; more leave no room for digits
_LETTERS_AN_INCH = 13
_LEAST_RANGE = 20  # points either side of chance, so that noise does not fill the colour scale


def _draw(
    ax: Axes, values: Array, rows: Sequence[str], columns: Sequence[str], scale: ScalarMappable
) -> None:
    ax.pcolormesh(values, cmap=scale.cmap, clim=scale.get_clim(), edgecolor="white", linewidth=0.5)
    for (row, column), value in np.ndenumerate(values):
        if len(columns) <= _MAX_NUMBERED and np.isfinite(value):
            ink = "white" if np.mean(scale.to_rgba(value)[:3]) < 0.55 else INK
            ax.text(column + 0.5, row + 0.5, f"{value:.0f}", ha="center", va="center", color=ink)
    longest = max(len(line) for name in columns for line in name.split("\n"))
    crowded = len(columns) * longest > _LETTERS_AN_INCH * ax.bbox.width / ax.figure.dpi
    ax.set_xticks(np.arange(len(columns)) + 0.5, columns, rotation=90 if crowded else 0)
    ax.set_yticks(np.arange(len(rows)) + 0.5, rows)
    ax.tick_params(length=0)
    ax.spines[:].set_visible(False)


def _around(chance: float, values: pd.Series) -> ScalarMappable:
    reach = np.fmax((values - chance).abs().max(), _LEAST_RANGE)
    return ScalarMappable(CenteredNorm(chance, reach), CHANGE_COLOURS.reversed())


def _class_panels(canvas: Canvas, n_pipelines: int, n_classes: int) -> list[Axes]:
    return canvas.panels(n_pipelines, 1.8 if n_classes <= 5 else 2.6 if n_classes <= _MAX_NUMBERED else 3.5)


def draw_confusion(canvas: Canvas, results: Results) -> None:
    """For each pipeline, what the trials of each class were taken for, over all subjects."""
    predictions = results.predictions
    classes = sorted({*predictions["label"].unique(), *predictions["predicted"].unique()})
    names = [shorten(name, 14) for name in classes]
    groups = predictions.groupby("pipeline", sort=False)
    axes = _class_panels(canvas, len(groups), len(classes))
    scale = ScalarMappable(Normalize(0, 100), colormaps["Blues"])
    for ax, (pipeline, trials) in zip(axes, groups, strict=True):
        counts = trials.groupby(["label", "predicted"]).size().unstack(fill_value=0)
        counts = counts.reindex(index=classes, columns=classes, fill_value=0).to_numpy()
        _draw(ax, 100 * counts / np.maximum(counts.sum(axis=1, keepdims=True), 1), names, names, scale)
        ax.set(title=shorten(pipeline), xlabel="Predicted", ylabel="True", ylim=(len(classes), 0), aspect=1)
    if len(classes) > _MAX_NUMBERED:
        canvas.figure.colorbar(scale, ax=axes, label="% of the true class", shrink=0.6)


def draw_class_pairs(canvas: Canvas, results: Results) -> None:
    """For each pipeline, a triangle with the mean balanced accuracy of each pair of classes."""
    pairs = results.pairs
    classes = sorted({*pairs["first"], *pairs["second"]})
    names = [shorten(name, 14) for name in classes]
    means = 100 * pairs.groupby(["pipeline", "first", "second"])["balanced_accuracy"].mean()
    pipelines = pairs["pipeline"].unique()
    axes = _class_panels(canvas, len(pipelines), len(classes))
    scale = _around(50, means)
    for ax, pipeline in zip(axes, pipelines, strict=True):
        values = means[pipeline].unstack().reindex(index=classes, columns=classes).to_numpy(float)
        lower = np.where(np.tri(len(classes), k=-1), np.fmax(values, values.T), np.nan)
        _draw(ax, lower[1:, :-1], names[1:], names[:-1], scale)
        ax.set(title=shorten(pipeline), ylim=(len(classes) - 1, 0), aspect=1)
    if len(classes) - 1 > _MAX_NUMBERED:
        canvas.figure.colorbar(scale, ax=axes, label="Balanced accuracy (%)", shrink=0.6)


def balanced_chance(results: Results) -> float:
    """The balanced accuracy of guessing."""
    return float((1 / results.predictions.groupby("subject")["label"].nunique()).mean())


def draw_time_frequency(canvas: Canvas, results: Results) -> None:
    """For each pipeline, a row per band and a column per window; these may overlap, so no axis is a scale."""
    edges = ["low", "high", "start", "stop"]
    cells = results.time_frequency.round(dict.fromkeys(edges, 2))  # at other rates, ends lie a sample apart
    means = 100 * cells.groupby(["pipeline", *edges])["balanced_accuracy"].mean()
    pipelines = cells["pipeline"].unique()
    n_bands = len(cells.drop_duplicates(["low", "high"]))
    axes = canvas.panels(len(pipelines), 3.5, height=max(1.8, 1.0 + 0.28 * n_bands))
    scale = _around(100 * balanced_chance(results), means)
    for ax, pipeline in zip(axes, pipelines, strict=True):
        grid = means[pipeline].unstack(["start", "stop"]).sort_index().sort_index(axis=1)
        windows = [f"{start:g}\nto {stop:g}" for start, stop in grid.columns]
        _draw(ax, grid.to_numpy(float), [band_label(*band) for band in grid.index], windows, scale)
        ax.set(title=shorten(pipeline), xlabel="Window (s from the cue)")
    bar = canvas.figure.colorbar(scale, ax=axes, label="Balanced accuracy (%)", shrink=0.9)
    bar.ax.set_ylim(max(0, scale.get_clim()[0]), min(100, scale.get_clim()[1]))
