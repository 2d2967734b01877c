from dataclasses import replace

import numpy as np
import pytest

from tests.report.helpers import CHANNELS, POSITIONS, diagnostics
from wgtcsp.report._figures._patterns import pattern_figure
from wgtcsp.report._figures._style import shorten
from wgtcsp.report._figures._weights import weight_figure


@pytest.mark.parametrize(
    ("channel", "place"), [("C3", (-1, 0)), ("T8", (1, 0)), ("Fz", (0, 1)), ("Oz", (0, -1))]
)
def test_a_map_is_seen_from_above_with_the_nose_up(channel, place):
    pattern = -5.0 * (np.array(CHANNELS) == channel)
    image = pattern_figure({"": pattern[None]}, CHANNELS, POSITIONS, {}).axes[0].images[0]
    assert image.origin == "upper"
    green = np.where(image.get_array()[..., 3] > 0, image.get_array()[..., 1], 1)
    row, column = np.argwhere(green == green.min()).mean(axis=0) / len(green) - 0.5
    red, _, blue, _ = image.get_array().reshape(-1, 4)[green.argmin()]
    assert red > blue
    np.testing.assert_allclose(np.array([column, -row]) / np.hypot(row, column), place, atol=0.3)


@pytest.mark.parametrize(("n_unknown", "mapped"), [(1, True), (4, False), (8, False)])
def test_bars_take_over_when_positions_are_missing(n_unknown, mapped):
    positions = POSITIONS.copy()
    positions[:n_unknown] = np.nan
    ax = pattern_figure({"": np.eye(8)[:2]}, CHANNELS, positions, {"": np.array([[8, 12.54]] * 2)}).axes[0]
    assert [text.get_text() for text in ax.texts].count("8\N{EN DASH}12.5 Hz") == 2
    assert bool(ax.images) == mapped
    assert ([label.get_text() for label in ax.get_xticklabels()] == CHANNELS) != mapped


def test_the_distrusted_trials_are_drawn_on_the_channel_that_is_odd():
    traces = weight_figure(diagnostics(["a", "b"])).axes[2]
    words = [text.get_text() for text in traces.texts]
    assert {"Distrusted: trial 0", "weight 0.10, run 1, 0 s", "Typical: trial 10"} <= set(words)
    channels = [word for word in words if word in CHANNELS]
    widest = np.argmax([np.ptp(line.get_ydata()) for line in traces.lines])
    assert widest == channels.index("C4")  # of the first trial, where the helper put a burst


@pytest.mark.parametrize(("factor", "named"), [(1, True), (1e3, False), (1e6, False)])
def test_only_volts_are_shown_as_microvolts(factor, named):
    fit = diagnostics(["a", "b"])
    signals = {name: factor * getattr(fit, name) for name in ("distrusted_signals", "typical_signal")}
    assert ("µV" in weight_figure(replace(fit, **signals)).axes[2].texts[-1].get_text()) == named


@pytest.mark.parametrize("length", [8, 9])
def test_long_labels_keep_both_ends(length):
    short = shorten("subject-with-a-long-name-07", length)
    assert (len(short), short[:3], short[-3:]) == (length, "sub", "-07")
