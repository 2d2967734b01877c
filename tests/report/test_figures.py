"""``Results.plot``: what each figure shows, and that it is fit to print."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.text import Text

from tests.report.helpers import CHANNELS, POSITIONS, made_up_results, with_erd, with_every_table
from wgtcsp.evaluation._figures import FIGURES
from wgtcsp.evaluation._figures._canvas import CHANGE_COLOURS, PATTERN_COLOURS, shorten

LUMINANCE = [0.2126, 0.7152, 0.0722]
ONE_PANEL = ("scores", "patterns", "erd", "weights")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def results():
    return with_every_table(made_up_results(fit={"donors": ["Ann", "Bob"]}))


def one_fit(**changes):
    """One subject and one model, with these diagnostics."""
    results = made_up_results(["S1"])
    return replace(
        results, diagnostics={("S1", "good"): replace(results.diagnostics["S1", "good"], **changes)}
    )


def words(figure):
    return [text.get_text() for ax in figure.axes for text in ax.texts]


def darkest(image):
    """The direction from the middle of a scalp map to where it prints darkest; x is right, and y up."""
    assert image.shape[0] == image.shape[1]
    grey = np.where(image[..., 3] > 0, image[..., :3] @ LUMINANCE, np.inf)
    row, column = np.argwhere(grey == grey.min()).mean(axis=0) / len(grey) - 0.5
    return np.array([column, -row]) / np.hypot(row, column)


@pytest.mark.parametrize("name", FIGURES)
def test_every_figure_is_legible_within_a_column(results, name):
    figure = results.plot(name, pipeline=None if name in ("scores", "paired") else "good")
    width, height = figure.get_size_inches()
    ink = figure.get_tightbbox()
    assert width <= 3.5
    assert -0.02 < ink.x0 < ink.x1 < width + 0.02
    assert -0.02 < ink.y0 < ink.y1 < height + 0.02 < 9
    texts = [text for text in figure.findobj(Text) if text.get_text()]
    assert min(text.get_size() for text in texts) >= 7
    assert "Synthetic data" in [text.get_text() for text in texts]
    assert f'"{name}"' in results.plot.__doc__


@pytest.mark.parametrize("colours", [CHANGE_COLOURS, PATTERN_COLOURS])
def test_a_sign_can_be_read_in_grey(colours):
    steps = np.diff(colours(np.linspace(0, 1, 5))[:, :3] @ LUMINANCE)
    assert abs(np.sign(steps).sum()) == 4
    assert np.abs(steps).min() > 0.05


def test_pipelines_and_subjects_stand_at_their_scores_in_shapes_of_their_own(results):
    good, poor = results.plot("scores").axes[0].lines
    np.testing.assert_allclose([good.get_xdata(), poor.get_xdata()], [[90, 80], [50, 50]])
    assert good.get_marker() != poor.get_marker()
    (alone,) = results.plot("scores", subject="S2", pipeline="good").axes[0].lines
    np.testing.assert_allclose(alone.get_xdata(), [80])


def test_confusion_matrices_have_the_true_class_in_rows(results):
    assert words(results.plot("confusion", pipeline="poor")) == ["100", "0", "100", "0"]


def test_the_groups_patterns_name_their_class_and_have_a_colour_bar(results):
    assert {"▲ left", "▲ right", "n=2, r=1.00", "Relative amplitude"} <= set(words(results.plot("patterns")))


def test_saved_figures_keep_their_text_and_embed_no_type_3_font(results, tmp_path):
    before = dict(plt.rcParams)
    figure = results.plot("loss")
    for name in ("loss.pdf", "loss.svg"):
        figure.savefig(tmp_path / name)
    assert b"/Type3" not in (tmp_path / "loss.pdf").read_bytes()
    assert ">Search step</text>" in (tmp_path / "loss.svg").read_text("utf-8")
    assert dict(plt.rcParams) == before


def test_figures_of_one_panel_go_into_the_users_axes(results):
    figure, axes = plt.subplots(2, 2, figsize=(7, 6))
    for name, ax in zip(ONE_PANEL, axes.flat, strict=True):
        assert results.plot(name, ax=ax) is figure
        assert ax.has_data()
    assert (len(figure.axes), figure.get_size_inches().tolist()) == (4, [7, 6])
    assert plt.get_fignums() == [figure.number]


def test_mistakes_are_named_and_leave_no_figure_open(results):
    mistakes = {
        "'scores'": lambda: results.plot("score"),
        "'S1'": lambda: results.plot(subject="S9"),
        "inches": lambda: results.plot(width=89),
        "`regions=True`": lambda: made_up_results().plot("regions"),
        "before the cue": lambda: made_up_results().plot("erd"),
        "trial weights": lambda: results.plot("weights", pipeline="poor"),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(ValueError, match=message):
            mistake()
    assert plt.get_fignums() == []
    with pytest.raises(ValueError, match="several panels"):
        results.plot("confusion", ax=plt.gca())


@pytest.mark.parametrize(
    ("channel", "place"), [("C3", (-1, 0)), ("T8", (1, 0)), ("Fz", (0, 1)), ("Oz", (0, -1))]
)
def test_a_map_is_seen_from_above_with_the_nose_up(channel, place):
    results = one_fit(patterns=1.0 * (np.array([CHANNELS]) == channel), pattern_classes=["left"])
    image = results.plot("patterns").axes[0].images[0]
    assert image.origin == "upper"
    np.testing.assert_allclose(darkest(image.get_array()), place, atol=0.3)


def test_erd_is_dark_where_and_when_power_fell():
    results = with_erd(made_up_results())
    left, right = (image.get_array() for image in results.plot("erd").axes[0].images[:2])
    np.testing.assert_allclose(darkest(left[:, : len(left)]), (1, 0), atol=0.3)  # mu comes first
    np.testing.assert_allclose(darkest(right[:, : len(right)]), (-1, 0), atol=0.3)
    panels = results.plot("erd-time-frequency").axes[:4]
    assert [ax.images[0].get_array().min() for ax in panels] == pytest.approx([0, -40, 0, 0])
    assert (panels[1].get_title("left"), panels[0].get_ylabel()) == ("C4", "left\nHz")


@pytest.mark.parametrize(("n_unknown", "mapped"), [(1, True), (4, False)])
def test_rows_of_channels_take_over_when_positions_are_missing(n_unknown, mapped):
    positions = POSITIONS.copy()
    positions[:n_unknown] = np.nan
    shown = words(one_fit(positions=positions, bands=np.tile([8, 9], (2, 1))).plot("patterns"))
    assert (" ".join(shown).count("9 Hz"), " ".join(shown).count("▲")) == (2, 2)
    assert (set(CHANNELS) <= set(shown)) != mapped


def test_the_distrusted_trials_are_drawn_on_the_channel_that_is_odd():
    figure = one_fit().plot("distrusted")
    assert {"Distrusted: trial 0", "weight 0.01, run 1, 0 s", "Typical: trial 10"} <= set(words(figure))
    channels = [word for word in words(figure) if word in CHANNELS]
    widest = np.argmax([np.ptp(line.get_ydata()) for line in figure.axes[0].lines])
    assert widest == channels.index("C4")  # of the first trial, where the helper put a burst
    assert "µV" in words(figure)[-1]


def test_only_really_low_weights_are_distrusted_and_only_volts_are_microvolts():
    fit = one_fit().diagnostics["S1", "good"]
    signals = {name: 1e3 * getattr(fit, name) for name in ("distrusted_signals", "typical_signal")}
    shown = words(one_fit(trial_weights=np.r_[0.1, 0.7, np.ones(18)], **signals).plot("distrusted"))
    assert sum(word.startswith("Distrusted") for word in shown) == 1
    assert "µV" not in shown[-1]
    with pytest.raises(ValueError, match="No trial has a weight below"):
        one_fit(trial_weights=np.r_[0.7, np.ones(19)]).plot("distrusted")


def test_a_time_frequency_windows_weight_is_spread_over_its_band_and_time():
    results = made_up_results()
    windows = {"S1": ([[10, 20, 0, 2], [20, 30, 1, 2]], [0.5, 0.5]), "S2": ([[10, 30, 0, 2]], [1.0])}
    fits = {
        (name, "good"): replace(results.diagnostics[name, "good"], views=np.array(rows), view_weights=weights)
        for name, (rows, weights) in windows.items()
    }
    axes = replace(results, diagnostics=fits).plot("views").axes
    expected = [[[1, 1], [0.5, 1.5]], [[1, 1], [1, 1]], [[0.5, 1.5], [1, 1]]]  # the mean, by band, by time
    np.testing.assert_allclose([ax.collections[0].get_array() for ax in axes[:3]], expected)


def test_cells_stand_at_their_band_and_window_and_pairs_at_their_classes():
    results = with_every_table(made_up_results(labels=("a", "b", "c")))

    def cells(name):
        ax = replace(results, time_frequency=results.time_frequency[::-1]).plot(name, pipeline="good").axes[0]
        rows, columns = (
            [label.get_text() for label in axis.get_ticklabels()] for axis in (ax.yaxis, ax.xaxis)
        )
        places = {text.get_text(): np.int_(text.get_position()) for text in ax.texts}
        return {value: (rows[y], columns[x]) for value, (x, y) in places.items()}

    grid = cells("time-frequency")
    assert (grid["82"], grid["43"]) == (("8\N{EN DASH}13 Hz", "1\nto 2"), ("13\N{EN DASH}30 Hz", "0\nto 1"))
    assert cells("class-pairs") == {"61": ("b", "a"), "62": ("c", "a"), "63": ("c", "b")}


@pytest.mark.parametrize("length", [8, 9])
def test_long_labels_keep_both_ends(length):
    short = shorten("subject-with-a-long-name-07", length)
    assert (len(short), short[:3], short[-3:]) == (length, "sub", "-07")
