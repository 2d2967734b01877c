"""A subject's spatial patterns, as scalp maps or bars.

The maps are tiles of one image in one Axes. MNE's ``plot_topomap`` needs an Axes for each, which
is too slow for the hundreds that a report holds.
"""

import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

from wgtcsp._types import Array
from wgtcsp.report._figures._style import INK, MUTED, WIDTH, shorten
from wgtcsp.spatial._plots._drawing import draw_channel_bars
from wgtcsp.spatial._plots._montage import mappable

MAX_COMPONENTS = 8
_HEAD_CENTRE = (0.0, 0.015, 0.04)  # of an adult's head, in MNE's head coordinates (m)
_TILE = 2.4  # side of a map's square; the map itself has radius 1
_PIXELS = 84
_REACH = 0.45  # how far from the nearest electrode a map still has colour


def pattern_figure(
    rows: dict[str, Array], ch_names: list[str], positions: Array, bands: dict[str, Array | None]
) -> Figure:
    """Draw each entry of ``rows``, a title and its ``(n_components, n_channels)`` patterns.

    ``bands`` has, under the same title, each pattern's edges in Hz if they differ.
    """
    scaled = {}
    notes = {
        title: [f"{round(low, 1):g}\N{EN DASH}{round(high, 1):g} Hz" for low, high in edges[:MAX_COMPONENTS]]
        for title, edges in bands.items()
        if edges is not None
    }
    for title, patterns in rows.items():
        shown = patterns[:MAX_COMPONENTS]
        peaks = np.take_along_axis(shown, np.abs(shown).argmax(axis=1)[:, None], axis=1)
        scaled[title] = shown / np.where(peaks == 0, 1, peaks)  # a pattern's sign and size mean nothing
    if len(placed := mappable(positions)):
        return _scalp_maps({title: row[:, placed] for title, row in scaled.items()}, notes, positions[placed])
    return _bars(scaled, notes, ch_names)


def flatten(positions: Array) -> tuple[Array, float]:
    """Electrodes seen from above, nose up, inside the unit circle; and the radius of the head's outline."""
    x, y, z = (positions - _HEAD_CENTRE).T
    radii, angles = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
    head = 1 / max(1.0, 1.05 * radii.max())
    return head * radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]), head


def _tiles(patterns: Array, electrodes: Array) -> Array:
    """An RGBA image (n_patterns, pixels, pixels, 4) of each pattern, top row first."""
    side = ((np.arange(_PIXELS) + 0.5) / _PIXELS - 0.5) * _TILE
    pixels = np.stack(np.meshgrid(side, -side), axis=-1).reshape(-1, 2)
    field = RBFInterpolator(electrodes, patterns.T, kernel="multiquadric", epsilon=8, smoothing=1e-6)
    image = colormaps["RdBu_r"](0.5 + 0.45 * field(pixels).T)
    margin = np.minimum(1 - np.hypot(*pixels.T), _REACH - cdist(pixels, electrodes).min(axis=1))
    image[..., 3] = np.clip(0.5 + margin * _PIXELS / _TILE, 0, 1)
    image[image[..., 3] == 0] = 0  # blank pixels compress better
    return image.reshape(len(patterns), _PIXELS, _PIXELS, 4)


def _strokes(lines: Array, centres: Array) -> Array:
    """``lines`` (n, points, 2) repeated at each centre, as x and y of one path broken by NaN."""
    broken = np.concatenate([lines, np.full((len(lines), 1, 2), np.nan)], axis=1)
    return (centres[:, None, None] + broken).reshape(-1, 2).T


def _scalp_maps(rows: dict[str, Array], notes: dict[str, list[str]], positions: Array) -> Figure:
    electrodes, head = flatten(positions)
    columns, label_width = max(map(len, rows.values())), 1.3 * _TILE
    heading, footing = 0.4, 0.2
    width = label_width + _TILE * max(columns, 6)
    figure = Figure((WIDTH, WIDTH * (heading + _TILE * len(rows) + footing) / width))
    ax = figure.add_axes((0, 0, 1, 1))
    tiles = iter(_tiles(np.concatenate(list(rows.values())), electrodes))
    centres = []
    for row, (title, patterns) in enumerate(rows.items()):
        top = -_TILE * row
        strip = np.hstack([next(tiles) for _ in patterns])
        ax.imshow(strip, extent=(0, _TILE * len(patterns), top - _TILE, top), interpolation="bilinear")
        ax.text(-0.15, top - _TILE / 2, title, ha="right", va="center", fontweight="bold")
        for column, note in enumerate(notes.get(title, [])):
            ax.text(_TILE * (column + 0.5), top - _TILE, note, ha="center", va="center", color=MUTED, size=7)
        centres += [(_TILE * (column + 0.5), top - _TILE / 2) for column in range(len(patterns))]
    for column in range(columns):
        ax.text(_TILE * (column + 0.5), 0.08, f"Component {column + 1}", ha="center", color=MUTED, size=8)
    turn = np.linspace(0, 2 * np.pi, 49)
    outline = head * np.column_stack([np.sin(turn), np.cos(turn)])
    nose = head * np.array([[-0.13, 0.99], [0, 1.16], [0.13, 0.99]])
    dots = electrodes[:, None] + [[0, 0], [0.004, 0]]  # strokes with round ends take less room than markers
    for lines, linewidth in ((outline[None], 0.9), (nose[None], 0.9), (dots, 1.2)):
        ax.plot(*_strokes(lines, np.array(centres)), color=INK, linewidth=linewidth, solid_capstyle="round")
    ax.set(xlim=(-label_width, width - label_width), ylim=(-_TILE * len(rows) - footing, heading))
    ax.set_axis_off()
    return figure


def _bars(rows: dict[str, Array], notes: dict[str, list[str]], ch_names: list[str]) -> Figure:
    heights = [0.3 * len(patterns) for patterns in rows.values()]
    names = [shorten(name, 10) for name in ch_names]
    gap, height = 1.0, sum(heights) + 1.0 * len(rows)
    figure = Figure((WIDTH, height))
    top = height - 0.3
    for (title, patterns), inches in zip(rows.items(), heights, strict=True):
        ax = figure.add_axes((0.07, (top - inches) / height, 0.82, inches / height))
        baselines = -2.2 * np.arange(len(patterns))
        draw_channel_bars(ax, patterns, names, baselines)
        ax.set_yticks(baselines, [str(index + 1) for index in range(len(patterns))])
        ax.set(title=title.replace("\n", ", "), ylabel="Component", ylim=(baselines[-1] - 1.1, 1.1))
        for baseline, note in zip(baselines, notes.get(title, []), strict=False):
            ax.text(1.01 * len(names), baseline, note, va="center", color=MUTED, size=7)
        top -= inches + gap
    return figure
