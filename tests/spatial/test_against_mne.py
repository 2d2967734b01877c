"""Every claim of docs/from-mne.md, against MNE itself."""

import inspect
import pickle

import matplotlib.pyplot as plt
import mne
import numpy as np
import pytest
from mne.decoding import CSP, get_spatial_filter_from_estimator
from numpy.testing import assert_allclose, assert_array_equal
from pyriemann.spatialfilters import ajd_pham  # its own module differs between versions
from scipy.linalg import subspace_angles
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import Pipeline

from tests.spatial.helpers import as_epochs, covariances, trials
from wgtcsp import ChannelScaler, DevlaminckCSP, LotteGuanCSP, WeightedCSP, WeightedCSPClassifier
from wgtcsp.spatial._linalg import joint_diagonalizer

NAMES = ["Fz", "C3", "Cz", "C4", "Pz", "Oz", "T7", "T8"]


@pytest.fixture(autouse=True)
def _quiet_and_closed():
    with mne.use_log_level("error"):
        yield
    plt.close("all")


def _pair(X, y, **options):
    return WeightedCSP(4, objective="uniform", **options).fit(X, y), CSP(4, **options).fit(X, y)


def _cosines(ours, theirs):
    return np.abs(np.vecdot(ours, theirs)) / np.linalg.norm(ours, axis=1) / np.linalg.norm(theirs, axis=1)


def _average_referenced(X):
    return X - X.mean(axis=1, keepdims=True)


def _assert_same_fit(X, y, **options):
    ours, theirs = _pair(X, y, **options)
    assert_allclose(_cosines(ours.filters_, theirs.filters_), 1, atol=1e-5)
    assert_allclose(_cosines(ours.patterns_, theirs.patterns_), 1, atol=1e-5)
    assert_allclose(ours.evals_, theirs.evals_, atol=1e-4)
    assert_allclose([ours.mean_, ours.std_], [theirs.mean_, theirs.std_], rtol=0.01)
    assert_allclose(ours.transform(X), theirs.transform(X), atol=0.01)
    assert_array_equal(ours.classes_, theirs.classes_)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"reg": 0.2},
        {"reg": "ledoit_wolf"},
        {"reg": "diagonal_fixed"},
        {"reg": "shrinkage", "cov_method_params": {"shrinkage": {"shrinkage": 0.4}}},
        {"reg": "oas", "cov_est": "epoch"},
        {"norm_trace": True},
        {"norm_trace": True, "reg": 0.2},
        {"component_order": "alternate"},
        {"rank": "full"},
    ],
    ids=str,
)
def test_each_shared_parameter_gives_mnes_fit(options):
    X, y = trials()
    _assert_same_fit(1e-5 * X, np.array(["right", "left"])[y], **options)


@pytest.mark.parametrize("options", [{}, {"reg": 0.2}, {"norm_trace": True, "reg": 0.2}], ids=str)
@pytest.mark.parametrize(
    "change",
    [
        _average_referenced,
        lambda X: X * (np.arange(8) != 5)[:, None],
        lambda X: X[:, [*range(8), 2]],
        lambda X: 1e-13 * X,
    ],
    ids=["average reference", "flat channel", "duplicated channel", "tesla"],
)
def test_awkward_data_gives_mnes_fit_without_further_options(change, options):
    X, y = trials()
    _assert_same_fit(change(X), y, **options)


@pytest.mark.parametrize(
    "options", [{"reg": "ledoit_wolf"}, {"rank": {"eeg": 6}}, {"rank": {"eeg": 6}, "reg": 0.2}], ids=str
)
def test_where_agreement_is_approximate_the_telling_components_agree(options):
    X, y = trials()
    ours, theirs = _pair(_average_referenced(X), y, **options)
    assert ours.filters_.shape == theirs.filters_.shape
    assert_allclose(_cosines(ours.patterns_[:2], theirs.patterns_[:2]), 1, atol=0.01)


def test_unequal_classes_count_by_their_trials_when_epochs_are_averaged():
    X, y = trials(n_trials=60, n_classes=3)
    kept = (y > 0) | (np.arange(60) < 18)
    ours, theirs = _pair(X[kept], y[kept], cov_est="epoch")
    assert_allclose(ours.transform(X)[:, :3], theirs.transform(X)[:, :3], atol=0.05)


