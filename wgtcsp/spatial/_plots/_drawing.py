"""The drawing that the estimators' plots and the report share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from wgtcsp._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7a6a00", "#555555")
_MAX_NAMED_BARS = 64


def colour(index: int) -> str:
    """The colour of the class or pipeline at ``index``."""
    return COLOURS[index % len(COLOURS)]


def band_label(low: float, high: float) -> str:
    """A band in Hz, to a tenth."""
    return f"{round(low, 1):g}\N{EN DASH}{round(high, 1):g} Hz"


def peak_values(rows: Array) -> Array:
    """Each row's value of the largest size, as a column to divide by; 1 for a row of zeros."""
    peaks = np.take_along_axis(rows, np.abs(np.nan_to_num(rows)).argmax(axis=1)[:, None], axis=1)
    return np.where(np.nan_to_num(peaks) == 0, 1, peaks)


def add_legend(ax: Axes, handles: Sequence[Any], labels: Sequence[Any], **options: Any) -> None:
    """Add a legend whose labels stay as typed; matplotlib would hide ``_a`` and typeset ``$x$``."""
    legend = ax.legend(handles, ["?"] * len(handles), frameon=False, **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=str(label), parse_math=False)


def draw_channel_bars(ax: Axes, values: Array, ch_names: Sequence[str] | None) -> None:
    """Draw a bar per channel, for when electrode positions are unknown."""
    from matplotlib.collections import PolyCollection

    n_channels = len(values)
    # One collection, because a patch per bar takes seconds with many channels.
    x = np.arange(n_channels)[:, None] + [-0.4, -0.4, 0.4, 0.4]
    y = values[:, None] * [0, 1, 1, 0]
    colours = np.where(values < 0, COLOURS[0], COLOURS[5])
    ax.add_collection(PolyCollection(list(np.dstack([x, y])), facecolors=list(colours)))
    ax.hlines(0, -1, n_channels, color="#888888", linewidth=0.5)
    ax.set_xlim(-1, n_channels)
    if ch_names is not None:
        named = range(0, n_channels, -(-n_channels // _MAX_NAMED_BARS))
        ax.set_xticks(named, [ch_names[i] for i in named], rotation=90, fontsize=7, parse_math=False)


def draw_trial_weights(ax: Axes, weights: Array, labels: Array | None = None) -> None:
    """Draw each trial's weight in the order given, coloured by class if there are ``labels``."""
    trials = np.arange(len(weights))
    classes, codes = np.unique(np.zeros(len(weights)) if labels is None else labels, return_inverse=True)
    ax.axhline(1, color="#888888", linewidth=0.8, linestyle="--")
    ax.vlines(trials, 0, weights, color="#d5d9de", linewidth=0.8)
    dots = [
        ax.plot(
            trials[codes == code],
            weights[codes == code],
            "osD^vP"[code % 6],
            markersize=3.5,
            color=colour(code),
        )[0]
        for code in range(len(classes))
    ]
    if labels is not None:
        add_legend(ax, dots, list(classes), ncols=6, loc="lower right", bbox_to_anchor=(1, 0.97))
    ax.set(xlabel="Trial", ylabel="Weight (mean 1)", ylim=(0, 1.1 * max(1.0, weights.max())))


def shown(figure: Figure, show: bool) -> Figure:
    """The figure, shown first if asked for and if there is a screen."""
    from mne.viz.utils import plt_show

    plt_show(show)
    return figure
