"""Epochs and Raw that the user has in memory."""

import json
import pickle

import mne
import numpy as np
import pandas as pd
import pytest

from tests.datasets.helpers import (
    LABELS,
    NAMES,
    ONSETS,
    add_channel,
    expected_trials,
    labels_of,
    load_one,
    make_raw,
    pulses,
    save,
    signal,
)
from wgtcsp import ChebyshevBandpass, evaluate
from wgtcsp.datasets import find_subjects, load_subjects, simulate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def make_epochs(raw=None, *, tmax=2, **settings):
    return mne.Epochs(raw or make_raw(), tmin=-1, tmax=tmax, baseline=None, verbose="error", **settings)


def test_epochs_are_read_with_the_options_and_left_unchanged():
    raw = add_channel(make_raw(), "eye", "eog", signal()[0])
    raw.info["bads"] = ["Cz"]
    raw.annotations.append(16, 1, "BAD_blink")
    epochs = make_epochs(raw)
    found = load_one(epochs, window=(0, 1), events="left=L,right=R")
    assert (found.ch_names, labels_of(found)) == (["C3", "C4"], ["L", "R", "R"])
    assert found.metadata["onset"].tolist() == ONSETS[:3]
    np.testing.assert_array_equal(found.get_data()[1], signal()[[0, 2], 600:701])
    assert not epochs.preload and len(epochs.events) == 4 and epochs.info["bads"] == ["Cz"]


def test_a_prefilter_that_works_in_place_does_not_reach_the_users_samples():
    epochs = make_epochs(preload=True)
    before = epochs.get_data()
    load_one(epochs, prefilter=lambda data, sfreq: np.multiply(data, 2, out=data))
    np.testing.assert_array_equal(epochs.get_data(), before)


def test_metadata_gives_labels_subjects_sessions_and_runs():
    columns = {"label": [1.0, 2.0, 2.0, 1.0], "subject": list("bbaa"), "session": [1, 2, 1, 2], "run": 7}
    found = dict(load_subjects(make_epochs(metadata=pd.DataFrame(columns)), sessions=[2]))
    assert {name: labels_of(epochs) for name, epochs in found.items()} == {"b": ["2"], "a": ["1"]}
    assert found["a"].metadata["run"].tolist() == ["7"]


def test_the_fingerprint_follows_samples_labels_and_bad_channels():
    epochs = make_epochs(preload=True)
    relabelled, marked = epochs.copy(), epochs.copy()
    relabelled.events[0, 2] = relabelled.events[1, 2]
    marked.info["bads"] = ["Cz"]
    data = dict(enumerate([epochs, epochs.copy(), make_epochs(make_raw(1)), relabelled, marked]))
    first, *others = (s.fingerprint() for s in pickle.loads(pickle.dumps(find_subjects(data))))
    assert [first == other for other in others] == [True, False, False, False]


def test_band_limits_are_the_epochs_own_narrowed_by_the_prefilter():
    epochs = make_epochs(make_raw().filter(10, 40, verbose="error"))
    for prefilter, band in ((None, (10, 40)), (ChebyshevBandpass(8, 30).filter, (10, 30))):
        info = load_one(epochs, prefilter=prefilter).info
        assert (info["highpass"], info["lowpass"]) == band


def test_overlap_is_believed_only_if_the_samples_show_it():
    real = make_epochs(make_raw(onsets=[1, 2, 11, 16]), preload=True)
    assert load_one(real).metadata["group"].tolist() == [0, 0, 2, 3]
    for step in (1, 10):
        events = np.c_[np.arange(4) * step, np.zeros(4, int), [1, 2, 2, 1]]
        made_up = mne.EpochsArray(make_epochs().get_data(), real.info, events, verbose="error")
        assert load_one(made_up).metadata["group"].tolist() == [0, 1, 2, 3]
        assert find_subjects(made_up)[0].plan().order == "stored"


def test_a_bad_channel_that_is_asked_for_stays_marked():
    raw = make_raw()
    raw[1, :] = np.nan
    raw.info["bads"] = ["Cz"]
    found = load_one(make_epochs(raw), channels="Cz,C3")
    assert found.info["bads"] == ["Cz"] and not found.get_data()[:, 0].any() and labels_of(found) == LABELS


