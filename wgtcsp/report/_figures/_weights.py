"""What a fit made of the trials: their weights, the worst of them, the search's loss and the donors."""

import numpy as np
from matplotlib.ticker import MaxNLocator

from wgtcsp._types import Array
from wgtcsp.evaluation import Diagnostics, Results
from wgtcsp.report._figures._canvas import Canvas
from wgtcsp.report._figures._style import INK, MUTED, SMALL, shorten
from wgtcsp.report._fits import distinct_pipelines
from wgtcsp.spatial import COLOURS, draw_trial_weights

LOW_WEIGHT = 0.25  # of the mean; a trial that still counts for more is not called distrusted
_TRACED_CHANNELS = 5
_MAX_NAMED = 24
_LOUDEST_VOLTS = 1e-3  # arrays and tables keep their own unit, and no typical EEG trial is this loud


def _fits(results: Results, field: str) -> dict[str, Diagnostics]:
    """By subject, those of the first pipeline that has the field."""
    return distinct_pipelines(results, field)[0][1]


def distrusted(fit: Diagnostics) -> Array:
    """Those of the trials of lowest weight, whose signals were kept, that are really low."""
    if fit.distrusted is None or fit.trial_weights is None:
        return np.array([], int)
    return fit.distrusted[fit.trial_weights[fit.distrusted] < LOW_WEIGHT]


def draw_weights(canvas: Canvas, results: Results) -> None:
    """One subject's weights in the order of the trials, or a row of weights for each subject."""
    fits = _fits(results, "trial_weights")
    if len(fits) > 1:
        return _draw_everybodys_weights(canvas, fits)
    (fit,) = fits.values()
    labels = np.array([shorten(label, 12) for label in fit.labels])
    labels = labels if len(set(labels)) == len(set(fit.labels)) else fit.labels
    classes = np.unique(labels).tolist()
    legend = canvas.legend_height(classes, canvas.width - 0.55)
    (ax,) = canvas.placed(canvas.width, 1.55 + legend, [(0.47, 0.38, canvas.width - 0.55, 1.15)])
    draw_trial_weights(ax, np.asarray(fit.trial_weights), labels)
    canvas.legend(ax, dict(zip(classes, ax.lines[-len(classes) :], strict=True)))
    run_starts = np.flatnonzero((fit.runs[1:] != fit.runs[:-1]) | (fit.sessions[1:] != fit.sessions[:-1]))
    ax.vlines(run_starts + 0.5, *ax.get_ylim(), color=MUTED, linewidth=0.8, linestyle=":")
    if len(low := distrusted(fit)):
        weights = np.asarray(fit.trial_weights)[low]
        ax.plot(low, weights, "o", markersize=7, fillstyle="none", color=INK, clip_on=False)
    ax.set_xlabel("Trial, in the order read", labelpad=2)
    ax.locator_params(nbins=4)


def _draw_everybodys_weights(canvas: Canvas, fits: dict[str, Diagnostics]) -> None:
    ax = canvas.panel(0.8 + 0.2 * len(fits))
    each = [np.asarray(fit.trial_weights) for fit in fits.values()]
    rows = np.concatenate([row + np.linspace(-0.35, 0.35, len(own)) for row, own in enumerate(each)])
    weights = np.concatenate(each)
    low = weights < LOW_WEIGHT
    (trusted,) = ax.plot(weights[~low], rows[~low], ".", markersize=2.5, color=COLOURS[0])
    (doubted,) = ax.plot(weights[low], rows[low], "x", markersize=3.5, color=COLOURS[5])
    ax.axvline(LOW_WEIGHT, color=MUTED, linewidth=0.8, linestyle="--")
    ax.set_yticks(range(len(fits)), [shorten(subject, 16) for subject in fits])
    ax.set(xlabel="Weight (mean 1)", ylim=(len(fits) - 0.5, -0.5))
    canvas.legend(ax, {"a trial": trusted, "distrusted": doubted})


def draw_loss(canvas: Canvas, results: Results) -> None:
    """A line for each subject."""
    width = min(canvas.width, 3.5)
    (ax,) = canvas.placed(width, 1.9, [(0.65, 0.38, width - 0.75, 1.45)])
    for fit in _fits(results, "loss_curve").values():
        losses = np.asarray(fit.loss_curve)
        ax.plot(losses - losses[0], color=COLOURS[0], linewidth=0.9, marker="o" if len(losses) < 3 else "")
    ax.set(xlabel="Search step", ylabel="Change in the loss")
    ax.xaxis.set_major_locator(MaxNLocator(4, integer=True, min_n_ticks=1))
    ax.yaxis.set(major_locator=MaxNLocator(4), major_formatter="{x:.3g}")


