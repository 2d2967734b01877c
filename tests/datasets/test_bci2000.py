"""BCI2000's files, written here by its specification."""

import numpy as np
import pytest

from tests.datasets.helpers import NAMES, expected_trials, labels_of, load_one, pulses, signal
from wgtcsp.datasets import load_subjects


def write(path, state="StimulusCode", kind="int16", names="3 C3 Cz C%34", gain="0.5", seed=0):
    lines = [
        "[ State Vector Definition ]",
        "Running 1 0 0 0",
        f"{state} 8 0 0 3",
        "[ Parameter Definition ]",
        "Source:Signal%20Properties:DataIOFilter int SamplingRate= 100Hz 256 1 % // rate",
        f"Source list ChannelNames= {names} % % % // names",
        "Source floatlist SourceChOffset= 3 0 10 0 0 % % // in A/D units",
        f"Source floatlist SourceChGain= {{ a b c }} {gain} {gain} {gain} 1 % %",
    ]
    rest = "\r\n".join(["", *lines, "", ""])
    first = "BCI2000V= 1.1 HeaderLen= {:5} SourceCh= 3 StatevectorLen= 2 DataFormat= " + kind
    frames = np.empty(2100, [("signal", kind, 3), ("states", "<u2")])
    frames["signal"] = np.rint(signal(seed).T * 2e6) + np.array([0, 10, 0])
    frames["states"] = 1 + 8 * pulses((1, 200, 200, 1), width=400)
    path.parent.mkdir(exist_ok=True)
    path.write_bytes((first.format(len(first.format(0) + rest)) + rest).encode() + frames.tobytes())
    return path


@pytest.mark.parametrize(
    ("settings", "options", "names"),
    [
        ({}, {}, NAMES),
        ({"state": "TargetCode", "kind": "float32", "gain": "0.0005mV"}, {}, NAMES),
        ({"state": "Word", "kind": "int32", "names": "0"}, {"stim_channel": "Word"}, ["ch1", "ch2", "ch3"]),
    ],
)
def test_samples_are_in_volts_and_cues_come_from_a_state(tmp_path, settings, options, names):
    epochs = load_one(write(tmp_path / "a.dat", **settings), **options)
    assert (epochs.ch_names, labels_of(epochs)) == (names, ["1", "200", "200", "1"])
    np.testing.assert_allclose(epochs.get_data(), expected_trials(), atol=1e-12)


def test_names_give_sessions_and_runs_and_other_dat_files_are_passed_over(tmp_path):
    for seed, name in enumerate(["Ann001/AnnS001R01", "Ann002/AnnS002R01", "Bob001/BobS001R01"]):
        write(tmp_path / f"{name}.dat", seed=seed)
    (tmp_path / "weights.dat").write_text("1 2 3")
    sessions = {name: set(epochs.metadata["session"]) for name, epochs in load_subjects(tmp_path)}
    assert sessions == {"Ann": {"001", "002"}, "Bob": {"001"}}
