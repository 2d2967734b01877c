"""A model's decisions along a continuous recording, against its cues."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from wgtcsp.report._figures._style import INK, MUTED, WIDTH, figure_style, save_figure, shorten
from wgtcsp.spatial import add_legend, colour

_PROBABILITY = "p_"
_STRIP_SECONDS = 90  # about ten trials, each still wide enough to read
_MAX_STRIPS = 12
_GAP = 3  # a step of this many times the usual one is a gap in the recording
_LONGEST_TRIAL = 10.0  # seconds after a cue that the average follows
_HEADING, _STRIP, _AVERAGE = 0.75, 1.95, 2.3  # inches


def write_replay(
    decisions: pd.DataFrame,
    path: str | os.PathLike[str],
    *,
    cues: pd.DataFrame | None = None,
    title: str = "",
) -> Path:
    """Draw the class probabilities, the commands and the trust of a replayed recording over time.

    Parameters
    ----------
    decisions : pandas.DataFrame
        A row per decision of one recording: ``time`` (seconds, at the end of its window), ``p_CLASS`` for
        each class, ``trust`` and, optionally, the ``channel`` that is to blame for low trust and the
        ``command``, which is marked in its class's colour.
    path : path-like
        Ends in ``.svg``, ``.png`` or ``.pdf``. A file that is there is replaced.
    cues : pandas.DataFrame, optional
        ``onset``, ``label`` and, optionally, ``duration``. They are shaded in their class's colour, and
        each class's mean probability after its own cues is drawn below.
    title : str, default ""
        Stands above the figure.

    Returns
    -------
    pathlib.Path
        The file.
    """
    if decisions.empty or not {"time", "trust"} <= set(decisions) or not _classes(decisions):
        raise ValueError(
            "`decisions` must hold one or more rows with time, trust and p_CLASS for each class."
        )
    if cues is not None and len(cues) and not {"onset", "label"} <= set(cues):
        raise ValueError("`cues` must have the columns onset and label.")
    with figure_style():
        return save_figure(replay_figure(decisions, cues, title), path)


def _classes(decisions: pd.DataFrame) -> list[str]:
    return [name.removeprefix(_PROBABILITY) for name in map(str, decisions) if name.startswith(_PROBABILITY)]


def replay_figure(decisions: pd.DataFrame, cues: pd.DataFrame | None, title: str) -> Figure:
    """Strips of time, one below the other, and under them the average around the cues."""
    classes, decisions = _classes(decisions), _with_gaps(decisions)
    cues = pd.DataFrame(columns=["onset", "label"]) if cues is None or cues.empty else cues
    cues = cues.reindex(columns=["onset", "label", "duration"]).sort_values("onset")
    cues = cues.astype({"onset": float, "label": str, "duration": float})
    start, stop = min(decisions["time"].min(), *cues["onset"][:1], np.inf), decisions["time"].max()
    n_strips = int(np.clip(np.ceil((stop - start) / _STRIP_SECONDS), 1, _MAX_STRIPS))
    averaged = (cues["label"].isin(classes) & (cues["onset"] < stop)).any() and len(decisions) > 1
    height = _HEADING + _STRIP * n_strips + _AVERAGE * averaged
    figure = Figure((WIDTH, height))

    def panel(top: float, inches: float) -> Axes:
        return figure.add_axes((0.075, 1 - (top + inches) / height, 0.91, inches / height))

    edges = np.linspace(start, max(stop, start + 1), n_strips + 1)
    for strip in range(n_strips):
        top, span = _HEADING + _STRIP * strip, (edges[strip], edges[strip + 1])
        first, last = decisions["time"].searchsorted(span)
        rows = decisions[max(first - 1, 0) : last + 1]
        _draw_probabilities(panel(top, 1.0), rows, classes, cues, span)
        _draw_trust(panel(top + 1.1, 0.35), rows, span)
    figure.axes[-1].set_xlabel("Time at the end of the window (s)")
    if averaged:
        _draw_average(panel(height - _AVERAGE + 0.3, 1.5), decisions, classes, cues)
    handles: list[Line2D | Patch] = [Line2D([], [], color=colour(index)) for index in range(len(classes))]
    handles += [Patch(color=MUTED, alpha=0.25, linewidth=0)] * bool(len(cues))
    labels = [*(shorten(name, 14) for name in classes), "cue, in its class's colour"][: len(handles)]
    if "command" in decisions and decisions["command"].astype(str).isin(classes).any():
        handles.append(Line2D([], [], color=MUTED, marker="v", linestyle=""))
        labels.append("command")
    add_legend(figure.axes[0], handles, labels, ncols=7, loc="lower right", bbox_to_anchor=(1, 1))
    figure.text(0.075, 1 - 0.25 / height, shorten(title, 90), fontweight="bold", size=10)
    return figure


def _with_gaps(decisions: pd.DataFrame) -> pd.DataFrame:
    """The rows in time order, with an empty one in each gap, so that no line is drawn across it."""
    times = np.sort(decisions["time"].to_numpy(float))
    steps = np.diff(times)
    gaps = (times[:-1] + steps / 2)[steps > _GAP * np.median(steps)] if len(steps) else []
    return pd.concat([decisions, pd.DataFrame({"time": gaps})]).sort_values("time", ignore_index=True)


def _draw_probabilities(
    ax: Axes, rows: pd.DataFrame, classes: list[str], cues: pd.DataFrame, span: tuple[float, float]
) -> None:
    cues = cues.assign(duration=cues["duration"].fillna(0).clip(lower=(span[1] - span[0]) / 250))
    cues = cues[(cues["onset"] <= span[1]) & (cues["onset"] + cues["duration"] >= span[0])]
    for label, group in cues.groupby("label"):
        tint, alpha = (colour(classes.index(label)), 0.25) if label in classes else (MUTED, 0.08)
        ax.broken_barh(group[["onset", "duration"]].to_numpy(), (0, 1), color=tint, alpha=alpha, linewidth=0)
    ax.axhline(1 / len(classes), color=MUTED, linewidth=0.6, linestyle="--")
    for index, name in enumerate(classes):
        marker = "." if len(rows) == 1 else ""
        ax.plot(rows["time"], rows[_PROBABILITY + name], color=colour(index), linewidth=1, marker=marker)
        given = rows["time"][rows["command"].astype(str) == name] if "command" in rows else rows["time"][:0]
        if len(given := given[given.between(*span)]):
            ax.plot(given, [0.94] * len(given), "v", color=colour(index), markeredgecolor=INK, zorder=3)
    ax.set(xlim=span, ylim=(-0.02, 1.02), xticks=[], yticks=[0, 0.5, 1], ylabel="Probability")


def _draw_trust(ax: Axes, rows: pd.DataFrame, span: tuple[float, float]) -> None:
    trust = rows["trust"].astype(float)
    ax.plot(rows["time"], trust, color=INK, linewidth=0.8)
    ax.fill_between(rows["time"], trust, 1, color=colour(5), alpha=0.35, linewidth=0)
    ax.set(xlim=span, ylim=(-0.05, 1.05), yticks=[0, 1], ylabel="Trust")
    if trust.isna().all():
        ax.text(0.5, 0.5, "not known", transform=ax.transAxes, ha="center", va="center", color=MUTED)
    if "channel" not in rows:
        return
    blamed = rows[rows["channel"].notna() & (rows["channel"] != "") & rows["time"].between(*span)]
    free = span[0]
    for time, name in zip(blamed["time"], blamed["channel"], strict=True):
        if time >= free:
            ax.text(time, 0.3, f" {shorten(name, 8)}", size=7, clip_on=True)
            free = time + (span[1] - span[0]) / 12  # room for the name


def _draw_average(ax: Axes, decisions: pd.DataFrame, classes: list[str], cues: pd.DataFrame) -> None:
    apart = cues["onset"][cues["label"].isin(classes)].diff().median()
    lags = np.linspace(-1, np.fmin(max(apart, 1.0), _LONGEST_TRIAL), 111)
    for index, name in enumerate(classes):
        times = cues["onset"][cues["label"] == name].to_numpy()[:, None] + lags
        values = decisions[_PROBABILITY + name].astype(float)
        trials = pd.DataFrame(np.interp(times, decisions["time"], values, left=np.nan, right=np.nan))
        mean, error = trials.mean().astype(float), trials.sem().astype(float)
        ax.plot(lags, mean, color=colour(index))
        ax.fill_between(lags, mean - error, mean + error, color=colour(index), alpha=0.2, linewidth=0)
    ax.axhline(1 / len(classes), color=MUTED, linewidth=0.6, linestyle="--")
    ax.axvline(0, color=MUTED, linewidth=0.6)
    ax.set_title("Probability of the cued class: mean and standard error over its cues", y=1.0)
    ax.set(xlim=lags[[0, -1]], ylim=(0, 1), xlabel="Time from the cue (s)", ylabel="Probability")
