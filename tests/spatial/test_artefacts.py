"""Artefacts that come back, wrong labels, failing channels and trials that cannot be decoded."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.metrics import roc_auc_score
from sklearn.pipeline import make_pipeline

from tests.spatial.helpers import as_epochs, names, trials, with_bursts
from wgtcsp import DevlaminckCSP, LotteGuanCSP, WeightedCSP, WeightedCSPClassifier

GAIN = 1.3
TRAIN, TEST = trials(0, 90, gain=GAIN), trials(1, 300, gain=GAIN)


@pytest.fixture(scope="module")
def model():
    return WeightedCSPClassifier(ch_names=names(8)).fit(*TRAIN)


def _noisy(X, rows=slice(None), channel=0):
    X = X.copy()
    X[rows, channel] += 6 * np.random.default_rng(len(X)).normal(size=X[rows, channel].shape)
    return X


def _with_lda(**options):
    return make_pipeline(WeightedCSP(4, **options), LinearDiscriminantAnalysis())


@pytest.mark.parametrize("make", [WeightedCSPClassifier, _with_lda])
def test_an_artefact_that_comes_back_costs_no_more_than_with_equal_weights(make):
    def accuracy(objective):
        fits = (make(objective=objective).fit(_noisy(X, slice(60, None)), y) for X, y in subjects)
        return np.mean([fit.score(_noisy(TEST[0]), TEST[1]) for fit in fits])

    subjects = [trials(seed, 90, gain=GAIN) for seed in range(2, 6)]
    assert accuracy("robust") > accuracy("uniform") - 0.02


@pytest.mark.parametrize("shape", ["bursts", "all channels", "one direction", "high amplitude", "dropout"])
def test_contaminated_training_trials_of_any_shape_are_shown_and_cost_little(shape, model):
    (X, y), rng = TRAIN, np.random.default_rng(0)
    contaminated, hit = with_bursts(X)
    others = {
        "all channels": X + 10 * rng.normal(size=X.shape),
        "one direction": X + 10 * rng.normal(size=(8, 1)) * rng.normal(size=(90, 1, 128)),
        "high amplitude": 30 * X,
        "dropout": X / 100,
    }
    fit = WeightedCSPClassifier().fit(np.where(hit[:, None, None], others.get(shape, contaminated), X), y)
    assert fit.trial_weights_[hit].max() < 0.1
    assert fit.score(*TEST) > model.score(*TEST) - 0.03


@pytest.mark.parametrize("seed", [0, 3])
def test_trials_drowned_in_noise_count_nearly_as_if_they_were_left_out(seed):
    X, y = trials(seed, 90, gain=GAIN)
    hit = with_bursts(X)[1]
    drowned = X + 10 * hit[:, None, None] * np.random.default_rng(0).normal(size=X.shape)
    fit, without = WeightedCSPClassifier().fit(drowned, y), WeightedCSPClassifier().fit(X[~hit], y[~hit])
    assert np.corrcoef(fit.decision_function(TEST[0]), without.decision_function(TEST[0]))[0, 1] > 0.9


@pytest.mark.parametrize("problem", ["wrong label", "did nothing"])
@pytest.mark.parametrize("n_classes", [2, 3])
def test_trials_that_do_not_show_their_label_get_low_weights(problem, n_classes):
    X, y = trials(0, 90, n_classes=n_classes, gain=1.7)
    hit = np.random.default_rng(0).permutation(90) < 18
    if problem == "wrong label":
        y = np.where(hit, (y + 1) % n_classes, y)
    else:
        X[hit] = trials(1, 18, gain=1)[0]
    weights = WeightedCSPClassifier().fit(X, y).trial_weights_
    assert roc_auc_score(~hit, weights) > 0.95
    assert np.median(weights[hit]) < (0.5 if problem == "wrong label" else 0.75) * np.median(weights[~hit])


@pytest.mark.parametrize("n_classes", [2, 3])
def test_a_third_of_what_wrong_labels_cost_is_won_back(n_classes):
    scores, test = [], trials(9, 300, n_classes=n_classes, gain=1.4)
    for seed in range(4):
        X, y = trials(seed, 120, n_classes=n_classes, gain=1.4)
        wrong = np.where(np.random.default_rng(seed).permutation(120) < 24, (y + 1) % n_classes, y)
        fits = [("robust", y), ("robust", wrong), ("uniform", wrong)]
        scores.append([WeightedCSPClassifier(objective=name).fit(X, own).score(*test) for name, own in fits])
    right, weighted, equal = np.mean(scores, axis=0)
    assert weighted - equal > (right - equal) / 3 > 0


@pytest.mark.filterwarnings("ignore:Channel")
@pytest.mark.parametrize("channel", [0, 5])
@pytest.mark.parametrize("problem", ["dead", "stuck", "noisy"])
def test_a_failing_channel_is_named_and_as_good_as_left_out(problem, channel, model):
    (X, y), (test, truth) = TRAIN, TEST
    contaminated = _noisy(test, channel=channel)
    if problem != "noisy":
        contaminated[:, channel] = 0 if problem == "dead" else 50
    trust, worst = model.trust(contaminated, return_channel=True)
    without = WeightedCSPClassifier().fit(np.delete(X, channel, 1), y)
    assert (worst == channel).all()
    assert trust.max() <= 0.5
    assert model.score(contaminated, truth) > without.score(np.delete(test, channel, 1), truth) - 0.03


def test_a_channel_marked_bad_is_named_and_its_samples_are_not_used(model):
    epochs, dead = as_epochs(_noisy(TEST[0], channel=2)), TEST[0] * (np.arange(8) != 2)[:, None]
    epochs.info["bads"] = ["E2"]
    with pytest.warns(UserWarning, match="E2"):
        assert_allclose(model.predict_proba(epochs), model.predict_proba(dead))


@pytest.mark.filterwarnings("error")
def test_clean_trials_are_trusted_in_silence(model):
    trust, worst = model.trust(TEST[0], return_channel=True)
    assert 0.5 < trust.min() <= trust.max() <= 1
    assert (worst == -1).all()
    model.predict(TEST[0])


@pytest.mark.parametrize("n_channels", [8, 24])
@pytest.mark.parametrize("kind", ["zeros", "noise", "faint noise"])
def test_what_is_no_eeg_gets_no_trust_even_odds_and_a_warning(kind, n_channels):
    X, y = trials(0, 60, n_channels=n_channels, n_classes=3)
    fit = WeightedCSPClassifier().fit(X, y)
    noise = X.std() * np.random.default_rng(0).normal(size=X.shape)
    junk = {"zeros": 0 * X, "noise": noise, "faint noise": 1e-6 * noise}[kind]
    with pytest.warns(UserWarning, match="unlike any in training"):
        assert fit.predict_proba(junk).max(axis=1).mean() < 0.5
    assert fit.trust(junk).mean() < 0.1


@pytest.mark.parametrize("features", ["auto", "log_power", "tangent_space"])
def test_a_gain_on_every_channel_changes_neither_odds_nor_trust(features):
    fit = WeightedCSPClassifier(features=features).fit(*TRAIN)
    for gain in (1e-6, 0.3, 3, 1e6):
        assert_allclose(fit.predict_proba(gain * TEST[0]), fit.predict_proba(TEST[0]), atol=1e-6)
        assert_allclose(fit.trust(gain * TEST[0]), fit.trust(TEST[0]), atol=1e-6)


@pytest.mark.parametrize("strength", [4, 10, 40])
def test_a_rhythm_that_is_far_stronger_in_one_class_is_no_artefact(strength):
    def subject(seed):
        rng, (X, y) = np.random.default_rng(seed), trials(seed, 80, gain=1)
        size = np.where(y, strength * rng.lognormal(0, 0.3, 80), 1)[:, None, None]
        return X + size * np.linspace(-1, 1, 8)[:, None] * rng.normal(size=(80, 1, 128)), y

    fit, (test, truth) = WeightedCSPClassifier().fit(*subject(0)), subject(1)
    assert fit.score(test, truth) > 0.97
    assert np.median(fit.trust(test[truth == 1])) > 0.5
    assert fit.adapt(subject(2)[0]).score(test, truth) > 0.97


@pytest.mark.parametrize("estimator", [WeightedCSP, WeightedCSPClassifier])
@pytest.mark.parametrize("factor", [1e6, 1e-3])
def test_a_session_in_another_unit_is_refused_and_a_few_such_trials_are_named(estimator, factor):
    X, y = TRAIN
    with pytest.raises(ValueError, match=r"30 trials of X, from trial 60 on, .* another unit"):
        estimator().fit(np.concatenate([X[:60], factor * X[60:]]), y)
    with pytest.warns(UserWarning, match="6 trials of X, from trial 84 on"):
        estimator().fit(np.concatenate([X[:84], factor * X[84:]]), y)


def test_trials_of_low_rank_survive_single_precision():
    X, y = trials(n_channels=48, n_times=400)
    narrow = np.fft.irfft(np.fft.rfft(X)[..., :12], 400)
    with pytest.warns(UserWarning, match="looks unfiltered"):
        model = WeightedCSPClassifier().fit(narrow, y)
    assert model.score(narrow, y) > 0.9


@pytest.mark.parametrize(
    ("estimator", "refused"),
    [
        (WeightedCSP(), {"component_order": "alternate"}),
        (WeightedCSPClassifier(), {"rank": 99}),
        (LotteGuanCSP(), {"donors": "nobody"}),
        (DevlaminckCSP(), {"donors": "nobody"}),
    ],
)
def test_a_refused_refit_leaves_the_earlier_fit_whole(estimator, refused):
    before = estimator.fit(*TRAIN).transform(TEST[0])
    state = {name: value for name, value in vars(estimator).items() if name not in refused}
    with pytest.raises(ValueError, match=next(iter(refused))):
        estimator.set_params(**refused).fit(*trials(2, 30, n_channels=5, n_classes=3))
    assert all(vars(estimator)[name] is value for name, value in state.items())
    assert_array_equal(estimator.transform(TEST[0]), before)