def draw_distrusted(canvas: Canvas, results: Results) -> None:
    """The distrusted trials beside a typical one, on one scale and on the channels where they differ most."""
    subject, fit = next((key[0], fit) for key, fit in results.diagnostics.items() if len(distrusted(fit)))
    trials = [*distrusted(fit), fit.typical]
    low = np.asarray(fit.distrusted_signals)[np.isin(np.asarray(fit.distrusted), distrusted(fit))]
    signals = np.concatenate([low, np.asarray(fit.typical_signal)[None]])
    signals = signals.astype(float) - signals.mean(axis=2, keepdims=True)
    spreads = signals.std(axis=2)
    floor = 1e-3 * spreads.max() or 1.0
    # Each trial's oddest channel first, then each one's second oddest, and so on.
    oddest = np.argsort(-np.abs(np.log((spreads[:-1] + floor) / (spreads[-1] + floor))), axis=1)
    channels = sorted(list(dict.fromkeys(oddest.T.ravel()))[:_TRACED_CHANNELS])
    spacing = 1.2 * np.abs(signals[:, channels]).max() or 1.0

    columns = max(1, min(len(trials), int((canvas.width - 0.5) / 1.45)))
    wide, tall = (canvas.width - 0.5) / columns, 0.35 + 0.2 * len(channels)
    height = tall * -(-len(trials) // columns)
    ax = canvas.sheet(canvas.width, height + 0.2)
    for index, (trial, signal) in enumerate(zip(trials, signals, strict=True)):
        typical, (row, column) = index == len(trials) - 1, divmod(index, columns)
        left, top = 0.5 + wide * column, tall * row
        baselines = top + 0.42 + 0.2 * np.arange(len(channels))
        times = left + np.linspace(0, wide - 0.08, signal.shape[1])
        traces = baselines - 0.2 * signal[channels].T / spacing
        ax.plot(times, traces, color=MUTED if typical else COLOURS[5], linewidth=0.4)
        onset = f", {fit.onsets[trial]:.0f} s" if np.isfinite(fit.onsets[trial]) else ""
        facts = f"weight {np.asarray(fit.trial_weights)[trial]:.2f}, run {shorten(fit.runs[trial], 6)}{onset}"
        ax.text(
            left, top + 0.13, f"{'Typical' if typical else 'Distrusted'}: trial {trial}", fontweight="bold"
        )
        ax.text(left, top + 0.26, facts, color=MUTED, size=SMALL)
        for baseline, channel in zip(baselines, channels if column == 0 else (), strict=False):
            ax.text(0.46, baseline, shorten(fit.ch_names[channel], 7), ha="right", va="center", size=SMALL)
    in_volts = np.median(spreads[-1]) < _LOUDEST_VOLTS
    apart = f"{1e6 * spacing:,.0f} µV" if in_volts else f"{spacing:.3g} units"
    scale = f"{shorten(subject, 12)}: {signals.shape[2] / fit.sfreq:.1f} s each; {apart} between channels"
    ax.text(0.5, height + 0.12, scale, color=MUTED, size=SMALL)


def draw_donors(canvas: Canvas, results: Results) -> None:
    """How far the first subject's model leaned on each donor."""
    subject, fit = next(iter(_fits(results, "donor_weights").items()))
    weights, names = np.asarray(fit.donor_weights), list(fit.donor_names or [])
    order = np.argsort(-weights, kind="stable")[:_MAX_NAMED]
    width = min(canvas.width, max(3.5, 0.2 * len(order)))
    (ax,) = canvas.placed(width, 1.8, [(0.55, 0.65, width - 0.65, 0.95)])
    ax.bar(np.arange(len(order)), weights[order], color=COLOURS[2], width=0.7)
    ax.set_xticks(
        np.arange(len(order)), [shorten(names[index], 9) for index in order], size=SMALL, rotation=90
    )
    ax.locator_params(axis="y", nbins=3)
    top = f": top {len(order)} of {len(weights)}" * (len(order) < len(weights))
    ax.set_title(f"Donors of {shorten(subject, 12)}{top}", y=1.0, pad=3)
    ax.set_ylabel("Weight")
