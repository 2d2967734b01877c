"""Spatial patterns, as scalp maps or, where positions are unknown, as a row of channels each.

The maps are tiles of one image in one Axes. MNE's ``plot_topomap`` needs an Axes for each, which
is too slow for the hundreds that a report holds.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

from wgtcsp._types import Array
from wgtcsp.report._figures._style import INK, MUTED, WIDTH, shorten
from wgtcsp.spatial._plots._montage import mappable

_HEAD_CENTRE = (0.0, 0.015, 0.04)  # of an adult's head, in MNE's head coordinates (m)
_TILE = 2.4  # side of a map's square; the map itself has radius 1
_PIXELS = 84
_REACH = 0.45  # how far from the nearest electrode a map still has colour
_COLUMNS = 6
_LINE = 0.3  # the height of a line of text, in a map's radii
_MAX_NAMED_CHANNELS = 48


class Tile(NamedTuple):
    """A pattern from -1 to 1, NaN on channels that it lacks; its class, if known; and lines of notes."""

    values: Array
    label: str
    notes: list[str]

    def heading(self, number: int) -> str:
        """The class or, without one, the pattern's ``number``."""
        return f"▲ {shorten(self.label, 14)}" if self.label else f"Component {number}"


def pattern_figure(rows: Mapping[str, Sequence[Tile]], ch_names: Sequence[str], positions: Array) -> Figure:
    """Draw each entry of ``rows``, a title and its patterns, with one colour bar."""
    scale = ScalarMappable(Normalize(-1.1, 1.1), "RdBu_r")  # the darkest ends would hide the electrodes
    placed = mappable(positions)
    figure = (
        _scalp_maps(rows, placed, positions, scale) if len(placed) else _channel_rows(rows, ch_names, scale)
    )
    wide, tall = figure.get_size_inches()
    length = min(1.0, tall - 0.5)
    place = (1 - 0.6 / wide, 1 - (0.35 + length) / tall, 0.1 / wide, length / tall)
    bar = figure.colorbar(scale, cax=figure.add_axes(place), ticks=[-1, 0, 1])
    bar.ax.set_ylim(-1, 1)
    bar.ax.tick_params(labelsize=7, length=2)
    bar.set_label("Relative amplitude", size=7, labelpad=2)
    bar.outline.set_visible(False)
    return figure


def flatten(positions: Array) -> tuple[Array, float]:
    """Electrodes seen from above, nose up, inside the unit circle; and the radius of the head's outline."""
    x, y, z = (positions - _HEAD_CENTRE).T
    radii, angles = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
    head = 1 / max(1.0, 1.05 * radii.max())
    return head * radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]), head


def _images(patterns: Array, electrodes: Array, scale: ScalarMappable) -> Array:
    """An RGBA image (n_patterns, pixels, pixels, 4) of each pattern, top row first."""
    side = ((np.arange(_PIXELS) + 0.5) / _PIXELS - 0.5) * _TILE
    pixels = np.stack(np.meshgrid(side, -side), axis=-1).reshape(-1, 2)
    images = np.zeros((len(patterns), len(pixels), 4))
    for known in np.unique(np.isfinite(patterns), axis=0):
        if not known.any():
            continue
        alike, places = (np.isfinite(patterns) == known).all(axis=1), electrodes[known]
        values = patterns[alike][:, known].T
        field = RBFInterpolator(places, values, kernel="multiquadric", epsilon=8, smoothing=1e-6)
        margin = np.minimum(1 - np.hypot(*pixels.T), _REACH - cdist(pixels, places).min(axis=1))
        # Beyond the outer electrodes the field keeps rising, which would put false peaks on the rim.
        images[alike] = scale.to_rgba(field(pixels).clip(values.min(axis=0), values.max(axis=0)).T)
        images[alike, :, 3] = np.clip(0.5 + margin * _PIXELS / _TILE, 0, 1)
    images[images[..., 3] == 0] = 0  # blank pixels compress better
    return images.reshape(len(patterns), _PIXELS, _PIXELS, 4)


def _strokes(lines: Array, centres: Array) -> Array:
    """``lines`` (n, points, 2) repeated at each centre, as x and y of one path broken by NaN."""
    broken = np.concatenate([lines, np.full((len(lines), 1, 2), np.nan)], axis=1)
    return (centres[:, None, None] + broken).reshape(-1, 2).T


