"""The estimators' plot methods, and the drawing that the report shares with them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.utils.validation import check_is_fitted

from wgtcsp._types import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from mne import Info

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7a6a00", "#555555")
_MAX_NAMED_BARS = 64


def colour(index: int) -> str:
    """The colour of the class or pipeline at ``index``."""
    return COLOURS[index % len(COLOURS)]


def has_positions(positions: Array) -> bool:
    """Whether ``(n_channels, 3)`` positions can carry a scalp map: enough, all known and all different."""
    known = np.isfinite(positions).all() and np.any(positions, axis=1).all()
    return bool(known and len(np.unique(positions, axis=0)) == len(positions) >= 4)


def add_legend(ax: Axes, handles: Sequence[Any], labels: Sequence[Any], **options: Any) -> None:
    """Add a legend whose labels stay as typed; matplotlib would hide ``_a`` and typeset ``$x$``."""
    legend = ax.legend(handles, ["?"] * len(handles), frameon=False, **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=str(label), parse_math=False)


def draw_channel_bars(ax: Axes, rows: Array, ch_names: Sequence[str] | None, baselines: Array) -> None:
    """Draw each row as a bar per channel on its baseline, for when electrode positions are unknown."""
    from matplotlib.collections import PolyCollection

    n_channels = rows.shape[1]
    # One collection, because a patch per bar takes seconds with many channels.
    x = np.tile(np.arange(n_channels), len(rows))[:, None] + [-0.4, -0.4, 0.4, 0.4]
    y = np.repeat(baselines, n_channels)[:, None] + rows.reshape(-1, 1) * [0, 1, 1, 0]
    colours = np.where(rows.ravel() < 0, COLOURS[0], COLOURS[5])
    ax.add_collection(PolyCollection(list(np.dstack([x, y])), facecolors=list(colours)))
    ax.hlines(baselines, -1, n_channels, color="#888888", linewidth=0.5)
    ax.set_xlim(-1, n_channels)
    if ch_names is not None:
        shown = range(0, n_channels, -(-n_channels // _MAX_NAMED_BARS))
        ax.set_xticks(shown, [ch_names[i] for i in shown], rotation=90, fontsize=7, parse_math=False)


def draw_trial_weights(ax: Axes, weights: Array, labels: Array | None = None) -> None:
    """Draw each trial's weight in the order given, coloured by class if there are ``labels``."""
    trials = np.arange(len(weights))
    classes, codes = np.unique(np.zeros(len(weights)) if labels is None else labels, return_inverse=True)
    ax.axhline(1, color="#888888", linewidth=0.8, linestyle="--")
    ax.vlines(trials, 0, weights, color="#d5d9de", linewidth=0.8)
    dots = [
        ax.plot(trials[codes == code], weights[codes == code], "o", markersize=3.5, color=colour(code))[0]
        for code in range(len(classes))
    ]
    if labels is not None:
        add_legend(ax, dots, list(classes), ncols=6, loc="lower right", bbox_to_anchor=(1, 0.97))
    ax.set(xlabel="Trial", ylabel="Weight (mean 1)", ylim=(0, 1.1 * max(1.0, weights.max())))


def _show(figure: Figure, show: bool) -> Figure:
    from mne.viz.utils import plt_show

    plt_show(show)
    return figure


def _bar_figure(vectors: Array, titles: list[str], ch_names: Sequence[str] | None, axes: Any) -> Figure:
    import matplotlib.pyplot as plt

    if axes is None:
        size = (8, 0.8 + 1.2 * len(vectors))
        axes = plt.subplots(len(vectors), sharex=True, figsize=size, layout="constrained")[1]
    axes = np.ravel(axes)
    if len(axes) < len(vectors):
        raise ValueError(f"axes holds {len(axes)} axes for {len(vectors)} components; give one for each.")
    for ax, vector, title in zip(axes, vectors, titles, strict=False):
        draw_channel_bars(ax, vector[None], ch_names, np.zeros(1))
        ax.set_ylabel(title, parse_math=False)
    return axes[0].figure


def _fitted_channels(info: Info, ch_names: Sequence[str] | None, n_channels: int) -> Info:
    """The part of ``info`` that describes the fitted channels, in their order."""
    import mne

    if ch_names is not None and set(ch_names) <= set(info.ch_names):
        return mne.pick_info(info, [info.ch_names.index(name) for name in ch_names])
    if len(info.ch_names) != n_channels:
        raise ValueError(
            f"info has {len(info.ch_names)} channels but the estimator was fitted on {n_channels}; "
            "pass the info of the fitted data."
        )
    return info


