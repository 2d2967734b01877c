"""Figures of the fitted models: spatial patterns, trial weights, donors and time-frequency weights."""

from collections.abc import Iterable, Mapping, Sequence
from math import ceil
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.colors import Normalize
from matplotlib.ticker import MaxNLocator

from wgtcsp._types import Array
from wgtcsp.evaluation._diagnostics import Diagnostics
from wgtcsp.evaluation._figures._canvas import INK, MUTED, PATTERN_COLOURS, SMALL, Canvas, shorten
from wgtcsp.evaluation._figures._scalp import Scale, Tile, draw_maps, shared_channels
from wgtcsp.evaluation._tables import ResultTables
from wgtcsp.preprocessing import channel_key
from wgtcsp.spatial import COLOURS, band_label, draw_trial_weights, peak_values

MAX_PATTERNS = 12
LOW_WEIGHT = 0.25  # of the mean weight; a trial below it is called distrusted
_PATTERN_SCALE = Scale(PATTERN_COLOURS, 1, "Relative amplitude")
_TRACED_CHANNELS = 5
_MAX_NAMED_DONORS, _MAX_NAMED_SUBJECTS = 24, 12
_MAX_VOLTS = 1e-3  # arrays and tables keep their own unit, and no typical EEG trial in volts is this large

Band = tuple[float, float]


def distinct_pipelines(results: ResultTables, field: str) -> list[tuple[list[str], dict[str, Diagnostics]]]:
    """Group the pipelines whose diagnostic ``field`` is equal in every subject, so that it is drawn once.

    Pipelines that differ only in their classifier have the same patterns and weights, for example. Each group
    is their names and the first one's diagnostics by subject. Pipelines without the field are left out.
    """
    by_pipeline: dict[str, dict[str, Diagnostics]] = {}
    for (subject, pipeline), fit in results.diagnostics.items():
        if (value := getattr(fit, field)) is not None and np.size(value):
            by_pipeline.setdefault(pipeline, {})[subject] = fit
    groups: dict[tuple[bytes, ...], list[str]] = {}
    for pipeline, fits in by_pipeline.items():
        content = tuple(np.asarray(getattr(fit, field)).tobytes() for fit in fits.values())
        groups.setdefault(content, []).append(pipeline)
    return [(names, by_pipeline[names[0]]) for names in groups.values()]


def _first_fits(results: ResultTables, field: str) -> dict[str, Diagnostics]:
    """Return the diagnostics by subject of the first pipeline that has ``field``."""
    return distinct_pipelines(results, field)[0][1]


# Spatial patterns


def draw_patterns(canvas: Canvas, results: ResultTables) -> None:
    """Draw the group average of the patterns or, for one subject, the leading patterns."""
    if groups := group_tiles(results):
        draw_maps(canvas, groups, *_group_channels(results), _PATTERN_SCALE)
    else:
        draw_all_patterns(canvas, results, only_leading=True)


def draw_all_patterns(canvas: Canvas, results: ResultTables, *, only_leading: bool = False) -> None:
    """Draw the first subject's patterns, in each model's order."""
    (subject, _), first = next(iter(results.diagnostics.items()))
    whose = f"{shorten(subject, 12)}: " if results.scores["subject"].nunique() > 1 else ""
    groups = {
        whose + _title(names): _tiles(fits[subject], only_leading=only_leading)
        for names, fits in distinct_pipelines(results, "patterns")
        if subject in fits
    }
    draw_maps(canvas, groups, first.ch_names, first.positions, _PATTERN_SCALE)


def leading_patterns(fit: Diagnostics) -> list[int]:
    """Return the index of each class's first pattern, or of the first two if their classes are not known."""
    if fit.pattern_classes is None:
        return list(range(min(2, len(fit.patterns))))
    return np.unique(fit.pattern_classes, return_index=True)[1].tolist()


