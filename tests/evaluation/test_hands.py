"""The built-in donors in a study, with few labels and with none. The data is synthetic."""

import numpy as np
import pytest

import wgtcsp
from tests.evaluation.helpers import evaluate, fake_subjects
from wgtcsp.evaluation import pipeline_folder

YAML = pipeline_folder() / "hands"


def _subject(left="left", right="right"):
    """Imagining a hand weakens the rhythm over the opposite hemisphere."""
    signals = 1e-5 * np.random.default_rng(0).normal(size=(24, 3, 128))
    signals[0::2, 2] /= 2
    signals[1::2, 0] /= 2
    labels = np.array([left, right] * 12)
    return fake_subjects(1)[0].but(signals=signals, labels=labels, ch_names=("C3", "Cz", "C4"))


def test_one_subject_is_scored_without_any_label_however_the_donors_were_asked_for():
    pipelines = {"named": "wcsp-lda", "own": wgtcsp.WeightedCSPClassifier(), "file": YAML}
    subject = _subject("left_hand", "Right hand")  # which sort the other way round
    results = evaluate([subject], pipelines, donors="hands", split="subject", folds=2)
    assert results.settings["knows_hands"] == list(pipelines)
    assert results.summary[["accuracy", "roc_auc"]].min(axis=None) > 0.9
    assert results.predictions.query("label == 'left_hand'")["p_left_hand"].mean() > 0.6


def test_a_learning_curve_starts_from_no_labels_where_a_pipeline_can():
    swapped = _subject("right", "left")  # only labels can tell that this subject is the other way round
    results = evaluate([swapped], ["wcsp-lda", "raw-lda"], donors="hands", calibration=[0, 12], folds=2)
    curve = results.learning_curve.groupby(["pipeline", "calibration"])["accuracy"].mean()
    assert list(curve.index) == [("raw-lda", 12), ("wcsp-lda", 0), ("wcsp-lda", 12)]
    assert curve["wcsp-lda", 0] < 0.1 < 0.8 < curve["wcsp-lda", 12]
    assert results.settings["knows_hands"] == ["wcsp-lda"]
    assert results.diagnostics["S1", "wcsp-lda"].donor_names == ["hands"]
    _, heading, table = str(results).partition("training trials")
    assert heading and "nan" not in table.lower()


def test_regions_are_compared_without_the_donors():
    subject = _subject()
    behind = 1e-5 * np.random.default_rng(1).normal(size=(24, 2, 128))
    wider = subject.but(
        signals=np.hstack([subject.signals, behind]), ch_names=(*subject.ch_names, "O1", "O2")
    )
    given, plain = (
        evaluate([wider], ["wcsp-lda"], donors=each, regions=True, folds=2) for each in ("hands", None)
    )
    assert given.regions["region"].tolist() == ["central", "posterior"]
    assert given.regions["accuracy"].tolist() == pytest.approx(plain.regions["accuracy"].tolist())


@pytest.mark.parametrize(
    ("pipeline", "options", "message"),
    [
        ("wcsp-lda", {"donors": "feet"}, 'takes "hands"'),
        ("csp-lda", {"donors": "hands"}, "Add wcsp-lda"),
        ("wcsp-lda", {"calibration": [0]}, "works without labels"),
        ("wcsp-lda", {"donors": "hands", "split": "subject"}, r"classes are \['a', 'e'\]"),
    ],
)
def test_what_the_donors_cannot_do_is_refused(pipeline, options, message):
    with pytest.raises(ValueError, match=message):
        evaluate([_subject("a", "e")], [pipeline], **options)
