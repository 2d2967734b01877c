"""Pauses, slow channels, other sensors and the competitions' codes."""

import shutil
import warnings

import edfio
import numpy as np
import pytest
from scipy.io import savemat

from tests.datasets.helpers import (
    LABELS,
    NAMES,
    ONSETS,
    SFREQ,
    dropped,
    expected_trials,
    labels_of,
    load_one,
    make_raw,
    pulses,
    save,
    signal,
)
from wgtcsp.datasets import find_subjects

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
NOISE = signal(5)[0] * 1e6


def write_edf(path, others=(), notes=None):
    """``others`` are name, values and, if not the EEG's, the rate."""
    rows = [*zip(NAMES, signal() * 1e6, strict=True), *others]
    kinds = (edfio.Bdf, edfio.BdfSignal) if path.suffix == ".bdf" else (edfio.Edf, edfio.EdfSignal)
    signals = [
        kinds[1](
            values, (rate or [SFREQ])[0], label=name, physical_dimension="uV", physical_range=(-101, 103)
        )
        for name, values, *rate in rows
    ]
    notes = zip(ONSETS, LABELS, strict=True) if notes is None else notes
    kinds[0](signals, annotations=[edfio.EdfAnnotation(t, None, text) for t, text in notes]).write(path)
    return path


@pytest.mark.parametrize("name", ["a.edf", "a.bdf"])
def test_after_a_pause_the_cues_stay_on_their_samples(tmp_path, name):
    content = write_edf(tmp_path / name).read_bytes().replace(b"DF+C", b"DF+D")
    for second in range(20, 12, -1):  # 40 s pass within the third trial
        content = content.replace(b"+%d\x14" % second, b"+%d\x14" % (second + 40))
    (tmp_path / name).write_bytes(content)
    epochs, lost = dropped(tmp_path)
    assert lost == {"across a gap or break": 1}
    np.testing.assert_allclose(epochs.get_data(), expected_trials()[[0, 1, 3]], atol=1e-8)


@pytest.mark.parametrize("name", ["Marker", "Trigger", "MarkerValueInt"])
@pytest.mark.parametrize("step", [1, 10])
def test_a_marker_channel_is_read_at_its_own_rate_and_scale(tmp_path, name, step):
    epochs = load_one(write_edf(tmp_path / "a.edf", [(name, pulses()[::step], SFREQ / step)], notes=[]))
    assert (labels_of(epochs), epochs.ch_names) == (["1", "2", "2", "1"], NAMES)
    np.testing.assert_allclose(epochs.get_data(), expected_trials(), atol=1e-8)


def test_other_sensors_and_housekeeping_are_no_features(tmp_path):
    names = "EXG1 EXG8 Erg2 Plet GSR1 COUNTER TIME_STAMP_ms OriginalTimestam CQ_C3 EQ.OVERALL POW.C3.Theta"
    others = [(name, NOISE) for name in [*names.split(), "MarkerIndex", "FwClockTime", "MOT.Q0"]]
    assert load_one(write_edf(tmp_path / "a.edf", [*others, ("X1", NOISE[::50], 2)])).ch_names == NAMES


def test_an_unknown_name_among_electrodes_is_left_out_with_a_warning(tmp_path):
    path = write_edf(tmp_path / "a.edf", [(name, NOISE) for name in ("Pz", "CB1", "Fp1-F7", "Joystick")])
    with pytest.warns(UserWarning, match="left out Joystick"):
        assert load_one(path).ch_names == [*NAMES, "Pz", "CB1", "Fp1-F7"]


def test_a_board_whose_inputs_are_all_called_exg_keeps_them(tmp_path):
    names = ["EXG1", "EXG2", "EXG3"]
    assert load_one(save(make_raw(names=names), tmp_path / "a.edf")).ch_names == names


def test_annotations_that_are_not_utf_8_need_their_encoding(tmp_path):
    path = write_edf(tmp_path / "a.edf")
    path.write_bytes(path.read_bytes().replace(b"left", "\u043b\u0435\u0432\u043e".encode("cp1251")))
    with pytest.raises(ValueError, match="`encoding="):
        load_one(path)
    assert labels_of(load_one(path, encoding="cp1251"))[:2] == ["\u043b\u0435\u0432\u043e", "right"]


@pytest.mark.parametrize("only_the_header", [True, False])
def test_a_wrong_rate_can_be_overruled(tmp_path, only_the_header):
    """The annotations are in true seconds if only the header is wrong, and otherwise on the wrong clock."""
    raw = make_raw() if only_the_header else make_raw(sfreq=50, onsets=np.multiply(ONSETS, 2))
    content = save(raw, path := tmp_path / "a.edf").read_bytes()
    path.write_bytes(content[:244] + b"2       " + content[252:] if only_the_header else content)
    with pytest.warns(UserWarning, match="states 50 Hz"):
        np.testing.assert_allclose(load_one(path, sfreq=100).get_data(), expected_trials(), atol=1e-8)