def _tiles(fit: Diagnostics, *, only_leading: bool) -> list[Tile]:
    """Return a model's patterns as tiles, each scaled to a peak of 1."""
    indices = leading_patterns(fit) if only_leading else range(len(fit.patterns))
    scaled = fit.patterns / peak_values(fit.patterns)
    return [
        Tile(
            scaled[index],
            f"Component {index + 1}" if fit.pattern_classes is None else _heading(fit.pattern_classes[index]),
            [] if fit.bands is None else [band_label(*fit.bands[index])],
        )
        for index in indices[:MAX_PATTERNS]
    ]


def _title(names: list[str]) -> str:
    return shorten(", ".join(names), 36)


def _heading(label: str) -> str:
    return f"▲ {shorten(label, 12)}"


def group_tiles(results: ResultTables) -> dict[str, list[Tile]]:
    """Return by pipeline the mean pattern of each class that two or more subjects have."""
    ch_names, _ = _group_channels(results)
    groups: dict[str, list[Tile]] = {}
    for names, fits in distinct_pipelines(results, "patterns"):
        for mean in group_patterns(fits.values(), ch_names):
            notes = [band_label(*mean.band)] if mean.band else []
            notes.append(f"n={mean.n_subjects}, r={mean.similarity:.2f}")
            groups.setdefault(_title(names), []).append(Tile(mean.values, _heading(mean.label), notes))
    return groups


def _group_channels(results: ResultTables) -> tuple[list[str], Array]:
    caps = {subject: (fit.ch_names, fit.positions) for (subject, _), fit in results.diagnostics.items()}
    return shared_channels(caps.values())


class GroupPattern(NamedTuple):
    """A mean pattern, whose ``values`` are NaN on the channels that too few of its subjects have."""

    label: str
    band: Band | None
    values: Array
    n_subjects: int
    similarity: float  # the mean absolute cosine between two subjects' patterns


def group_patterns(fits: Iterable[Diagnostics], ch_names: Sequence[str]) -> list[GroupPattern]:
    """Average the subjects' first pattern of each class that two or more of them have.

    Bands are kept apart only if every subject has the same ones. Bands that each model chose for itself
    would leave a subject or two in each average.
    """
    fits = list(fits)
    bands = [[] if fit.bands is None else [(low, high) for low, high in fit.bands.round(1)] for fit in fits]
    is_bank = len(set(map(frozenset, bands))) == 1 and len(bands[0]) > 0
    first_patterns: dict[tuple[Band | None, str], dict[int, Array]] = {}  # by band and class, then subject
    for subject, fit in enumerate(fits):
        columns = pd.Index(list(map(channel_key, fit.ch_names)))
        patterns = pd.DataFrame(fit.patterns, columns=columns).loc[:, ~columns.duplicated()]
        rows = patterns.reindex(columns=list(map(channel_key, ch_names))).to_numpy(float)
        for index, label in enumerate(fit.pattern_classes or ()):
            if np.nan_to_num(rows[index]).any():
                band = bands[subject][index] if is_bank else None
                first_patterns.setdefault((band, str(label)), {}).setdefault(subject, rows[index])
    averages = []
    for (band, label), members in sorted(first_patterns.items()):
        if len(members) > 1:
            mean, similarity = aligned_mean(np.array(list(members.values())))
            if np.isfinite(mean).any():
                averages.append(GroupPattern(label, band, mean, len(members), similarity))
    return averages


def aligned_mean(rows: Array) -> tuple[Array, float]:
    """Return the mean of patterns (n_subjects, n_channels) of arbitrary sign and scale, and their similarity.

    NaN marks a channel that a subject lacks. The mean's largest value is positive, and at most 1.
    """
    present = np.isfinite(rows)
    scaled = np.nan_to_num(rows / peak_values(rows))
    lengths = np.sqrt(scaled**2 @ present.T)  # of each row, on the channels that each other row has
    cosines = scaled @ scaled.T / np.maximum(lengths * lengths.T, 1e-300)
    # The leading eigenvector gives the signs under which the subjects agree most, whatever their order.
    signs = np.where(np.linalg.eigh(cosines)[1][:, -1] < 0, -1, 1)
    counts = present.sum(axis=0)
    mean = signs @ scaled / np.where(counts >= max(2, len(rows) / 2), counts, np.nan)
    similarity = np.abs(cosines[np.triu_indices(len(rows), 1)]).mean()
    return mean * np.sign(peak_values(mean[None])[0]), float(similarity)