@pytest.mark.parametrize("n_classes", [3, 5])
def test_several_classes_span_mnes_subspace(n_classes):
    ours, theirs = _pair(*trials(n_trials=60, n_classes=n_classes))
    assert theirs.evals_ is None
    assert ours.evals_.shape == (8,)
    differing = slice(n_classes)  # the other sources are alike in every class, so any mix of them will do
    assert subspace_angles(ours.filters_[differing].T, theirs.filters_[differing].T).max() < 1e-3


def test_joint_diagonalization_of_many_pairs_at_once_is_pyriemanns():
    stack = covariances(trials(n_trials=4)[0])
    assert_allclose(joint_diagonalizer(stack), ajd_pham(stack, n_iter_max=15)[0], atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"log": True}, {"log": False}], ids=str)
def test_features_are_mnes(options):
    X, y = trials()
    ours, theirs = _pair(X, y, **options)
    assert_allclose(clone(ours).fit_transform(X, y), theirs.fit_transform(X, y), atol=2e-3)


def test_signals_and_the_way_back_are_mnes():
    X, y = trials()
    ours, theirs = _pair(X, y, transform_into="csp_space")
    assert_allclose(abs(ours.transform(X)), abs(theirs.transform(X)), rtol=2e-3)
    ours, theirs = _pair(X, y)
    features = theirs.transform(X)
    assert_allclose(abs(ours.inverse_transform(features)), abs(theirs.inverse_transform(features)), rtol=2e-3)


def test_average_referenced_data_has_mnes_filters_at_its_rank():
    X, y = trials()
    X -= X.mean(axis=1, keepdims=True)
    ours, theirs = _pair(X, y, rank={"eeg": 7})
    assert_allclose(_cosines(ours.filters_, theirs.filters_), 1, atol=1e-6)
    assert_allclose(
        _cosines(WeightedCSP(objective="uniform").fit(X, y).filters_, theirs.filters_), 1, atol=1e-6
    )


def test_all_components_give_the_signals_back():
    X, y = trials()
    csp = WeightedCSP(8, transform_into="csp_space").fit(X, y)
    assert_allclose(csp.inverse_transform(csp.transform(X)), X, atol=1e-9)


def test_a_sample_weight_is_a_repeated_trial():
    X, y = trials()
    counts = np.random.default_rng(0).integers(0, 4, len(y))
    ours = WeightedCSP(objective="uniform").fit(X, y, sample_weight=counts)
    theirs = _pair(X.repeat(counts, axis=0), y.repeat(counts))[1]
    assert_allclose(_cosines(ours.filters_, theirs.filters_), 1, atol=1e-8)
    assert_allclose(ours.trial_weights_, counts / counts.mean())


@pytest.mark.parametrize("transform_into", ["average_power", "tangent_space"])
def test_covariances_give_what_their_signals_do(transform_into):
    X, y = trials()
    csp = WeightedCSP(transform_into=transform_into)
    assert_allclose(csp.fit_transform(covariances(X), y), csp.fit_transform(X, y), atol=1e-7)


def test_the_signatures_differ_as_listed():
    ours, theirs = (inspect.signature(kind).parameters for kind in (WeightedCSP, CSP))
    assert theirs.keys() - ours.keys() == {"info", "restr_type"}
    assert {"bands", "donors"} <= ours.keys() - theirs.keys()
    shared = ours.keys() & theirs.keys()
    assert {name for name in shared if ours[name].default != theirs[name].default} == {"n_components"}
    assert (ours["n_components"].default, theirs["n_components"].default) == (6, 4)
    assert [name for name, each in ours.items() if each.kind != each.KEYWORD_ONLY] == ["n_components"]
    assert "sample_weight" not in inspect.signature(CSP.fit).parameters
    with pytest.raises(AttributeError, match="save_model"):
        WeightedCSP().save("model.h5")
    with pytest.raises(ValueError, match="transform_into"):
        CSP(transform_into="tangent_space").fit(*trials())


def test_rank_info_reads_the_data():
    X, y = trials()
    ours, theirs = _pair(_average_referenced(X), y, rank="info", reg=0.1)
    assert (len(ours.filters_), len(theirs.filters_)) == (7, 8)


