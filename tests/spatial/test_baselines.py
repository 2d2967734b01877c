import pickle

import mne
import numpy as np
import pytest
from mne.decoding import CSP
from scipy.linalg import eigh
from sklearn.base import clone
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.pipeline import make_pipeline

from wgtcsp.spatial import DevlaminckCSP, Donors, LotteGuanCSP

N_CHANNELS = 8
MIXING = np.eye(N_CHANNELS) + 0.3 * np.random.default_rng(100).normal(size=(N_CHANNELS, N_CHANNELS))
both = pytest.mark.parametrize("estimator", [LotteGuanCSP, DevlaminckCSP])


def subject(seed, n_trials=24, n_classes=2, gain=1.6, first_source=0, n_times=60):
    """Synthetic trials in which class k amplifies source ``first_source + k``."""
    sources = np.random.default_rng(seed).normal(size=(n_trials, N_CHANNELS, n_times))
    y = np.arange(n_trials) % n_classes
    sources[np.arange(n_trials), first_source + y] *= gain
    return MIXING @ sources, y


def donors(n=3, **options):
    return Donors.from_subjects([subject(seed, **options) for seed in range(1, n + 1)])


def class_covariances(X, y):
    means = np.array([np.mean([x @ x.T for x in X[y == label]], axis=0) for label in np.unique(y)])
    return means / np.trace(means.mean(axis=0))


def cosines(rows, others):
    return (
        np.abs(np.sum(rows * others, axis=1)) / np.linalg.norm(rows, axis=1) / np.linalg.norm(others, axis=1)
    )


def mne_csp(X, y, **options):
    with mne.use_log_level("error"):
        return CSP(4, **options).fit(X, y)


# With three classes, only three sources differ between them. Joint diagonalization stops long before the
# other filters settle, so that MNE's own fourth one changes with the order of the channels.
@pytest.mark.parametrize(("n_classes", "count"), [(2, 4), (3, 3)])
def test_lambda_zero_is_mnes_csp(n_classes, count):
    X, y = subject(0, n_classes=n_classes)
    ours, theirs = LotteGuanCSP(4, donors=donors(n_classes=n_classes), penalty=0).fit(X, y), mne_csp(X, y)
    assert cosines(ours.filters_, theirs.filters_[:4])[:count].min() > 0.9999
    assert cosines(ours.patterns_, theirs.patterns_[:4])[:count].min() > 0.9999
    np.testing.assert_allclose(ours.transform(X)[:, :count], theirs.transform(X)[:, :count], atol=0.02)


@both
def test_the_order_of_the_channels_changes_no_feature_of_three_classes(estimator):
    X, y = subject(0, n_classes=3)
    np.testing.assert_allclose(
        estimator(4).fit_transform(X[:, ::-1], y), estimator(4).fit_transform(X, y), atol=1e-4
    )


@pytest.mark.parametrize("penalty", [0.3, 1.0])
def test_lotte_guan_is_equation_10(penalty):
    others = [subject(1, n_trials=10), subject(2, n_trials=40, first_source=3)]
    mean = np.mean([class_covariances(*other) for other in others], axis=0)
    first, second = (1 - penalty) * class_covariances(*subject(0)) + penalty * mean
    values, vectors = eigh(first, first + second)
    ours = LotteGuanCSP(4, donors=Donors.from_subjects(others), penalty=penalty).fit(*subject(0))
    assert cosines(ours.filters_, vectors.T[np.argsort(-abs(values - 0.5))[:4]]).min() > 1 - 1e-6


def test_a_large_shared_penalty_gives_the_subjects_own_csp():
    X, y = subject(0)
    ours = DevlaminckCSP(4, donors=donors(first_source=3), shared_penalty=1e8, own_penalty=1e-8).fit(X, y)
    assert cosines(ours.filters_, mne_csp(X, y, component_order="alternate").filters_[:4]).min() > 0.999


def test_a_large_own_penalty_gives_every_subject_the_shared_filter():
    group = [subject(0, first_source=3, gain=1.2), subject(1), subject(2), subject(3)]
    model = DevlaminckCSP(
        2, donors=Donors.from_subjects(group), shared_penalty=1e-8, own_penalty=1e8, n_clusters=1
    )
    odd_one, usual = (clone(model).fit(*member).filters_ for member in group[:2])
    assert cosines(odd_one, usual).min() > 1 - 1e-6
    assert cosines(odd_one, np.linalg.inv(MIXING)[:2]).min() > 0.95


def test_the_subject_joins_the_cluster_of_the_donors_like_them():
    others = [subject(seed, first_source=first) for seed, first in enumerate([0, 4, 0, 4, 0], start=1)]
    model = DevlaminckCSP(2, donors=Donors.from_subjects(others), shared_penalty=1e-4, own_penalty=100)
    model.fit(*subject(0, first_source=4))
    assert (model.clusters_ == model.clusters_[:, :1]).tolist() == [[True, False] * 3] * 2
    assert cosines(model.filters_, np.linalg.inv(MIXING)[4:6]).min() > 0.95


