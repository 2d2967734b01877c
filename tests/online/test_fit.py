"""What a calibration takes, stores and says of itself, on synthetic people."""

import mne
import numpy as np
import pytest

from tests.online.helpers import SFREQ, recording, session
from wgtcsp import load_model, save_model
from wgtcsp.datasets import simulate
from wgtcsp.online import LiveDecoder, collect_donors, fit_model, predict_trials, simulate_run

QUICK = {"window": (0.5, 2.49), "audit": False}


def test_a_good_calibration_is_told_to_go_ahead(commanding_model):
    verdict = commanding_model.verdict_
    assert (verdict.ready, verdict.held_out, verdict.n_trials) == (True, "each run", 24)
    assert (verdict.accuracy, verdict.chance) == pytest.approx((1, 0.5))
    assert verdict.commands[:5] == (24, 24, 0, 0, 0)
    assert "Go ahead" in repr(commanding_model)


def test_the_verdict_says_what_to_do(causal_model):
    assert "too little rest" in causal_model.verdict_.advice
    loose = session(1, 4).apply_function(lambda samples: 30 * samples, picks=["Fz"])
    advice = fit_model(loose, **QUICK).verdict_.advice
    assert advice.startswith("Check the electrode Fz, and record again. There are too few trials to test.")
    blocks = fit_model(session(1, ["left"] * 10 + ["right"] * 10, pause=1)).verdict_
    assert blocks.findings[0].startswith("fail: order")
    assert "the audit failed" in blocks.advice


def test_copies_of_a_trial_do_not_flatter_the_verdict():
    run = session(1, 16, pause=1, sources={})
    twice = mne.concatenate_raws([run.copy(), run.copy().apply_function(lambda samples: -2 * samples)])
    verdict = fit_model(twice, **QUICK).verdict_
    assert (verdict.accuracy < 0.8, verdict.ready) == (True, False)


def test_classes_that_differ_in_their_waveform_are_not_blurred_by_offsets():
    def evoked(seed):
        raw = session(seed, 24, pause=1, sources={})
        data, wave = raw.get_data(), 1e-5 * np.sin(np.arange(45) * 2 * np.pi / 30) * np.hanning(45)
        for each in raw.annotations:
            data[0, round((each["onset"] + 1) * SFREQ) :][:45] += (-1.5, 1.5)[
                each["description"] == "left"
            ] * wave
        return mne.io.RawArray(data, raw.info, verbose="error").set_annotations(raw.annotations)

    table = predict_trials(fit_model(evoked(1), band=(1, 30), **QUICK), evoked(2))
    assert (table["predicted"] == table["label"]).mean() > 0.9


def test_trials_of_the_calibration_are_marked_under_another_name_unit_and_window(commanding_model):
    again = session(2).apply_function(lambda samples: 3 * samples)
    table = predict_trials(commanding_model, {"someone": [session(3, 4), again]}, window=(1, 3))
    assert table["trained_on"].tolist() == [False] * 4 + [True] * 12


def test_cleaning_is_stored_and_applies_live_as_it_does_to_trials(tmp_path):
    def with_eyes(seed, n_trials):
        raw = session(seed, n_trials)
        eyes = 2e-5 * np.random.default_rng(seed + 100).normal(size=(1, raw.n_times))
        info = mne.create_info([*raw.ch_names, "VEOG"], SFREQ, ["eeg"] * 4 + ["eog"])
        data = np.vstack([raw.get_data() + [[2], [0], [1], [3]] * eyes, eyes])
        data[2, 13 * SFREQ : 15 * SFREQ] *= 30 if seed == 3 else 1  # in the second trial
        return mne.io.RawArray(data, info, verbose="error").set_annotations(raw.annotations)

    save_model(fit_model(with_eyes(1, 8), reference="Fz", eog=True, reject=200, **QUICK), tmp_path / "model")
    model, later = load_model(tmp_path / "model"), with_eyes(3, 2)
    np.testing.assert_allclose(model["eog"].coef_.ravel()[[0, 1, 3]], [2, 0, 3], atol=0.05)
    trials, [run] = predict_trials(model, later), LiveDecoder(model, step=0.5).replay(later)
    assert trials["rejected"].tolist() == [False, True]
    live = run.decisions.set_index("time").loc[trials["onset"] + model.calibration_.window[1]]
    np.testing.assert_allclose(live["p_left"], trials["p_left"], atol=1e-5)
    assert live["trust"].iloc[1] == 0
    assert run.scores[:5] == (2, 1, 0, 1, 0)


def test_a_donor_that_holds_any_of_the_subject_is_left_out_and_a_used_one_is_not_scored():
    own = [session(1, 4, pause=1), session(2, 4, pause=1)]
    donors = collect_donors({"same": own[1], "other": session(5)}, band=(8, 30), window=(1, 3.5))
    model = fit_model(own, donors=donors, **QUICK)
    assert dict(zip(donors.names, model[-1].donor_weights_, strict=True)) == pytest.approx(
        {"same": 0, "other": 1}
    )
    with pytest.raises(ValueError, match="Donor other holds"):
        predict_trials(model, session(5))
    with pytest.raises(ValueError, match="Donor other holds"):
        list(LiveDecoder(model).replay(session(5)))


def test_the_built_in_donors_need_no_labels(tmp_path):
    unlabelled, later = simulate_run(0), simulate_run(1)
    unlabelled.annotations.rename({"left": "go", "right": "go"})
    save_model(fit_model(unlabelled, donors="hands", labelled=False), tmp_path / "model")
    model = load_model(tmp_path / "model")
    table = predict_trials(model, later)
    assert (table["predicted"].str[:4] == table["label"].str[:4]).mean() > 0.9
    assert not table["trained_on"].any()
    assert "there were no labels" in model.verdict_.advice


def test_mistakes_are_named():
    raw = session(1, marked=True)
    mistakes = {
        "has no event T9 for `rest`": lambda: fit_model(raw, rest="T9"),
        "Every class .* is `rest`": lambda: fit_model(raw, rest="left,right", events="left,right"),
        "`false_per_minute` must be a positive": lambda: fit_model(raw, false_per_minute=0),
        "`reject` keeps only 0": lambda: fit_model(recording(1), reject=2),
        "one subject's": lambda: fit_model(simulate(2, n_trials=4)),
    }
    for message, mistake in mistakes.items():
        with pytest.raises(ValueError, match=message):
            mistake()


def test_cut_trials_give_commands_if_some_are_marked_as_rest():
    raw = session(1, 8, marked=True)
    events, names = mne.events_from_annotations(raw, verbose="error")
    epochs = mne.Epochs(raw, events, names, 0.5, 2.49, baseline=None, verbose="error")
    model = fit_model(epochs, rest="T0", audit=False)
    assert model.classes_.tolist() == ["left", "right"]
    assert (model.verdict_.n_trials, model.verdict_.commands.cues) == (8, 8)