# Trial weights and donors


def distrusted_trials(fit: Diagnostics) -> Array:
    """Return the indices of the trials whose signals were kept and whose weight is below ``LOW_WEIGHT``."""
    if fit.distrusted is None or fit.trial_weights is None:
        return np.array([], int)
    return fit.distrusted[fit.trial_weights[fit.distrusted] < LOW_WEIGHT]


def draw_weights(canvas: Canvas, results: ResultTables) -> None:
    """Draw one subject's weights in the order of the trials, or a row of weights for each subject."""
    fits = _first_fits(results, "trial_weights")
    if len(fits) > 1:
        return _draw_weights_by_subject(canvas, fits)
    (fit,) = fits.values()
    labels = np.array([shorten(label, 12) for label in fit.labels])
    if len(set(labels)) < len(set(fit.labels)):  # shortening merged two classes
        labels = fit.labels
    weights = np.asarray(fit.trial_weights)
    classes = np.unique(labels).tolist()
    legend = canvas.legend_height(classes, canvas.width - 0.55)
    (ax,) = canvas.placed(canvas.width, 1.55 + legend, [(0.47, 0.38, canvas.width - 0.55, 1.15)])
    draw_trial_weights(ax, weights, labels)
    canvas.legend(ax, dict(zip(classes, ax.lines[-len(classes) :], strict=True)))
    run_starts = np.flatnonzero((fit.runs[1:] != fit.runs[:-1]) | (fit.sessions[1:] != fit.sessions[:-1]))
    ax.vlines(run_starts + 0.5, *ax.get_ylim(), color=MUTED, linewidth=0.8, linestyle=":")
    if len(low := distrusted_trials(fit)):
        ax.plot(low, weights[low], "o", markersize=7, fillstyle="none", color=INK, clip_on=False)
    ax.set_xlabel("Trial, in the order read", labelpad=2)
    ax.locator_params(nbins=4)


def _draw_weights_by_subject(canvas: Canvas, fits: dict[str, Diagnostics]) -> None:
    ax = canvas.panel(0.8 + 0.2 * len(fits))
    weights = np.concatenate([np.asarray(fit.trial_weights) for fit in fits.values()])
    # A subject's trials are spread over the height of its row, in their order.
    rows = np.concatenate(
        [row + np.linspace(-0.35, 0.35, len(fit.labels)) for row, fit in enumerate(fits.values())]
    )
    low = weights < LOW_WEIGHT
    (kept,) = ax.plot(weights[~low], rows[~low], ".", markersize=2.5, color=COLOURS[0])
    (lowered,) = ax.plot(weights[low], rows[low], "x", markersize=3.5, color=COLOURS[5])
    ax.axvline(LOW_WEIGHT, color=MUTED, linewidth=0.8, linestyle="--")
    ax.set_yticks(range(len(fits)), [shorten(subject, 16) for subject in fits])
    ax.set(xlabel="Weight (mean 1)", ylim=(len(fits) - 0.5, -0.5))
    canvas.legend(ax, {"a trial": kept, "distrusted": lowered})


def draw_loss(canvas: Canvas, results: ResultTables) -> None:
    """Draw the loss during the search for the trial weights, with a line for each subject."""
    width = min(canvas.width, 3.5)
    (ax,) = canvas.placed(width, 1.9, [(0.65, 0.38, width - 0.75, 1.45)])
    for fit in _first_fits(results, "loss_curve").values():
        losses = np.asarray(fit.loss_curve)
        ax.plot(losses - losses[0], color=COLOURS[0], linewidth=0.9, marker="o" if len(losses) < 3 else "")
    ax.set(xlabel="Search step", ylabel="Change in the loss")
    ax.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    ax.yaxis.set(major_locator=MaxNLocator(4), major_formatter="{x:.3g}")