def test_the_empirical_covariance_takes_no_parameters():
    X, y = trials()
    X += np.arange(8)[:, None]
    centred = _pair(X, y, reg="empirical", cov_method_params={"empirical": {"assume_centered": False}})
    unchanged = [np.allclose(a.evals_, b.evals_) for a, b in zip(centred, _pair(X, y), strict=True)]
    assert unchanged == [True, False]


def test_sensor_types_of_other_units_need_the_scaler():
    X, y = trials()
    X *= np.repeat([1e-5, 1e-13], 4)[:, None]
    info = mne.create_info(8, 128.0, ["eeg"] * 4 + ["mag"] * 4)
    assert len(CSP(info=info).fit(X, y).filters_) == 8
    assert len(WeightedCSP().fit(X, y).filters_) == 4
    assert len(WeightedCSP().fit(ChannelScaler().fit_transform(X), y).filters_) == 8


def test_epochs_are_read_by_name_and_without_bad_channels():
    X, y = trials()
    epochs = as_epochs(X, NAMES)
    mirrored = epochs.copy().reorder_channels(NAMES[::-1])
    unmoved = [np.allclose(csp.transform(mirrored), csp.transform(epochs)) for csp in _pair(epochs, y)]
    assert unmoved == [True, False]
    epochs.info["bads"] = ["Cz"]
    assert [csp.filters_.shape[1] for csp in _pair(epochs, y)] == [7, 8]


@pytest.mark.parametrize("method", ["plot_patterns", "plot_filters"])
def test_the_maps_are_mnes_and_need_no_info(method):
    X, y = trials()
    epochs = as_epochs(X, NAMES).set_montage("easycap-M1")
    ours, theirs = _pair(epochs, y)
    with pytest.raises(TypeError, match="info"):
        getattr(theirs, method)()
    options = {"components": [1], "res": 16, "show": False}
    figures = getattr(ours, method)(**options), getattr(theirs, method)(epochs.info, **options)
    first, second = (
        np.ma.filled(figure.axes[0].images[0].get_array(), 0).reshape(1, -1) for figure in figures
    )
    assert_allclose(_cosines(np.nan_to_num(first), np.nan_to_num(second)), 1, atol=1e-3)


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("kind", [WeightedCSP, WeightedCSPClassifier, LotteGuanCSP, DevlaminckCSP])
def test_mnes_spatial_filter_comes_from_each_estimator_and_its_pipelines(kind, n_classes):
    X, y = trials(n_trials=30, n_channels=16, n_classes=n_classes)
    info = as_epochs(X).info
    pipeline = Pipeline([("csp", kind()), ("lda", LinearDiscriminantAnalysis())]).fit(X, y)
    model = pipeline["csp"]
    for found in (
        get_spatial_filter_from_estimator(model, info),
        get_spatial_filter_from_estimator(pickle.loads(pickle.dumps(model)), info),
        get_spatial_filter_from_estimator(pipeline[:1], info),
        get_spatial_filter_from_estimator(pipeline, info, step_name="csp"),
    ):
        assert_array_equal([found.filters, found.patterns], [model.filters_, model.patterns_])
        assert_array_equal(found.evals, model.evals_)
    assert np.isfinite(found.evals).sum() == len(found.filters)


def test_mnes_spatial_filter_plots_our_fit():
    X, y = trials()
    epochs = as_epochs(X, NAMES).set_montage("easycap-M1")
    model = WeightedCSP().fit(epochs, y)
    found = get_spatial_filter_from_estimator(model, epochs.info)
    assert_array_equal(found.plot_scree(show=False).axes[0].lines[0].get_ydata(), model.evals_)
    assert sum(bool(ax.images) for ax in found.plot_patterns([0, 1], show=False).axes) == 2


def test_only_mnes_plots_refuse_more_filters_than_channels():
    X, y = trials(n_channels=3)
    epochs = as_epochs(X, ["C3", "Cz", "C4"])
    model = WeightedCSP(bands=[(8, 13), (13, 30)]).fit(epochs, y)
    with pytest.raises(ValueError, match="greater than number of channels"):
        get_spatial_filter_from_estimator(model, epochs.info)
    assert sum(bool(ax.images) for ax in model.plot_patterns(show=False).axes) == 6
