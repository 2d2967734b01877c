"""The bands and times to which the classifier gave its weight."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import Normalize

from wgtcsp._types import Array
from wgtcsp.evaluation import Diagnostics, Results
from wgtcsp.report._figures._canvas import Canvas
from wgtcsp.report._figures._style import SMALL, shorten
from wgtcsp.report._fits import distinct_pipelines

_MAX_NAMED_SUBJECTS = 12


def _spread(starts: Array, stops: Array, edges: Array) -> Array:
    """Each span's density over the cells between ``edges``, as a multiple of an even one."""
    centres = (edges[1:] + edges[:-1]) / 2
    inside = (starts[:, None] < centres) & (centres < stops[:, None])
    return inside * np.ptp(edges) / (stops - starts)[:, None]


def view_table(fits: Mapping[str, Diagnostics]) -> pd.DataFrame:
    """A row for each subject and view."""
    views = pd.concat(
        pd.DataFrame(fit.views, columns=["low", "high", "start", "stop"]).assign(
            subject=subject, weight=fit.view_weights
        )
        for subject, fit in fits.items()
    )
    return views[(views["high"] > views["low"]) & (views["stop"] > views["start"])]


def draw_views(canvas: Canvas, results: Results) -> None:
    """The mean over time and frequency, and each subject's over either."""
    views = view_table(distinct_pipelines(results, "view_weights")[0][1])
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
    axes = canvas.panels(3, 2.8, height=2.2) if several else [canvas.panel(2.3, width=3.5)]
    mesh = axes[0].pcolormesh(seconds, hertz, mean, **look)
    title = f"Mean of {len(subjects)} subjects" if several else shorten(subjects[0])
    axes[0].set(title=title, xlabel="Time from the cue (s)", ylabel="Frequency (Hz)")
    named = np.arange(0, len(subjects), -(-len(subjects) // _MAX_NAMED_SUBJECTS))
    for ax, title, (axis, (edges, values)) in zip(
        axes[1:], ("By band", "By time"), strips.items(), strict=False
    ):
        ax.pcolormesh(edges, np.arange(len(subjects) + 1), values, **look)
        ax.set(title=title, xlabel=axis, ylim=(len(subjects), 0))
        ax.set_yticks(named + 0.5, [shorten(subjects[index], 10) for index in named], size=SMALL)
    canvas.figure.colorbar(mesh, ax=axes[-1], label="Weight, over an even spread")
