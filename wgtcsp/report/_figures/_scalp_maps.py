"""Values over the channels, as scalp maps or, where positions are unknown, as a row of channels each.

The maps are tiles in one Axes. MNE's ``plot_topomap`` needs an Axes for each, which is too slow for the
hundreds that a report holds.
"""

from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap
from scipy.interpolate import RBFInterpolator
from scipy.spatial.distance import cdist

from wgtcsp._types import Array
from wgtcsp.report._figures._canvas import LETTER, LINE, Canvas
from wgtcsp.report._figures._style import INK, MUTED, SMALL, shorten
from wgtcsp.spatial import mappable

_HEAD_CENTRE = (0.0, 0.015, 0.04)  # of an adult's head, in MNE's head coordinates (m)
_SIDE = 2.2  # of a map's square, in which the map has radius 1
_PIXELS = 80
_REACH = 0.45  # how far from the nearest electrode a map still has colour
_SMALLEST, _LARGEST, _GAP = 0.6, 1.0, 0.25  # inches: a tile's side, and the space between groups
_TITLE, _KEY, _KEY_WIDTH = 0.2, 0.32, 2.6


class Tile(NamedTuple):
    """A value for each channel, or NaN; a heading above the map, and lines of notes below it."""

    values: Array
    heading: str
    notes: Sequence[str] = ()


class Scale(NamedTuple):
    """Colours for the values from ``-limit`` to ``limit``."""

    colours: Colormap
    limit: float
    label: str

    def rgba(self, values: Array) -> Array:
        return self.colours(0.5 + values / (2 * self.limit), bytes=True)


Groups = Mapping[str, Sequence[Tile]]


def draw_maps(
    canvas: Canvas, groups: Groups, ch_names: Sequence[str], positions: Array, scale: Scale
) -> None:
    """Draw the tiles of each group under its title, with one colour bar."""
    if len(placed := mappable(positions)):
        ax = _scalp_maps(canvas, groups, placed, positions, scale)
    else:
        ax = _channel_rows(canvas, groups, ch_names, scale)
    top = ax.get_ylim()[0] - _KEY + 0.08
    ramp = scale.rgba(np.linspace(-scale.limit, scale.limit, 64)[np.newaxis])
    ax.imshow(ramp, extent=(0.2, 1.05, top + 0.08, top), interpolation="bilinear")
    ax.plot([0.2, 1.05, 1.05, 0.2, 0.2], top + 0.08 * np.array([0, 0, 1, 1, 0]), color=MUTED, linewidth=0.4)
    values = np.concatenate([tile.values for tiles in groups.values() for tile in tiles])
    low = "≤" * bool(np.any(values < -scale.limit)) + f"\N{MINUS SIGN}{scale.limit:g}"
    high = "≥" * bool(np.any(values > scale.limit)) + f"{scale.limit:g}"
    for x, value in ((0.2, low), (0.625, "0"), (1.05, high)):
        ax.text(x, top + 0.11, value, ha="center", va="top", size=SMALL)
    ax.text(1.2, top + 0.04, scale.label, va="center", size=SMALL)


def flatten(positions: Array) -> tuple[Array, float]:
    """Electrodes seen from above, nose up, inside the unit circle; and the radius of the head's outline."""
    x, y, z = (positions - _HEAD_CENTRE).T
    radii, angles = np.arctan2(np.hypot(x, y), z) / (np.pi / 2), np.arctan2(y, x)
    head = 1 / max(1.0, 1.05 * radii.max())
    return head * radii[:, None] * np.column_stack([np.cos(angles), np.sin(angles)]), head


@lru_cache(maxsize=4)  # subjects tend to share a cap
def _interpolation(electrodes: bytes) -> tuple[Array, Array]:
    """Each pixel's weight for each electrode, and its opacity; top row first."""
    places = np.frombuffer(electrodes).reshape(-1, 2)
    side = ((np.arange(_PIXELS) + 0.5) / _PIXELS - 0.5) * _SIDE
    pixels = np.stack(np.meshgrid(side, -side), axis=-1).reshape(-1, 2)
    field = RBFInterpolator(places, np.eye(len(places)), kernel="multiquadric", epsilon=8, smoothing=1e-6)
    margin = np.minimum(1 - np.hypot(*pixels.T), _REACH - cdist(pixels, places).min(axis=1))
    return field(pixels), 255 * np.clip(0.5 + margin * _PIXELS / _SIDE, 0, 1)


def _image(values: Array, electrodes: Array, scale: Scale) -> Array:
    if not (known := np.isfinite(values)).any():
        return np.zeros((_PIXELS, _PIXELS, 4), np.uint8)
    weights, opacity = _interpolation(electrodes[known].tobytes())
    # Beyond the outer electrodes the field keeps rising, which would put false peaks on the rim.
    image = scale.rgba((weights @ values[known]).clip(values[known].min(), values[known].max()))
    image[:, 3] = opacity
    return image.reshape(_PIXELS, _PIXELS, 4)


