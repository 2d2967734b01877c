import mne
import numpy as np
import pytest
from scipy import sparse

from wgtcsp.preprocessing import as_trials, check_finite, match_channels


def make_epochs():
    info = mne.create_info(["C3", "EOG", "Cz", "C4", "STI"], 100.0, ["eeg", "eog", "eeg", "eeg", "stim"])
    info["bads"] = ["Cz"]
    return mne.EpochsArray(np.random.default_rng(0).normal(size=(4, 5, 30)), info, verbose="error")


def test_an_array_is_neither_copied_nor_converted(tmp_path):
    mapped = np.lib.format.open_memmap(tmp_path / "x.npy", "w+", np.int16, (3, 2, 5))
    assert as_trials(mapped).data is mapped


def test_epochs_give_their_good_data_channels_and_rate():
    epochs = make_epochs()
    trials = as_trials(epochs)
    data, names, sfreq = trials.data, trials.ch_names, trials.sfreq
    assert (names, sfreq) == (["C3", "C4"], 100.0)
    np.testing.assert_allclose(data, epochs.get_data()[:, [0, 3]])


def test_the_list_that_cross_validation_makes_of_epochs_is_joined():
    epochs = make_epochs()
    np.testing.assert_allclose(as_trials([epochs[3], epochs[1]]).data, as_trials(epochs).data[[3, 1]])
    with pytest.raises(ValueError, match="Epochs 1 of the list differ"):
        as_trials([epochs[0], epochs[1].pick("C3")])


@pytest.mark.parametrize(
    ("X", "message"),
    [
        (np.zeros((3, 4)), r"not \(3, 4\)"),
        (np.zeros((0, 3, 4)), "empty"),
        (np.zeros((2, 3, 4), complex), "real numbers"),
        ([[["a"]]], "real numbers"),
        ([np.zeros((2, 3)), np.zeros((2, 4))], "differ in shape"),
        (np.zeros((1, 2000, 2)), "2,000 channels"),
        (sparse.eye(3), "sparse"),
    ],
)
def test_wrong_input_is_named(X, message):
    with pytest.raises(ValueError, match=message):
        as_trials(X)


@pytest.mark.parametrize(("value", "word"), [(np.nan, "NaN"), (-np.inf, "infinity")])
def test_a_value_that_is_not_finite_is_located(value, word):
    data = np.zeros((4, 2, 9))
    data[2, 1, 5] = value
    with pytest.raises(ValueError, match=rf"{word} in trial 2, channel 1 \(C4\)"):
        check_finite(data, ["C3", "C4"])


def test_channels_match_in_any_order_and_case():
    assert match_channels(["Fcz.", "C3..", "cz"], ["Cz", "FCz"]) == [2, 0]
    with pytest.raises(ValueError, match="run 2 lacks the channels Oz"):
        match_channels(["C3"], ["C3", "Oz"], "run 2")
