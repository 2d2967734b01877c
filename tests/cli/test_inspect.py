import shlex
from pathlib import Path

import numpy as np
import pytest
from scipy.io import savemat

from tests.datasets.helpers import (
    add_channel,
    expected_trials,
    headset_table,
    make_raw,
    pulses,
    save,
    signal,
    stream_table,
)
from wgtcsp.cli import main


@pytest.fixture
def inspect(tmp_path, capsys):
    def inspect(*flags):
        status = main(["inspect", str(tmp_path), *flags])
        return status, " ".join(capsys.readouterr().out.split())

    return inspect


def test_it_shows_subjects_runs_channels_rate_and_trials(tmp_path, capsys):
    for seed, name in enumerate(["S01/run1_raw.fif", "S01/run2_raw.fif", "S02/run1_raw.fif"]):
        raw = add_channel(make_raw(seed), "eye", "eog", signal()[0])
        raw.info["bads"] = ["Cz"]
        save(raw, tmp_path / name)
    assert main(["inspect", str(tmp_path), "--events", "left=L,right=R", "--window", "0,2"]) == 0
    assert capsys.readouterr().out.splitlines()[:-3] == [
        "2 subjects",
        "",
        "S01",
        "  run       run1_raw.fif: session 1, run 1, 100 Hz, 21 s, 4 events",
        "  run       run2_raw.fif: session 1, run 2, 100 Hz, 21 s, 4 events",
        "  channels  2: C3, C4",
        "  left out  marked bad: Cz",
        "  left out  EOG: eye",
        "  events    left (4), right (4)",
        "  trials    L (4), R (4); 0 to 2 s, 201 samples",
        "",
        "S02",
        "  run       run1_raw.fif: session 1, run 1, 100 Hz, 21 s, 4 events",
        "  channels  as above",
        "  left out  marked bad: Cz",
        "  left out  EOG: eye",
        "  events    left (2), right (2)",
        "  trials    L (2), R (2); 0 to 2 s, 201 samples",
    ]


def next_command(capsys):
    return shlex.split(capsys.readouterr().out.splitlines()[-1])


def test_the_command_that_it_prints_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    labels = ["rest", "it's left", "rest", "$right"] * 3
    save(make_raw(labels=labels, onsets=1 + np.arange(12) * 1.5), tmp_path / "my data" / "S01.edf")
    (tmp_path / "my data" / "S02.edf").write_text("broken")
    (tmp_path / "results").touch()
    assert main(["inspect", "my data", "--window=-0.1,1"]) == 1
    command = next_command(capsys)
    assert command[:5] == ["wgtcsp", "evaluate", "my data", "--events", "$right,it's left"]
    assert main([*command[1:], "--pipelines", "csp-lda"]) == 0
    assert (tmp_path / "results-2" / "scores.csv").exists()


@pytest.mark.filterwarnings("always:.*left out 1 of 4 trials")
def test_it_shows_gaps_and_dropped_trials(tmp_path, inspect):
    stream_table().drop(range(700, 705)).to_csv(tmp_path / "S01.csv", index=False)
    _, text = inspect()
    assert "gaps 1, at 7 s" in text and "dropped across a gap or break (1)" in text


def test_it_proposes_the_imagined_task(tmp_path, capsys):
    for seed, task in enumerate(["aloud", "imagined"]):
        save(make_raw(seed), tmp_path / f"sub-01_task-{task}_eeg.edf")
    assert main(["inspect", str(tmp_path)]) == 0
    assert next_command(capsys)[3:5] == ["--task", "imagined"]


def test_it_proposes_a_window_after_the_cue_where_events_precede_it(tmp_path, capsys):
    run = {"X": signal(n_channels=6).T, "trial": [1, 401, 801, 1201], "y": [1, 2, 2, 1], "fs": 100}
    savemat(tmp_path / "B01T.mat", {"data": run})
    assert main(["inspect", str(tmp_path)]) == 0
    assert next_command(capsys)[3:5] == ["--window", "3.5,6.5"]


def test_unclear_events_are_listed_and_stop_only_evaluate(tmp_path, inspect, capsys):
    save(make_raw(labels=["T0", "T1", "T0", "T2"]), tmp_path / "S01.edf")
    status, text = inspect()
    assert status == 0 and "T0 (2), T1 (1), T2 (1)" in text and "Choose them with --events" in text
    assert inspect("--events", "T1,T9")[0] == 1
    assert main(["evaluate", str(tmp_path), "--out", str(tmp_path / "results")]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "T0 (2), T1 (1), T2 (1)" in line


def test_an_unreadable_subject_does_not_hide_the_others(tmp_path, inspect):
    (tmp_path / "S01.edf").write_text("not an EDF file")
    headset_table().to_csv(tmp_path / "S02.csv", index=False)
    status, text = inspect()
    assert status == 1 and "S01.edf cannot be read" in text
    assert "256 Hz, 4 trials of 0.25 s" in text and "trials fleece (2), goose (2)" in text


def test_labels_cannot_steer_the_terminal(tmp_path, inspect):
    headset_table().replace("goose", "\x1b[2Jgoose").to_csv(tmp_path / "S01.csv", index=False)
    status, text = inspect()
    assert status == 0 and "[2Jgoose (2)" in text and "\x1b" not in text


def test_a_saved_model_is_described(capsys):
    assert main(["inspect", str(Path(__file__).parents[1] / "storage/kept/v1/command.wgtcsp")]) == 0
    assert "channels" in capsys.readouterr().out.casefold()


def test_without_data_it_says_synthetic(capsys):
    assert main(["inspect"]) == 0
    assert capsys.readouterr().out.startswith("6 subjects of synthetic data\n")


def test_physionet(eegmmidb, capsys):
    assert main(["inspect", str(eegmmidb), "--subjects", "1", "--events", "T1=left,T2=right"]) == 0
    assert "left (23), right (22); 0.5 to 3.5 s, 481 samples" in capsys.readouterr().out


def test_it_proposes_a_window_after_the_cue_where_trials_begin_before_it(tmp_path, capsys):
    for name, tmin in (("S01", -1), ("S02", -2)):
        np.savez(tmp_path / f"{name}.npz", X=expected_trials(), y=[1, 2, 2, 1], fs=100, tmin=tmin)
    assert main(["inspect", str(tmp_path)]) == 0
    assert next_command(capsys)[3:5] == ["--window", "0,1"]


@pytest.mark.parametrize("labels", [[], ["start"] * 4])
def test_the_status_is_1_without_labels(tmp_path, inspect, labels):
    save(make_raw(labels=labels, onsets=range(len(labels))), tmp_path / "S01.edf")
    assert inspect()[0] == 1


def test_flags_for_text_and_triggers_reach_the_reader(tmp_path, inspect):
    table = stream_table().assign(Marker=pulses(width=20) + 64, Note="caf\xe9")
    table.to_csv(tmp_path / "S01.csv", index=False, encoding="cp1252")
    status, text = inspect()
    assert status == 1 and "--encoding cp1252" in text
    status, text = inspect("--encoding", "cp1252", "--mask", "0x03", "--min-duration", "0.1")
    assert status == 0 and "trials 1 (2), 2 (2)" in text and "--mask 0x03 --min-duration 0.1" in text
