import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import eigh
from scipy.optimize import minimize
from scipy.special import logit

from tests.spatial.helpers import covariances, trials, with_bursts
from wgtcsp.optimize import Optimizer
from wgtcsp.spatial._discriminant import LabelObjective
from wgtcsp.spatial._kernels import Ridge
from wgtcsp.spatial._transfer import DonorObjective
from wgtcsp.spatial._weights import RayleighObjective, RobustObjective, Search


def _of_trials(objective, n_classes, n_times=64):
    X, y = trials(n_trials=15, n_channels=5, n_times=n_times, n_classes=n_classes)
    prior = np.random.default_rng(0).uniform(0.5, 2, len(y))
    return objective(covariances(with_bursts(X)[0]), y, prior / prior.sum())


def _of_donors():
    rng = np.random.default_rng(0)
    return DonorObjective(
        rng.normal(size=(6, 20, 2)), np.eye(2)[np.arange(20) % 2] - 0.5, np.ones(20), np.ones(6)
    )


def _of_labels():
    rng, labels = np.random.default_rng(0), np.arange(20) % 2
    codes = 2.0 * labels[:, None] - 1
    ridge = Ridge.from_features(rng.normal(size=(20, 3)) + codes, rng.uniform(0.5, 1, 20))
    return LabelObjective(ridge, codes, ridge.held_out(codes), labels)


OBJECTIVES = {
    "labels": _of_labels,
    "robust": lambda: _of_trials(RobustObjective, 2),
    "robust, 3 classes": lambda: _of_trials(RobustObjective, 3),
    "robust, few samples": lambda: _of_trials(RobustObjective, 2, n_times=4),
    "rayleigh": lambda: _of_trials(RayleighObjective, 2),
    "rayleigh, 3 classes": lambda: _of_trials(RayleighObjective, 3),
    "donors": _of_donors,
}


@pytest.fixture(params=OBJECTIVES)
def objective(request):
    return OBJECTIVES[request.param]()


def _logits(objective, *shape):
    return np.random.default_rng(1).normal(size=(*shape, len(objective.simplex.initial)))


def test_gradients_match_finite_differences(objective):
    logits = _logits(objective)
    differences = [
        (objective.loss_and_gradient(logits + step)[0] - objective.loss_and_gradient(logits - step)[0]) / 2e-5
        for step in 1e-5 * np.eye(len(logits))
    ]
    assert_allclose(objective.logit_gradient(logits), differences, atol=1e-7)


def test_the_population_loss_is_an_upper_bound_that_touches_at_the_best_point(objective):
    points = _logits(objective, 6)
    exact = np.array([objective.loss_and_gradient(point)[0] for point in points])
    bound = objective.population_loss(points[0])(points)
    assert bound[0] == pytest.approx(exact[0])
    assert (bound >= exact - 1e-9).all()


def test_the_robust_loss_at_equal_weights_is_the_mean_stein_divergence():
    X, y = trials(gain=1.2)
    stack = covariances(X)
    ratios = np.array([eigh(trial, stack.mean(axis=0), eigvals_only=True) for trial in stack])
    loss, _ = RobustObjective(stack, y, np.full(40, 1 / 40)).loss_and_gradient(np.zeros(40))
    assert loss == pytest.approx((ratios - 1 - np.log(ratios)).sum(axis=1).mean(), rel=0.03)  # 1% shrinkage


def test_the_rayleigh_loss_at_equal_weights_comes_from_csps_extreme_eigenvalues():
    X, y = trials()
    stack = covariances(X) / np.trace(covariances(X), axis1=1, axis2=2)[:, None, None]
    first, second = stack[y == 0].mean(axis=0), stack[y == 1].mean(axis=0)
    values = eigh(first, first + second, eigvals_only=True)
    loss, _ = RayleighObjective(stack, y, np.ones(40)).loss_and_gradient(np.zeros(80))
    assert loss == pytest.approx(-(values[-1] + 1 - values[0]) / 2)


@pytest.mark.parametrize("name", ["robust", "robust, 3 classes", "donors", "labels"])
@pytest.mark.parametrize("initializer", [None, "ohm-pso"])
def test_the_search_gets_as_low_as_scipy(name, initializer):
    objective = OBJECTIVES[name]()
    start = np.zeros(len(objective.simplex.initial))
    scipy = minimize(lambda x: objective.loss_and_gradient(x)[0], start, jac=objective.logit_gradient)
    assert Search(initializer, None, 0).run(objective)[1][-1] < scipy.fun + 1e-4


class FarCorner(Optimizer):
    def search(self, problem):
        problem.evaluate(problem.upper[None].copy())


@pytest.mark.parametrize("initializer", [None, "ohm-pso", FarCorner()], ids=str)
def test_no_restart_loses_the_best_point(objective, initializer):
    weights, curve = Search(initializer, None, 0).run(objective)
    assert (np.diff(curve) <= 0).all()
    assert curve[-1] < curve[0]
    link = logit if isinstance(objective, LabelObjective) else np.log
    logits = link(weights) - link(objective.simplex.initial)
    assert objective.loss_and_gradient(logits)[0] == pytest.approx(curve[-1])
