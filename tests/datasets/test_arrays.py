import io
import struct
import tracemalloc
import zipfile
import zlib
from itertools import permutations

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from tests.datasets.helpers import (
    NAMES,
    expected_trials,
    labels_of,
    load_one,
    pulses,
    save_mat73,
    signal,
    with_cells,
)
from wgtcsp import _limits
from wgtcsp.datasets import load_subjects

X = np.random.default_rng(0).normal(size=(6, 3, 64))
Y = np.array([1.0, 2, 2, 1, 1, 2])
TEXT = ["1", "2", "2", "1", "1", "2"]


WRITERS = {
    "npz": lambda path, variables: np.savez_compressed(path, **variables),
    "v5.mat": lambda path, variables: savemat(path, with_cells(variables)),
    "v7.mat": lambda path, variables: savemat(path, with_cells(variables), do_compression=True),
    "v73.mat": save_mat73,
}


@pytest.fixture(params=WRITERS)
def write(request, tmp_path):
    def write(**variables):
        path = tmp_path / f"S01.{request.param}"
        WRITERS[request.param](path, variables)
        return path

    return write


matlab_only = pytest.mark.parametrize("write", list(WRITERS)[1:], indirect=True)
npz_only = pytest.mark.parametrize("write", ["npz"], indirect=True)


@pytest.mark.parametrize(
    ("write", "order"), [*zip([*WRITERS] * 2, permutations(range(3)), strict=False)], indirect=["write"]
)
def test_labels_and_names_settle_any_axis_order(write, order):
    epochs = load_one(write(X=X.transpose(order), y=Y, fs=128, ch_names=["c3", "Cz", "C4.."]))
    np.testing.assert_array_equal(epochs.get_data(), X)
    assert (labels_of(epochs), epochs.ch_names, epochs.info["sfreq"]) == (TEXT, NAMES, 128)


def test_flags_name_the_variables_rate_and_unit(write):
    words = ["up", "down", "down", "up", "up", "né"]
    path = write(a=X, b=X[:, :2], words=words)
    with pytest.raises(ValueError, match=r"a \(6, 3, 64\).*`x_var`|`sfreq`"):
        load_one(path)
    epochs = load_one(path, x_var="a", y_var="words", sfreq=100, unit="uV", ch_names="C3,Cz,C4")
    np.testing.assert_allclose(epochs.get_data(), X * 1e-6)
    assert (labels_of(epochs), epochs.ch_names) == (words, NAMES)


@pytest.mark.parametrize("shape", [(6, 6, 64), (6, 40, 64)])
def test_an_ambiguous_order_is_not_guessed(write, shape):
    data = np.random.default_rng(0).normal(size=shape)
    path = write(X=data, y=Y, sfreq=100)
    with pytest.raises(
        ValueError, match=rf"X \(6, {shape[1]}, 64\) is ambiguous.*`axes` trials,channels,times"
    ):
        load_one(path)
    np.testing.assert_array_equal(load_one(path, axes="trial,sample,channel").get_data(), data.swapaxes(1, 2))


def test_one_array_per_class(write):
    path = write(up=X[:4].T, down=X[4:].T, srate=100)
    epochs = load_one(path, class_vars="up,down")
    np.testing.assert_array_equal(epochs.get_data(), X)
    assert labels_of(epochs) == ["up"] * 4 + ["down"] * 2
    assert sorted(labels_of(load_one(path))) == sorted(labels_of(epochs))


def test_a_continuous_signal_with_a_marker_per_sample(write):
    epochs = load_one(write(eeg=signal().T, markers=pulses(), fs=100))
    np.testing.assert_array_equal(epochs.get_data(), expected_trials())


def test_people_and_runs_in_one_file_are_told_apart(write):
    path = write(X=X, y=Y, sfreq=100, subject=np.repeat([7, 8], 3), run=np.tile([1, 1, 2], 2))
    subjects = dict(load_subjects(path))
    assert list(subjects) == ["7", "8"]
    np.testing.assert_array_equal(subjects["8"].get_data(), X[3:])
    np.testing.assert_array_equal(load_one(path, subjects=[8], runs=[2]).get_data(), X[5:])