def draw_distrusted(canvas: Canvas, results: ResultTables) -> None:
    """Draw the distrusted trials beside a typical one, on one scale and where they differ from it most."""
    fits = results.diagnostics.items()
    subject, fit = next((subject, fit) for (subject, _), fit in fits if len(distrusted_trials(fit)))
    distrusted = distrusted_trials(fit)
    trials = [*distrusted, fit.typical]
    kept = np.asarray(fit.distrusted_signals)[np.isin(np.asarray(fit.distrusted), distrusted)]
    signals = np.concatenate([kept, np.asarray(fit.typical_signal)[None]])
    signals = signals.astype(float) - signals.mean(axis=2, keepdims=True)
    spreads = signals.std(axis=2)
    channels = _deviant_channels(spreads)
    spacing = 1.2 * np.abs(signals[:, channels]).max() or 1.0

    columns = max(1, min(len(trials), int((canvas.width - 0.5) / 1.45)))
    wide, tall = (canvas.width - 0.5) / columns, 0.35 + 0.2 * len(channels)
    height = tall * ceil(len(trials) / columns)
    ax = canvas.sheet(canvas.width, height + 0.2)
    for index, (trial, signal) in enumerate(zip(trials, signals, strict=True)):
        title, colour = ("Distrusted", COLOURS[5]) if index < len(distrusted) else ("Typical", MUTED)
        row, column = divmod(index, columns)
        left, top = 0.5 + wide * column, tall * row
        baselines = top + 0.42 + 0.2 * np.arange(len(channels))
        times = left + np.linspace(0, wide - 0.08, signal.shape[1])
        traces = baselines - 0.2 * signal[channels].T / spacing
        ax.plot(times, traces, color=colour, linewidth=0.4)
        onset = f", {fit.onsets[trial]:.0f} s" if np.isfinite(fit.onsets[trial]) else ""
        facts = f"weight {np.asarray(fit.trial_weights)[trial]:.2f}, run {shorten(fit.runs[trial], 6)}{onset}"
        ax.text(left, top + 0.13, f"{title}: trial {trial}", fontweight="bold")
        ax.text(left, top + 0.26, facts, color=MUTED, size=SMALL)
        if column == 0:
            for y, channel in zip(baselines, channels, strict=True):
                ax.text(0.46, y, shorten(fit.ch_names[channel], 7), ha="right", va="center", size=SMALL)
    in_volts = np.median(spreads[-1]) < _MAX_VOLTS
    apart = f"{1e6 * spacing:,.0f} µV" if in_volts else f"{spacing:.3g} units"
    scale = f"{shorten(subject, 12)}: {signals.shape[2] / fit.sfreq:.1f} s each; {apart} between channels"
    ax.text(0.5, height + 0.12, scale, color=MUTED, size=SMALL)


def _deviant_channels(spreads: Array) -> list[int]:
    """Return the channels whose SD (n_trials, n_channels) differs most from that in the last trial."""
    floor = 1e-3 * spreads.max() or 1.0  # keeps the ratio finite on a flat channel
    log_ratios = np.log((spreads[:-1] + floor) / (spreads[-1] + floor))
    # First each trial's most deviant channel, then each one's second.
    ranked = np.argsort(-np.abs(log_ratios), axis=1).T.ravel()
    return sorted(list(dict.fromkeys(ranked.tolist()))[:_TRACED_CHANNELS])


