import numpy as np
import pandas as pd
import pytest

from tests.online.helpers import recording, saved
from wgtcsp.cli._main import main
from wgtcsp.online import LiveDecoder
from wgtcsp.storage import load_model


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    root = tmp_path_factory.mktemp("replay")
    for subject in (1, 2):
        saved(recording(subject).crop(0, 11), root / "later" / f"S{subject}")
    first = saved(recording(3), root / "first")
    assert main(["fit", str(first), "--causal", "--components", "2", "--out", str(root / "model")]) == 0
    return root


def test_replay_writes_the_decisions_and_their_plot_and_replaces_nothing(folder, capsys, monkeypatch):
    monkeypatch.chdir(folder)
    command = ["replay", "model", "later/S1", "--step", "0.5", "--window", "2"]
    assert main(command) == 0
    table = pd.read_csv("replay/replay.csv")
    assert list(table) == [
        "subject",
        "source",
        "time",
        "cue",
        "predicted",
        "p_T1",
        "p_T2",
        "trust",
        "channel",
    ]
    pushed = LiveDecoder(load_model("model"), step=0.5, window=2).push(recording(1).crop(0, 11).get_data())
    np.testing.assert_allclose(
        table[["time", "p_T1"]], [(each.time, each.probabilities[0]) for each in pushed]
    )
    assert "<svg" in (folder / "replay/replay.svg").read_text()
    assert main(command) == 2
    assert "Add --overwrite" in capsys.readouterr().err


@pytest.mark.filterwarnings("always")
def test_a_zero_phase_model_plays_with_a_warning(folder, tmp_path, capsys):
    assert main(["fit", str(folder / "first"), "--components", "2", "--out", str(tmp_path / "model")]) == 0
    assert (
        main(
            [
                "replay",
                str(tmp_path / "model"),
                str(folder / "later/S1"),
                "--step",
                "4",
                "--out",
                str(tmp_path),
            ]
        )
        == 0
    )
    assert "Fit with --causal" in capsys.readouterr().err


def test_each_run_gets_a_plot_beside_the_one_table(folder, tmp_path):
    out = ["--out", str(tmp_path / "day.png")]
    assert main(["replay", str(folder / "model"), str(folder / "later"), "--step", "2", *out]) == 0
    assert sorted(path.name for path in tmp_path.iterdir()) == ["day-1.png", "day-2.png", "day.csv"]
    assert pd.read_csv(tmp_path / "day.csv")["subject"].tolist() == ["S1"] * 5 + ["S2"] * 5


def test_mistakes_get_one_clear_line(folder, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(folder)
    raw = recording(1)
    np.savez(tmp_path / "cut.npz", X=np.ones((4, 6, 500)), y=[0, 1] * 2, sfreq=128, ch_names=raw.ch_names)
    mistakes = {
        "already cut into trials": ["model", tmp_path / "cut.npz"],
        "replay MODEL DATA": ["later", "model"],
        "--step must be a positive": ["model", "later", "--step", "0"],
        "--window takes seconds": ["model", "later", "--window", "long"],
        "only for a model with no band-pass": ["model", "later", "--band", "8,30"],
        "100 Hz, but the model": ["model", saved(raw.crop(0, 5).resample(100), tmp_path / "slow")],
    }
    for message, argv in mistakes.items():
        assert main(["replay", *map(str, argv), "--out", str(tmp_path / "never")]) == 2
        [line] = capsys.readouterr().err.splitlines()
        assert message in line
    assert not (tmp_path / "never").exists()
