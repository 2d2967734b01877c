from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.report.helpers import CHANNELS, POSITIONS, diagnostics, made_up_results, with_every_table
from wgtcsp.report._figures._matrices import class_pairs_figure, time_frequency_figure
from wgtcsp.report._figures._patterns import Tile, pattern_figure
from wgtcsp.report._figures._style import shorten
from wgtcsp.report._figures._views import views_figure
from wgtcsp.report._figures._weights import weight_figure
from wgtcsp.report._sections._subjects import _describe


@pytest.mark.parametrize(
    ("channel", "place"), [("C3", (-1, 0)), ("T8", (1, 0)), ("Fz", (0, 1)), ("Oz", (0, -1))]
)
def test_a_map_is_seen_from_above_with_the_nose_up(channel, place):
    tile = Tile(1.0 * (np.array(CHANNELS) == channel), "", [])
    image = pattern_figure({"": [tile]}, CHANNELS, POSITIONS).axes[0].images[0]
    assert image.origin == "upper"
    green = np.where(image.get_array()[..., 3] > 0, image.get_array()[..., 1], 1)
    row, column = np.argwhere(green == green.min()).mean(axis=0) / len(green) - 0.5
    red, _, blue, _ = image.get_array().reshape(-1, 4)[green.argmin()]
    assert red > blue
    np.testing.assert_allclose(np.array([column, -row]) / np.hypot(row, column), place, atol=0.3)


@pytest.mark.parametrize(("n_unknown", "mapped"), [(1, True), (4, False), (8, False)])
def test_rows_of_channels_take_over_when_positions_are_missing(n_unknown, mapped):
    positions = POSITIONS.copy()
    positions[:n_unknown] = np.nan
    tiles = [Tile(values, "left", ["8 Hz"]) for values in np.eye(8)[:2]]
    ax = pattern_figure({"": tiles}, CHANNELS, positions).axes[0]
    words = " ".join(text.get_text() for text in ax.texts)
    assert (words.count("8 Hz"), words.count("▲ left")) == (2, 2)
    assert bool(ax.images) == mapped
    assert ([label.get_text() for label in ax.get_xticklabels()] == CHANNELS) != mapped


def test_the_distrusted_trials_are_drawn_on_the_channel_that_is_odd():
    traces = weight_figure(diagnostics(["a", "b"])).axes[2]
    words = [text.get_text() for text in traces.texts]
    assert {"Distrusted: trial 0", "weight 0.01, run 1, 0 s", "Typical: trial 10"} <= set(words)
    channels = [word for word in words if word in CHANNELS]
    widest = np.argmax([np.ptp(line.get_ydata()) for line in traces.lines])
    assert widest == channels.index("C4")  # of the first trial, where the helper put a burst


@pytest.mark.parametrize(("lowest", "named"), [([0.7, 0.8, 0.9], 0), ([0.1, 0.7, 0.9], 1)])
def test_only_really_low_weights_are_called_distrusted(lowest, named):
    fit = replace(diagnostics(["a", "b"]), trial_weights=np.r_[lowest, np.ones(17)])
    words = [text.get_text() for ax in weight_figure(fit).axes for text in ax.texts]
    assert sum(word.startswith("Distrusted") for word in words) == named
    assert ("1 of 20 trials" if named else "No trial has a low weight: the lowest is 0.70") in _describe(fit)


def test_a_views_weight_is_spread_over_its_band_and_window():
    rows = [("S1", 10, 20, 0, 2, 0.5), ("S1", 20, 30, 1, 2, 0.5), ("S2", 10, 30, 0, 2, 1.0)]
    views = pd.DataFrame(rows, columns=["subject", "low", "high", "start", "stop", "weight"])
    mean, by_band, by_time = (ax.collections[0].get_array().tolist() for ax in views_figure(views).axes[:3])
    assert mean == [[1, 1], [0.5, 1.5]]
    assert (by_band, by_time) == ([[1, 1], [1, 1]], [[0.5, 1.5], [1, 1]])


def test_cells_stand_at_their_band_and_window_and_pairs_at_their_classes():
    results = with_every_table(made_up_results(labels=("a", "b", "c")))

    def cells(ax):
        rows, columns = (
            [label.get_text() for label in axis.get_ticklabels()] for axis in (ax.yaxis, ax.xaxis)
        )
        places = {text.get_text(): np.int_(text.get_position()) for text in ax.texts}
        return {value: (rows[y], columns[x]) for value, (x, y) in places.items()}

    grid = cells(time_frequency_figure(results.time_frequency[::-1], 1 / 3).axes[0])
    assert (grid["82"], grid["43"]) == (("8\N{EN DASH}13 Hz", "1\nto 2"), ("13\N{EN DASH}30 Hz", "0\nto 1"))
    assert cells(class_pairs_figure(results.pairs).axes[0]) == {
        "61": ("b", "a"),
        "62": ("c", "a"),
        "63": ("c", "b"),
    }


@pytest.mark.parametrize(("factor", "named"), [(1, True), (1e3, False), (1e6, False)])
def test_only_volts_are_shown_as_microvolts(factor, named):
    fit = diagnostics(["a", "b"])
    signals = {name: factor * getattr(fit, name) for name in ("distrusted_signals", "typical_signal")}
    assert ("µV" in weight_figure(replace(fit, **signals)).axes[2].texts[-1].get_text()) == named


@pytest.mark.parametrize("length", [8, 9])
def test_long_labels_keep_both_ends(length):
    short = shorten("subject-with-a-long-name-07", length)
    assert (len(short), short[:3], short[-3:]) == (length, "sub", "-07")
