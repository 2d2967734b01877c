"""With equal weights, WeightedCSP is MNE's CSP."""

import mne
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pyriemann.spatialfilters import ajd_pham  # its own module differs between versions
from scipy.linalg import subspace_angles

from tests.spatial.helpers import covariances, trials
from wgtcsp import WeightedCSP
from wgtcsp.spatial._matrices._joint_diagonalization import joint_diagonalizer


def _pair(X, y, **options):
    with mne.use_log_level("error"):
        return WeightedCSP(4, objective="uniform", **options).fit(X, y), mne.decoding.CSP(4, **options).fit(
            X, y
        )


def _cosines(ours, theirs):
    return np.abs(np.vecdot(ours, theirs)) / np.linalg.norm(ours, axis=1) / np.linalg.norm(theirs, axis=1)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"reg": 0.2},
        {"reg": "ledoit_wolf"},
        {"reg": "oas", "cov_est": "epoch"},
        {"norm_trace": True},
        {"component_order": "alternate"},
        {"rank": "full"},
    ],
    ids=str,
)
def test_each_filter_and_pattern_points_where_mnes_does(options):
    ours, theirs = _pair(*trials(), **options)
    assert_allclose(_cosines(ours.filters_, theirs.filters_), 1, atol=1e-5)
    assert_allclose(_cosines(ours.patterns_, theirs.patterns_), 1, atol=1e-5)


@pytest.mark.parametrize("n_classes", [3, 5])
def test_several_classes_span_mnes_subspace(n_classes):
    ours, theirs = _pair(*trials(n_trials=60, n_classes=n_classes))
    differing = slice(n_classes)  # the other sources are alike in every class, so any mix of them will do
    assert subspace_angles(ours.filters_[differing].T, theirs.filters_[differing].T).max() < 1e-3


def test_joint_diagonalization_by_waves_is_pyriemanns_by_pairs():
    stack = covariances(trials(n_trials=4)[0])
    assert_allclose(joint_diagonalizer(stack), ajd_pham(stack, n_iter_max=15)[0], atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"log": True}, {"log": False}], ids=str)
def test_features_are_mnes(options):
    X, y = trials()
    ours, theirs = _pair(X, y, **options)
    assert_allclose(ours.transform(X), theirs.transform(X), atol=2e-3)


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
