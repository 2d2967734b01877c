"""The estimators' plots of patterns, filters and trial weights, and the drawing that the report also uses."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from sklearn.utils.validation import check_is_fitted

from wgtcsp._types import Array
from wgtcsp.preprocessing import channel_key, match_channels, standard_name, standard_positions
from wgtcsp.spatial._linalg import is_whole_spectrum

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00", "#7a6a00", "#555555")

_MARKERS = "osD^vP"
_MAPS_IN_A_ROW = 8
_MAX_NAMED_BARS = 64
_MIN_PLACED = 0.8  # of the channels: a few without a position, such as references, need not cost the maps


class SpatialPlots:
    """``plot_patterns`` and ``plot_filters`` for an estimator with one row of each per component."""

    filters_: Array
    patterns_: Array
    n_components_: int
    classes_: Array
    ch_names_: Any

    def plot_patterns(self, info: mne.Info | None = None, components: Any = None, **options: Any) -> Figure:
        """Plot how each component's source appears on the scalp.

        Each is labelled with its band and the class in which it has the most power. Imagery tends to weaken
        a rhythm, so a source that is "stronger in left" may well be the one that "right" engages.

        Parameters
        ----------
        info : mne.Info, optional
            The channels of the fitted data. Without positions from it, those of the fitted Epochs are used,
            or else those of the channels' 10-05 names. With none, a component is a bar per channel.
        components : int or sequence of int, optional
            Which components to draw; by default, the first ``n_components_``.
        **options
            As for ``mne.decoding.CSP.plot_patterns``. Each map is scaled to its own largest value unless
            ``scalings`` is given. Bars use only ``name_format``, ``axes`` and ``show``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_is_fitted(self, "patterns_")
        return self._plot_components(self.patterns_, info, components, **options)

    def plot_filters(self, info: mne.Info | None = None, components: Any = None, **options: Any) -> Figure:
        """Plot the weight that each component gives each channel.

        A filter also weighs channels in order to cancel noise, so read sources from the patterns.

        Parameters
        ----------
        info, components, **options
            As for :meth:`plot_patterns`.

        Returns
        -------
        matplotlib.figure.Figure
        """
        check_is_fitted(self, "filters_")
        return self._plot_components(self.filters_, info, components, **options)

    def _plot_components(
        self,
        rows: Array,
        info: mne.Info | None,
        components: Any,
        *,
        name_format: str = "CSP%01d",
        show: bool = True,
        **options: Any,
    ) -> Figure:
        chosen = np.arange(self.n_components_) if components is None else np.ravel(components)
        if not len(chosen) or not np.isin(chosen, np.arange(len(rows))).all():
            raise ValueError(f"components must be integers from 0 to {len(rows) - 1}; got {components!r}.")
        chosen = chosen.astype(int)
        titles = [name_format % index if "%" in name_format else name_format for index in chosen.tolist()]
        notes = [self._component_note(index) for index in chosen.tolist()]
        info = None if info is None else _fitted_info(info, self.ch_names_, rows.shape[1])
        ch_names = self.ch_names_ if info is None else info.ch_names
        if montage := self._montage(info, ch_names):
            return _show(_scalp_figure(rows[chosen], titles, notes, *montage, options), show)
        return _show(_bar_figure(rows[chosen], titles, notes, ch_names, options.get("axes")), show)

    def _component_note(self, index: int) -> str:
        """Return the component's class and band, as far as the model knows them."""
        strongest, bands = getattr(self, "pattern_classes_", None), getattr(self, "filter_bands_", None)
        lines = [] if strongest is None else [f"stronger in {self.classes_[strongest[index]]}"]
        if bands is not None and not is_whole_spectrum(bands):
            lines.append(_describe_band(bands[index], getattr(self, "sfreq_", None)))
        return "\n".join(lines)

    def _montage(
        self, info: mne.Info | None, ch_names: Sequence[str] | None
    ) -> tuple[mne.Info, Array] | None:
        """Return the channels that can be mapped, and their indices, from the best source of positions."""
        if info is not None:
            picks = mappable(np.array([channel["loc"][:3] for channel in info["chs"]]))
            if len(picks):
                return mne.pick_info(info, picks), picks
        if ch_names is None:
            return None
        positions = getattr(self, "ch_positions_", None)
        if positions is None or not len(mappable(positions)):
            unknown = np.full(3, np.nan)
            positions = np.array(
                [standard_positions().get(standard_name(name), unknown) for name in ch_names]
            )
        picks = mappable(positions)
        if not len(picks):
            return None
        placed = {ch_names[pick]: positions[pick] for pick in picks}
        montage = mne.channels.make_dig_montage(placed, coord_frame="head")
        return mne.create_info(list(placed), 1.0, "eeg").set_montage(montage, verbose="error"), picks


