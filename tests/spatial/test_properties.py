"""Seeded properties of both estimators."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from tests.spatial.helpers import covariances, trials, with_bursts
from wgtcsp import Donors, WeightedCSP, WeightedCSPClassifier

QUICK = settings(max_examples=15, deadline=None, derandomize=True, database=None)
SEEDS = st.integers(0, 10_000)
OPTIONS = st.fixed_dictionaries(
    {
        "classifier": st.sampled_from(["lda", "svm"]),
        "features": st.sampled_from(["auto", "auto", "log_power", "tangent_space"]),
        "spatial_prior": st.sampled_from(["auto", True, False]),
    }
)


def _problem(seed, n_classes=2):
    X, y = trials(seed, 24, n_classes=n_classes, gain=1.3)
    return with_bursts(X, seed=seed)[0], y, trials(seed + 1, 12, n_classes=n_classes, gain=1.3)[0]


def _probabilities(X, y, test, **options):
    return WeightedCSPClassifier(**options).fit(X, y).predict_proba(test)


@QUICK
@given(SEEDS, OPTIONS, st.sampled_from([1e-13, 1e-6, 1e6]), st.integers(2, 3))
def test_the_unit_does_not_matter(seed, options, unit, n_classes):
    X, y, test = _problem(seed, n_classes)
    assert_allclose(
        _probabilities(X * unit, y, test * unit, **options), _probabilities(X, y, test, **options), atol=1e-4
    )


@QUICK
@given(SEEDS, OPTIONS, st.permutations(range(8)), st.integers(2, 3))
def test_the_order_of_channels_does_not_matter(seed, options, order, n_classes):
    X, y, test = _problem(seed, n_classes)
    if n_classes > 2:  # as in MNE, joint diagonalization visits the principal components in turn
        options["spatial_prior"] = True
    assert_allclose(
        _probabilities(X[:, order], y, test[:, order], **options),
        _probabilities(X, y, test, **options),
        atol=1e-4,
    )


@QUICK
@given(SEEDS, OPTIONS, st.permutations(["a", "e", "i"]), st.integers(2, 3))
def test_the_names_of_the_classes_do_not_matter(seed, options, names, n_classes):
    X, y, test = _problem(seed, n_classes)
    names = np.array(names[:n_classes])
    renamed = _probabilities(X, names[y], test, **options)
    assert_allclose(renamed, _probabilities(X, y, test, **options)[:, names.argsort()], atol=1e-4)


@QUICK
@given(SEEDS, st.permutations(range(24)))
def test_weights_follow_their_trials(seed, order):
    X, y, _ = _problem(seed)
    weights = WeightedCSP().fit(X, y).trial_weights_
    assert_allclose(WeightedCSP().fit(X[order], y[order]).trial_weights_, weights[order], atol=1e-6)


def test_a_trials_prediction_does_not_depend_on_the_others():
    X, y, test = _problem(0)
    model = WeightedCSPClassifier().fit(X, y)
    assert_allclose(
        [model.decision_function(trial[None])[0] for trial in test], model.decision_function(test)
    )


@pytest.mark.parametrize("objective", ["robust", "rayleigh", "uniform"])
@pytest.mark.parametrize("form", [np.array, covariances])
@pytest.mark.parametrize("estimator", [WeightedCSP, WeightedCSPClassifier])
@pytest.mark.parametrize("with_donors", [False, True])
def test_input_is_never_modified(objective, form, estimator, with_donors):
    (X, y), (other, _), weights = trials(0, 12), trials(1, 12), np.linspace(1, 2, 12)
    arrays = X, other, y, weights = form(X), form(other), y, weights
    before = [array.copy() for array in arrays]
    donors = Donors.from_subjects([(other, y)]) if with_donors else None
    model = estimator(objective=objective, donors=donors).fit(X, y, weights)
    model.transform(X) if estimator is WeightedCSP else model.predict(X)
    for array, copy in zip(arrays, before, strict=True):
        assert_array_equal(array, copy)
        assert array.flags.writeable


@st.composite
def awkward_trials(draw):
    rng = np.random.default_rng(draw(SEEDS))
    n_classes = draw(st.integers(2, 4))
    shape = (draw(st.integers(n_classes, 12)), draw(st.integers(1, 9)), draw(st.sampled_from([1, 2, 10, 40])))
    X = rng.normal(size=shape)
    if draw(st.booleans()):
        X *= 10.0 ** rng.uniform(-4, 4, (shape[0], 1, 1))
    if draw(st.booleans()):
        X *= 10.0 ** rng.uniform(-4, 4, (1, shape[1], 1))
    for flaw in draw(
        st.sets(st.sampled_from(["flat trial", "flat channel", "twins", "offset", "all alike"]))
    ):
        if flaw == "flat trial":
            X[1] = 0
        elif flaw == "flat channel" and shape[1] > 2:
            X[:, -1] = 0
        elif flaw == "twins" and shape[1] > 1:
            X[:, 1] = X[:, 0]
        elif flaw == "offset":
            X += 4000
        elif flaw == "all alike":
            X[:] = X[0]
    return X * draw(st.sampled_from([1e-12, 1, 1e9])), np.arange(shape[0]) % n_classes


@settings(QUICK, max_examples=60)
@given(awkward_trials(), OPTIONS, st.sampled_from(["robust", "rayleigh"]), st.booleans())
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_finite_input_gives_finite_output(problem, options, objective, with_donors):
    X, y = problem
    other = np.random.default_rng(0).normal(size=X.shape)
    shared = {"objective": objective, "input_type": "epochs"}
    shared["donors"] = Donors.from_subjects([(other, y)], input_type="epochs") if with_donors else None
    model, csp = WeightedCSPClassifier(**shared, **options).fit(X, y), WeightedCSP(**shared).fit(X, y)
    for values in (model.predict_proba(X), model.trial_weights_, csp.transform(X), csp.patterns_):
        assert np.isfinite(values).all()
