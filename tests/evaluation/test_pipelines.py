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
from wgtcsp.evaluation._pipelines._named import PIPELINES
from wgtcsp.evaluation._pipelines._peers import RecentredTangentSpace, oas_covariances, recentred_donor
from wgtcsp.evaluation._protocol._settings import Settings

ONE_FOLD = {"split": "chronological", "components": 4}


def _accuracies(subjects, pipelines=PIPELINES, **settings):
    results = evaluate(subjects, list(pipelines), **settings)
    assert results.failures == []
    return results.scores.groupby("pipeline")["accuracy"].mean()


@pytest.mark.parametrize("classes", [("left", "right"), ("a", "e", "i")])
@pytest.mark.parametrize("protocol", ["standard", "paper"])
def test_every_pipeline_decodes_clear_classes(classes, protocol):
    subjects = fake_subjects(2, n_trials=36, classes=classes, gain=3)
    accuracies = _accuracies(subjects, protocol=protocol, **ONE_FOLD)
    assert accuracies[accuracies < 0.85].to_dict() == {}


def test_every_pipeline_is_at_chance_on_shuffled_labels():
    accuracies = _accuracies(fake_subjects(2, n_trials=240), shuffle_labels=True, **ONE_FOLD)
    assert accuracies[abs(accuracies - 0.5) > 0.12].to_dict() == {}  # three standard errors of 160 guesses


def test_decoding_across_subjects_needs_none_of_their_labels():
    names = ["wcsp-transfer", "ts-lr-transfer", "wcsp-lda", "csp-lda", "ts-lr"]
    assert _accuracies(fake_subjects(3, gain=3), names, split="subject", folds=2).min() > 0.85


DEFECTS = {
    "average reference in float32": lambda x: (x - x.mean(1, keepdims=True)).astype(np.float32).astype(float),
    "flat channel": lambda x: x * np.array([1, 1, 1, 1, 1, 0])[:, None],
    "duplicated channel": lambda x: x[:, [0, 1, 2, 3, 4, 4]],
    "rank below the component count": lambda x: x[:, [0, 1, 2, 0, 1, 2]],
}


@pytest.mark.parametrize("classes", [("left", "right"), ("a", "e", "i")])
@pytest.mark.parametrize("defect", DEFECTS)
def test_peers_survive_rank_deficient_data(defect, classes):
    subjects = [s.but(signals=DEFECTS[defect](s.signals)) for s in fake_subjects(2, classes=classes, gain=4)]
    peers = ["csp-lda", "csp-svm", "raw-lda", "raw-svm", "ts-lr", "fgmdm", "ts-lr-transfer"]
    accuracies = _accuracies(subjects, peers, **ONE_FOLD)
    assert accuracies[accuracies < 0.8].to_dict() == {}


def test_csp_lda_scores_as_mnes_csp_with_sklearns_lda():
    (subject,) = fake_subjects(1, gain=1.15, n_channels=10)
    trials = load_trials(subject, Settings())
    model = make_pipeline(mne.decoding.CSP(6), LinearDiscriminantAnalysis())
    folds = RepeatedStratifiedKFold(n_splits=5, n_repeats=1, random_state=0)
    expected = cross_val_score(model, trials.signals, trials.labels, cv=folds)
    assert expected.min() < 1
    assert evaluate([subject], ["csp-lda"]).scores["accuracy"].tolist() == expected.tolist()


def test_ts_lr_transfer_equals_pyriemanns_transfer_pipeline():
    settings = Settings()
    subjects = fake_subjects(3, gain=1.3)
    target, *donors = (load_trials(subject, settings) for subject in subjects)
    training, test = target.take(np.arange(16)), target.take(np.arange(16, 24))
    groups = [training, *donors]
    X, y = encode_domains(
        Covariances("oas").transform(np.concatenate([each.signals for each in groups])),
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


def test_diagnostics_point_at_the_spoilt_trial():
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
