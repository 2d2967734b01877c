import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline

from tests.spatial.helpers import as_epochs, covariances, names, trials, with_bursts
from wgtcsp import Donors, WeightedCSP, WeightedCSPClassifier, load_model, save_model

GAIN = 1.2
SUBJECT, TEST = trials(0, 8, gain=GAIN), trials(1, 200, gain=GAIN)
OTHERS = [trials(seed, gain=GAIN) for seed in range(2, 6)]


def _fit(subjects=OTHERS, subject=SUBJECT, **options):
    return WeightedCSPClassifier(donors=Donors.from_subjects(subjects), **options).fit(*subject)


def _with_lda(donors):
    return make_pipeline(WeightedCSP(2, donors=donors), LinearDiscriminantAnalysis())


@pytest.mark.parametrize("make", [WeightedCSPClassifier, _with_lda])
def test_donors_rescue_a_short_calibration(make):
    def subject(seed, n_trials):
        return trials(seed, n_trials, n_channels=24, gain=GAIN)

    def accuracy(donors):
        return np.mean(
            [make(donors=donors).fit(*subject(seed, 8)).score(*subject(9, 200)) for seed in range(2)]
        )

    assert accuracy(Donors.from_subjects(subject(seed, 40) for seed in range(4, 8))) > accuracy(None) + 0.05


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize("gain", [2, 6])
def test_a_subject_needs_no_labels(n_classes, gain):
    (X, _), test, *others = (trials(seed, 30, n_classes=n_classes, gain=gain) for seed in range(4))
    assert _fit(others, (with_bursts(X)[0], None)).score(*test) >= 0.9


def test_donors_in_other_units_and_with_other_channel_gains_give_the_same_fit():
    gains = np.random.default_rng(0).uniform(0.7, 1.4, (8, 1))
    rescaled = [(X * gains * 10.0**-index, y) for index, (X, y) in enumerate(OTHERS)]
    assert np.mean(_fit(rescaled).predict(TEST[0]) == _fit().predict(TEST[0])) > 0.95


def test_bursts_in_the_donors_trials_cost_little():
    contaminated = [(with_bursts(X, seed=index)[0], y) for index, (X, y) in enumerate(OTHERS)]
    assert _fit(contaminated).score(*TEST) > _fit().score(*TEST) - 0.04


def test_a_donor_with_swapped_labels_is_named_by_its_weight():
    weights = _fit([*OTHERS[:3], (OTHERS[3][0], 1 - OTHERS[3][1])], trials(0, gain=GAIN)).donor_weights_
    assert weights.sum() == pytest.approx(1)
    assert weights[3] < 0.1 * weights[:3].min()


@pytest.mark.parametrize(
    "relabel", [lambda y: 1 - y, np.random.default_rng(0).permutation], ids=["swap", "mix"]
)
def test_bad_donors_do_not_drag_a_good_subject_down(relabel):
    subject, test = trials(0, gain=1.5), trials(1, 200, gain=1.5)
    bad = [(X, relabel(y)) for X, y in (trials(seed, gain=1.5) for seed in range(2, 8))]
    assert _fit(bad, subject).score(*test) >= WeightedCSPClassifier().fit(*subject).score(*test) - 0.02


def test_donors_that_cannot_decode_each_other_count_for_less():
    def mean_gain(contrast):
        groups = ([trials(seed, 20, gain=contrast) for seed in range(at, at + 9)] for at in range(2, 29, 9))
        return np.mean([_fit(group).donor_gain_ for group in groups])

    assert mean_gain(1) < mean_gain(1.4) - 0.25


@pytest.mark.parametrize(
    "disguise",
    [np.array, lambda X: (1e6 * X).astype(np.float32), lambda X: X[..., 1:], covariances],
    ids=["as it is", "rescaled", "a sample shorter", "covariances"],
)
def test_a_donor_that_holds_the_fitted_trials_is_left_out(disguise):
    X, y = trials(9, gain=1)  # nothing to decode, unless the test trials leak
    model = _fit([(disguise(X), y), *OTHERS], (X[:30], y[:30]))
    assert model.donor_weights_[0] == 0
    assert_allclose(model.decision_function(X), _fit(OTHERS, (X[:30], y[:30])).decision_function(X))


