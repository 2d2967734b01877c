"""Data as it comes, and mistakes."""

import tracemalloc

import joblib
import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.exceptions import NotFittedError

from tests.spatial.helpers import as_epochs, covariances, names, trials, with_bursts
from wgtcsp import WeightedCSP, WeightedCSPClassifier

FORMS = {
    "average reference": lambda X: X - X.mean(axis=1, keepdims=True),
    "average reference in float32": lambda X: (1e-5 * (X - X.mean(axis=1, keepdims=True))).astype(np.float32),
    "interpolated": lambda X: np.concatenate([X, X[:, :3].mean(axis=1, keepdims=True)], axis=1),
    "components removed": lambda X: np.random.default_rng(0).normal(size=(20, 8)) @ X,
    "flat channel": lambda X: X * (np.arange(8) != 5)[:, None],
    "duplicated channel": lambda X: X[:, [0, *range(8)]],
    "one channel in another unit": lambda X: X * np.where(np.arange(8) == 5, 1e3, 1)[:, None],
    "integers": lambda X: (X * 3000).astype(np.int16),
    "lists": lambda X: X.tolist(),
    "Fortran order": np.asfortranarray,
    "covariances": covariances,
    "float32 covariances of low rank": lambda X: covariances(X[:, [0, *range(8)]].astype(np.float32)),
    "Epochs": as_epochs,
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize(
    ("options", "n_classes"),
    [({}, 2), ({"spatial_prior": False}, 3), ({"objective": "rayleigh"}, 2)],
    ids=str,
)
def test_data_as_it_comes_is_decoded(form, options, n_classes):
    (X, y), (test, truth) = (trials(seed, 36, n_classes=n_classes, gain=2.5) for seed in (0, 1))
    assert WeightedCSPClassifier(**options).fit(FORMS[form](X), y).score(FORMS[form](test), truth) >= 0.9


@pytest.mark.parametrize("rank", ["full", 8, {"eeg": 8}], ids=str)
def test_stating_the_rank_that_the_data_has_changes_nothing(rank):
    X, y = trials(gain=1.2)
    assert_allclose(*(WeightedCSPClassifier(rank=each).fit(X, y).predict_proba(X) for each in (rank, None)))


@pytest.mark.parametrize("reg", ["ledoit_wolf", "oas", "shrunk", "empirical"])
def test_mnes_names_for_shrinkage_work(reg):
    assert WeightedCSPClassifier(reg=reg).fit(*trials()).score(*trials(1)) >= 0.9


@pytest.mark.parametrize("estimator", [WeightedCSP, WeightedCSPClassifier])
def test_meg_beside_eeg_is_refused_by_name(estimator):
    X, y = trials()
    epochs = mne.EpochsArray(X, mne.create_info(8, 128, ["eeg", "mag"] * 4), verbose="error")
    with pytest.raises(ValueError, match="eeg and mag"):
        estimator().fit(epochs, y)


def test_a_model_that_is_mapped_read_only_still_works(tmp_path):
    (X, y), model = trials(), WeightedCSPClassifier().fit(*trials(1))
    joblib.dump(model, tmp_path / "model")
    mapped, X = joblib.load(tmp_path / "model", mmap_mode="r"), with_bursts(X)[0]
    assert_allclose(
        *(each.adapt(X).partial_fit(X, y).predict_proba(X) for each in (mapped, model)), atol=1e-6
    )


def test_fewer_samples_than_channels():
    (X, y), test = (trials(seed, 60, n_channels=32, n_times=24, gain=4) for seed in (0, 1))
    assert WeightedCSPClassifier().fit(X, y).score(*test) >= 0.9


@pytest.mark.parametrize("classifier", ["lda", "svm"])
def test_a_rare_class_is_still_predicted(classifier):
    X, y = trials(0, 100)
    keep = (y == 0) | (np.arange(100) < 14)
    assert WeightedCSPClassifier(classifier=classifier).fit(X[keep], y[keep]).score(*trials(1)) >= 0.9


@pytest.mark.parametrize(
    "labels", [["b", "a"], [True, False], [7, -1], [0.5, 1.5], np.array(["b", "a"], object)]
)
def test_labels_of_any_type_come_back(labels):
    X, y = trials()
    y = np.array(labels)[y]
    assert_array_equal(WeightedCSPClassifier().fit(X, y).predict(X), y)


def test_new_epochs_are_matched_by_channel_name():
    X, y = trials()
    model = WeightedCSPClassifier().fit(as_epochs(X), y)
    assert_allclose(
        model.decision_function(as_epochs(X[:, ::-1], names(8)[::-1])), model.decision_function(X)
    )


@pytest.mark.parametrize("estimator", [WeightedCSP, WeightedCSPClassifier])
def test_a_memory_map_is_not_loaded_whole(tmp_path, estimator):
    X, y = trials(0, 200, n_times=4000)
    np.save(tmp_path / "X.npy", X.astype(np.float32))
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    tracemalloc.start()
    estimator().fit(mapped, y)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.7 * mapped.nbytes


@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_a_bad_sample_is_located(value):
    X, y = trials()
    model = WeightedCSPClassifier(ch_names=names(8)).fit(X, y)
    X[7, 3, 5] = value
    with pytest.raises(ValueError, match=r"(?i)trial 7.*channel 3"):
        model.predict(X)
    with pytest.raises(ValueError, match=r"(?i)trial 7.*E3"):
        model.fit(X, y)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda X, y: (X[0], y), "n_trials, n_channels, n_times"),
        (lambda X, y: (X[:0], y[:0]), "empty"),
        (lambda X, y: (X * 1j, y), "(?i)complex"),
        (lambda X, y: (X, y * 0), "only one class"),
        (lambda X, y: (X, y[1:]), "each of the 40 trials"),
        (lambda X, y: (X, None), "requires y"),
        (lambda X, y: (X, np.where(np.arange(40) == 3, np.nan, y)), "trial 3"),
        (lambda X, y: (X * 0, y), "zero on every channel"),
        (lambda X, y: (X * 1e200, y), "too large"),
        (lambda X, y: (X, y, np.where(np.arange(40) == 4, -1, 1)), "trial 4"),
        (lambda X, y: (X, y, y), "only one class"),
        (lambda X, y: (np.zeros((40, 2000, 2)), y), "limit"),
    ],
)
def test_bad_data_is_named(mistake, message):
    with pytest.raises(ValueError, match=message):
        WeightedCSP().fit(*mistake(*trials()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_components": 0}, "n_components"),
        ({"objective": "best"}, "objective must be one of 'robust'"),
        ({"initializer": "omh"}, "initializer.*ohm-pso"),
        ({"reg": 2}, "reg"),
        ({"reg": "nonsense"}, "reg"),
        ({"rank": 9}, "rank"),
        ({"bands": [(8, 70)], "sfreq": 128}, "bands.*Nyquist"),
        ({"bands": [(8, 12)]}, "sfreq"),
        ({"bands": (8, 12)}, "pairs"),
        ({"erp_size": 2}, "rayleigh"),
        ({"log": True, "transform_into": "csp_space"}, "log"),
        ({"ch_names": ["C3"]}, "ch_names"),
        ({"input_type": "covariances"}, "Covariances must have shape"),
        ({"donors": []}, "Donors.from_subjects"),
    ],
    ids=str,
)
def test_a_bad_parameter_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        WeightedCSP(**options).fit(*trials())


def test_trials_unlike_the_fits_are_refused():
    X, y = trials()
    with pytest.raises(NotFittedError):
        WeightedCSPClassifier().predict(X)
    model = WeightedCSPClassifier().fit(as_epochs(X), y)
    with pytest.raises(ValueError, match=r"7 channels.*fitted on 8"):
        model.predict(X[:, 1:])
    with pytest.raises(ValueError, match=r"256 Hz.*128 Hz"):
        model.predict(as_epochs(X, sfreq=256.0))
    with pytest.raises(ValueError, match="covariances"):
        model.predict(covariances(X))
