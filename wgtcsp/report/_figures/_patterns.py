"""The spatial patterns of a subject, and their average over subjects."""

import numpy as np

from wgtcsp.evaluation import Diagnostics, Results
from wgtcsp.report._figures._canvas import Canvas
from wgtcsp.report._figures._scalp_maps import Scale, Tile, draw_maps
from wgtcsp.report._figures._style import PATTERN_COLOURS, shorten
from wgtcsp.report._fits import distinct_pipelines
from wgtcsp.report._group_average import group_patterns, shared_channels
from wgtcsp.spatial import band_label, peak_values

MOST_PATTERNS = 12
_SCALE = Scale(PATTERN_COLOURS, 1, "Relative amplitude")


def _title(names: list[str]) -> str:
    return shorten(", ".join(names), 36)


def _heading(label: str) -> str:
    return f"▲ {shorten(label, 12)}"


def group_tiles(results: Results) -> dict[str, list[Tile]]:
    """By pipeline, the mean pattern of each class that two or more subjects have."""
    pipelines = distinct_pipelines(results, "patterns")
    ch_names, _ = _channels(results)
    return {
        _title(names): [
            Tile(
                mean.values,
                _heading(mean.label),
                [
                    *([band_label(*mean.band)] if mean.band else []),
                    f"n={mean.n_subjects}, r={mean.likeness:.2f}",
                ],
            )
            for mean in averages
        ]
        for names, fits in pipelines
        if (averages := group_patterns(fits.values(), ch_names))
    }


def _channels(results: Results) -> tuple[list[str], np.ndarray]:
    return shared_channels({subject: fit for (subject, _), fit in results.diagnostics.items()}.values())


def draw_patterns(canvas: Canvas, results: Results) -> None:
    """The average of the subjects or, for one, the leading patterns."""
    if groups := group_tiles(results):
        draw_maps(canvas, groups, *_channels(results), _SCALE)
    else:
        draw_all_patterns(canvas, results, only_leading=True)


def draw_all_patterns(canvas: Canvas, results: Results, *, only_leading: bool = False) -> None:
    """The first subject's patterns, in each model's order."""
    (subject, _), first = next(iter(results.diagnostics.items()))
    whose = f"{shorten(subject, 12)}: " * (results.scores["subject"].nunique() > 1)
    groups = {
        whose + _title(names): _tiles(fit, leading(fit) if only_leading else list(range(len(fit.patterns))))
        for names, fits in distinct_pipelines(results, "patterns")
        if (fit := fits.get(subject))
    }
    draw_maps(canvas, groups, first.ch_names, first.positions, _SCALE)


def leading(fit: Diagnostics) -> list[int]:
    """The first pattern of each class, or the first two where the classes were not kept."""
    if fit.pattern_classes is None:
        return list(range(min(2, len(fit.patterns))))
    return np.unique(fit.pattern_classes, return_index=True)[1].tolist()


def _tiles(fit: Diagnostics, indices: list[int]) -> list[Tile]:
    scaled = fit.patterns / peak_values(fit.patterns)
    return [
        Tile(
            scaled[index],
            f"Component {index + 1}" if fit.pattern_classes is None else _heading(fit.pattern_classes[index]),
            [] if fit.bands is None else [band_label(*fit.bands[index])],
        )
        for index in indices[:MOST_PATTERNS]
    ]
