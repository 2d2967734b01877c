"""Convergence plots of the optimizer benchmark."""

import math
import os
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter

from wgtcsp._benchmark import SOLVED
from wgtcsp.report._figures._style import figure_style, save_figure
from wgtcsp.spatial import COLOURS, colour

MAX_COLUMNS = 4
DASHES = ("-", "--", ":", "-.")


def write_convergence(curves: pd.DataFrame, path: str | os.PathLike[str]) -> Path:
    """Draw the optimizers' median errors: a panel per function, with a line per method.

    Parameters
    ----------
    curves : pandas.DataFrame
        The rows of one ``variant`` in the optimizer benchmark's ``curves.csv``.
    path : path-like
        Ends in ``.svg``, ``.png`` or ``.pdf``. A file that is there is replaced.

    Returns
    -------
    pathlib.Path
        The file.
    """
    if curves["variant"].nunique() != 1:
        raise ValueError('`curves` must hold one variant; pass each group of curves.groupby("variant").')
    with figure_style():
        return save_figure(_figure(curves), path)


def _figure(curves: pd.DataFrame) -> Figure:
    functions = curves.groupby("function", sort=False)
    n_columns = min(MAX_COLUMNS, len(functions))
    n_rows = math.ceil(len(functions) / n_columns)
    figure = Figure(figsize=(3 * n_columns + 1.5, max(2.4 * n_rows, 4.5)), layout="constrained")
    for panel, (function, group) in enumerate(functions, start=1):
        ax = figure.add_subplot(n_rows, n_columns, panel, title=function, yscale="log")
        # The default labels are TeX, which figure_style() would print as it stands.
        ax.yaxis.set(major_formatter=LogFormatter(), minor_formatter=LogFormatter())
        for index, (method, curve) in enumerate(group.groupby("method", sort=False)):
            dashes = DASHES[index // len(COLOURS) % len(DASHES)]
            errors = curve["median_error"].clip(SOLVED, 1e200)  # a log axis overflows beyond this
            ax.plot(curve["evaluations"], errors, dashes, color=colour(index), linewidth=1, label=method)
    figure.legend(*ax.get_legend_handles_labels(), loc="outside right upper", frameon=False)
    figure.supxlabel("Evaluations")
    figure.supylabel(f"Median error, {curves['variant'].iloc[0]} (floor {SOLVED:g})")
    return figure