class WeightPlots:
    """``plot_trial_weights`` for an estimator with ``trial_weights_``."""

    trial_weights_: Array

    def plot_trial_weights(self, y: Any = None, *, axes: Axes | None = None, show: bool = True) -> Figure:
        """Plot the weight of each training trial, in the order given to ``fit``.

        Parameters
        ----------
        y : array of shape (n_trials,), optional
            The training labels, to colour the trials by class.
        axes : matplotlib Axes, optional
            Where to draw; by default, a new figure.
        show : bool, default True
            Whether to show the figure.

        Returns
        -------
        matplotlib.figure.Figure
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


def _describe_band(band: Array, sfreq: float | None) -> str:
    """Return a band in cycles per sample as text. An open end stands for the edge of the pass band."""
    low, high = band
    if not sfreq:
        return f"{low:.2g}\N{EN DASH}{min(high, 0.5):.2g} of the rate"
    if high >= 0.5:
        return f"above {low * sfreq:.3g} Hz" if low > 0 else "whole band"
    return band_label(low * sfreq, high * sfreq) if low > 0 else f"below {high * sfreq:.3g} Hz"


def _scalp_figure(
    vectors: Array, titles: list[str], notes: list[str], info: mne.Info, picks: Array, given: dict[str, Any]
) -> Figure:
    options: dict[str, Any] = {"units": "AU", "cmap": "RdBu_r", "time_format": "%f"}
    vectors = vectors[:, picks]
    if "scalings" not in given:  # a component's size means nothing, and bands differ widely in it
        vectors, options["scalings"] = vectors / np.abs(peak_values(vectors)), 1.0
    if "axes" not in given and "nrows" not in given and "ncols" not in given:
        options |= {"nrows": math.ceil(len(vectors) / _MAPS_IN_A_ROW), "size": 1.3}
    options |= given
    if options.get("mask") is not None:
        options["mask"] = np.asarray(options["mask"])[picks]
    # An Evoked with a sample per component, as in MNE's CSP, so that its options mean the same.
    evoked = mne.EvokedArray(vectors.T, info, verbose=False)
    figure = evoked.plot_topomap(times=evoked.times, show=False, **options)
    maps = np.ravel(options["axes"]) if options.get("axes") is not None else figure.axes
    for ax, title, note in zip([ax for ax in maps if ax.images], titles, notes, strict=False):
        ax.set_title(title, parse_math=False)
        ax.set_xlabel(note, size="small", parse_math=False)
    return figure


def _bar_figure(
    vectors: Array, titles: list[str], notes: list[str], ch_names: Sequence[str] | None, axes: Any
) -> Figure:
    import matplotlib.pyplot as plt

    if axes is None:
        size = (8, 0.8 + 1.2 * len(vectors))
        axes = plt.subplots(len(vectors), sharex=True, figsize=size, layout="constrained")[1]
    axes = np.ravel(axes)
    if len(axes) < len(vectors):
        raise ValueError(f"axes holds {len(axes)} axes for {len(vectors)} components; give one for each.")
    for ax, vector, title, note in zip(axes, vectors, titles, notes, strict=False):
        _draw_channel_bars(ax, vector, ch_names)
        ax.set_ylabel(title, parse_math=False)
        ax.set_title(note.replace("\n", ", "), loc="right", size="small", parse_math=False)
    return axes[0].figure


# Drawing


def colour(index: int) -> str:
    """Return the colour of the class or pipeline at ``index``."""
    return COLOURS[index % len(COLOURS)]


def band_label(low: float, high: float) -> str:
    """Return a band in Hz as text, to a tenth."""
    return f"{round(low, 1):g}\N{EN DASH}{round(high, 1):g} Hz"


def peak_values(rows: Array) -> Array:
    """Return each row's value of the largest magnitude, or 1 for a row of zeros, as a column to divide by."""
    peaks = np.take_along_axis(rows, np.abs(np.nan_to_num(rows)).argmax(axis=1)[:, None], axis=1)
    return np.where(np.nan_to_num(peaks) == 0, 1, peaks)