def _strokes(lines: Array, centres: Array) -> Array:
    """``lines`` (n, points, 2) repeated at each centre, as x and y of one path broken by NaN."""
    broken = np.concatenate([lines, np.full((len(lines), 1, 2), np.nan)], axis=1)
    return (centres[:, None, None] + broken).reshape(-1, 2).T


def _scalp_maps(canvas: Canvas, groups: Groups, placed: Array, positions: Array, scale: Scale) -> Axes:
    every = [tile for tiles in groups.values() for tile in tiles]
    longest = max(len(text) for tile in every for text in (tile.heading, *tile.notes))
    least = max(_SMALLEST, LETTER * (longest + 2))
    columns = max(1, min(max(map(len, groups.values())), int(canvas.width / least)))
    side = min(_LARGEST, canvas.width / columns)
    tall = LINE + side + LINE * max(len(tile.notes) for tile in every) + 0.04
    # Groups follow each other on a line for as long as they fit.
    corners, x, y, bottom, right = [], 0.0, 0.0, 0.0, _KEY_WIDTH
    for title, tiles in groups.items():
        wide = max(side * min(len(tiles), columns), 1.25 * LETTER * len(title))
        if x and x + wide > canvas.width:
            x, y = 0.0, bottom
        corners.append((x, y))
        bottom, right = max(bottom, y + _TITLE + tall * -(-len(tiles) // columns)), max(right, x + wide)
        x += wide + _GAP

    ax = canvas.sheet(min(right, canvas.width), bottom + _KEY)
    electrodes, head = flatten(positions[placed])
    centres = []
    for (title, tiles), (x, y) in zip(groups.items(), corners, strict=True):
        ax.text(x + 0.04, y + _TITLE - 0.06, title, fontweight="bold")
        for first in range(0, len(tiles), columns):
            strip, top = tiles[first : first + columns], y + _TITLE + LINE + tall * first / columns
            image = np.hstack([_image(tile.values[placed], electrodes, scale) for tile in strip])
            ax.imshow(image, extent=(x, x + side * len(strip), top + side, top), interpolation="bilinear")
            for column, tile in enumerate(strip):
                middle = x + side * (column + 0.5)
                ax.text(middle, top - 0.03, tile.heading, ha="center", size=SMALL)
                for line, note in enumerate(tile.notes):
                    ax.text(
                        middle, top + side + LINE * (line + 0.6), note, ha="center", color=MUTED, size=SMALL
                    )
                centres.append((middle, top + side / 2))
    turn = np.linspace(0, 2 * np.pi, 49)
    outline = head * np.column_stack([np.sin(turn), np.cos(turn)])
    nose = head * np.array([[-0.13, 0.99], [0, 1.14], [0.13, 0.99]])
    dots = electrodes[:, None] + [[0, 0], [0.004, 0]]  # strokes with round ends take less room than markers
    for strokes, linewidth in ((outline[None], 0.6), (nose[None], 0.6), (dots, 0.8)):
        x_and_y = _strokes(strokes * [1, -1] * side / _SIDE, np.array(centres))
        ax.plot(*x_and_y, color=INK, linewidth=linewidth, solid_capstyle="round", snap=False)
    return ax


def _channel_rows(canvas: Canvas, groups: Groups, ch_names: Sequence[str], scale: Scale) -> Axes:
    labels = [[", ".join([tile.heading, *tile.notes[:1]]) for tile in tiles] for tiles in groups.values()]
    left = min(0.1 + LETTER * max(len(label) for each in labels for label in each), 0.55 * canvas.width)
    cell = min(0.4, (canvas.width - left - 0.05) / len(ch_names))
    named = range(0, len(ch_names), int(np.ceil(LINE / cell)))
    names = [shorten(ch_names[index], 10) for index in named]
    longest = LETTER * max(map(len, names))
    upright, row = longest > 0.9 * cell * named.step, 0.16
    height = (
        sum(_TITLE + row * len(tiles) for tiles in groups.values()) + 0.1 + (longest if upright else LINE)
    )
    ax = canvas.sheet(min(canvas.width, max(_KEY_WIDTH, left + cell * len(ch_names) + 0.05)), height + _KEY)
    top = 0.0
    for (title, tiles), texts in zip(groups.items(), labels, strict=True):
        top += _TITLE
        ax.text(0.04, top - 0.05, title, fontweight="bold")
        image = scale.rgba(np.array([tile.values for tile in tiles]))
        extent = (left, left + cell * len(ch_names), top + row * len(tiles), top)
        ax.imshow(image, extent=extent, interpolation="nearest")
        for text in texts:
            ax.text(left - 0.05, top + row / 2, text, ha="right", va="center", size=SMALL)
            top += row
    for index, name in zip(named, names, strict=True):
        ax.text(
            left + cell * (index + 0.5),
            top + 0.04,
            name,
            ha="center",
            va="top",
            rotation=90 * upright,
            size=SMALL,
        )
    return ax