@matlab_only
def test_a_struct_with_one_hot_labels(write):
    one_hot = np.eye(2)[Y.astype(int) - 1].T
    path = write(epo={"x": X.T, "y": one_hot, "fs": 256.0, "clab": NAMES, "className": ["Hello", "Stop"]})
    epochs = load_one(path)
    np.testing.assert_array_equal(epochs.get_data(), X)
    assert labels_of(epochs)[:3] == ["Hello", "Stop", "Stop"]


@matlab_only
def test_a_cell_of_trials(write):
    np.testing.assert_array_equal(load_one(write(data=list(X), labels=Y, Fs=100)).get_data(), X)


def test_a_cell_of_classes_by_trials(tmp_path):
    cell = with_cells(list(X)).reshape(2, 3)
    savemat(tmp_path / "a.mat", {"imagined": cell})
    epochs = load_one(tmp_path, sfreq=100, axes="classes,trials,channels,times")
    np.testing.assert_array_equal(epochs.get_data(), X)
    assert labels_of(epochs) == ["1"] * 3 + ["2"] * 3


@npz_only
@pytest.mark.parametrize("n_trials", [1, 3, 6])
def test_trials_without_labels_load_only_for_prediction(write, n_trials):
    path = write(X=X[:n_trials])
    axes = "trials,channels,times" if n_trials == 3 else ()
    epochs = load_one(path, labelled=False, channels=NAMES, sfreq=100, axes=axes)
    np.testing.assert_array_equal(epochs.get_data(), X[:n_trials])
    assert (labels_of(epochs), epochs.ch_names) == ([""] * n_trials, NAMES)
    with pytest.raises(ValueError, match=r"no events or labels.*`y_var`"):
        load_one(path, sfreq=100, axes="trials,channels,times")


@npz_only
@pytest.mark.parametrize(
    ("variables", "options", "message"),
    [
        ({"X": X, "y": Y}, {}, "Pass `sfreq`"),
        ({"X": X, "y": Y, "fs": 128}, {"sfreq": 100}, "sampled at 128 Hz, not 100"),
        ({"X": X, "y": Y, "fs": -1}, {}, "impossible sampling rate"),
        ({"X": X, "y": Y[:5], "fs": 100}, {}, r"\(6, 3, 64\) fits no .* 5 trials"),
        ({"X": X, "y": Y, "fs": 100}, {"axes": "channels,trials,times"}, "does not fit `axes`"),
        ({"X": X, "y": Y, "fs": 100}, {"x_var": "Z"}, r"no variable Z\. It has: X \(6, 3, 64\)"),
        ({"X": X * 1j, "y": Y, "fs": 100}, {}, "real numbers"),
        ({"X": np.where(X[4, 1, 9] == X, np.nan, X), "y": Y, "fs": 100}, {}, "channel ch2 in trial 4"),
        ({"X_train": X, "X_test": X[:2], "fs": 100}, {}, "`x_var`"),
        ({"X": X, "y": Y, "fs": 100, "ch_names": ["C3", "C3", "C4"]}, {}, "more than one channel named C3"),
        ({"X": np.zeros((6, 2000, 2)), "y": Y, "fs": 100}, {"axes": "trials,channels,times"}, "the limit is"),
    ],
)
def test_mistakes_are_named(write, variables, options, message):
    with pytest.raises(ValueError, match=message):
        load_one(write(**variables), **options)


@npz_only
def test_nothing_is_unpickled(write, tmp_path):
    class Canary:
        def __reduce__(self):
            return open, (str(tmp_path / "unpickled"), "w")

    assert len(load_one(write(X=X, y=Y, fs=100, extra=np.array([Canary()])))) == 6
    with pytest.raises(ValueError, match="y is an object array"):
        load_one(write(X=X, y=np.array([Canary()] * 6), fs=100))
    assert not (tmp_path / "unpickled").exists()


