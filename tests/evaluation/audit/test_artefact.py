import numpy as np
import pytest

from scripts._confounds import CHANNELS, as_epochs, subject
from tests.evaluation.audit.helpers import finding


def unnamed(epochs):
    return epochs.rename_channels({name: f"E{index}" for index, name in enumerate(CHANNELS)})


@pytest.mark.parametrize(
    ("flaw", "band", "verdict", "words"),
    [
        ({}, (8, 30), "pass", "eye or muscle"),
        ({"gaze": 2}, (8, 30), "warn", "eye activity"),
        ({"gaze": 4, "task": 0}, (0.5, 30), "fail", "raw-lda leans on it"),
        ({"muscle": 0.3, "task": 0.9}, (8, 14), "warn", "around T7"),
        ({"muscle": 2, "task": 0}, (35, 60), "fail", "raw-lda leans on it"),
    ],
)
def test_it_fails_only_where_the_pipeline_leans(flaw, band, verdict, words):
    found, detail = finding("artefact", subject(0, **flaw), band=band)
    assert found == verdict and words in detail


def test_unknown_channels_get_what_can_be_tested():
    assert finding("artefact", unnamed(subject(0, task=0, muscle=2)))[0] == "fail"
    verdict, detail = finding("artefact", unnamed(subject(0, gaze=3)))
    assert verdict == "warn" and "places are unknown" in detail


def test_eog_channels_are_read_although_they_are_no_features():
    epochs = subject(0, gaze=2).drop_channels("F8").rename_channels({"F7": "left eye"})
    verdict, detail = finding("artefact", epochs.set_channel_types({"left eye": "eog"}))
    assert verdict == "warn" and "left eye" in detail


def test_an_emg_channel_is_read_by_its_name():
    verdict, detail = finding("artefact", subject(0, task=0, muscle=1).rename_channels({"T7": "EMG chin"}))
    assert verdict != "pass" and "EMG chin" in detail


def test_band_passed_data_is_untested():
    verdict, detail = finding("artefact", subject(0, n_trials=12).filter(8, 30, verbose="error"))
    assert verdict == "untested" and "filtered out" in detail and "above 40 Hz" in detail


def test_a_check_that_could_see_only_the_muscles_is_untested():
    verdict, detail = finding("artefact", subject(0, n_trials=24).pick(["C3", "C4", "T7"]).crop(0))
    assert verdict == "untested" and "no channel is near the eyes" in detail


def test_a_broadband_source_under_the_middle_of_the_cap_is_no_fail():
    codes = np.arange(60) % 2
    signals = np.random.default_rng(0).standard_normal((60, 8, 256))
    signals[np.arange(60), codes] *= 2
    assert finding("artefact", as_epochs(signals, codes))[0] == "warn"


@pytest.mark.filterwarnings("ignore:.*looks unfiltered")
def test_the_gaze_of_physionet_fails_the_classifier_below_8_hz(eegmmidb):
    reading = {"subjects": [1], "events": "T1=left,T2=right", "channels": "AF7,AF8,F7,F8,FC3,FC4,C3,Cz,C4,Pz"}
    verdict, detail = finding("artefact", eegmmidb, ["wcsp-lda"], window=(0, 1), band=(0.5, 8), **reading)
    assert verdict == "fail" and "eye activity" in detail and "wcsp-lda leans on it" in detail
