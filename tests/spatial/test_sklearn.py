import pickle

import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline

from tests.sklearn_checks import parametrize_with_trial_checks
from tests.spatial.helpers import as_epochs, trials, with_bursts
from wgtcsp import Donors, WeightedCSP, WeightedCSPClassifier

ONLY_RATIOS = "only the ratios of the weights count: a weight of 2 is more trust, and not more evidence"


@parametrize_with_trial_checks(
    [WeightedCSP(), WeightedCSPClassifier()],
    skip={f"check_sample_weight_equivalence_on_{kind}_data": ONLY_RATIOS for kind in ("dense", "sparse")},
)
def test_sklearns_checks(estimator, check):
    check(estimator)


def test_grid_search_tunes_a_pipeline():
    pipeline = make_pipeline(WeightedCSP(), LinearDiscriminantAnalysis())
    search = GridSearchCV(pipeline, {"weightedcsp__n_components": [1, 4]}, cv=3, error_score="raise")
    assert search.fit(*trials(n_trials=60, n_classes=4)).best_params_ == {"weightedcsp__n_components": 4}


def test_cross_validation_takes_epochs():
    X, y = trials()
    model = WeightedCSPClassifier()
    assert_allclose(cross_val_score(model, as_epochs(X), y), cross_val_score(model, X, y))


@pytest.mark.parametrize("objective", ["robust", "rayleigh"])
def test_one_seed_gives_one_result_also_after_pickling(objective):
    X, y = trials(gain=1.2)
    X = with_bursts(X)[0]
    model = WeightedCSPClassifier(objective=objective, donors=Donors.from_subjects([trials(1), trials(2)]))
    again = pickle.loads(pickle.dumps(model)).fit(X, y)
    copy = pickle.loads(pickle.dumps(clone(model).fit(X, y)))
    assert_allclose(copy.predict_proba(X), again.predict_proba(X), atol=1e-6)
