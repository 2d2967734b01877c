import io

import mne
import numpy as np
import pandas as pd
import pytest
from sklearn.pipeline import make_pipeline

from tests.online.helpers import CHANNELS, N_TRIALS, SFREQ, cut, recording, saved
from wgtcsp import (
    ChebyshevBandpass,
    Donors,
    Notch,
    WeightedCSP,
    WeightedCSPClassifier,
    load_model,
    save_model,
)
from wgtcsp.cli import main

EVENTS = ["--events", "T1=left,T2==1+1"]
TRUTH = ["left", "'=1+1"] * (N_TRIALS // 2)  # as a CSV file holds them


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Three subjects, a later day of the first, and a model of the first."""
    root = tmp_path_factory.mktemp("study")
    for seed in (1, 2, 3):
        saved(recording(seed), root / "data" / f"S{seed}")
    saved(recording(9), root / "later")
    flags = ["--subjects", "1", *EVENTS, "--no-audit"]
    assert main(["fit", str(root / "data"), *flags, "--out", str(root / "model")]) == 0
    return root


@pytest.fixture
def wgtcsp(study, capsys, monkeypatch):
    monkeypatch.chdir(study)

    def run(*argv, status=0):
        capsys.readouterr()
        without_audit = ["--no-audit"] if argv[0] == "fit" else []
        assert main([*map(str, argv), *without_audit]) == status
        return capsys.readouterr()

    return run


def table(output):
    return pd.read_csv(io.StringIO(output.out), keep_default_na=False)


def test_a_later_recording_is_labelled_without_repeating_the_flags(wgtcsp, tmp_path):
    output = wgtcsp("predict", "model", "later")
    assert table(output)["predicted"].tolist() == table(output)["label"].tolist() == TRUTH
    assert table(output)["onset"].tolist() == list(range(1, 100, 5))
    assert "20 of the 20 with a label are correct" in output.err
    wgtcsp("predict", "model", "later", "--out", tmp_path / "labels.csv")
    assert (tmp_path / "labels.csv").read_text() == output.out


def by_hand(filters, classifier, firsts, n_times):
    """A later day's probabilities, after training on windows that begin ``firsts`` s after the cues."""
    train, test = (recording(seed).get_data() for seed in (1, 9))
    for each in filters:
        train, test = each.filter(train, SFREQ), each.filter(test, SFREQ)
    windows = np.stack([cut(train, 1 + first, n_times) for first in firsts], axis=1)
    trials = np.arange(N_TRIALS).repeat(len(firsts))
    classifier.set_params(sfreq=SFREQ, ch_names=CHANNELS).fit(np.vstack(windows), trials % 2, groups=trials)
    return classifier.predict_proba(cut(test, 1 + firsts[0], n_times))


def test_fit_learns_from_causally_filtered_windows_at_several_offsets(wgtcsp, tmp_path):
    flags = ["--band", "9,25", "--window", "1,3", "--classifier", "svm"]
    wgtcsp("fit", "data/S1", *flags, "--out", tmp_path / "model")
    filters, classifier = [ChebyshevBandpass(9, 25, causal=True)], WeightedCSPClassifier(classifier="svm")
    expected = by_hand(filters, classifier, [1, 2, 1.5, 0.5], 2 * SFREQ + 1)
    predicted = table(wgtcsp("predict", tmp_path / "model", "later"))
    np.testing.assert_allclose(predicted[["p_T1", "p_T2"]], expected, atol=1e-6)


@pytest.mark.filterwarnings("always:X looks unfiltered")
def test_the_notch_and_any_parameter_reach_the_model(wgtcsp, tmp_path):
    flags = [
        "--band",
        "none",
        "--notch",
        50,
        "--no-causal",
        "--set",
        "reg=0.2",
        "--set",
        "features=log_power",
    ]
    wgtcsp("fit", "data/S1", *flags, "--out", tmp_path / "model")
    classifier = WeightedCSPClassifier(reg=0.2, features="log_power")
    with pytest.warns(UserWarning, match="looks unfiltered"):
        expected = by_hand([Notch(50)], classifier, [0.5, 1, 0], 3 * SFREQ + 1)
    assert load_model(tmp_path / "model")[-1].get_params() == classifier.get_params()
    predicted = table(wgtcsp("predict", tmp_path / "model", "later"))
    np.testing.assert_allclose(predicted[["p_T1", "p_T2"]], expected, atol=1e-6)


def test_trials_that_the_model_was_trained_on_are_marked_and_not_scored(wgtcsp):
    output = wgtcsp("predict", "model", "data", "--subjects", "1,2")
    assert table(output)["trained_on"].tolist() == [True] * N_TRIALS + [False] * N_TRIALS
    assert "trained on 20 of them" in output.err
    assert "20 of the 20 others with a label are correct" in output.err


def test_the_loaded_model_takes_unfiltered_trials(study):
    assert load_model(study / "model").predict(cut(recording(9).get_data())).tolist() == ["left", "=1+1"] * 10


def test_channels_are_matched_by_name(wgtcsp, tmp_path):
    raw = recording(9).reorder_channels(CHANNELS[::-1]).rename_channels(str.lower)
    raw.add_channels([recording(4).pick(["Oz"]).rename_channels({"Oz": "T7"})])
    shuffled = table(wgtcsp("predict", "model", saved(raw, tmp_path / "shuffled")))
    np.testing.assert_allclose(shuffled["p_left"], table(wgtcsp("predict", "model", "later"))["p_left"])


@pytest.mark.filterwarnings("always::UserWarning")
def test_unlabelled_trials_are_predicted_and_another_unit_is_noticed(wgtcsp, tmp_path):
    X = 1e6 * cut(recording(9).get_data(), 1, 4 * SFREQ)
    np.savez(tmp_path / "new.npz", X=X, sfreq=SFREQ, ch_names=CHANNELS)
    output = wgtcsp("predict", "model", tmp_path / "new.npz", "--unit", "uV")
    assert table(output)["predicted"].tolist() == TRUTH
    assert set(table(output)["label"]) == {""}
    assert "Check --unit" not in output.err
    output = wgtcsp("predict", "model", tmp_path / "new.npz")
    assert "Check --unit" in output.err


def test_saved_donors_equal_recordings_and_stay_out_of_the_model(wgtcsp, tmp_path):
    wgtcsp("fit", "data", *EVENTS, "--as-donors", "--out", tmp_path / "donors")
    assert list(load_model(tmp_path / "donors").names) == ["S1", "S2", "S3"]
    for name, source in (("a", tmp_path / "donors"), ("b", "data")):
        output = wgtcsp("fit", "data", "--subjects", 1, *EVENTS, "--donors", source, "--out", tmp_path / name)
        assert "S1 0.00" in output.out  # no one is their own donor
    assert (tmp_path / "a").read_bytes() == (tmp_path / "b").read_bytes()
    assert load_model(tmp_path / "a")[-1].donors is None
    assert table(wgtcsp("predict", tmp_path / "a", "later"))["predicted"].tolist() == TRUTH
    flags = ["--reference", "average", "--donors", tmp_path / "donors", "--out", tmp_path / "c"]
    assert "--band 8,30 without --reference" in wgtcsp("fit", "later", *flags, status=2).err


def test_donors_can_stand_in_for_the_subjects_labels(wgtcsp, tmp_path):
    raw = recording(9)
    raw.annotations.rename({"T1": "go", "T2": "go"})
    new = saved(raw, tmp_path / "new")
    wgtcsp("fit", "data", *EVENTS, "--as-donors", "--out", tmp_path / "donors")
    wgtcsp("fit", new, "--unlabelled", "--donors", tmp_path / "donors", "--out", tmp_path / "model")
    assert table(wgtcsp("predict", tmp_path / "model", new))["predicted"].tolist() == TRUTH


def test_a_pipeline_saved_from_python_predicts_as_it_does_there(wgtcsp, tmp_path):
    epochs = mne.EpochsArray(cut(recording(1).get_data()), recording(1).info, verbose="error")
    model = make_pipeline(ChebyshevBandpass(8, 30), WeightedCSPClassifier(2)).fit(epochs, [7, 8] * 10)
    save_model(model, tmp_path / "model")
    reordered = saved(recording(9).reorder_channels(CHANNELS[::-1]), tmp_path / "new")
    predicted = table(wgtcsp("predict", tmp_path / "model", reordered))
    np.testing.assert_allclose(predicted[["p_7", "p_8"]], model.predict_proba(cut(recording(9).get_data())))


def test_mistakes_get_one_clear_line(wgtcsp, study, tmp_path):
    X, y = cut(recording(1).get_data()), [0, 1] * 10
    save_model(Donors.from_subjects([(X, y)]), tmp_path / "donors")
    save_model(WeightedCSP(2).fit(X, y), tmp_path / "filters")
    (tmp_path / "cut").write_bytes((study / "model").read_bytes()[:500])
    out = ["--out", tmp_path / "never"]
    mistakes = {
        "has S1, S2, S3": ["fit", "data", *out],
        "Add --overwrite": ["fit", "later", "--out", "model"],
        "is a folder": ["fit", "later", "--out", "data", "--overwrite"],
        "needs --donors": ["fit", "later", "--unlabelled", *out],
        "a model, not donors": ["fit", "later", "--donors", "model", *out],
        "cut is truncated": ["fit", "later", "--donors", tmp_path / "cut", *out],
        "no parameter of the classifier": ["fit", "later", "--set", "colour=red", *out],
        "below the Nyquist": ["fit", "later", "--notch", "70", *out],
        "is truncated": ["predict", tmp_path / "cut", "later", *out],
        "donors holds no fitted classifier": ["predict", tmp_path / "donors", "later", *out],
        "filters holds no fitted classifier": ["predict", tmp_path / "filters", "later", *out],
        "not a wgtcsp model": ["predict", "later/run_raw.fif", "model", *out],
        "predict MODEL DATA": ["predict", "later", "model", *out],
        "error: absent: No such file": ["predict", "absent", "later", *out],
        "lacks the channels Cz": [
            "predict",
            "model",
            saved(recording(9).drop_channels("Cz"), tmp_path / "a"),
        ],
        "100 Hz, but the model": ["predict", "model", saved(recording(9).resample(100), tmp_path / "b")],
        "decides the channels": ["predict", "model", "later", "--exclude", "Cz"],
    }
    for message, argv in mistakes.items():
        (line,) = wgtcsp(*argv, status=2).err.splitlines()
        assert message in line
    assert not (tmp_path / "never").exists()


def later_trials(model):
    return cut(model[0].filter(recording(9).get_data(), SFREQ))


def test_a_loaded_model_shows_and_keeps_its_calibration(wgtcsp, study, tmp_path):
    model = load_model(study / "model")
    for fact in ("8-30 Hz, causal", "0.5 to 3.5 s", ", ".join(CHANNELS), "=1+1, left", "128 Hz"):
        assert fact in repr(model)
    save_model(model, tmp_path / "again")
    assert (tmp_path / "again").read_bytes() == (study / "model").read_bytes()
    X = cut(recording(9).get_data())
    assert not hasattr(model.fit(X[..., :200], TRUTH), "calibration_")


def test_a_loaded_model_trusts_and_adapts_through_its_filters(study):
    model, X = load_model(study / "model"), cut(recording(9).get_data())
    filtered, before = model[0].transform(X), model.predict_proba(X)
    np.testing.assert_allclose(model.trust(X), model[-1].trust(filtered))
    adapted = model.adapt(X)
    np.testing.assert_allclose(adapted.predict_proba(X), model[-1].adapt(filtered).predict_proba(filtered))
    np.testing.assert_allclose(model.predict_proba(X), before)
    assert adapted.calibration_ == model.calibration_
    expected = load_model(study / "model")[-1].partial_fit(filtered, model.predict(X)).predict_proba(filtered)
    np.testing.assert_allclose(model.partial_fit(X, model.predict(X)).predict_proba(X), expected)


def test_adapting_uses_earlier_trials_only_and_starts_afresh_for_each_subject(wgtcsp, study, tmp_path):
    model = load_model(study / "model")
    classifier, expected = model[-1], []
    for trial in later_trials(model)[:, np.newaxis]:
        expected.append([classifier.predict_proba(trial)[0, 1], classifier.trust(trial)[0]])
        classifier = classifier.adapt(trial)
    for subject in ("S1", "S2"):
        saved(recording(9), tmp_path / subject)
    adapted = table(wgtcsp("predict", "model", tmp_path, "--adapt"))
    np.testing.assert_allclose(adapted[["p_left", "trust"]], 2 * expected, atol=1e-9)


@pytest.mark.filterwarnings("always::UserWarning")
def test_a_marked_channel_is_named_and_not_used(wgtcsp, tmp_path):
    tables = []
    for gain in (1, 1000):
        raw = recording(9).apply_function(lambda samples, gain=gain: gain * samples, picks=["Cz"])
        raw.info["bads"] = ["Cz"]
        output = wgtcsp("predict", "model", saved(raw, tmp_path / str(gain) / "S1"))
        tables.append(table(output))
    assert "Marked bad, but used in the fit: Cz" in output.err
    pd.testing.assert_frame_equal(*tables)
    assert (tables[0]["predicted"].tolist(), set(tables[0]["channel"])) == (TRUTH, {"Cz"})


@pytest.mark.filterwarnings("always")
def test_a_stored_model_learns_from_more_labelled_trials(wgtcsp, study, tmp_path):
    wgtcsp("fit", "later", "--update", "model", "--out", tmp_path / "updated")
    model, updated = load_model(study / "model"), load_model(tmp_path / "updated")
    X = later_trials(model)
    before = model[-1].decision_function(X)
    expected = model[-1].partial_fit(X, ["left", "=1+1"] * 10).decision_function(X)
    np.testing.assert_allclose(updated[-1].decision_function(X), expected, atol=1e-5)
    assert not np.allclose(expected, before)
    assert updated.calibration_ == model.calibration_
    output = wgtcsp("fit", "later", "--update", "model", "--events", "T1=left", "--out", tmp_path / "half")
    assert "once there are two of each class" in output.err
    mistakes = {
        "keeps the model's filters": ["--band", "9,20"],
        "none of the model's classes": ["--events", "T1"],
    }
    for message, flags in mistakes.items():
        assert message in wgtcsp("fit", "later", "--update", "model", *flags, "--out", "never", status=2).err


def test_names_that_only_the_classifier_knows_are_matched_too(wgtcsp, tmp_path):
    steps = (ChebyshevBandpass(8, 30, sfreq=SFREQ), WeightedCSPClassifier(2, ch_names=CHANNELS))
    model = make_pipeline(*steps).fit(cut(recording(1).get_data()), [7, 8] * 10)
    save_model(model, tmp_path / "model")
    expected = model.predict_proba(cut(recording(9).get_data()))
    for folder, raw in {
        "a": recording(9).pick(CHANNELS[::-1]),
        "b": recording(9).rename_channels("E{}".format),
    }.items():
        predicted = table(wgtcsp("predict", tmp_path / "model", saved(raw, tmp_path / folder)))
        np.testing.assert_allclose(predicted[["p_7", "p_8"]], expected)
