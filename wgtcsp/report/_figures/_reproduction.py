"""The paper's Figure 4, drawn from our runs."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wgtcsp.evaluation import ALL_CHANNELS, FIGURE_METHODS, Reproduction, write_sealed
from wgtcsp.report._figures._style import MUTED, WIDTH, figure_style, save_figure, to_svg
from wgtcsp.spatial import colour


def write_figure4(reproduction: Reproduction, path: str | os.PathLike[str]) -> Path:
    """Draw the paper's Figure 4: accuracy by method and component count, a panel per classifier.

    Parameters
    ----------
    reproduction : Reproduction
        What ``reproduce`` returned.
    path : path-like
        Ends in ``.svg``, ``.png`` or ``.pdf``. A file that is there is replaced.

    Returns
    -------
    pathlib.Path
        The file.
    """
    settings = reproduction.settings
    with figure_style():
        figure = Figure(figsize=(WIDTH, 4.2), layout="constrained")
        panels = figure.subplots(1, 2, sharey=True)
        for axes, (classifier, rows) in zip(panels, reproduction.figure4.groupby("classifier"), strict=False):
            _panel(axes, rows)
            axes.set_title(str(classifier).upper())
        panels[0].set_ylabel("Accuracy (%), mean ± SD over subjects")
        figure.legend(
            *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=4, frameon=False
        )
        data = "Synthetic data" if settings.get("synthetic") else Path(settings.get("data") or "Epochs").name
        title = f"{data}. Subjects: {reproduction.runs['subject'].nunique()}; runs: {settings['repeats']}"
        if failed := reproduction.audit.query("verdict == 'fail'")["check"].unique().tolist():
            title += f". Failed the audit: {', '.join(failed)}"
        figure.suptitle(title)
        if Path(path).suffix != ".svg":
            return save_figure(figure, path)
        write_sealed(Path(path), to_svg(figure))  # so that a later run can tell if it was edited
        return Path(path)


def _panel(axes: Axes, rows: pd.DataFrame) -> None:
    counts = sorted(rows["components"].unique())
    offsets = np.linspace(-0.4, 0.3, len(FIGURE_METHODS))
    for index, (method, title) in enumerate(FIGURE_METHODS.items()):
        points = rows[rows["method"] == method]
        if len(points):
            places = np.searchsorted(counts, points["components"]) + (method != "raw") * offsets[index]
            means, spreads = 100 * points["accuracy"], 100 * points["sd_subjects"].fillna(0)
            axes.errorbar(places, means, spreads, fmt="os^vDPX"[index], color=colour(index), label=title)
    axes.axhline(50, color=MUTED, linestyle=":", linewidth=1)
    axes.set_xticks(range(len(counts)), ["all channels" if n == ALL_CHANNELS else str(n) for n in counts])
    axes.set(xlabel="Components", xlim=(-0.5, len(counts) - 0.5))
    axes.grid(axis="y")