@pytest.mark.parametrize(
    ("eeg", "others", "unit"),
    [
        (["EEG C3-Ref", "POL T7"], ["SaO2", "BIP1", "POL DC01", "POL X1", "POL $A1", "LOC"], "uV"),
        (["C3", "Cz"], ["OSAT", "PR", "BIP 2", "DC3", "Pleth", "Photic", "X1-X2", "BP1"], "uV"),
        (["left", "right"], ["O2 sat", "S1"], "%"),
    ],
)
def test_a_clinics_other_inputs_are_no_features_however_few_the_electrodes(tmp_path, eeg, others, unit):
    rows = zip(signal(n_channels=len(eeg + others)) * 1e6, eeg + others, strict=True)
    signals = [
        edfio.EdfSignal(x, 100, label=n, physical_dimension="uV" if n in eeg else unit) for x, n in rows
    ]
    notes = [edfio.EdfAnnotation(onset, None, label) for onset, label in zip(ONSETS, LABELS, strict=True)]
    edfio.Edf(signals, annotations=notes).write(tmp_path / "a.edf")
    np.testing.assert_allclose(load_one(tmp_path).get_data(), expected_trials()[:, :2], atol=1e-8)


def graz(cues=(769, 770, 770, 769), marks=(), seed=0):
    raw = make_raw(seed, labels=list(map(str, cues)))
    for onset, code in [*((onset - 1, 768) for onset in ONSETS), *marks]:
        raw.annotations.append(onset, 0, str(code))
    return raw


@pytest.mark.parametrize("events", [None, "769,770", "1=769,2=770"])
def test_a_rejected_trial_is_dropped_though_its_mark_precedes_the_cue(tmp_path, events):
    epochs, lost = dropped(save(graz(marks=[(5, 1023)]), tmp_path / "a.gdf"), events=events)
    assert (labels_of(epochs), lost) == (["769", "770", "769"], {"rejected (event 1023)": 1})


@pytest.mark.parametrize("marked", [True, False])
def test_the_gap_between_runs_is_in_no_trial_and_does_not_ring(tmp_path, marked):
    raw = graz(marks=[(8, 32766)] * marked)
    if not marked:
        raw[:, 800:830] = -1000e-6
    epochs, lost = dropped(save(raw, tmp_path / "a.gdf"))
    assert len(epochs) == 3 and lost == {"across a gap or break": 1}
    (run,) = find_subjects(tmp_path)[0].continuous_runs()
    assert run.breaks == ([800] if marked else [800, 830])


@pytest.mark.parametrize(
    ("folder", "events"),
    [
        ("data", "769=left,770=right"),
        ("data/true_labels", "1=left,2=right"),
        ("true_labels", "1=left,2=right"),
    ],
)
def test_unknown_cues_take_their_labels_from_the_file_of_true_labels(tmp_path, folder, events):
    save(graz(), tmp_path / "data" / "A01T.gdf")
    save(graz([783] * 4, seed=1), tmp_path / "data" / "A01E.gdf")
    assert dropped(tmp_path / "data", events=events)[1] == {"no label": 4}
    (tmp_path / folder).mkdir(exist_ok=True)
    savemat(tmp_path / folder / "A01E.mat", {"classlabel": np.array([[2], [2], [1], [1]], np.uint8)})
    epochs = load_one(tmp_path / "data", events=events)
    assert labels_of(epochs) == [*LABELS, "right", "right", "left", "left"]
    assert epochs.metadata["session"].tolist() == ["T"] * 4 + ["E"] * 4
    assert len(load_one(tmp_path / "data", events=events, subjects="A01E")) == 4


def test_labels_that_do_not_match_the_cues_in_number_are_refused(tmp_path):
    save(graz([783] * 4), tmp_path / "A01E.gdf")
    with pytest.raises(ValueError, match=r"no class.*true_labels"):
        load_one(tmp_path)
    savemat(tmp_path / "A01E.mat", {"classlabel": [1, 2, 1]})
    with pytest.raises(ValueError, match=r"A01E.mat has 3 labels.*783 \(4\)"):
        load_one(tmp_path)


@pytest.mark.parametrize(
    ("kept", "others"),
    [
        (["EEG 001", "EEG 002"], ["MEG 0111", "MLC11"]),
        (["MEG 0111", "MEG 0112"], ["EOG"]),
        (["1-A1", "1-A2"], ["1-EXG1", "1-Erg1", "1-Plet"]),
        (["EEG 1", "EEG 2", "EEG 3"], ["x_dir", "DC1"]),
        (["Fp1-F7", "F7-T7", "T7-P7"], ["Chin"]),
    ],
)
def test_other_channels_are_known_beside_electrodes_without_standard_names(tmp_path, kept, others):
    with warnings.catch_warnings(action="ignore"):
        assert load_one(save(make_raw(names=kept + others), tmp_path / "a.edf")).ch_names == kept


def test_recordings_and_true_labels_may_each_stay_in_their_archive(tmp_path):
    def pack(labels):
        savemat(tmp_path / "labels" / "A01E.mat", {"classlabel": labels})
        shutil.make_archive(tmp_path / "data" / "true_labels", "zip", tmp_path / "labels")
        (subject,) = find_subjects(tmp_path / "data")
        return labels_of(subject.load()), subject.fingerprint()

    save(graz([783] * 4), tmp_path / "gdf" / "A01E.gdf")
    shutil.make_archive(tmp_path / "data" / "BCICIV_2a_gdf", "zip", tmp_path / "gdf")
    (tmp_path / "labels").mkdir()
    first, second = pack([2, 2, 1, 1]), pack([1, 2, 1, 2])
    assert first[0] == ["770", "770", "769", "769"] and first[1] != second[1]
