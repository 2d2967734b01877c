"""An update is a fit that starts from a model: it is audited and tested like one."""

import copy
from dataclasses import replace

import mne
import numpy as np
import pandas as pd
import pytest

from tests.online.helpers import SFREQ, session
from wgtcsp import load_model, save_model
from wgtcsp.online import fit_model, predict_trials, simulate_run, update_model

WINDOW = (0.5, 2.49)
BLOCKS = ["left"] * 10 + ["right"] * 10


def test_trials_that_the_model_knows_are_never_held_out():
    old, new = [session(seed, 8, sources={}) for seed in (1, 2)], session(3, 8, sources={})
    model = fit_model(old, window=WINDOW, audit=False)
    verdict = update_model(model, [*old, new], audit=False).verdict_
    assert (verdict.n_trials, verdict.held_out, verdict.commands.cues) == (8, "each third", 8)
    assert verdict.commands.rest_minutes < 8 * 4 / 60  # the new run's pauses alone
    assert not verdict.ready


def test_with_nothing_new_the_verdict_and_the_rule_stay(commanding_model):
    with pytest.warns(UserWarning, match="too few trials that are new"):
        updated = update_model(commanding_model, [session(1), session(2)], audit=False)
    assert updated.verdict_ == commanding_model.verdict_
    assert updated.calibration_.rule.threshold == commanding_model.calibration_.rule.threshold


def test_trials_of_an_update_are_known_whatever_their_window_or_bad_channels(commanding_model):
    run = session(8, 8)
    run.info["bads"] = ["Fz"]
    with pytest.warns(UserWarning, match="Fz"):
        updated = update_model(commanding_model, run, window=(1, 3), audit=False)
    assert updated.verdict_.bad_channels == ("Fz",)
    assert predict_trials(updated, [session(8, 8), session(9, 2)])["trained_on"].tolist() == [1] * 8 + [0] * 2


def test_without_rest_the_accuracy_is_new_and_the_rule_stays(commanding_model):
    with pytest.warns(UserWarning, match="too little rest to test the commands"):
        verdict = update_model(commanding_model, session(8, 10, pause=1), audit=False).verdict_
    assert (verdict.n_trials, verdict.commands) == (10, commanding_model.verdict_.commands)


def test_an_update_gets_the_audit_of_a_fit_and_its_failure_is_never_forgotten(commanding_model, tmp_path):
    blocks = session(8, BLOCKS)
    failed = update_model(commanding_model, blocks)
    assert failed.verdict_.findings == fit_model(blocks, window=WINDOW).verdict_.findings
    assert failed.verdict_.findings[0].startswith("fail: order")
    save_model(failed, tmp_path / "model")
    model = load_model(tmp_path / "model")
    for seed, audit in ((10, True), (11, False)):
        model = update_model(model, session(seed, ["left", "right", "right", "left"] * 2), audit=audit)
        [failure] = [each for each in model.verdict_.findings if each.startswith("fail")]
        assert failure.count("earlier calibration") == 1
        assert (model.verdict_.n_trials, model.verdict_.ready) == (8, False)
        assert "the audit failed" in model.verdict_.advice


def test_an_update_cleans_as_the_model_does_and_does_not_blame_the_eog():
    def with_eyes(seed):
        raw = session(seed, 8)
        eyes = 2e-4 * np.random.default_rng(seed + 100).normal(size=(1, raw.n_times))
        info = mne.create_info([*raw.ch_names, "VEOG"], SFREQ, ["eeg"] * 4 + ["eog"])
        data = np.vstack([raw.get_data() + 0.05 * eyes, eyes])
        return mne.io.RawArray(data, info, verbose="error").set_annotations(raw.annotations)

    options = {"eog": True, "reference": "average", "reject": 500, "window": WINDOW}
    model = fit_model(with_eyes(1), audit=False, **options)
    updated = update_model(model, with_eyes(2))
    np.testing.assert_array_equal(updated["eog"].coef_, model["eog"].coef_)
    assert updated.verdict_.bad_channels == ()
    assert updated.verdict_.findings == fit_model(with_eyes(2), **options).verdict_.findings


def test_a_model_that_was_fitted_without_labels_is_tested_on_its_first():
    model = fit_model(simulate_run(0).crop(0, 76), donors="hands", labelled=False)
    events = dict(zip(["left", "right"], model.classes_, strict=True))
    verdict = update_model(model, simulate_run(1).crop(0, 148), events=events, audit=False).verdict_
    assert (verdict.n_trials, verdict.commands) == (16, None)
    assert "an update cannot add them" in verdict.advice


def test_rest_that_is_a_class_by_its_name_is_updated_too():
    def epochs(seed):
        raw = session(seed, ["left", "rest", "right", "rest", "left", "right"] * 2, pause=1)
        events, names = mne.events_from_annotations(raw, verbose="error")
        return mne.Epochs(raw, events, names, *WINDOW, baseline=None, verbose="error")

    updated = update_model(fit_model(epochs(1), audit=False), epochs(2), audit=False)
    assert (updated.verdict_.n_trials, updated.verdict_.commands.cues) == (12, 8)


def with_a_missing_channel():
    raw = session(8, 10).apply_function(lambda samples: samples * np.nan, picks="Fz")
    raw.info["bads"] = ["Fz"]
    return raw, {}


def with_windows_that_reach_into_another_task():
    labels = ["left", "feet", "right", "feet"] * 2 + ["left", "right"] * 2 + ["feet", "feet", "left", "right"]
    return session(8, labels, pause=0), {"events": "left,right", "window": (2.5, 4.49)}


def with_unlabelled_trials():
    raw = session(8, 12)
    events, _ = mne.events_from_annotations(raw, verbose="error")
    metadata = pd.DataFrame({"label": ["left", "right", ""] * 4})
    return mne.Epochs(raw, events, None, *WINDOW, baseline=None, metadata=metadata, verbose="error"), {}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize(
    "case", [with_a_missing_channel, with_windows_that_reach_into_another_task, with_unlabelled_trials]
)
def test_testing_an_update_does_not_change_what_it_learns(commanding_model, case):
    data, reading = case()
    untested = copy.deepcopy(commanding_model)
    untested.calibration_ = replace(untested.calibration_, verdict=None)
    updated = update_model(commanding_model, data, audit=False, **reading)
    expected = update_model(untested, data, **reading)[-1].coef_
    assert not np.allclose(expected, commanding_model[-1].coef_)
    np.testing.assert_allclose(updated[-1].coef_, expected)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_missing_values_in_a_marked_channel_leave_the_others_to_be_tested(commanding_model):
    verdict = update_model(commanding_model, with_a_missing_channel()[0], audit=False).verdict_
    assert (verdict.n_trials, verdict.bad_channels) == (10, ("Fz",))


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_update_bears_a_fold_whose_every_trial_is_over_the_limit():
    model = fit_model(session(1, 12, pause=0), reject=300, window=WINDOW, audit=False)
    runs = [session(8, 6), session(9, 6).apply_function(lambda samples: 20 * samples)]
    assert update_model(model, runs, audit=False).verdict_.n_trials == 12
