"""The estimators' plots of their patterns and filters."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import mne
import numpy as np
from sklearn.utils.validation import check_is_fitted

from wgtcsp._types import Array
from wgtcsp.spatial._plots._drawing import band_label, draw_channel_bars, peak_values, shown
from wgtcsp.spatial._plots._montage import fitted_info, mappable, placed_info, positions_by_name, positions_in
from wgtcsp.spatial._spectrum import is_whole

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MAPS_IN_A_ROW = 8


class SpatialPlots:
    """``plot_patterns`` and ``plot_filters`` for an estimator with one row of each per component."""

    filters_: Array
    patterns_: Array
    n_components_: int
    classes_: Array
    ch_names_: Any

    def plot_patterns(self, info: mne.Info | None = None, components: Any = None, **options: Any) -> Figure:
        """Plot how each component's source appears on the scalp.

        Under each stand its band and the class in which it has the most power. Imagery tends to weaken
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
        info = None if info is None else fitted_info(info, self.ch_names_, rows.shape[1])
        ch_names = self.ch_names_ if info is None else info.ch_names
        if montage := self._montage(info, ch_names):
            return shown(_scalp_figure(rows[chosen], titles, notes, *montage, options), show)
        return shown(_bar_figure(rows[chosen], titles, notes, ch_names, options.get("axes")), show)

    def _component_note(self, index: int) -> str:
        """The component's class and band, as far as the model knows them."""
        strongest, bands = getattr(self, "pattern_classes_", None), getattr(self, "filter_bands_", None)
        lines = [] if strongest is None else [f"stronger in {self.classes_[strongest[index]]}"]
        if bands is not None and not is_whole(bands):
            (low, high), rate = bands[index], getattr(self, "sfreq_", None)
            if not rate:
                lines.append(f"{low:.2g}\N{EN DASH}{min(high, 0.5):.2g} of the rate")
            elif high >= 0.5:  # an open end stands for the edge of the trials' own pass band
                lines.append(f"above {low * rate:.3g} Hz" if low > 0 else "whole band")
            else:
                lines.append(
                    band_label(low * rate, high * rate) if low > 0 else f"below {high * rate:.3g} Hz"
                )
        return "\n".join(lines)

    def _montage(
        self, info: mne.Info | None, ch_names: Sequence[str] | None
    ) -> tuple[mne.Info, Array] | None:
        """The channels that can be mapped, and their indices, from the best source that has positions."""
        if info is not None and len(picks := mappable(positions_in(info))):
            return mne.pick_info(info, picks), picks
        if ch_names is None:
            return None
        positions = getattr(self, "ch_positions_", None)
        if positions is None or not len(mappable(positions)):
            positions = positions_by_name(ch_names)
        picks = mappable(positions)
        return (placed_info(positions[picks], [ch_names[i] for i in picks]), picks) if len(picks) else None


def _scalp_figure(
    vectors: Array, titles: list[str], notes: list[str], info: mne.Info, picks: Array, given: dict[str, Any]
) -> Figure:
    options: dict[str, Any] = {"units": "AU", "cmap": "RdBu_r", "time_format": "%f"}
    vectors = vectors[:, picks]
    if "scalings" not in given:  # a component's size means nothing, and bands differ widely in it
        vectors, options["scalings"] = vectors / np.abs(peak_values(vectors)), 1.0
    if "axes" not in given and "nrows" not in given and "ncols" not in given:
        options |= {"nrows": -(-len(vectors) // _MAPS_IN_A_ROW), "size": 1.3}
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
        draw_channel_bars(ax, vector, ch_names)
        ax.set_ylabel(title, parse_math=False)
        ax.set_title(note.replace("\n", ", "), loc="right", size="small", parse_math=False)
    return axes[0].figure