def draw_donors(canvas: Canvas, results: ResultTables) -> None:
    """Draw the weight that the first subject's model gave to each donor."""
    subject, fit = next(iter(_first_fits(results, "donor_weights").items()))
    weights, names = np.asarray(fit.donor_weights), list(fit.donor_names or [])
    order = np.argsort(-weights, kind="stable")[:_MAX_NAMED_DONORS]
    width = min(canvas.width, max(3.5, 0.2 * len(order)))
    (ax,) = canvas.placed(width, 1.8, [(0.55, 0.65, width - 0.65, 0.95)])
    ax.bar(np.arange(len(order)), weights[order], color=COLOURS[2], width=0.7)
    ax.set_xticks(
        np.arange(len(order)), [shorten(names[index], 9) for index in order], size=SMALL, rotation=90
    )
    ax.locator_params(axis="y", nbins=3)
    top = f": top {len(order)} of {len(weights)}" if len(order) < len(weights) else ""
    ax.set_title(f"Donors of {shorten(subject, 12)}{top}", y=1.0, pad=3)
    ax.set_ylabel("Weight")


# The weights of the time-frequency windows


def draw_window_weights(canvas: Canvas, results: ResultTables) -> None:
    """Draw the mean weight over time and frequency, and each subject's marginal over either."""
    windows = window_weights(_first_fits(results, "view_weights"))
    low, high, start, stop = windows[["low", "high", "start", "stop"]].to_numpy(float).T
    hertz, seconds = np.unique([low, high]), np.unique([start, stop])
    by_band, by_time = _densities(low, high, hertz), _densities(start, stop, seconds)
    codes, subjects = pd.factorize(windows["subject"])
    # Of shape (n_subjects, n_rows), with zeros on the other subjects' rows.
    weights = (codes == np.arange(len(subjects))[:, None]) * windows["weight"].to_numpy(float)
    weights /= weights.sum(axis=1, keepdims=True)
    mean = (by_band.T * weights.mean(axis=0)) @ by_time
    marginals = [
        ("By band", "Frequency (Hz)", hertz, weights @ by_band),
        ("By time", "Time from the cue (s)", seconds, weights @ by_time),
    ]

    several = len(subjects) > 1
    highest = max(2, mean.max(), *(np.percentile(values, 99) for *_, values in marginals))
    style: dict[str, Any] = {"cmap": "YlGnBu", "norm": Normalize(0, highest), "rasterized": True}
    axes = canvas.panels(3, 2.8, height=2.2) if several else [canvas.panel(2.3, width=3.5)]
    mesh = axes[0].pcolormesh(seconds, hertz, mean, **style)
    title = f"Mean of {len(subjects)} subjects" if several else shorten(subjects[0])
    axes[0].set(title=title, xlabel="Time from the cue (s)", ylabel="Frequency (Hz)")
    named = np.arange(0, len(subjects), ceil(len(subjects) / _MAX_NAMED_SUBJECTS))
    for ax, (title, label, edges, values) in zip(axes[1:], marginals, strict=False):  # none for one subject
        ax.pcolormesh(edges, np.arange(len(subjects) + 1), values, **style)
        ax.set(title=title, xlabel=label, ylim=(len(subjects), 0))
        ax.set_yticks(named + 0.5, [shorten(subjects[index], 10) for index in named], size=SMALL)
    canvas.figure.colorbar(mesh, ax=axes[-1], label="Weight, over an even spread")


def _densities(starts: Array, stops: Array, edges: Array) -> Array:
    """Return each span's density (n_spans, n_cells) between the ``edges``, relative to a uniform one."""
    centres = (edges[1:] + edges[:-1]) / 2
    inside = (starts[:, None] < centres) & (centres < stops[:, None])
    return inside * np.ptp(edges) / (stops - starts)[:, None]


def window_weights(fits: Mapping[str, Diagnostics]) -> pd.DataFrame:
    """Return a row for each subject and time-frequency window, with its edges and its ``weight``."""
    windows = pd.concat(
        pd.DataFrame(fit.views, columns=["low", "high", "start", "stop"]).assign(
            subject=subject, weight=fit.view_weights
        )
        for subject, fit in fits.items()
    )
    return windows[(windows["high"] > windows["low"]) & (windows["stop"] > windows["start"])]
