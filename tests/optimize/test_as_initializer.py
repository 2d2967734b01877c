"""Any optimizer can start the search for trial weights."""

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV

from wgtcsp import WeightedCSP, WeightedCSPClassifier
from wgtcsp.optimize import CMAES, METHODS, Optimizer

CONTAMINATED = [3, 10]


@pytest.fixture(scope="module")
def trials():
    """Synthetic trials, two of them with a burst."""
    X, y = np.random.default_rng(0).normal(size=(24, 5, 100)), np.arange(24) % 2
    X[y == 1, 0] *= 1.5
    X[CONTAMINATED, 2] *= 20
    return X, y


@pytest.mark.parametrize("name", [*METHODS, "cma"])
def test_each_leads_to_weights_that_single_out_the_contaminated_trials(name, trials):
    if name == "cma":
        pytest.importorskip("cma")
    csp = WeightedCSP(2, initializer=CMAES() if name == "cma" else name, random_state=0).fit(*trials)
    assert sorted(csp.trial_weights_.argsort()[:2]) == CONTAMINATED


def test_grid_search_reaches_the_settings_of_a_users_optimizer(trials):
    sizes = set()

    class Sampler(Optimizer):
        def __init__(self, size=1):
            self.size = size

        def search(self, problem):
            sizes.add(len(problem.evaluate(problem.sample(self.size))))

    model = WeightedCSPClassifier(2, initializer=Sampler())
    GridSearchCV(model, {"initializer__size": [3, 7]}, cv=2, error_score="raise").fit(*trials)
    assert sizes == {3, 7}


def test_grid_search_reaches_the_settings_of_a_named_optimizer(trials):
    model = WeightedCSPClassifier(2, initializer="hide")
    search = GridSearchCV(model, {"initializer__n_leaders": [2]}, cv=2, error_score="raise").fit(*trials)
    assert search.best_estimator_.initializer.n_leaders == 2 and model.initializer == "hide"