def _scalp_maps(
    rows: Mapping[str, Sequence[Tile]], placed: Array, positions: Array, scale: ScalarMappable
) -> Figure:
    electrodes, head = flatten(positions[placed])
    patterns = np.array([tile.values[placed] for tiles in rows.values() for tile in tiles])
    images = iter(_images(patterns, electrodes, scale))
    figure = Figure()
    ax = figure.add_axes((0, 0, 1, 1))
    centres, top = [], 0.0
    for title, tiles in rows.items():
        ax.text(-0.1, top - _LINE - _TILE / 2, title, ha="right", va="center", fontweight="bold")
        for first in range(0, len(tiles), _COLUMNS):
            strip, top = tiles[first : first + _COLUMNS], top - _LINE
            extent = (0, _TILE * len(strip), top - _TILE, top)
            ax.imshow(np.hstack([next(images) for _ in strip]), extent=extent, interpolation="bilinear")
            notes = [list(filter(None, tile.notes)) for tile in strip]
            for column, (tile, lines) in enumerate(zip(strip, notes, strict=True)):
                x = _TILE * (column + 0.5)
                ax.text(x, top + 0.03, tile.heading(first + column + 1), ha="center", size=8)
                ax.text(x, top - _TILE + 0.12, "\n".join(lines), ha="center", va="top", color=MUTED, size=7)
                centres.append((x, top - _TILE / 2))
            top -= _TILE + _LINE * max(map(len, notes))
    turn = np.linspace(0, 2 * np.pi, 49)
    outline = head * np.column_stack([np.sin(turn), np.cos(turn)])
    nose = head * np.array([[-0.13, 0.99], [0, 1.16], [0.13, 0.99]])
    dots = electrodes[:, None] + [[0, 0], [0.004, 0]]  # strokes with round ends take less room than markers
    for strokes, linewidth in ((outline[None], 0.9), (nose[None], 0.9), (dots, 1.2)):
        ax.plot(*_strokes(strokes, np.array(centres)), color=INK, linewidth=linewidth, solid_capstyle="round")
    columns = min(_COLUMNS, max(map(len, rows.values())))
    left, right, bottom = -1.25 * _TILE, (columns + 0.6) * _TILE, top - _LINE
    ax.set(xlim=(left, right), ylim=(bottom, _LINE / 2))
    ax.set_axis_off()
    inches = WIDTH / (right - left + (_COLUMNS - columns) * _TILE)  # a full row takes the page's width
    figure.set_size_inches(inches * (right - left), inches * (_LINE / 2 - bottom))
    return figure


def _channel_rows(
    rows: Mapping[str, Sequence[Tile]], ch_names: Sequence[str], scale: ScalarMappable
) -> Figure:
    named = np.arange(0, len(ch_names), -(-len(ch_names) // _MAX_NAMED_CHANNELS))
    names = [shorten(ch_names[index], 10) for index in named.tolist()]
    upright = len(names) * max(map(len, names)) > 70  # letters that fit side by side
    row_height, heading, footing = 0.2, 0.35, 0.85 if upright else 0.4
    height = sum(heading + row_height * len(tiles) for tiles in rows.values()) + footing
    figure = Figure((WIDTH, height))
    top = height
    for title, tiles in rows.items():
        inches = row_height * len(tiles)
        top -= heading + inches
        ax = figure.add_axes((0.29, top / height, 0.63, inches / height))
        values = np.array([tile.values for tile in tiles])
        ax.pcolormesh(values, cmap=scale.cmap, clim=scale.get_clim(), edgecolor="white", linewidth=0.3)
        ax.set(ylim=(len(tiles), 0), xticks=[], yticks=[])
        ax.set_title(title.replace("\n", ", "), y=1.0)
        ax.spines[:].set_visible(False)
        for row, tile in enumerate(tiles):
            text = ", ".join([tile.heading(row + 1), *filter(None, tile.notes)])
            ax.text(-0.01 * len(ch_names), row + 0.5, text, ha="right", va="center", size=7.5)
    ax.set_xticks(named + 0.5, names, rotation=90 * upright, size=7.5)
    ax.tick_params(length=0)
    return figure