@pytest.mark.parametrize("n_classes", [2, 3])
@pytest.mark.parametrize(
    ("model", "chosen", "leaning", "alone"),
    [
        (LotteGuanCSP(3, penalty=[0.0, 1.0]), "penalty_", 1.0, 0.0),
        (
            DevlaminckCSP(3, shared_penalty=1e-3, own_penalty=[1e-4, 100], n_clusters=1),
            "own_penalty_",
            100,
            1e-4,
        ),
    ],
    ids=["lotte-guan", "devlaminck"],
)
def test_inner_cv_leans_on_good_donors_and_not_on_misleading_ones(model, chosen, leaning, alone, n_classes):
    def choices(others, **trials):
        fitting = clone(model).set_params(donors=others)
        subjects = (subject(seed, n_classes=n_classes, **trials) for seed in range(10, 30))
        return [getattr(fitting.fit(*each), chosen) for each in subjects]

    # Donors help only where trials are scarce, and there any one subject's held-out trials can mislead.
    good = donors(5, n_classes=n_classes, n_trials=60)
    assert choices(good, n_trials=5 * n_classes, n_times=15).count(leaning) > 10  # of 20
    assert choices(donors(5, n_classes=n_classes, first_source=4), n_trials=30).count(alone) >= 18


@both
@pytest.mark.parametrize("n_classes", [2, 4])
def test_classifies_new_trials_after_clone_and_pickle(estimator, n_classes):
    model = make_pipeline(estimator(4, donors=donors(n_classes=n_classes)), LinearDiscriminantAnalysis())
    fitted = pickle.loads(pickle.dumps(clone(model).fit(*subject(0, n_classes=n_classes))))
    assert fitted.score(*subject(9, n_trials=100, n_classes=n_classes)) > 0.9


@both
def test_units_and_precomputed_covariances_change_nothing(estimator):
    X, y = subject(0)
    expected = estimator(donors=donors()).fit_transform(X, y)
    np.testing.assert_allclose(estimator(donors=donors()).fit_transform(1e-6 * X, y), expected, atol=1e-5)
    covariances = X @ X.mT / X.shape[2]
    on_covariances = estimator(donors=donors(), input_type="covariances").fit_transform(covariances, y)
    np.testing.assert_allclose(on_covariances, expected, atol=1e-5)


@both
@pytest.mark.parametrize(
    "degrade",
    [
        lambda X: (X - X.mean(axis=1, keepdims=True)).astype(np.float32),
        lambda X: X * (np.arange(N_CHANNELS) != 5)[:, None],
        lambda X: X[:, [0, 1, 2, 3, 4, 5, 6, 6]],
    ],
    ids=["average reference", "flat channel", "duplicated channel"],
)
def test_rank_deficient_subjects_and_donors(estimator, degrade):
    (X, y), (X_new, y_new) = subject(0, gain=2), subject(9, n_trials=100, gain=2)
    others = Donors.from_subjects([subject(1), (degrade(subject(2)[0]), y)])
    assert estimator(8, donors=others).fit(degrade(X), y).n_components_ == 7
    for prepare in (degrade, np.asarray):
        model = make_pipeline(estimator(4, donors=others), LinearDiscriminantAnalysis()).fit(prepare(X), y)
        assert model.score(prepare(X_new), y_new) > 0.9


@both
@pytest.mark.parametrize("n_trials", [2, 6])
def test_very_few_trials_and_samples_give_finite_features(estimator, n_trials):
    X, y = subject(0, n_trials=n_trials, n_times=2)
    features = estimator(2, donors=donors()).fit(X, y).transform(np.concatenate([X, 0 * X]))
    assert np.isfinite(features).all()


@both
def test_a_donor_who_holds_the_trials_is_left_out(estimator):
    X, y = subject(0)
    leaky = estimator(donors=Donors.from_subjects([(X, y)])).fit(X[:16], y[:16])
    np.testing.assert_array_equal(leaky.filters_, estimator().fit(X[:16], y[:16]).filters_)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (LotteGuanCSP(penalty=1.5), "penalty must be .* from 0 to 1"),
        (LotteGuanCSP(penalty="auto"), "penalty must be"),
        (LotteGuanCSP(0), "n_components"),
        (LotteGuanCSP(donors=[1]), "Donors.from_subjects"),
        (DevlaminckCSP(own_penalty=0), "own_penalty must be"),
        (DevlaminckCSP(n_clusters=0), "n_clusters"),
    ],
)
def test_bad_parameters_are_named(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*subject(0))
