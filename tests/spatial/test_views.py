"""Views, the regression over them, and what the fit makes of bands, times and classes."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize
from scipy.stats import multivariate_normal
from sklearn.linear_model import Ridge as SklearnRidge
from sklearn.metrics import balanced_accuracy_score

from tests.spatial.helpers import covariances, trials
from wgtcsp import ChebyshevBandpass, WeightedCSPClassifier
from wgtcsp.spatial._learn import _kernel
from wgtcsp.spatial._learn._logits import gain_beside
from wgtcsp.spatial._matrices._covariance import pack, packed_inverse, unpack
from wgtcsp.spatial._matrices._ridge import Ridge, centred_gram
from wgtcsp.spatial._matrices._views import find_pass_band, view_covariances


@pytest.mark.parametrize("n_channels", [4, 24])
def test_views_are_the_covariances_of_their_band_and_stretch(n_channels):
    X = trials(n_trials=3, n_channels=n_channels, n_times=120)[0]
    views = np.array([[0, 1, 0, 1], [0.1, 0.2, 0, 1], [0, 1, 0.5, 1]])
    centred = X - X.mean(axis=2, keepdims=True)
    band = np.fft.irfft(np.fft.rfft(centred) * np.isin(np.arange(61), range(12, 24)))
    expected = np.stack([covariances(each) for each in (centred, band, centred[..., 60:])], axis=1)
    assert_allclose(4 * unpack(view_covariances(X + 100, views, 2.0, 120)), expected, atol=1e-4)


@pytest.mark.parametrize("kind", [np.float32, np.float64])
@pytest.mark.parametrize("size", [3, 20])
def test_packed_inverses_are_numpys(size, kind):
    stack = covariances(trials(n_trials=4, n_channels=size)[0]) + np.eye(size)
    assert_allclose(unpack(packed_inverse(stack.astype(kind))), np.linalg.inv(stack), atol=1e-5)


@pytest.mark.parametrize("band", [(8, 30), (4, 70), (10, 12)])
def test_the_pass_band_is_found_beside_one_loud_channel(band):
    X = ChebyshevBandpass(*band).filter(trials(n_times=1500)[0], 250)[..., 375:-375]
    X[:, 0] += 100 * np.random.default_rng(0).normal(size=X[:, 0].shape)
    found = find_pass_band(X, X.var(axis=2).sum(axis=1))
    assert_allclose([250 * found.low, 250 * found.high], band, atol=1.5, rtol=0.02)
    assert not found.drifts


@pytest.mark.parametrize("dual", [True, False])
def test_ridge_and_its_held_out_scores_are_sklearns(dual):
    rng = np.random.default_rng(0)
    features, wanted, weights = (
        rng.normal(size=(15, 6)) + 3,
        rng.normal(size=(15, 2)),
        rng.uniform(0.1, 2, 15),
    )
    ridge = (
        Ridge.from_gram(features @ features.T, weights) if dual else Ridge.from_features(features, weights)
    )
    assert_allclose(ridge.duals(wanted).T @ features, SklearnRidge().fit(features, wanted, weights).coef_)
    expected = [
        SklearnRidge().fit(features[rest], wanted[rest], weights[rest]).predict(features[~rest])[0]
        - np.average(wanted[rest], axis=0, weights=weights[rest])
        for rest in ~np.eye(15, dtype=bool)
    ]
    assert_allclose(ridge.held_out(wanted), expected)


def test_borrowed_scores_count_as_one_more_feature_of_the_ridge():
    rng = np.random.default_rng(0)
    features, own, weights = rng.normal(size=(2000, 4)), rng.normal(size=2000), rng.uniform(0.1, 2, 2000)
    scores = features[:, 0] + own  # alone they would get a factor of 0.65
    wanted = features[:, 0] + 0.3 * own + 0.5 * rng.normal(size=2000)
    expected = SklearnRidge().fit(np.column_stack([features, scores]), wanted, weights).coef_[-1]
    gain = gain_beside(Ridge.from_features(features, weights), scores[:, None], wanted[:, None])
    assert gain == pytest.approx(expected, abs=2e-3)
    assert gain == pytest.approx(0.3, abs=0.05)


def test_the_terms_weights_maximize_the_gaussian_posterior():
    rng = np.random.default_rng(0)
    blocks = rng.normal(size=(3, 30, 4))
    wanted = blocks[1] @ rng.normal(size=(4, 1)) + rng.normal(size=(30, 1))
    grams = centred_gram(blocks @ blocks.mT / 4, np.ones(30))
    terms = _kernel.Terms(np.arange(3), np.zeros(3, bool), np.full(3, 0.5), np.eye(3) + 0.5)
    contrasts = np.linalg.svd(np.ones((1, 30)))[2][1:]  # what a free intercept leaves

    def loss(logs):
        kernel = np.exp(logs[3]) * (np.tensordot(np.exp(logs[:3]), grams, 1) + np.eye(30))
        prior = multivariate_normal(np.log(terms.weight), terms.spread).logpdf(logs[:3])
        return -prior - multivariate_normal(cov=contrasts @ kernel @ contrasts.T).logpdf(
            contrasts @ wanted[:, 0]
        )

    found = _kernel._likeliest_weights(pack(grams), terms, wanted, np.ones(30))
    assert_allclose(np.log(found), minimize(loss, np.zeros(4)).x[:3], atol=0.01)


def _planted(seed, n_trials=80):
    """Only the last third of a trial, at 16 to 30 Hz, tells the classes apart."""
    X, y = trials(seed, n_trials, n_times=384, gain=1)
    burst = ChebyshevBandpass(16, 30).filter(np.random.default_rng(seed).normal(size=(n_trials, 128)), 128)
    X[:, 0, 256:] += 2 * y[:, None] * burst
    return ChebyshevBandpass(8, 30).filter(X, 128), y


def test_the_views_show_which_band_and_time_mattered():
    model = WeightedCSPClassifier().fit(*_planted(0))
    low, high, start, _ = model.views_[model.view_weights_.argmax()]
    assert model.view_weights_.sum() == pytest.approx(1)
    assert 11 < 128 * low < 24 < 128 * high
    assert start == pytest.approx(2 / 3)
    assert model.score(*_planted(1)) > 0.9


def test_a_source_that_the_prior_does_not_expect_is_found_among_many_channels():
    def subject(seed):
        rng, y = np.random.default_rng(seed), np.arange(36) % 2
        smooth = np.exp(-(np.subtract.outer(range(48), range(48)) ** 2) / 8) + 0.05 * np.eye(48)
        source = ChebyshevBandpass(35, 45).filter(rng.normal(size=(36, 1, 256)), 128) * (
            1 + y[:, None, None] / 2
        )
        ragged = np.random.default_rng(9).normal(size=(48, 1))
        return smooth @ (
            rng.normal(size=(36, 48, 256)) * rng.lognormal(0, 0.3, (36, 48, 1))
        ) + ragged * source, y

    assert WeightedCSPClassifier().fit(*subject(0)).score(*subject(1)) > 0.85


def test_unfiltered_trials_give_a_warning_and_are_still_decoded():
    def subject(seed):
        X, y = trials(seed, n_times=256)
        return X + np.random.default_rng(seed).normal(size=X.shape).cumsum(axis=2) / 2 + 4000, y

    with pytest.warns(UserWarning, match="unfiltered.*Band-pass"):
        model = WeightedCSPClassifier().fit(*subject(0))
    assert model.score(*subject(1)) > 0.9


def test_a_small_class_is_not_outvoted():
    (X, y), (test, truth) = trials(0, 90, gain=1.3), trials(1, 400, gain=1.3)
    kept = (y == 0) | (np.arange(90) < 10)
    predicted = WeightedCSPClassifier().fit(X[kept], y[kept]).predict(test)
    assert balanced_accuracy_score(truth, predicted) > 0.8


def test_a_class_between_two_others_is_not_masked():
    def subject(seed):
        X, y = trials(seed, 90, n_channels=3, n_classes=3, gain=1)
        return X * 2.0 ** y[:, None, None], y

    assert WeightedCSPClassifier().fit(*subject(0)).score(*subject(1)) > 0.9


@pytest.mark.parametrize("gain", [1.0, 1.1, 1.2])
def test_confidence_matches_accuracy(gain):
    gaps = []
    for seed in range(4):
        test, truth = trials(seed + 10, 200, gain=gain)
        probabilities = WeightedCSPClassifier().fit(*trials(seed, 80, gain=gain)).predict_proba(test)
        gaps.append(probabilities.max(axis=1).mean() - np.mean(probabilities.argmax(axis=1) == truth))
    assert abs(np.mean(gaps)) < 0.09


@pytest.mark.parametrize("features", ["auto", "log_power", "tangent_space"])
def test_the_coefficients_give_the_logits_from_the_transform(features):
    X, y = trials(n_classes=3)
    model = WeightedCSPClassifier(features=features).fit(X, y)
    assert_allclose(
        model.transform(X) @ model.coef_.T + model.intercept_, model.decision_function(X), atol=1e-8
    )


@pytest.mark.parametrize("classifier", ["lda", "svm"])
@pytest.mark.parametrize("n_channels", [2, 8])
def test_more_trials_than_the_views_are_weighted_on_are_all_used(n_channels, classifier, monkeypatch):
    (X, y), (test, _) = (trials(seed, 240, n_channels=n_channels, gain=1.2) for seed in (0, 1))
    model = WeightedCSPClassifier(classifier=classifier)
    exact = model.fit(X, y).decision_function(test)
    monkeypatch.setattr(_kernel, "_MAX_TRIALS", 100)
    assert np.corrcoef(model.fit(X, y).decision_function(test), exact)[0, 1] > 0.95
