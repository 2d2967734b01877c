"""What all the transformers owe to scikit-learn, MNE and MOABB."""

import joblib
import mne
import numpy as np
import pytest
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

from tests.sklearn_checks import WORDING, parametrize_with_trial_checks
from wgtcsp.preprocessing import (
    AmplitudeLimit,
    ChannelScaler,
    ChebyshevBandpass,
    Decimate,
    Notch,
    Rereference,
)

NAMES = ["C3", "Cz", "C4"]
STEPS = [ChebyshevBandpass(sfreq=128), Notch(sfreq=128), Decimate(sfreq=128), ChannelScaler(), Rereference()]


@pytest.fixture(params=STEPS, ids=repr)
def transformer(request):
    return clone(request.param)


@pytest.fixture
def X():
    return np.random.default_rng(0).normal(0, [[30], [60], [90]], size=(20, 3, 128))


def as_epochs(X, sfreq=128):
    return mne.EpochsArray(X, mne.create_info(NAMES, sfreq, "eeg"), verbose="error")


def decoder(*steps):
    power = FunctionTransformer(lambda X: np.log(X.var(axis=2)))
    return make_pipeline(*steps, power, LogisticRegression())


@parametrize_with_trial_checks([*STEPS, AmplitudeLimit(1e12)], skip={"check_fit2d_1feature": WORDING})
def test_scikit_learns_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(("given", "returned"), [("f8", "f8"), ("f4", "f4"), ("i2", "f8")])
def test_input_is_not_modified_and_any_number_type_works(transformer, X, given, returned):
    X = X.round()
    frozen = np.asfortranarray(X, given)
    frozen.flags.writeable = False
    out = transformer.fit_transform(frozen)
    assert out.dtype == returned
    assert not np.shares_memory(out, frozen)
    np.testing.assert_allclose(out, clone(transformer).fit_transform(X), atol=1e-3)


def test_a_memory_mapped_copy_treats_each_trial_alone(transformer, X, tmp_path):
    out = transformer.fit_transform(X)
    joblib.dump(transformer, tmp_path / "step")
    mapped = joblib.load(tmp_path / "step", mmap_mode="r")
    np.testing.assert_allclose(mapped.transform(X[[7, 2]]), out[[7, 2]], atol=1e-9)


@pytest.mark.parametrize("n_times", [1, 2, 9])
def test_very_short_trials_give_finite_output(transformer, X, n_times):
    assert np.isfinite(transformer.fit_transform(X[..., :n_times])).all()


def test_epochs_bring_their_rate_and_are_matched_by_name(transformer, X):
    expected = transformer.fit_transform(X)
    bare = type(transformer)().fit(as_epochs(X))
    np.testing.assert_allclose(
        bare.transform(as_epochs(X).reorder_channels(NAMES[::-1])), expected, atol=1e-9
    )


def test_a_marked_channel_is_named_and_comes_out_as_zeros_through_every_step(transformer, X):
    steps = make_pipeline(transformer, ChannelScaler(), Notch(20)).fit(as_epochs(X + 5))
    expected = steps.transform(X * [[1], [0], [1]])
    assert not expected[:, 1].any()
    X[:, 1] = np.nan
    marked = as_epochs(X)
    marked.info["bads"] = ["Cz"]
    with pytest.warns(UserWarning, match="Marked bad.*Cz"):
        np.testing.assert_allclose(steps.transform(marked), expected, atol=1e-9)


@pytest.mark.parametrize("kind", [ChebyshevBandpass, Notch, Decimate])
def test_a_refused_fit_leaves_the_earlier_one_whole(kind, X):
    fitted = kind().fit(as_epochs(X))
    expected = fitted.transform(X)
    with pytest.raises(ValueError, match="needs the sampling rate"):
        fitted.fit(X[:, :2])
    np.testing.assert_allclose(fitted.transform(X), expected, atol=1e-9)


def test_misuse_is_named(transformer, X):
    with pytest.raises(NotFittedError):
        transformer.transform(X)
    with pytest.raises(ValueError, match=r"2 channels, but .* fitted on 3"):
        transformer.fit(X).transform(X[:, :2])
    X[4, 1, 0] = np.nan
    with pytest.raises(ValueError, match="trial 4, channel 1"):
        transformer.transform(X)


@pytest.mark.parametrize("kind", [ChebyshevBandpass, Notch, Decimate])
def test_another_rate_is_refused(kind, X):
    with pytest.raises(ValueError, match="sampled at 256"):
        kind().fit(as_epochs(X)).transform(as_epochs(X, 256))
    with pytest.raises(ValueError, match="sampled at 256"):
        kind(sfreq=128).fit(as_epochs(X, 256))


def test_grid_search_on_epochs_finds_the_band_with_the_signal(X):
    y = np.arange(len(X)) % 2
    X[y == 1, 0] += 40 * np.sin(2 * np.pi * 10 * np.arange(128) / 128)
    pipeline = decoder(ChebyshevBandpass(), Decimate(), ChannelScaler())
    search = GridSearchCV(pipeline, {"chebyshevbandpass__low": [20, 8]}, cv=2).fit(as_epochs(X), y)
    assert (search.best_params_, search.best_score_) == ({"chebyshevbandpass__low": 8}, 1.0)


@pytest.mark.filterwarnings("ignore")
def test_moabb_hands_its_epochs_to_the_pipeline(tmp_path):
    from moabb.datasets.fake import FakeDataset
    from moabb.evaluations import WithinSessionEvaluation
    from moabb.paradigms import LeftRightImagery

    dataset = FakeDataset(("left_hand", "right_hand"), 1, 1, 1, n_events=20, duration=80, seed=0)
    evaluation = WithinSessionEvaluation(
        paradigm=LeftRightImagery(), datasets=[dataset], hdf5_path=str(tmp_path), return_epochs=True
    )
    results = evaluation.process({"ours": decoder(ChebyshevBandpass(), Decimate(2), ChannelScaler())})
    assert results["score"].between(0, 1).tolist() == [True]
