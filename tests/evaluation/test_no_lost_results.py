"""Earlier results outlive mistakes, and a resumed run never returns another study's scores."""

import shutil
import sys
from contextlib import suppress
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from moabb.datasets.fake import FakeDataset
from pyriemann.classification import MDM
from pyriemann.estimation import Covariances
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer

import wgtcsp
from tests.evaluation.helpers import contents, evaluate, fake_subjects, untimed
from tests.isolation import isolate

SUBJECTS = [*fake_subjects(1), fake_subjects(2, n_trials=8)[1]]


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    out = tmp_path_factory.mktemp("made")
    return out, evaluate(SUBJECTS, ["wcsp-lda"], folds=2, out=out)


@pytest.fixture
def earlier(made, tmp_path):
    shutil.copytree(made[0], tmp_path, dirs_exist_ok=True)
    return made[1]


def _assert_holds(out, results):
    loaded = wgtcsp.load_results(out)
    pd.testing.assert_frame_equal(loaded.scores, results.scores)
    pd.testing.assert_frame_equal(loaded.weights, results.weights)


def _interrupt(line):
    if "done" in line:
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"channels": ["E0", "Q4"]}, "Q4"),
        ({"folds": 50}, "too few for 50 folds"),
        ({"folds": 6}, "keeps its earlier results.*S2.*too few for 6 folds"),
    ],
)
def test_a_mistake_in_a_run_that_overwrites_costs_nothing(earlier, tmp_path, mistake, message):
    with pytest.raises(ValueError, match=message):
        evaluate(SUBJECTS, ["raw-lda"], **mistake, out=tmp_path, overwrite=True)
    _assert_holds(tmp_path, earlier)
    again = evaluate(SUBJECTS, ["wcsp-lda"], folds=2, out=tmp_path)
    pd.testing.assert_frame_equal(again.scores, earlier.scores)  # fit times too, so nothing was fitted


def test_an_interrupted_overwrite_keeps_the_earlier_results_and_its_own(earlier, tmp_path):
    run, lines = {"folds": 3, "out": tmp_path, "overwrite": True}, []
    with suppress(KeyboardInterrupt):
        evaluate(SUBJECTS, ["raw-lda"], **run, progress=_interrupt)
    _assert_holds(tmp_path, earlier)
    _assert_holds(tmp_path, evaluate(SUBJECTS, ["raw-lda"], **run, progress=lines.append))
    assert lines[0].startswith("Keeping 1 of 2 results")
    assert not (tmp_path / "weights.csv").exists()
    assert len(list((tmp_path / "parts").iterdir())) == 2 + 2  # each subject's scores and its ERD


def test_no_edited_or_added_file_is_lost_at_any_depth(earlier, tmp_path):
    added = ["notes.txt", "parts/mine.npz", "figures/mine.svg", "latex/paper.tex", "a/b/c/scores.csv"]
    edited = [name for name in contents(tmp_path) if not name.startswith(".")]
    for name in [*added, *edited]:
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"my {name}")
    with pytest.warns(UserWarning, match="Moved to .*replaced-1"):
        evaluate(SUBJECTS[:1], ["raw-lda"], folds=2, overwrite=True, out=tmp_path)
    evaluate(SUBJECTS[:1], ["raw-lda"], folds=2, overwrite=True, seed=1, out=tmp_path)
    assert [(tmp_path / name).read_text() for name in added] == [f"my {name}" for name in added]
    assert {f"my {name}".encode() for name in edited} <= set(contents(tmp_path).values())


def test_any_lost_cached_result_is_named_and_a_rerun_makes_it_again(earlier, tmp_path):
    for path in list((tmp_path / "parts").iterdir()):
        content = path.read_bytes()
        path.unlink()
        with pytest.warns(UserWarning, match=r"lost files in parts/: those of S\d \("):
            wgtcsp.load_results(tmp_path)
        path.write_bytes(content)
    for path in list((tmp_path / "parts").iterdir())[1:]:
        path.unlink()
    with pytest.raises(ValueError, match="S2"):
        evaluate(SUBJECTS[:1], ["wcsp-lda"], folds=2, out=tmp_path)
    evaluate(SUBJECTS, ["wcsp-lda"], folds=2, out=tmp_path)
    pd.testing.assert_frame_equal(wgtcsp.load_results(tmp_path).weights, earlier.weights)


def _one_channel(X):
    from own_settings import CHANNEL

    return np.log(X[:, [CHANNEL]].var(axis=2))


def test_own_code_is_computed_again_and_its_earlier_scores_are_kept_if_they_differ(tmp_path, monkeypatch):
    mine = make_pipeline(FunctionTransformer(_one_channel), LinearDiscriminantAnalysis())

    def run(channel, out):
        monkeypatch.setitem(sys.modules, "own_settings", SimpleNamespace(CHANNEL=channel))
        return evaluate(SUBJECTS[:1], {"mine": mine, "ours": "raw-lda"}, folds=2, out=out).scores

    first = run(0, tmp_path)
    run(0, tmp_path)
    assert not (tmp_path / "replaced-1").exists()
    with pytest.warns(UserWarning, match="predictions of mine differ.*replaced-1"):
        second = run(5, tmp_path)
    pd.testing.assert_frame_equal(untimed(second), untimed(run(5, None)))
    pd.testing.assert_frame_equal(second[2:], first[2:])  # the named pipeline was not fitted again
    kept = pd.read_csv(tmp_path / "replaced-1" / "scores.csv")
    assert kept["accuracy"].tolist() == pytest.approx(first["accuracy"].tolist())


def _negated(dtype):
    negate = FunctionTransformer(np.negative, kw_args={"dtype": dtype})
    return make_pipeline(negate, Covariances("oas"), MDM())


def _with_donor(number):
    donor = fake_subjects(4)[number]
    return wgtcsp.WeightedCSPClassifier(donors=wgtcsp.Donors.from_subjects([(donor.signals, donor.labels)]))


def _frozen(number):
    other = fake_subjects(4)[number]
    return FrozenEstimator(make_pipeline(Covariances("oas"), MDM()).fit(other.signals, other.labels))


@pytest.mark.parametrize(
    ("make", "one", "other"), [(_negated, "float64", "float32"), (_with_donor, 2, 3), (_frozen, 2, 3)]
)
def test_library_estimators_are_known_by_what_they_hold(tmp_path, make, one, other):
    run, model = {"split": "chronological", "out": tmp_path}, make(one)
    first = evaluate(SUBJECTS[:1], {"mine": model}, **run)
    for same in (model, make(one)):
        pd.testing.assert_frame_equal(evaluate(SUBJECTS[:1], {"mine": same}, **run).scores, first.scores)
    with pytest.raises(ValueError, match="another mine"):
        evaluate(SUBJECTS[:1], {"mine": make(other)}, **run)


def test_a_moabb_dataset_is_known_by_its_content(tmp_path, monkeypatch):
    isolate(tmp_path, monkeypatch)

    def run(seed):
        dataset = FakeDataset(("l", "r"), n_subjects=1, n_sessions=1, n_runs=1, seed=seed)
        options = {"window": (0, 0.9), "folds": 2, "audit": False, "out": tmp_path / "out"}
        return wgtcsp.evaluate(dataset, ["raw-lda"], **options).scores

    pd.testing.assert_frame_equal(run(0), run(0))
    with pytest.raises(ValueError, match="other data"):
        run(1)
