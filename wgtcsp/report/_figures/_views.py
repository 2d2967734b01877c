"""The bands and times to which the classifier gave its weight."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from wgtcsp._types import Array
from wgtcsp.report._figures._style import WIDTH, shorten

_MAX_NAMED_SUBJECTS = 16


def _spread(starts: Array, stops: Array, edges: Array) -> Array:
    """Each span's density over the cells between ``edges``, as a multiple of an even one."""
    centres = (edges[1:] + edges[:-1]) / 2
    inside = (starts[:, None] < centres) & (centres < stops[:, None])
    return inside * np.ptp(edges) / (stops - starts)[:, None]


def views_figure(views: pd.DataFrame) -> Figure:
    """The mean over time and frequency, and each subject's over either; ``views`` has a row per view."""
    low, high, start, stop = views[["low", "high", "start", "stop"]].to_numpy(float).T
    hertz, seconds = np.unique([low, high]), np.unique([start, stop])
    by_band, by_time = _spread(low, high, hertz), _spread(start, stop, seconds)
    codes, subjects = pd.factorize(views["subject"])
    weights = (codes == np.arange(len(subjects))[:, None]) * views["weight"].to_numpy(float)
    weights /= weights.sum(axis=1, keepdims=True)
    mean = (by_band.T * weights.mean(axis=0)) @ by_time
    strips = {
        "Frequency (Hz)": (hertz, weights @ by_band),
        "Time from the cue (s)": (seconds, weights @ by_time),
    }

    several = len(subjects) > 1
    highest = max(2, mean.max(), *(np.percentile(values, 99) for _, values in strips.values()))
    look: dict[str, Any] = {"cmap": "YlGnBu", "norm": Normalize(0, highest), "rasterized": True}
    figure = Figure((WIDTH if several else 0.6 * WIDTH, 3.2), layout="constrained")
    axes = figure.subplots(1, 3, width_ratios=[1.3, 1, 1]) if several else [figure.add_subplot()]
    mesh = axes[0].pcolormesh(seconds, hertz, mean, **look)
    title = f"Mean of {len(subjects)} subjects" if several else shorten(subjects[0])
    axes[0].set(title=title, xlabel="Time from the cue (s)", ylabel="Frequency (Hz)")
    named = np.arange(0, len(subjects), -(-len(subjects) // _MAX_NAMED_SUBJECTS))
    for ax, title, (axis, (edges, values)) in zip(
        axes[1:], ("By band", "By time"), strips.items(), strict=False
    ):
        ax.pcolormesh(edges, np.arange(len(subjects) + 1), values, **look)
        ax.set(title=title, xlabel=axis, ylim=(len(subjects), 0), yticks=[])
    if several:
        axes[1].set_yticks(named + 0.5, [shorten(subjects[index], 10) for index in named], size=8)
    figure.colorbar(mesh, ax=list(axes), label="Weight, over an even spread", aspect=25, pad=0.02)
    return figure
