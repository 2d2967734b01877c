import io

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from sklearn.exceptions import NotFittedError

from wgtcsp import WeightedCSP

NAMES = ["Fz", "C3", "Cz", "C4", "Pz", "Oz"]
UNKNOWN = list("abcdef")


class Known(WeightedCSP):
    """Pattern i peaks at channel i, and filter i at the channel after it."""

    def fit(self, ch_names=NAMES, **attributes):
        self.patterns_, self.filters_ = np.eye(6), np.roll(np.eye(6), 1, axis=1)
        self.n_components_, self.ch_names_ = 4, ch_names
        self.trial_weights_ = np.array([1.5, 0.1, 1.0, 1.4])
        vars(self).update(attributes)
        return self


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def placed(names):
    return mne.create_info(names, 100.0, "eeg").set_montage("easycap-M1")


def peak_side(ax):
    """-1 if the map's largest value is left of the midline, +1 if right."""
    image = np.ma.masked_invalid(ax.images[0].get_array())
    return np.sign(np.unravel_index(image.argmax(), image.shape)[1] - image.shape[1] / 2)


def bar_heights(ax):
    return [path.vertices[1, 1] for path in ax.collections[0].get_paths()]


@pytest.mark.parametrize("names", [NAMES, ["T7", *NAMES[::-1]]], ids=["as fitted", "reordered, one more"])
def test_scalp_maps_put_each_value_at_its_electrode(names):
    figure = Known().fit().plot_patterns(placed(names), components=[3, 1], show=False)
    maps = [ax for ax in figure.axes if ax.images]
    assert [ax.get_title() for ax in maps] == ["CSP3", "CSP1"]
    assert [peak_side(ax) for ax in maps] == [1, -1]  # C4, then C3


MIRRORED = np.array([channel["loc"][:3] for channel in placed(NAMES)["chs"]]) * [-1, 1, 1]


@pytest.mark.parametrize(
    ("fit", "info", "sides"),
    [
        ({}, None, [-1, 1]),
        ({}, mne.create_info(NAMES, 100.0, "eeg"), [-1, 1]),
        ({"ch_names": ["Fz..", "EEG C3-REF", "CZ", "c4", "Pz", "mastoid"]}, None, [-1, 1]),
        ({"ch_names": UNKNOWN, "ch_positions_": MIRRORED}, None, [1, -1]),
        ({"ch_positions_": MIRRORED}, None, [1, -1]),
        ({"ch_positions_": MIRRORED}, placed(NAMES), [-1, 1]),
        ({"ch_names": ["C3", "Cz", "C4"], "patterns_": np.eye(3)[[1, 0, 1, 2]]}, None, [-1, 1]),
    ],
    ids=["names", "bare info", "odd names", "positions", "positions over names", "info over both", "three"],
)
def test_maps_need_no_info_where_a_montage_is_known(fit, info, sides):
    figure = Known().fit(**fit).plot_patterns(info, components=[1, 3], show=False)
    assert [peak_side(ax) for ax in figure.axes if ax.images] == sides
    assert figure.axes[-1].get_title() == "AU"  # the colour bar


@pytest.mark.parametrize("ch_names", [NAMES, UNKNOWN], ids=["maps", "bars"])
def test_each_component_names_its_class_and_band(ch_names):
    bands = np.array([[0, 0.13], [0.13, 1], [0.08, 0.13]] * 2)
    classes = {"classes_": np.array([r"$\x$", "left"]), "pattern_classes_": np.array([1, 0, 0] * 2)}
    model = Known().fit(ch_names, filter_bands_=bands, sfreq_=100.0, **classes)
    figure = model.plot_patterns(components=[0, 1, 2], show=False)
    notes = [ax.get_xlabel().replace("\n", ", ") or ax.get_title("right") for ax in figure.axes[:3]]
    assert notes == [
        "stronger in left, below 13 Hz",
        r"stronger in $\x$, above 13 Hz",
        "stronger in $\\x$, 8\N{EN DASH}13 Hz",
    ]
    figure.savefig(io.BytesIO())


def test_mnes_options_and_axes_are_used():
    _, axes = plt.subplots(1, 4)
    Known().fit().plot_filters(placed(NAMES), axes=axes, colorbar=False, name_format="F%d", show=False)
    assert [ax.get_title() for ax in axes] == ["F0", "F1", "F2", "F3"]
    assert peak_side(axes[0]) == -1


@pytest.mark.parametrize("info", [None, mne.create_info(UNKNOWN, 100.0, "eeg")])
def test_bars_without_positions(info):
    model = Known().fit(UNKNOWN)
    figure = model.plot_filters(info, show=False)
    np.testing.assert_array_equal([bar_heights(ax) for ax in figure.axes], model.filters_[:4])
    assert [label.get_text() for label in figure.axes[-1].get_xticklabels()] == UNKNOWN


def test_trial_weights_are_drawn_by_class_and_labels_stay_text():
    figure = Known().fit().plot_trial_weights(["_a", r"$\x$", "_a", r"$\x$"], show=False)
    ax = figure.axes[0]
    drawn = [line.get_xydata().tolist() for line in ax.lines if line.get_marker() in "os"]
    assert drawn == [[[1, 0.1], [3, 1.4]], [[0, 1.5], [2, 1.0]]]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == [r"$\x$", "_a"]
    figure.savefig(io.BytesIO())  # as mathematics, \x would not parse


def test_mistakes_are_named():
    with pytest.raises(NotFittedError):
        Known().plot_patterns()
    with pytest.raises(ValueError, match="from 0 to 5"):
        Known().fit().plot_patterns(components=[6])
    with pytest.raises(ValueError, match="info has 5 channels"):
        Known().fit(None).plot_patterns(placed(NAMES[:5]))
    with pytest.raises(ValueError, match="fitted on 4 trials"):
        Known().fit().plot_trial_weights([0, 1])
