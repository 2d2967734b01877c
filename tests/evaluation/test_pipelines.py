import mne
import numpy as np
import pytest
from pyriemann.estimation import Covariances
from pyriemann.tangentspace import TangentSpace
from pyriemann.transfer import TLCenter, TLClassifier, encode_domains
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.model_selection import RepeatedStratifiedKFold, cross_val_score
from sklearn.pipeline import make_pipeline

from tests.evaluation.helpers import evaluate, fake_subjects, load_trials
from wgtcsp.evaluation import PIPELINES, Settings
from wgtcsp.evaluation._pipelines._builtin import RecentredTangentSpace, oas_covariances, recentred_donor

ONE_FOLD = {"split": "chronological", "components": 4}


def _accuracies(subjects, pipelines=PIPELINES, **settings):
    results = evaluate(subjects, list(pipelines), **settings)
    assert results.failures == []
    return results.scores.groupby("pipeline")["accuracy"].mean()


@pytest.mark.parametrize(("classes", "protocol"), [("lr", "paper"), ("aei", "standard")])
def test_every_pipeline_decodes_clear_classes(classes, protocol):
    subjects = fake_subjects(2, n_trials=36, classes=tuple(classes), effect=3, n_channels=4)
    accuracies = _accuracies(subjects, protocol=protocol, **ONE_FOLD)
    assert accuracies[accuracies < 0.85].to_dict() == {}


def test_every_pipeline_is_at_chance_on_shuffled_labels():
    accuracies = _accuracies(fake_subjects(2, n_trials=90, n_channels=3), shuffle_labels=True, **ONE_FOLD)
    assert accuracies[abs(accuracies - 0.5) > 0.22].to_dict() == {}  # 3.4 standard errors of 60 trials
    assert accuracies.mean() < 0.6


def test_decoding_across_subjects_needs_none_of_their_labels():
    names = ["wcsp-transfer", "ts-lr-transfer", "wcsp-lda", "csp-lda", "ts-lr"]
    assert _accuracies(fake_subjects(3, effect=3), names, split="subject", folds=2).min() > 0.85


DEFECTS = {
    "average reference in float32": lambda x: (x - x.mean(1, keepdims=True)).astype(np.float32).astype(float),
    "flat channel": lambda x: x * np.array([1, 1, 1, 1, 1, 0])[:, None],
    "duplicated channel": lambda x: x[:, [0, 1, 2, 3, 4, 4]],
    "rank below the component count": lambda x: x[:, [0, 1, 2, 0, 1, 2]],
}


@pytest.mark.parametrize(("defect", "classes"), list(zip(DEFECTS, ["lr", "aei", "lr", "aei"], strict=True)))
def test_peers_survive_rank_deficient_data(defect, classes):
    subjects = [
        s.but(signals=DEFECTS[defect](s.signals)) for s in fake_subjects(2, classes=[*classes], effect=4)
    ]
    peers = ["csp-lda", "csp-svm", "raw-lda", "raw-svm", "ts-lr", "fgmdm", "ts-lr-transfer"]
    peers += ["ts-en", "acm-ts-svm", "fbcsp-svm"]
    accuracies = _accuracies(subjects, peers, **ONE_FOLD)
    assert accuracies[accuracies < 0.8].to_dict() == {}


def test_csp_lda_scores_as_mnes_csp_with_sklearns_lda():
    (subject,) = fake_subjects(1, effect=1.15, n_channels=10)
    trials = load_trials(subject, Settings())
    model = make_pipeline(mne.decoding.CSP(6), LinearDiscriminantAnalysis())
    folds = RepeatedStratifiedKFold(n_splits=5, n_repeats=1, random_state=0)
    expected = cross_val_score(model, trials.data, trials.labels, cv=folds)
    assert expected.min() < 1
    assert evaluate([subject], ["csp-lda"]).scores["accuracy"].tolist() == expected.tolist()


@pytest.mark.parametrize("name", ["acm-ts-svm", "fbcsp-svm"])
def test_the_spectral_peers_tell_two_rhythms_of_one_power_apart(name):
    (subject,) = fake_subjects(1, n_trials=48, effect=1, n_channels=3)
    hertz = np.where(subject.labels == "left", 12, 22)[:, None]
    phases = np.random.default_rng(0).random((48, 1))
    subject.signals[:, 0] += 2e-5 * np.sin(2 * np.pi * (hertz * np.arange(128) / 128 + phases))
    accuracies = _accuracies([subject], [name, "ts-en"], folds=2)
    assert accuracies["ts-en"] < 0.75 < 0.9 < accuracies[name]


def test_ts_lr_transfer_equals_pyriemanns_transfer_pipeline():
    settings = Settings()
    subjects = fake_subjects(3, effect=1.3)
    target, *donors = (load_trials(subject, settings) for subject in subjects)
    training, test = target.take(np.arange(16)), target.take(np.arange(16, 24))
    groups = [training, *donors]
    X, y = encode_domains(
        Covariances("oas").transform(np.concatenate([each.data for each in groups])),
        np.concatenate([each.labels for each in groups]),
        np.concatenate([[each.name] * len(each.labels) for each in groups]),
    )
    classifier = TLClassifier("S1", make_pipeline(TangentSpace(), LogisticRegression()))
    expected = (
        make_pipeline(TLCenter("S1"), classifier).fit(X, y).predict_proba(oas_covariances(test, settings))
    )

    last = subjects[2]
    donors[1] = load_trials(last.but(signals=last.signals[:, ::-1], ch_names=last.ch_names[::-1]), settings)
    ours = RecentredTangentSpace([recentred_donor(donor, settings) for donor in donors], target.ch_names)
    ours.fit(oas_covariances(training, settings), training.labels)
    np.testing.assert_allclose(ours.predict_proba(oas_covariances(test, settings)), expected, atol=1e-4)


def test_diagnostics_point_at_the_contaminated_trial():
    one, two = fake_subjects(2)
    one.signals[5, :2] *= 20
    results = evaluate([one, two], ["wcsp-lda", "wcsp-transfer", "csp-lda", "ts-lr"], **ONE_FOLD)
    weighted, plain = results.diagnostics["S1", "wcsp-lda"], results.diagnostics["S1", "csp-lda"]
    assert weighted.distrusted[0] == 5
    assert weighted.distrusted_signals[0].std() > 5 * weighted.typical_signal.std()
    assert plain.patterns.shape == (4, 6)
    assert plain.trial_weights is None
    assert results.diagnostics["S1", "wcsp-transfer"].donor_names == ["S2"]
    assert ("S1", "ts-lr") not in results.diagnostics


def test_an_unknown_pipeline_lists_the_known_ones():
    with pytest.raises(ValueError, match=r"'wcsp'; choose from wcsp-lda, .*fgmdm"):
        evaluate(fake_subjects(1), ["wcsp"])