def refused_cheaply(path, message):
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match=message):
            load_one(path, sfreq=100)
        return tracemalloc.get_traced_memory()[1] < 2e6
    finally:
        tracemalloc.stop()


def test_a_file_that_expands_past_the_limit_is_refused_unread(write, monkeypatch):
    path = write(X=np.zeros((6, 100, 2000)), y=Y)
    monkeypatch.setattr(_limits, "MAX_BYTES", 10**6)
    assert refused_cheaply(path, "the limit is")


@pytest.mark.parametrize(("shape", "message"), [((10**6,) * 3, "the limit is"), ((500,) * 3, "too short")])
def test_an_npz_header_is_not_believed(tmp_path, shape, message):
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": shape})
    with zipfile.ZipFile(tmp_path / "a.npz", "w") as archive:
        archive.writestr("X.npy", header.getvalue())
    assert refused_cheaply(tmp_path, message)


@pytest.mark.parametrize("value", [X[0], ["a", "b", "c"]])
def test_a_matlab_shape_is_not_believed(tmp_path, value):
    savemat(path := tmp_path / "a.mat", with_cells({"X": value}))
    content = bytearray(path.read_bytes())
    content[160:168] = struct.pack("<ii", 30_000, 30_000)
    packed = zlib.compress(content[128:])
    path.write_bytes(content[:128] + struct.pack("<II", 15, len(packed)) + packed)
    assert refused_cheaply(path, "damaged")


@pytest.mark.parametrize("damage", ["huge", "link", "loop"])
def test_an_hdf5_file_is_not_believed(tmp_path, damage):
    with h5py.File(tmp_path / "a.mat", "w") as file:
        if damage == "huge":
            file.create_dataset("X", (10**4,) * 3, "f8", chunks=(1, 1, 8))
        elif damage == "link":
            file["X"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "X")
        else:
            cell = file.create_dataset("X", (1, 2), h5py.ref_dtype)
            cell[0, 0] = cell[0, 1] = cell.ref
    assert refused_cheaply(
        tmp_path, {"huge": "the limit is", "link": "elsewhere", "loop": "themselves"}[damage]
    )


def test_fieldtrips_labels_are_channels_and_not_classes(tmp_path):
    times = [np.arange(64) / 64 - 0.25] * len(X)
    data = {"trial": list(X), "time": times, "label": NAMES, "fsample": 64.0, "trialinfo": Y[:, np.newaxis]}
    for name in ("v7.mat", "v73.mat"):
        WRITERS[name](tmp_path / name, {"data": data})
        epochs = load_one(tmp_path / name, window=(0, 0.5))
        assert (epochs.ch_names, labels_of(epochs)) == (NAMES, TEXT)
        np.testing.assert_array_equal(epochs.get_data(), X[..., 16:49])


def test_eeglabs_labels_are_channels_and_not_classes(tmp_path):
    chanlocs = np.array([(name,) for name in NAMES], [("labels", object)])
    struct = {"data": X.transpose(1, 2, 0), "srate": 64.0, "xmin": -0.25, "chanlocs": chanlocs}
    savemat(tmp_path / "a.mat", {"EEG": struct})
    with pytest.raises(ValueError, match="no events or labels"):
        load_one(tmp_path / "a.mat")
    savemat(tmp_path / "a.mat", {"EEG": struct, "y": Y})
    epochs = load_one(tmp_path / "a.mat")
    assert (epochs.ch_names, labels_of(epochs), epochs.tmin) == (NAMES, TEXT, -0.25)
    np.testing.assert_array_equal(epochs.get_data(), X)


def test_a_matlab_files_greeting_does_not_change_how_it_is_read(tmp_path):
    path = tmp_path / "a.mat"
    savemat(path, {"X": X, "y": Y, "fs": 64.0})
    path.write_bytes(bytes(4) + path.read_bytes()[4:])  # to scipy, the mark of version 4
    np.testing.assert_array_equal(load_one(path).get_data(), X)
