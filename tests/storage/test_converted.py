"""A classifier of version 1 or 2 keeps what it learned, and gains what classifiers can do today."""

import numpy as np
import pytest

from tests.storage.classifiers import trials
from tests.storage.examples import KEPT
from wgtcsp import load_model, save_model

FILES = sorted(KEPT.glob("v*/classifiers/*.wgtcsp"))


@pytest.fixture(params=FILES, ids=lambda path: f"{path.parts[-3]}-{path.stem}")
def path(request):
    return request.param


def test_what_was_learned_is_kept_and_clean_trials_get_the_same_answers(path):
    model, X = load_model(path), trials(2, path.stem)[0]
    with np.load(path.parent / "expected.npz") as file:
        old = {key.split()[1]: file[key] for key in file if key.split()[0] == path.stem}
    for name in ("filters_", "patterns_", "trial_weights_"):
        np.testing.assert_allclose(getattr(model, name), old[name])
    np.testing.assert_allclose(model.coef_[:, :-1], old["coef_"])  # the last is that of total power
    clean = old["is_sound"]
    assert clean.mean() > 0.8
    assert model.predict(X[clean]).tolist() == old["labels"][clean].tolist()
    # Those few that have an unusual total power now count as having the usual power.
    assert np.isclose(model.decision_function(X[clean]), old["scores"][clean], atol=1e-4).mean() > 0.8


@pytest.mark.parametrize("gain", [0.2, 1e6])
def test_a_change_of_gain_costs_nothing(path, gain):
    model, (X, y) = load_model(path), trials(2, path.stem)
    assert model.score(gain * X, y) >= model.score(X, y) - 0.04 > 0.85


def test_it_learns_on_and_is_saved_again(path, tmp_path):
    (X, y), (later, truth) = trials(3, path.stem), trials(2, path.stem)
    for model in (load_model(path).adapt(X), load_model(path).partial_fit(X, y)):
        save_model(model, tmp_path / "again", overwrite=True)
        again = load_model(tmp_path / "again")
        np.testing.assert_allclose(again.decision_function(later), model.decision_function(later))
        assert again.score(later, truth) > 0.8


def test_a_strong_rhythm_is_no_longer_projected_out_but_a_burst_and_a_dead_channel_are():
    folder = KEPT / "v2" / "classifiers"
    model, (X, y) = load_model(folder / "strong-rhythm.wgtcsp"), trials(2, "strong-rhythm")
    with np.load(folder / "expected.npz") as old:
        flagged = ~old["strong-rhythm is_sound"]
        assert (old["strong-rhythm labels"] != y)[flagged].any()
    assert model.score(X[flagged], y[flagged]) == 1
    assert set(model.trust(X, return_channel=True)[1]) == {-1}
    X[0, 3] *= 30
    X[1, 4] = 0
    trust, channel = model.trust(X[:2], return_channel=True)
    assert trust.max() <= 0.5
    assert channel.tolist() == [3, 4]