def _scalp_figure(vectors: Array, titles: list[str], info: Info, options: dict[str, Any]) -> Figure:
    import mne

    # An Evoked with a sample per component, as in MNE's CSP, so that its options mean the same.
    evoked = mne.EvokedArray(vectors.T, info, verbose=False)
    options = {"units": "AU", "cmap": "RdBu_r", "time_format": "%f", **options}
    figure = evoked.plot_topomap(times=evoked.times, show=False, **options)
    maps = np.ravel(options["axes"]) if options.get("axes") is not None else figure.axes
    for ax, title in zip([ax for ax in maps if ax.images], titles, strict=False):
        ax.set_title(title, parse_math=False)
    return figure


class SpatialPlots:
    """``plot_patterns`` and ``plot_filters`` for an estimator with one row of each per component."""

    filters_: Array
    patterns_: Array
    n_components_: int
    ch_names_: Any

    def plot_patterns(self, info: Info | None = None, components: Any = None, **options: Any) -> Figure:
        """Plot how each component's source appears on the scalp.

        Parameters
        ----------
        info : mne.Info or None
            The channels of the fitted data. Without it, or without electrode positions in it,
            each component is drawn as a bar per channel.
        components : int, sequence of int or None
            Which components to draw; by default, those that ``transform`` uses.
        **options
            As for ``mne.decoding.CSP.plot_patterns``. Bars use only ``name_format``, ``axes``
            and ``show``.
        """
        check_is_fitted(self, "patterns_")
        return self._plot_components(self.patterns_, info, components, **options)

    def plot_filters(self, info: Info | None = None, components: Any = None, **options: Any) -> Figure:
        """Plot the weight that each component gives each channel; see :meth:`plot_patterns`."""
        check_is_fitted(self, "filters_")
        return self._plot_components(self.filters_, info, components, **options)

    def _plot_components(
        self,
        rows: Array,
        info: Info | None,
        components: Any,
        *,
        name_format: str = "CSP%01d",
        show: bool = True,
        **options: Any,
    ) -> Figure:
        chosen = np.arange(self.n_components_) if components is None else np.ravel(components)
        if not len(chosen) or not np.isin(chosen, np.arange(len(rows))).all():
            raise ValueError(f"components must be integers from 0 to {len(rows) - 1}; got {components!r}.")
        vectors = rows[chosen.astype(int)]
        titles = [name_format % index if "%" in name_format else name_format for index in chosen]
        ch_names = self.ch_names_
        if info is not None:
            info = _fitted_channels(info, ch_names, rows.shape[1])
            if has_positions(np.array([channel["loc"][:3] for channel in info["chs"]])):
                # MNE multiplies EEG by 1e6, which would turn filters in 1/volts into 12-digit labels.
                options.setdefault("scalings", 1 / np.abs(vectors).max())
                return _show(_scalp_figure(vectors, titles, info, options), show)
            ch_names = info.ch_names
        return _show(_bar_figure(vectors, titles, ch_names, options.get("axes")), show)


class WeightPlots:
    """``plot_trial_weights`` for an estimator with ``trial_weights_``."""

    trial_weights_: Array

    def plot_trial_weights(self, y: Any = None, *, axes: Axes | None = None, show: bool = True) -> Figure:
        """Plot the weight of each training trial, in the order given to ``fit``.

        Parameters
        ----------
        y : array of shape (n_trials,) or None
            The training labels, to colour the trials by class.
        axes : matplotlib Axes or None
            Where to draw; by default, a new figure.
        show : bool
            Whether to show the figure.
        """
        import matplotlib.pyplot as plt

        check_is_fitted(self, "trial_weights_")
        if y is not None and np.shape(y) != self.trial_weights_.shape:
            raise ValueError(
                f"y has shape {np.shape(y)} but the estimator was fitted on "
                f"{len(self.trial_weights_)} trials; pass the training labels."
            )
        ax: Any = plt.subplots(figsize=(8, 3), layout="constrained")[1] if axes is None else axes
        draw_trial_weights(ax, self.trial_weights_, None if y is None else np.asarray(y))
        return _show(ax.figure, show)
