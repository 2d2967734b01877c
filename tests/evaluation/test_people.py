"""One person never stands on both sides of a score, and donors cost linear time."""

import numpy as np
import pytest

import wgtcsp
from tests.evaluation.helpers import SFREQ, evaluate, fake_subjects, spy
from wgtcsp.datasets import find_subjects
from wgtcsp.evaluation import Settings, load_trials
from wgtcsp.evaluation._audit import find_duplicate_subjects, subject_signature
from wgtcsp.evaluation._audit._duplicates import similar_names

ACROSS = {"split": "subject", "folds": 2, "audit": False}


def _people(names):
    """Two recordings each of people whose sources reach the channels in ways of their own."""
    mixings = np.random.default_rng(0).normal(size=(len(names) // 2, 8, 8)).repeat(2, axis=0)
    subjects = zip(fake_subjects(len(names), n_channels=8), names, mixings, strict=True)
    return [each.but(name=name, signals=mixing @ each.signals) for each, name, mixing in subjects]


def _write(folder, subjects):
    for subject in subjects:
        np.savez(folder / f"{subject.name}.npz", X=subject.signals, y=subject.labels, sfreq=SFREQ)
    return folder


def _donors(subjects, **options):
    """The names of each subject's donors."""
    log, spec = spy(summarise=lambda trials, settings: trials.name)
    evaluate(subjects, {"spy": spec}, split="chronological", **options)
    return {subject.name: fit["donors"] for subject, fit in zip(subjects, log, strict=True)}


def _named(names):
    names = names.split()
    return [
        each.but(name=name) for each, name in zip(fake_subjects(len(names), n_trials=12), names, strict=True)
    ]


def test_files_named_as_one_person_stop_only_a_study_that_depends_on_it(tmp_path):
    data = _write(tmp_path, _named("ann_1 ann_2 bo_1 bo_2"))
    for pipeline, options in [("raw-lda", ACROSS), ("ts-lr-transfer", {})]:
        with pytest.raises(ValueError, match=r"names, ann_1 and ann_2 seem to be one person.*`pattern`"):
            wgtcsp.evaluate(data, [pipeline], **options)
    assert (
        wgtcsp.evaluate(data, ["raw-lda"], subjects=["ann_1", "ann_2"], folds=2, audit=False).failures == []
    )
    for pattern, count in [("{subject}_{session}.*", 2), ("{subject}.*", 4)]:
        assert (
            wgtcsp.evaluate(data, ["raw-lda"], pattern=pattern, **ACROSS).summary["n_subjects"].item()
            == count
        )


def test_files_that_hold_one_person_are_known_by_their_signals(tmp_path):
    with pytest.raises(ValueError, match=r"signals, S1 and S2 seem to be one person \(likewise S3 and S4"):
        wgtcsp.evaluate(_write(tmp_path, _people(["S1", "S2", "S3", "S4"])), ["raw-lda"], **ACROSS)


def test_subjects_that_the_user_named_are_kept_apart():
    with pytest.warns(UserWarning, match="signals, a and b seem to be one person"):
        assert _donors(_people("abcd")) == {"a": [*"cd"], "b": [*"cd"], "c": [*"ab"], "d": [*"ab"]}


def test_subjects_that_the_user_named_alike_are_kept_apart():
    with pytest.warns(UserWarning, match="By their names, ann and ann-2 seem.*unlike names"):
        assert _donors(_named("ann ann-2 bo")) == {"ann": ["bo"], "ann-2": ["bo"], "bo": ["ann", "ann-2"]}


@pytest.mark.parametrize(
    "pair",
    [
        *("ann1 Ann2", "S1a S1b", "P03_1 P03_2", "ann ann_(1)", "ann ann-Copy", "ann_pre ann_post"),
        *("preAnn postAnn", "day1_ann day2_ann", "a_2024-01-03 a_2024-02-01", "20240103_ann 20240201_ann"),
    ],
)
def test_the_usual_ways_to_name_an_occasion_are_known(pair):
    assert similar_names([*pair.split(), "bo"])[0].tolist() == [True, True, False]


@pytest.mark.parametrize(
    "names",
    [
        *("control_1 control_2 patient_1", "A01 A02 B01", "ds1a ds1b", "x_S1 x_S2 y_S1", "1 2 10"),
        *("sub-pd1 sub-pd2 sub-hc1", "PD01 PD02 ALS01", "site1_1 site1_2 site2_1", "test_1 test_2 bo"),
        *("rec_2024-01-03 rec_2024-02-01 bo", "graz1 graz2 graz3 graz4 me", "presley sley postma ma"),
    ],
)
def test_numbered_people_are_not_linked(names):
    assert similar_names(names.split()).sum() == len(names.split())


@pytest.mark.parametrize("change", [lambda X: X[:8], lambda X: -2 * (X - X.mean(axis=1, keepdims=True))])
def test_a_subject_with_copies_of_anothers_trials_is_no_donor_to_it(change):
    one, two, three = fake_subjects(3)
    copies = change(one.signals)
    two.signals[: len(copies)] = copies
    with pytest.warns(UserWarning, match="S1 and S2 share trials"):
        assert _donors([one, two, three]) == {"S1": ["S3"], "S2": ["S3"], "S3": ["S1", "S2"]}


def test_each_subject_has_a_bounded_number_of_donors_and_gives_as_often():
    donors = _donors(fake_subjects(5), max_donors=2)
    assert donors["S1"] == ["S2", "S3"]
    assert donors["S4"] == ["S1", "S5"]
    assert sorted(name for each in donors.values() for name in each) == sorted([*donors] * 2)


def test_pooled_pipelines_still_train_on_everybody_else():
    scores = evaluate(fake_subjects(4), ["raw-lda"], max_donors=1, **ACROSS).scores
    assert set(scores["n_train"]) == {3 * 24}


def _signature(trials):
    return subject_signature(trials, trials.data, trials.sfreq)


def test_real_people_are_not_linked_and_their_runs_are(eegmmidb):
    subjects = find_subjects(eegmmidb, events="T1=left,T2=right", subjects=[1, 2, 3, 4], runs=[4, 8])
    people = [load_trials(subject, Settings(band=None)) for subject in subjects]
    duplicates = find_duplicate_subjects({each.name: _signature(each) for each in people}, "paths")
    assert list(map(len, duplicates.values())) == [1] * 4
    runs = [each.take(each.runs == run) for each in people for run in np.unique(each.runs)]
    with pytest.raises(ValueError, match=r"signals, 0 and 1 seem to be one person \(likewise 2 and 3"):
        find_duplicate_subjects({str(index): _signature(each) for index, each in enumerate(runs)}, "paths")
