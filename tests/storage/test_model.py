import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.neighbors import KNeighborsClassifier
from sklearn.pipeline import make_pipeline

from tests.storage.examples import MODELS, example, trials
from wgtcsp.optimize import METHODS
from wgtcsp.spatial import WeightedCSP, WeightedCSPClassifier
from wgtcsp.storage import load_model, save_model
from wgtcsp.storage._codec import decode, encode

X_NEW = trials(9, n_trials=30)[0]


@pytest.fixture
def reloaded(tmp_path):
    def save_and_load(model):
        save_model(model, tmp_path / "model", overwrite=True)
        return load_model(str(tmp_path / "model"))

    return save_and_load


@pytest.mark.parametrize("name", MODELS)
def test_a_model_comes_back_with_the_same_answers(name, reloaded):
    model = example(name)
    loaded = reloaded(model)
    assert repr(loaded) == repr(model)
    np.testing.assert_array_equal(loaded.predict(X_NEW), model.predict(X_NEW), strict=True)
    np.testing.assert_allclose(loaded.decision_function(X_NEW), model.decision_function(X_NEW), atol=1e-9)


def test_loaded_donors_give_the_same_fit_and_still_guard_against_leaks(reloaded):
    model = example("transfer")
    again = clone(model).set_params(donors=reloaded(example("donors"))).fit(*trials(0))
    np.testing.assert_allclose(again.decision_function(X_NEW), model.decision_function(X_NEW), atol=1e-4)
    assert again.fit(*trials(1)).donor_weights_[0] == 0


@pytest.mark.parametrize("name", METHODS)
def test_a_configured_initializer_comes_back(name, reloaded):
    optimizer = METHODS[name]()
    loaded = reloaded(WeightedCSP(initializer=optimizer)).initializer
    assert (type(loaded), loaded.get_params()) == (type(optimizer), optimizer.get_params())


@pytest.mark.parametrize(
    "classes", [(False, True), (-1.0, 2.0), ("左", "=1+1"), (b"a", b"b"), pd.Series(["x", "y"], dtype=object)]
)
def test_labels_keep_their_type(classes, reloaded):
    X, codes = trials(0, classes=(0, 1))
    model = WeightedCSPClassifier(2).fit(X, np.asarray(classes)[codes])
    np.testing.assert_array_equal(reloaded(model).predict(X), model.predict(X), strict=True)


def test_values_that_json_lacks_survive():
    value = {1: (np.inf, [None, -np.inf]), "type": np.float32(0.1), (2, 3): np.str_("a"), "nan": float("nan")}
    arrays = []
    assert repr(decode(encode(value, arrays), arrays)) == repr(value)


def test_a_model_is_replaced_only_on_request_and_one_model_gives_one_file(tmp_path):
    path = tmp_path / "new" / "model.wgtcsp"
    save_model(example("transfer"), path)
    first = path.read_bytes()
    with pytest.raises(FileExistsError, match="overwrite=True"):
        save_model(example("command"), path)
    save_model(load_model(path), path, overwrite=True)
    assert path.read_bytes() == first


def test_only_declared_state_is_stored(reloaded):
    model = WeightedCSP(2).fit(*trials(0))
    model.scratch_ = object()
    assert not hasattr(reloaded(model), "scratch_")
    model.patterns_ = model.patterns_[:, :3]
    with pytest.raises(ValueError, match=r"Cannot save this WeightedCSP: .*patterns_ has 3 channels"):
        reloaded(model)


class Subclass(LinearDiscriminantAnalysis):
    pass


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (make_pipeline(WeightedCSP(), KNeighborsClassifier()), r"steps\[1\]\[1\].*KNeighborsClassifier"),
        (WeightedCSP(random_state=np.random.default_rng(0)), "random_state.*Generator"),
        (Subclass(), "Subclass"),
        ({"a": 1}, "Cannot save a dict"),
        ("model.wgtcsp", "model first"),
    ],
)
def test_what_cannot_be_saved_is_named_and_nothing_is_written(model, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        save_model(model, tmp_path / "model")
    assert not list(tmp_path.iterdir())
