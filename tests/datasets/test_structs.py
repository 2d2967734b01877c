"""MATLAB structs as BBCI, BNCI Horizon and OpenViBE write them."""

import numpy as np
import pytest
from scipy.io import savemat

from tests.datasets.helpers import (
    LABELS,
    NAMES,
    ONSETS,
    dropped,
    expected_trials,
    labels_of,
    load_one,
    save_mat73,
    signal,
    with_cells,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CLASSES = ["left", "right"]
Y = np.array([1.0, 2, 2, 1])
ONE_HOT = np.eye(2)[[0, 1, 1, 0]].T
POSITIONS = np.array(ONSETS) * 100.0 + 1


def save_mat5(path, variables):
    savemat(path, with_cells(variables))


@pytest.fixture(params=[save_mat5, save_mat73])
def write(request, tmp_path):
    def write(name="S01.mat", **variables):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        request.param(tmp_path / name, variables)
        return tmp_path

    return write


def check(epochs):
    assert labels_of(epochs) == LABELS
    np.testing.assert_array_equal(epochs.get_data(), expected_trials())


@pytest.mark.parametrize("y", [Y, 2 * Y - 3])
def test_bbci_as_the_competitions_have_it(write, y):
    path = write(
        cnt=signal().T, mrk={"pos": POSITIONS, "y": y}, nfo={"fs": 100, "clab": NAMES, "classes": CLASSES}
    )
    check(load_one(path))
    check(load_one(path, events={int(y[0]): "left", int(y[1]): "right"}))


def test_bbci_as_its_toolbox_has_it(write):
    mrk = {"time": POSITIONS * 10, "y": ONE_HOT, "className": CLASSES}
    check(load_one(write(cnt={"x": signal().T, "fs": 100, "clab": NAMES}, mrk=mrk)))


def test_a_test_trial_without_a_label_is_counted(write):
    mrk = {"pos": POSITIONS, "y": np.array([1, 2, np.nan, 1]), "className": CLASSES}
    assert dropped(write(cnt=signal().T, mrk=mrk, nfo={"fs": 100, "clab": NAMES}))[1] == {"no label": 1}


def epo(seed=0, y=ONE_HOT):
    x = np.array([signal(seed)[:, onset * 100 - 50 : onset * 100 + 400] for onset in ONSETS]).T
    return {"x": x, "y": y, "t": np.arange(-500.0, 4000, 10), "fs": 100, "clab": NAMES, "className": CLASSES}


def test_the_2020_competitions_three_sets_are_one_person(write):
    mnt = {"x": np.zeros(3), "y": np.zeros(3), "clab": NAMES}
    write("Training set/Data_Sample01.mat", epo_train=epo(), mnt=mnt)
    write("Validation set/Data_Sample01.mat", epo_validation=epo(1), mnt=mnt)
    path = write("Test set/Data_Sample01.mat", epo_test=epo(2, 0 * ONE_HOT), mnt=mnt)
    epochs, lost = dropped(path, window=(0.5, 3.5))
    assert epochs.metadata["session"].tolist() == ["train"] * 4 + ["validation"] * 4
    assert lost == {"no label": 4}
    check(epochs[:4])


def test_parts_in_one_file_are_runs_but_conditions_are_not_pooled(write):
    epochs = load_one(write(epo_train=epo(), epo_validation=epo(1)), window=(0.5, 3.5), runs="train")
    check(epochs)
    with pytest.raises(ValueError, match=r"epo_imagined\.x .*`x_var`"):
        load_one(write(epo_imagined=epo(), epo_spoken=epo(1)))


def bnci_run(seed=0, **fields):
    return {"X": signal(seed).T, "trial": POSITIONS, "y": Y, "fs": 100, "classes": CLASSES} | fields


def test_bnci_runs_with_a_baseline_and_artefacts(write):
    empty = bnci_run(3, trial=np.empty(0), y=np.empty(0))
    epochs, lost = dropped(write(data=[empty, bnci_run(), bnci_run(1, artifacts=np.array([0, 1, 0, 0]))]))
    assert (epochs.metadata["run"].tolist(), lost) == (["2"] * 4 + ["3"] * 3, {"marked as artefacts": 1})
    check(epochs[:4])
    check(load_one(write(data=bnci_run())))


def test_bnci_runs_as_a_struct_array(tmp_path):
    runs = [with_cells(bnci_run()), with_cells(bnci_run(1, X=signal(1, seconds=22).T))]
    savemat(
        tmp_path / "a.mat",
        {"data": np.array([tuple(run.values()) for run in runs], [(k, object) for k in runs[0]])},
    )
    check(load_one(tmp_path, runs=[1]))


@pytest.mark.parametrize(("name", "n_channels", "n_eeg"), [("B01T", 6, 3), ("S01E", 15, 15)])
def test_the_default_window_of_bncis_sets_follows_the_cue(write, name, n_channels, n_eeg):
    samples = signal(n_channels=n_channels)
    epochs = load_one(write(f"{name}.mat", data=bnci_run(X=samples.T, trial=[1, 1001], y=[1, 2])))
    np.testing.assert_allclose(epochs.get_data()[1], samples[:n_eeg, 1350:1651])


@pytest.mark.parametrize("files", [("s1", "h1"), ("S01_s", "S01_HDR"), ("k3b", "k3b")])
def test_biosigs_signal_and_header(write, files):
    events = {"TYP": np.r_[768 + Y, 1023], "POS": np.r_[POSITIONS, POSITIONS[3]], "SampleRate": 100}
    header = {"HDR": {"SampleRate": 100, "Label": NAMES, "EVENT": events}}
    write(f"{files[1]}.mat", **header)
    path = write(f"{files[0]}.mat", s=signal().T, **(header if files[0] == files[1] else {}))
    epochs, lost = dropped(path, events="769=left,770=right")
    assert (epochs.ch_names, lost) == (NAMES, {"rejected (event 1023)": 1})
    np.testing.assert_allclose(epochs.get_data(), expected_trials()[:3])


@pytest.mark.parametrize(
    "vectors",
    [
        {"event_samples": POSITIONS, "labels": Y},
        {"when": np.array(ONSETS, float), "what": Y},
        {"onset_ms": np.multiply(ONSETS, 1000), "number": np.arange(1, 5), "y": Y},
    ],
)
def test_a_signal_with_a_place_and_a_class_for_each_cue(write, vectors):
    check(load_one(write(recording=signal().T, fs=100, **vectors), events="1=left,2=right"))


def test_of_fieldtrips_columns_only_one_may_fit(write):
    info = np.c_[[1, 2, 3, 4], [0.4, 0.5, 0.7, 0.6], Y, [1, 1, 2, 2]]
    check(load_one(write(X=expected_trials(), fs=100, trialinfo=info[:, :3]), events="1=left,2=right"))
    with pytest.raises(ValueError, match="`label_column`"):
        load_one(path := write(X=expected_trials(), fs=100, trialinfo=info), events="1=left,2=right")
    check(load_one(path, events="1=left,2=right", label_column=3))


def test_openvibes_stimulations_are_on_the_clock_of_its_samples(write):
    stims = np.c_[np.r_[0, ONSETS] + 50, [32769, 769, 770, 770, 769], np.zeros(5)]
    time = 50 + np.arange(2100) / 100
    path = write(samples=signal().T, sampleTime=time, stims=stims, samplingFreq=100, channelNames=NAMES)
    check(load_one(path, events="769=left,770=right"))


def cnt(seed=0):
    return {"x": signal(seed).T, "fs": 100, "clab": NAMES}


MRK = {"time": POSITIONS * 10, "y": ONE_HOT, "className": CLASSES}
MNT = {"x": np.zeros(3), "y": np.zeros(3), "clab": NAMES}


def test_bbci_with_a_file_for_each_struct_and_a_cell_for_each_run(write):
    write("S01/cnt.mat", cnt=[cnt(), cnt(1)])
    write("S01/mnt.mat", mnt=MNT)
    epochs = load_one(write("S01/mrk.mat", mrk=[MRK, {**MRK, "y": ONE_HOT[::-1]}]))
    check(epochs[:4])
    assert labels_of(epochs[4:]) == ["right", "left", "left", "right"]
    assert epochs.metadata["run"].tolist() == ["1"] * 4 + ["2"] * 4


def test_bbci_with_a_variable_for_each_channel(write):
    steps = np.array([1.0, 0.5, 0.25])
    channels = {f"ch{n + 1}": row for n, row in enumerate(signal() / steps[:, np.newaxis])}
    check(load_one(write(**channels, dat={"fs": 100, "clab": NAMES, "resolution": steps}, mrk=MRK, mnt=MNT)))


def test_of_two_conditions_signals_one_must_be_chosen(write):
    codes = {"time": POSITIONS * 10, "event": {"desc": 16 * Y}}
    path = write(cnt_a=cnt(1), mrk_a=MRK, cnt_b=cnt(), mrk_b=codes)
    with pytest.raises(ValueError, match=r"cnt_a, cnt_b.*`x_var`"):
        load_one(path)
    check(load_one(path, x_var="cnt_b", events="16=left,32=right"))


def test_the_montage_does_not_label_a_test_set(write):
    write("Training set/S01.mat", epo_train=epo(), mnt=MNT)
    unlabelled = {name: value for name, value in epo(1).items() if name != "y"}
    epochs, lost = dropped(write("Test set/S01.mat", epo_test=unlabelled, mnt=MNT), window=(0.5, 3.5))
    check(epochs)
    assert lost == {"no label": 4}


def test_an_epo_with_as_many_trials_as_channels(write):
    square = epo() | {"x": epo()["x"][..., :3], "y": ONE_HOT[:, :3]}
    np.testing.assert_array_equal(
        load_one(write(epo=square), window=(0.5, 3.5)).get_data(), expected_trials()[:3]
    )


def test_the_graz_set_of_four_classes_is_known_under_any_name(write):
    classes = ["left hand", "right hand", "feet", "tongue"]
    run = {"X": signal(n_channels=25).T, "trial": POSITIONS, "y": Y, "fs": 100, "classes": classes}
    assert len(load_one(write("subject1.mat", data=run), window=(0, 1)).ch_names) == 22