def add_legend(ax: Axes, handles: Sequence[Any], labels: Sequence[Any], **options: Any) -> None:
    """Add a legend whose labels stay as typed; matplotlib would hide ``_a`` and typeset ``$x$``."""
    legend = ax.legend(handles, ["?"] * len(handles), frameon=False, **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set(text=str(label), parse_math=False)


def _draw_channel_bars(ax: Axes, values: Array, ch_names: Sequence[str] | None) -> None:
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
        named = range(0, n_channels, math.ceil(n_channels / _MAX_NAMED_BARS))
        ax.set_xticks(named, [ch_names[i] for i in named], rotation=90, fontsize=7, parse_math=False)


def draw_trial_weights(ax: Axes, weights: Array, labels: Array | None = None) -> None:
    """Draw each trial's weight in the order given, coloured by class if there are ``labels``."""
    trials = np.arange(len(weights))
    classes, codes = np.unique(np.zeros(len(weights)) if labels is None else labels, return_inverse=True)
    ax.axhline(1, color="#888888", linewidth=0.8, linestyle="--")
    ax.vlines(trials, 0, weights, color="#d5d9de", linewidth=0.8)
    dots = []
    for code in range(len(classes)):
        rows, marker = codes == code, _MARKERS[code % len(_MARKERS)]
        dots += ax.plot(trials[rows], weights[rows], marker, markersize=3.5, color=colour(code))
    if labels is not None:
        add_legend(ax, dots, list(classes), ncols=6, loc="lower right", bbox_to_anchor=(1, 0.97))
    ax.set(xlabel="Trial", ylabel="Weight (mean 1)", ylim=(0, 1.1 * max(1.0, weights.max())))


def _show(figure: Figure, show: bool) -> Figure:
    """Return the figure, after showing it if that is asked for and there is a screen."""
    from mne.viz.utils import plt_show

    plt_show(show)
    return figure


# Electrode positions


def mappable(positions: Array) -> Array:
    """Return the indices of the channels that a scalp map can show, or none if too many lack a position."""
    placed = np.flatnonzero(np.isfinite(positions).all(axis=1) & np.any(positions, axis=1))
    distinct = len(np.unique(positions[placed], axis=0)) == len(placed)
    return placed if distinct and len(placed) >= max(2, _MIN_PLACED * len(positions)) else placed[:0]


def _fitted_info(info: mne.Info, ch_names: Sequence[str] | None, n_channels: int) -> mne.Info:
    """Return the part of ``info`` that describes the fitted channels, in their order."""
    if not isinstance(info, mne.Info):
        raise TypeError(f"info must be an mne.Info, such as epochs.info, or None; got {type(info).__name__}.")
    if ch_names is not None and set(map(channel_key, ch_names)) <= set(map(channel_key, info.ch_names)):
        return mne.pick_info(info, match_channels(info.ch_names, ch_names))
    if len(info.ch_names) != n_channels:
        raise ValueError(
            f"info has {len(info.ch_names)} channels but the estimator was fitted on {n_channels}; "
            "pass the info of the fitted data."
        )
    return info
