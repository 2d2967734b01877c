"""What one fit made of a subject's trials: weights, the search's loss, donors and the worst trials.

The panels are placed by hand, in inches: automatic layout draws a figure twice.
"""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from wgtcsp._types import Array
from wgtcsp.evaluation._results._diagnostics import Diagnostics
from wgtcsp.report._figures._style import INK, MUTED, RULE, WIDTH, shorten
from wgtcsp.spatial._plots._drawing import COLOURS, draw_trial_weights

LOW_WEIGHT = 0.25  # of the mean; a trial that still counts for more is not called distrusted
_TRACED_CHANNELS = 5
_MAX_NAMED = 24
_LOUDEST_VOLTS = 1e-3  # arrays and tables keep their own unit, and no typical EEG trial is this loud
_WEIGHTS_HEIGHT, _TRACES_HEIGHT, _DONORS_HEIGHT = 2.5, 2.2, 1.9


def weight_figure(fit: Diagnostics) -> Figure:
    """Draw the panels that ``fit``, which has trial weights, has the data for."""
    traced = len(_distrusted(fit)) > 0
    leaned = fit.donor_weights is not None and len(fit.donor_weights) > 0
    below = _TRACES_HEIGHT * traced + _DONORS_HEIGHT * leaned
    figure = Figure((WIDTH, _WEIGHTS_HEIGHT + below))

    def panel(left: float, bottom: float, width: float, height: float) -> Axes:
        tall = figure.get_figheight()
        return figure.add_axes((left / WIDTH, bottom / tall, width / WIDTH, height / tall))

    _draw_weights(panel(0.65, below + 0.5, 5.5, 1.65), fit)
    if fit.loss_curve is not None and len(fit.loss_curve):
        _draw_loss(panel(7.0, below + 0.5, 1.9, 1.65), fit.loss_curve)
    if traced:
        _draw_traces(panel(0.65, below - _TRACES_HEIGHT + 0.25, 8.25, 1.5), fit)
    if leaned:
        _draw_donors(panel(0.65, 0.6, 8.25, 1.0), np.asarray(fit.donor_weights), list(fit.donor_names or []))
    return figure


def _distrusted(fit: Diagnostics) -> Array:
    """Those of the trials of lowest weight, whose signals were kept, that are really low."""
    lowest = np.asarray([] if fit.distrusted is None else fit.distrusted, dtype=int)
    return lowest[np.asarray(fit.trial_weights)[lowest] < LOW_WEIGHT]


def _draw_weights(ax: Axes, fit: Diagnostics) -> None:
    labels = np.array([shorten(label, 12) for label in fit.labels])
    distinct = len(set(labels)) == len(set(fit.labels))
    draw_trial_weights(ax, np.asarray(fit.trial_weights), labels if distinct else fit.labels)
    run_starts = np.flatnonzero((fit.runs[1:] != fit.runs[:-1]) | (fit.sessions[1:] != fit.sessions[:-1]))
    ax.vlines(run_starts + 0.5, *ax.get_ylim(), color=MUTED, linewidth=0.8, linestyle=":")
    if len(low := _distrusted(fit)):
        weights = np.asarray(fit.trial_weights)[low]
        ax.plot(low, weights, "o", markersize=8, fillstyle="none", color=INK, clip_on=False)
    _title(ax, "Trial weights")
    ax.set_xlabel("Trial, in the order read")
    ax.locator_params(nbins=5)


def _draw_loss(ax: Axes, losses: Array) -> None:
    ax.plot(losses, color=COLOURS[0], marker="o" if len(losses) < 3 else "")
    _title(ax, "Loss")
    ax.set_xlabel("Search step")
    ax.locator_params(nbins=3)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.yaxis.set_major_formatter("{x:.5g}")


def _title(ax: Axes, text: str) -> None:
    ax.set_title(text, y=1.0)  # a fixed height spares matplotlib from measuring every tick


def _draw_traces(ax: Axes, fit: Diagnostics) -> None:
    """The distrusted trials beside a typical one, on one scale and on the channels where they differ most."""
    trials = [*_distrusted(fit), fit.typical]
    low = np.asarray(fit.distrusted_signals)[np.isin(np.asarray(fit.distrusted), _distrusted(fit))]
    signals = np.concatenate([low, np.asarray(fit.typical_signal)[None]])
    signals = signals.astype(float) - signals.mean(axis=2, keepdims=True)
    spreads = signals.std(axis=2)
    floor = 1e-3 * spreads.max() or 1.0
    # Each trial's oddest channel first, then each one's second oddest, and so on.
    oddest = np.argsort(-np.abs(np.log((spreads[:-1] + floor) / (spreads[-1] + floor))), axis=1)
    channels = sorted(list(dict.fromkeys(oddest.T.ravel()))[:_TRACED_CHANNELS])
    spacing = 1.2 * np.abs(signals[:, channels]).max() or 1.0
    baselines = -np.arange(len(channels))
    for column, (trial, signal) in enumerate(zip(trials, signals, strict=True)):
        typical = column == len(trials) - 1
        traces = signal[channels].T / spacing + baselines
        times = column + np.linspace(0, 0.94, len(traces))
        ax.plot(times, traces, color=MUTED if typical else COLOURS[5], linewidth=0.5)
        weight = np.asarray(fit.trial_weights)[trial]
        name = f"{'Typical' if typical else 'Distrusted'}: trial {trial}"
        onset = f", {fit.onsets[trial]:.0f} s" if np.isfinite(fit.onsets[trial]) else ""
        place = f"run {shorten(fit.runs[trial], 8)}{onset}"
        ax.text(column, 1.5, name, fontweight="bold")
        ax.text(column, 1.0, f"weight {weight:.2f}, {place}", color=MUTED, size=8)
    for baseline, channel in zip(baselines.tolist(), channels, strict=True):
        ax.text(-0.02, baseline, shorten(fit.ch_names[channel], 8), ha="right", va="center", size=8)
    in_volts = np.median(spreads[-1]) < _LOUDEST_VOLTS
    apart = f"{1e6 * spacing:,.0f} µV" if in_volts else f"{spacing:.3g} in the file's unit"
    scale = f"{signals.shape[2] / fit.sfreq:.1f} s each, as fitted; {apart} between channels"
    ax.text(len(trials) - 0.06, 0.1 - _TRACED_CHANNELS, scale, ha="right", va="top", color=MUTED, size=8)
    ax.set(xlim=(0, len(trials)), ylim=(0.1 - _TRACED_CHANNELS, 0.9))
    ax.set_axis_off()


def _draw_donors(ax: Axes, weights: Array, names: list[str]) -> None:
    order = np.argsort(-weights, kind="stable")[:_MAX_NAMED]
    ax.bar(np.arange(len(order)), weights[order], color=COLOURS[2], edgecolor=RULE, linewidth=0.3, width=0.7)
    labels = [shorten(names[index], 9) for index in order]
    ax.set_xticks(np.arange(len(order)), labels, size=8, rotation=45 if len(order) > 12 else 0)
    ax.locator_params(axis="y", nbins=3)
    ax.set(ylabel="Weight", xlim=(-0.6, max(len(order), 12) - 0.4))
    _title(ax, "Donors" if len(order) == len(weights) else f"Donors: top {len(order)} of {len(weights)}")