def test_decimated_epochs_keep_their_onsets():
    epochs = make_epochs(make_raw(first_samp=300), preload=True).decimate(2, verbose="error")
    before = epochs.annotations.copy()
    assert load_one(epochs).metadata["onset"].tolist() == pytest.approx(np.add(ONSETS, 3))
    assert epochs.annotations == before


def test_a_raw_gives_the_trials_that_mne_cuts_after_its_cleaning():
    raw = add_channel(make_raw(first_samp=250, names=[*NAMES, "Pz"]), "eye", "eog", signal()[0])
    raw.info["bads"] = ["Cz"]
    raw.filter(5, 30, verbose="error").set_eeg_reference(projection=True, verbose="error")
    raw.annotations.append(raw.first_time + 17, 1, "BAD_blink")
    before = raw.get_data()
    with pytest.warns(UserWarning, match="left out 1 of 4 trials: marked bad"):
        found = load_one(raw, events={"left": "L", "right": "R"}, window=(-1, 2))
    assert (labels_of(found), found.info["highpass"]) == (["L", "R", "R"], 5)
    np.testing.assert_allclose(found.get_data(), make_epochs(raw).get_data("eeg"), atol=1e-12)
    np.testing.assert_array_equal(raw.get_data(), before)
    assert not raw.proj


def test_lists_are_runs_and_a_dict_names_the_subjects():
    triggered = add_channel(make_raw(2).set_annotations(None), "STI", "stim", pulses())
    found = dict(load_subjects({"a": [make_raw(), make_raw(1)], "b": triggered}))
    assert found["a"].metadata["run"].tolist() == list("11112222") and labels_of(found["b"]) == list("1221")
    np.testing.assert_allclose(load_one([make_raw(), make_raw(1)], runs=[2]).get_data(), expected_trials(1))


def test_the_fingerprint_of_a_raw_follows_its_bad_spans_and_projectors():
    raws = [make_raw() for _ in range(4)]
    raws[2].annotations.append(17, 1, "BAD_blink")
    raws[3].set_eeg_reference(projection=True, verbose="error")
    first, *others = (subject.fingerprint() for subject in find_subjects(dict(enumerate(raws))))
    assert [first == other for other in others] == [True, False, False]


@pytest.mark.parametrize(("eog", "names"), [(True, [*NAMES, "eye"]), (["c3"], ["Cz", "C4", "C3"])])
def test_eog_comes_after_the_features_and_is_typed(eog, names):
    found = load_one(add_channel(make_raw(), "eye", "eog", signal()[0]), eog=eog)
    assert found.ch_names == names and found.get_channel_types()[-2:] == ["eeg", "eog"]
    np.testing.assert_allclose(found.get_data("eog")[:, 0], expected_trials()[:, 0])
    with pytest.raises(ValueError, match="no EOG channel"):
        load_one(make_raw(), eog=True)


@pytest.mark.parametrize("data", [{}, [], {"S01": np.zeros((4, 3, 9))}, np.zeros((4, 3, 9))])
def test_other_objects_are_refused(data):
    with pytest.raises(ValueError, match=r"Epochs|name for each"):
        find_subjects(data)


def test_a_subject_that_cannot_be_read_has_no_fingerprint_and_fails_alone(tmp_path):
    path = save(make_raw(), tmp_path / "lost_raw.fif")
    data = simulate(1, n_trials=20, sfreq=100, duration=1, classes=2)
    data["lost"] = mne.io.read_raw(path, verbose="error")
    path.unlink()
    with pytest.raises(ValueError, match="subject lost cannot be read"):
        find_subjects(data)[1].fingerprint()
    with pytest.warns(UserWarning, match="subject lost cannot be read"):
        results = evaluate(data, pipelines=["csp-lda"], audit=False, out=tmp_path / "out")
    assert set(results.scores["subject"]) == {"sim01"}
    (failure,) = json.loads((tmp_path / "out" / "run.json").read_text())["failures"]
    assert failure["subject"] == "lost" and "FileNotFoundError" in failure["message"]