@pytest.mark.parametrize("count", [1, 10])
@pytest.mark.parametrize("is_stored", [False, True])
def test_a_trial_that_a_used_donor_holds_is_not_scored(count, is_stored, tmp_path):
    X, y = trials(9, gain=1)
    model = _fit([OTHERS[0], (X[30:], y[30:])], (X[:30], y[:30]))
    if is_stored:
        save_model(model, tmp_path / "model")
        model = load_model(tmp_path / "model")
    assert model.predict(TEST[0]).shape == (200,)
    with pytest.raises(ValueError, match=f"Donor 1 holds {count} of these trials"):
        model.predict(3 * X[30 : 30 + count])


def test_cross_validation_with_the_subject_as_only_donor_is_the_subject_alone():
    X, y = trials(9, gain=1)
    model = WeightedCSPClassifier(donors=Donors.from_subjects([(X, y)]))
    assert_allclose(cross_val_score(model, X, y), cross_val_score(WeightedCSPClassifier(), X, y))


def test_channels_are_matched_by_name_in_any_order_or_case_or_as_a_subset():
    reordered = Donors.from_subjects(
        (as_epochs(X[:, ::-1], [n.lower() for n in names(8)[::-1]]), y) for X, y in OTHERS
    )
    for count in (8, 5):
        model = WeightedCSPClassifier(donors=reordered, bands=None).fit(
            as_epochs(SUBJECT[0][:, :count]), SUBJECT[1]
        )
        expected = _fit(
            [(X[:, :count], y) for X, y in OTHERS], (SUBJECT[0][:, :count], SUBJECT[1]), bands=None
        )
        assert_allclose(
            *(each.decision_function(TEST[0][:, :count]) for each in (model, expected)), atol=1e-4
        )


def test_a_donor_may_lack_a_channel_and_have_more_classes():
    others = [trials(seed, 60, n_classes=3, gain=2) for seed in (2, 3)]
    donors = Donors.from_subjects((as_epochs(X[:, :-1]), y) for X, y in others)
    X, y = trials(0, 6)
    model = WeightedCSPClassifier(donors=donors).fit(as_epochs(X), y)
    assert model.donor_gain_ > 0.5
    assert model.score(*trials(1)) >= 0.95


@pytest.mark.parametrize(
    ("donor", "message"),
    [
        (lambda X, y: (X, np.where(y, 1, 5)), "Donor 0 has no trials of class 0"),
        (lambda X, y: (X[:, 1:], y), "Donor 0 has 7 channels"),
        (lambda X, y: (as_epochs(X, [*names(7), "Oz"]), y), "Donor 0 lacks the channels E7"),
        (lambda X, y: (X * np.nan, y), "Donor 0.*NaN"),
        (lambda X, y: X, "pair"),
    ],
)
def test_a_mismatch_names_the_donor(donor, message):
    with pytest.raises(ValueError, match=message):
        _fit([donor(*OTHERS[0])], (as_epochs(SUBJECT[0]), SUBJECT[1]))


def test_donors_are_immutable_and_shared_by_clones():
    X, y = trials(2)
    donors = Donors.from_subjects([(X, y)])
    model = WeightedCSPClassifier(donors=donors)
    scores = model.fit(*SUBJECT).decision_function(TEST[0])
    X[:], y[:] = 0, 0
    assert clone(model).donors is donors is copy.deepcopy(donors)
    assert_allclose(clone(pickle.loads(pickle.dumps(model))).fit(*SUBJECT).decision_function(TEST[0]), scores)
    with pytest.raises(AttributeError):
        donors.names = ("x",)


@pytest.mark.parametrize("options", [{"bands": None}, {"objective": "uniform"}, {"reg": 0.3}], ids=str)
def test_what_donors_remember_of_one_fit_does_not_reach_another(options):
    used = _fit().set_params(**options).fit(*SUBJECT)
    assert_allclose(used.decision_function(TEST[0]), _fit(**options).decision_function(TEST[0]))
