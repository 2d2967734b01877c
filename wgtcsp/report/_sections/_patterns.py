"""The patterns of the group, and of one subject."""

from collections.abc import Mapping

import numpy as np

from wgtcsp.evaluation._results._diagnostics import Diagnostics
from wgtcsp.evaluation._results._results import Results
from wgtcsp.report._figures._patterns import Tile, pattern_figure
from wgtcsp.report._figures._style import shorten
from wgtcsp.report._gallery import Gallery
from wgtcsp.report._group_average import group_patterns, shared_channels
from wgtcsp.report._markup import Html, tag
from wgtcsp.report._sections._fits import distinct_fits, distinct_pipelines
from wgtcsp.spatial._plots._drawing import band_label, peak_values

_MAX_COMPONENTS = 12
_HOW_TO_READ = (
    "A pattern shows how one source appears at the electrodes; its sign and size mean nothing. ▲ names the "
    "class in which the source has the most power. Imagery tends to weaken a rhythm: imagining the left hand "
    "quiets the right motor cortex, so that source reads ▲ right. Patterns that peak at the forehead or the "
    "rim of the cap point to eyes or muscles rather than brain."
)


def _title(names: list[str]) -> str:
    return "\n".join(shorten(name, 16) for name in names)


def group(results: Results, gallery: Gallery) -> list[Html]:
    """How to read patterns and, with several subjects, their average."""
    pipelines = distinct_pipelines(results, "patterns")
    if not pipelines:
        return []
    ch_names, positions = shared_channels(
        {s: fit for _, fits in pipelines for s, fit in fits.items()}.values()
    )
    rows = {}
    for names, fits in pipelines:
        if averages := group_patterns(fits.values(), ch_names):
            rows[_title(names)] = [
                Tile(
                    mean.values,
                    mean.label,
                    [
                        band_label(*mean.band) if mean.band else "",
                        f"n = {mean.n_subjects}, r = {mean.likeness:.2f}",
                    ],
                )
                for mean in averages
            ]
    if not rows:
        return [tag("p", _HOW_TO_READ)]
    caption = (
        "Group average. Each of n subjects gives its first pattern of that class and band, scaled to a peak "
        "of 1, with the signs aligned and the channels matched by name. Where subjects differ the average is "
        "pale. Aligning signs makes even unrelated patterns look alike, so judge it by r, the mean absolute "
        "cosine between two subjects' patterns."
    )
    figure = pattern_figure(rows, ch_names, positions)
    return [tag("p", _HOW_TO_READ), gallery.add(figure, "group-patterns", caption)]


def subject_patterns(fits: Mapping[str, Diagnostics], stem: str, gallery: Gallery) -> list[Html]:
    """One subject's patterns, a row per pipeline."""
    rows = {_title(names): _tiles(fits[names[0]]) for names in distinct_fits(fits, "patterns")}
    if not rows:
        return []
    caption = "Spatial patterns in the model's order, each scaled to a peak of 1."
    if any(tile.label for tiles in rows.values() for tile in tiles):
        caption += " ▲ names the class in which the source has the most power."
    if max(map(len, rows.values())) > _MAX_COMPONENTS:
        caption += f" Only the first {_MAX_COMPONENTS} are drawn."
    first = next(iter(fits.values()))
    rows = {title: tiles[:_MAX_COMPONENTS] for title, tiles in rows.items()}
    return [gallery.add(pattern_figure(rows, first.ch_names, first.positions), f"{stem}-patterns", caption)]


def _tiles(fit: Diagnostics) -> list[Tile]:
    rows = np.asarray(fit.patterns)
    return [
        Tile(
            values,
            "" if fit.pattern_classes is None else str(fit.pattern_classes[index]),
            [] if fit.bands is None else [band_label(*fit.bands[index])],
        )
        for index, values in enumerate(rows / peak_values(rows))
    ]
