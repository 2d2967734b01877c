"""Changes of power from the baseline: over the scalp, over time and frequency, and by side."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.colors import Normalize
from scipy.interpolate import RegularGridInterpolator

from wgtcsp._types import Array
from wgtcsp.evaluation import BANDS, Results
from wgtcsp.preprocessing import channel_key
from wgtcsp.report._figures._canvas import Canvas
from wgtcsp.report._figures._scalp_maps import Scale, Tile, draw_maps
from wgtcsp.report._figures._style import CHANGE_COLOURS, INK, MUTED, SMALL, shorten
from wgtcsp.report._group_average import Cap, shared_channels
from wgtcsp.spatial import band_label, colour

_CHANGE = "Change in power (%)"
_MOST_CLASSES = 10
_RANKS = ("Best channel", "Second best", "Third best")  # for columns whose channel differs between subjects


def _limit(percent: Array) -> float:
    """The end of a colour scale: not so low that noise fills it, nor beyond the loss of all power."""
    return float(np.clip(10 * np.ceil(np.percentile(np.abs(np.nan_to_num(percent)), 98) / 10), 20, 100))


def draw_erd(canvas: Canvas, results: Results) -> None:
    """A scalp map for each class and band: the mean over the subjects."""
    erd = results.erd
    facts = map(results.recordings.get, erd["subject"].unique())
    caps = [Cap(each["ch_names"], np.array(each["positions"])) for each in facts if each]
    ch_names, positions = shared_channels(caps)
    keys = erd["channel"].map({name: channel_key(name) for name in erd["channel"].unique()})
    means = erd.groupby(["label", "band", keys])["percent"].mean().unstack()
    means = means.reindex(columns=list(map(channel_key, ch_names)))
    groups = {
        shorten(label, 36): [
            Tile(means.loc[(label, band)].to_numpy(), band, [band_label(*edges)])
            for band, edges in BANDS.items()
            if (label, band) in means.index
        ]
        for label in means.index.unique("label")
    }
    limit = _limit(means[means.index.isin(["mu", "beta"], "band")].to_numpy())
    draw_maps(canvas, groups, ch_names, positions, Scale(CHANGE_COLOURS, limit, _CHANGE))


def draw_erd_time_frequency(canvas: Canvas, results: Results) -> None:
    """A row for each class and a column for each channel: the mean over the subjects."""
    maps = [facts["time_frequency"] for facts in results.recordings.values() if "time_frequency" in facts]
    labels = sorted({label for each in maps for label in each["labels"]})[:_MOST_CLASSES]
    n_columns = min(len(each["channels"]) for each in maps)
    freqs, times = np.array(maps[0]["freqs"]), np.array(maps[0]["times"])
    means = np.array([_mean_map(maps, label, n_columns, freqs, times) for label in labels])

    width = min(canvas.width, 1.3 + 1.6 * n_columns)
    wide, tall = (width - 1.15) / n_columns, 0.85
    boxes = [
        (0.55 + wide * column, 0.38 + tall * (len(labels) - 1 - row), wide - 0.06, tall - 0.07)
        for row, column in np.ndindex(means.shape[:2])
    ]
    bar = (width - 0.56, 0.38, 0.07, min(len(labels), 2) * tall - 0.07)
    *axes, key = canvas.placed(width, 0.52 + tall * len(labels), [*boxes, bar])
    roles = ["Left side", "Right side"] * bool(len(results.lateralisation)) + list(_RANKS)
    limit = _limit(means)
    look: dict[str, Any] = {"cmap": CHANGE_COLOURS, "norm": Normalize(-limit, limit), "origin": "lower"}
    look |= {"extent": (*_edges(times), *_edges(freqs)), "aspect": "auto", "interpolation": "bilinear"}
    for ax, (row, column) in zip(axes, np.ndindex(means.shape[:2]), strict=True):
        image = ax.imshow(means[row, column], **look)
        if times[0] < 0 < times[-1]:
            ax.axvline(0, color=INK, linewidth=0.6, linestyle="--")
        ax.locator_params(nbins=4)
        ax.xaxis.set_visible(row == len(labels) - 1)
        ax.yaxis.set_visible(column == 0)
        ax.set_xlabel("Time (s)", labelpad=1)
        ax.set_ylabel(f"{shorten(labels[row], 12)}\nHz", labelpad=1)
        if row == 0:
            names = {channel_key(each["channels"][column]) for each in maps}
            title = maps[0]["channels"][column] if len(names) == 1 else roles[column]
            ax.set_title(shorten(title, 12), y=1.0, pad=3)
    canvas.figure.colorbar(image, cax=key, ticks=[-limit, 0, limit]).set_label("Change (%)", labelpad=0)


def _edges(centres: Array) -> tuple[float, float]:
    half = np.ptp(centres) / (2 * len(centres) - 2) if len(centres) > 1 else 0.5
    return centres[0] - half, centres[-1] + half


def _mean_map(
    maps: Sequence[dict[str, Any]], label: str, n_channels: int, freqs: Array, times: Array
) -> Array:
    """(n_channels, n_freqs, n_times). Subjects may differ in rate and baseline, and so in their grids."""
    grid = tuple(np.meshgrid(freqs, times, indexing="ij"))
    own = [
        RegularGridInterpolator(
            (each["freqs"], each["times"]),
            np.moveaxis(np.array(each["percent"][each["labels"].index(label)][:n_channels], float), 0, -1),
            bounds_error=False,
        )(grid)
        for each in maps
        if label in each["labels"]
    ]
    return np.moveaxis(np.ma.masked_invalid(own).mean(axis=0).filled(np.nan), -1, 0)


def draw_lateralisation(canvas: Canvas, results: Results) -> None:
    """For mu and beta, a line for each subject from the imagined side's hemisphere to the opposite one."""
    ax = canvas.panel(2.3, width=3.5)
    ticks: dict[float, str] = {}
    for index, (band, rows) in enumerate(results.lateralisation.groupby("band", sort=False)):
        places, changes = 2.2 * index + np.arange(2), rows[["ipsilateral", "contralateral"]].to_numpy()
        subjects = ax.plot(places, changes.T, color=MUTED, linewidth=0.6, alpha=0.6)
        mean = ax.plot(places, changes.mean(axis=0), "o-", color=colour(0), linewidth=2, markersize=5)
        ticks |= dict(zip(places, (f"{band}\nipsilateral", f"{band}\ncontralateral"), strict=True))
    ax.axhline(0, color=MUTED, linewidth=0.6, linestyle="--")
    ax.set_xticks(list(ticks), list(ticks.values()), size=SMALL)
    ax.set(ylabel=_CHANGE, xlim=(-0.5, max(ticks) + 0.5))
    canvas.legend(ax, {"a subject": subjects[0], "mean": mean[0]})
