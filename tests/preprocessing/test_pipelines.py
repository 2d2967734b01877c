"""Rate, names and positions reach every step of a pipeline, and never a step that they would mislead."""

import pickle

import mne
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import cross_validate
from sklearn.pipeline import make_pipeline

from wgtcsp import ChannelScaler, ChebyshevBandpass, Decimate, Notch, WeightedCSP, load_model, save_model
from wgtcsp.preprocessing import apply_cleaning, as_trials, check_one_kind

NAMES = ["E1", "E2", "E3", "E4"]
POSITIONS = np.array([[-6, 0, 9], [0, 6, 9], [6, 0, 9], [0, -6, 9]]) / 100
Y = np.arange(12) % 2


def make_epochs(kinds="eeg", scale=1.0, active=0):
    X = np.random.default_rng(0).normal(size=(12, 4, 256))
    X[Y == 1, active] *= 4
    info = mne.create_info(NAMES, 256.0, kinds)
    for channel, position in zip(info["chs"], POSITIONS, strict=True):
        channel["loc"][:3] = position
    return mne.EpochsArray(X * np.reshape(scale, (-1, 1)), info, verbose="error")


def decoder(*steps):
    return make_pipeline(*steps, WeightedCSP(2), LinearDiscriminantAnalysis())


def test_the_last_step_knows_the_recording_in_each_fold_and_after_saving(tmp_path):
    epochs = make_epochs()
    chain = decoder(Notch(), ChebyshevBandpass(8, 30), ChannelScaler(), Decimate(), Notch(20))
    folds = cross_validate(chain, epochs, Y, cv=2, return_estimator=True)
    assert folds["test_score"].min() > 0.8
    save_model(folds["estimator"][0], tmp_path / "model.wgtcsp")
    loaded = load_model(tmp_path / "model.wgtcsp")
    for model in (*folds["estimator"], loaded):
        assert (model[-2].ch_names_, model[-2].sfreq_) == (NAMES, 64)
        np.testing.assert_allclose(model[-2].ch_positions_, POSITIONS)
    for later in (epochs.get_data(), epochs.copy().reorder_channels(NAMES[::-1])):
        np.testing.assert_allclose(loaded.decision_function(later), loaded.decision_function(epochs))


def test_a_rate_given_to_the_first_step_reaches_the_last():
    model = decoder(ChebyshevBandpass(8, 30, sfreq=256), Decimate(2)).fit(make_epochs().get_data(), Y)
    assert (model[-2].ch_names_, model[-2].sfreq_) == (None, 128)
    with pytest.raises(ValueError, match="sfreq is 256 Hz, but the trials are sampled at 128 Hz"):
        clone(model).set_params(weightedcsp__sfreq=256).fit(make_epochs(), Y)


@pytest.mark.parametrize(
    ("operation", "channels", "sfreq"),
    [
        (lambda X: X[[3, 1]], [0, 1, 2, 3], 256),
        (lambda X: X[Y == 1, ...], [0, 1, 2, 3], 256),
        (lambda X: X[..., 10:50], [0, 1, 2, 3], 256),
        (lambda X: X[:, :, ::2], [0, 1, 2, 3], None),
        (lambda X: X[:, ::-1], [3, 2, 1, 0], 256),
        (lambda X: X[:, [2, 0]], [2, 0], 256),
        (lambda X: (1e6 * X - X.mean()).astype("f4").copy(), [0, 1, 2, 3], 256),
        (lambda X: X, [0, 1, 2, 3], 256),
        (lambda X: np.eye(4)[::-1] @ X, None, None),
        (lambda X: np.roll(X, 1, axis=1), None, None),
        (lambda X: X[..., :4].transpose(0, 2, 1), None, None),
        (lambda X: X[np.newaxis, :, 0], None, None),
        (lambda X: X[np.array([[0, 1], [2, 3]]), 0], None, None),
    ],
)
def test_the_output_acts_as_an_array_and_keeps_only_what_is_still_true(operation, channels, sfreq):
    X = ChebyshevBandpass().fit_transform(make_epochs())
    trials = as_trials(pickle.loads(pickle.dumps(operation(X))))
    np.testing.assert_allclose(trials.data, operation(np.array(X)))
    assert (trials.ch_names, trials.sfreq) == (channels and [NAMES[each] for each in channels], sfreq)
    if channels:
        np.testing.assert_allclose(trials.positions, POSITIONS[channels])


def test_the_output_can_be_changed_in_place_reduced_and_saved(tmp_path):
    X = same = ChebyshevBandpass().fit_transform(make_epochs())
    X *= 2
    assert X is same
    assert (type(X.var(axis=2)), type(X[0]), type(X.max())) == (np.ndarray, np.ndarray, np.float64)
    np.save(tmp_path / "X.npy", X)
    np.testing.assert_allclose(np.load(tmp_path / "X.npy"), X)


def test_an_array_whose_names_are_all_new_is_taken_by_position():
    epochs = make_epochs()
    scaler = ChannelScaler().fit(epochs)
    expected = scaler.transform(Notch().fit_transform(epochs.copy()))
    epochs.rename_channels(lambda name: f"other {name}")
    np.testing.assert_allclose(scaler.transform(Notch().fit_transform(epochs)), expected)
    with pytest.raises(ValueError, match="lacks the channels E1"):
        scaler.transform(epochs)


@pytest.mark.parametrize(("kind", "scale"), [("mag", 1e-16), ("grad", 1e-11), ("ecog", 1e-2)])
def test_mixed_sensors_are_refused_by_name_or_scaled(kind, scale):
    for active in (0, 3):
        epochs = make_epochs(["eeg", "eeg", kind, kind], [1e-5, 1e-5, scale, scale], active)
        assert decoder(ChannelScaler()).fit(epochs[:8], Y[:8]).score(epochs[8:], Y[8:]) == 1
    for front in ([], [ChebyshevBandpass(), Decimate()]):
        with pytest.raises(ValueError, match=f"eeg and {kind}.*ChannelScaler"):
            check_one_kind(as_trials(apply_cleaning([step.fit(epochs) for step in front], epochs)[0]))
