import gzip

import edfio
import mne
import numpy as np
import pandas as pd
import pytest

from tests.datasets.helpers import (
    LABELS,
    NAMES,
    ONSETS,
    SFREQ,
    add_channel,
    expected_trials,
    labels_of,
    load_one,
    make_raw,
    pulses,
    save,
    signal,
)
from wgtcsp import _limits
from wgtcsp.datasets import load_subjects

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.mark.parametrize("name", ["a.edf", "A.EDF", "a.bdf", "a.fif", "a_raw.fif.gz", "a.vhdr", "a.set"])
def test_each_continuous_format_gives_the_samples_after_its_annotations(tmp_path, name):
    save(make_raw(), tmp_path / name)
    epochs = load_one(tmp_path, events="left,right")
    np.testing.assert_allclose(epochs.get_data(), expected_trials(), atol=1e-8)
    assert (labels_of(epochs), epochs.ch_names, epochs.tmin) == (LABELS, NAMES, 0.5)
    np.testing.assert_allclose(epochs.metadata["onset"], ONSETS)


def test_gdf_durations_are_the_cues_and_do_not_shorten_the_window(tmp_path):
    raw = make_raw(labels=["769", "770", "770", "769"], duration=1.25)
    epochs = load_one(save(raw, tmp_path / "A01T.gdf"), events={769: "left", 770: "right"})
    np.testing.assert_allclose(epochs.get_data(), expected_trials(), atol=1e-8)
    assert labels_of(epochs) == LABELS


@pytest.mark.parametrize("events", ["1=left,2=right", "S1=left,S  2=right", "Stimulus/S  1=left,s2=right"])
def test_brainvision_markers_go_by_their_short_names(tmp_path, events):
    raw = make_raw(labels=[f"Stimulus/S  {code}" for code in (1, 2, 2, 1)])
    assert labels_of(load_one(save(raw, tmp_path / "a.vhdr"), events=events)) == LABELS


@pytest.mark.parametrize("date", [None, 1_000_000])
def test_a_cropped_fif_keeps_events_and_samples_together(tmp_path, date):
    raw = make_raw(first_samp=777).set_meas_date(date)
    np.testing.assert_allclose(
        load_one(save(raw, tmp_path / "a.fif")).get_data(), expected_trials(), atol=1e-9
    )


@pytest.mark.parametrize(
    ("name", "channel", "kind", "values", "options"),
    [
        ("a.fif", "STI 014", "stim", pulses(), {}),
        ("a.fif", "photodiode", "misc", pulses(), {"stim_channel": "Photodiode"}),
        ("a.edf", "Trigger", "stim", pulses(), {}),
        ("a.edf", "STI 014", "stim", pulses(), {}),
        ("a.edf", "MARKER", "eeg", pulses() * 1e-6, {}),
    ],
)
def test_events_come_from_a_stimulus_channel_that_is_no_feature(
    tmp_path, name, channel, kind, values, options
):
    raw = add_channel(make_raw().set_annotations(None), channel, kind, values)
    epochs = load_one(save(raw, tmp_path / name), **options)
    assert (labels_of(epochs), epochs.ch_names) == (["1", "2", "2", "1"], NAMES)
    np.testing.assert_allclose(epochs.get_data(), expected_trials(), atol=1e-8)


def test_biosemis_status_bits_are_not_events(tmp_path):
    status = pulses() + 2**20 + 2**16 * (np.arange(21 * SFREQ) < 300)
    rows = zip([*signal() * 1e6, status], [*NAMES, "Status"], strict=True)
    exact = {"physical_range": (-(2**23), 2**23 - 1), "physical_dimension": "uV"}
    edfio.Bdf([edfio.BdfSignal(row, SFREQ, label=name, **exact) for row, name in rows]).write(
        tmp_path / "a.bdf"
    )
    epochs = load_one(tmp_path)
    assert labels_of(epochs) == ["1", "2", "2", "1"]
    np.testing.assert_allclose(epochs.get_data(), expected_trials(), atol=1e-9)


@pytest.mark.parametrize("events", [None, "1=left,2=right", "1=left,2=right,left,right"])
def test_a_trial_with_both_annotation_and_trigger_counts_once(tmp_path, events):
    path = save(add_channel(make_raw(), "STI 014", "stim", pulses()), tmp_path / "a.fif")
    assert labels_of(load_one(path, events=events)) == LABELS


def cut_epochs(**settings):
    events = np.c_[np.array(ONSETS) * SFREQ, [0] * 4, [1, 2, 2, 1]]
    names = {"left": 1, "right": 2}
    return mne.Epochs(make_raw(), events, names, -0.5, 3.5, None, preload=True, verbose="error", **settings)


@pytest.mark.parametrize("name", ["a-epo.fif", "a.fif", "a.set"])
def test_epochs_are_taken_whole_or_cropped_around_their_event(tmp_path, name):
    source = cut_epochs()
    (source.export if name.endswith("set") else source.save)(tmp_path / name, verbose="error")
    whole = load_one(tmp_path)
    assert (labels_of(whole), whole.tmin, whole.tmax) == (LABELS, -0.5, 3.5)
    np.testing.assert_allclose(load_one(tmp_path, window=(0.5, 3.5)).get_data(), expected_trials(), atol=1e-9)
    with pytest.raises(ValueError, match=r"span -0.5 to 3.51 s"):
        load_one(tmp_path, window=(0, 5))


def test_epochs_of_several_people_are_told_apart(tmp_path):
    cut_epochs(metadata=pd.DataFrame({"subject": ["x", "x", "y", "y"]})).save(tmp_path / "all-epo.fif")
    assert {name: labels_of(e) for name, e in load_subjects(tmp_path)} == {"x": LABELS[:2], "y": LABELS[2:]}


@pytest.mark.filterwarnings("ignore")
def test_bids_sidecars_give_the_events_and_bad_channels(tmp_path):
    import mne_bids

    for seed, (subject, session) in enumerate([("01", "pre"), ("01", "post"), ("02", "pre")]):
        path = mne_bids.BIDSPath(subject, session, "imagery", run=1, datatype="eeg", root=tmp_path)
        raw = make_raw(seed).set_meas_date(1e9 + seed * 1e6)
        raw.info["bads"] = ["Cz"] if subject == "02" else []
        ids = {"left": 1, "right": 2}
        mne_bids.write_raw_bids(
            raw, path, event_id=ids, format="BrainVision", allow_preload=True, verbose="error"
        )
    save(make_raw(), tmp_path / "derivatives" / "sub-03" / "sub-03_task-imagery_eeg.edf")
    subjects = dict(load_subjects(tmp_path))
    assert list(subjects) == ["sub-01", "sub-02"]
    assert subjects["sub-01"].metadata["session"].tolist() == ["pre"] * 4 + ["post"] * 4
    assert labels_of(subjects["sub-02"]) == LABELS
    np.testing.assert_allclose(subjects["sub-02"].get_data(), expected_trials(2)[:, [0, 2]], atol=1e-8)


def test_the_files_own_positions_are_kept(tmp_path):
    own = dict(zip(NAMES, np.eye(3) * 0.09, strict=True))
    raw = make_raw().set_montage(mne.channels.make_dig_montage(own, coord_frame="head"))
    found = load_one(save(raw, tmp_path / "a.fif")).get_montage().get_positions()["ch_pos"]
    np.testing.assert_allclose([found[name] for name in NAMES], np.eye(3) * 0.09, atol=1e-7)


def test_an_edf_that_claims_more_than_it_holds_is_read_with_a_warning(tmp_path):
    path = save(make_raw(), tmp_path / "a.edf")
    content = path.read_bytes()
    path.write_bytes(content[:236] + b"99999999" + content[244:])
    with pytest.warns(UserWarning, match="may have been cut short"):
        assert labels_of(load_one(path)) == LABELS


def test_limits_hold_for_continuous_and_compressed_files(tmp_path, monkeypatch):
    path = save(make_raw(), tmp_path / "a.edf")
    (tmp_path / "b.fif.gz").write_bytes(gzip.compress(bytes(10**6)))
    monkeypatch.setattr(_limits, "MAX_BYTES", signal().nbytes - 1)
    for file in (path, tmp_path / "b.fif.gz"):
        with pytest.raises(ValueError, match=f"{file.name} needs .* the limit"):
            load_one(file)


def test_physionet_trials_are_those_that_mne_cuts(eegmmidb):
    epochs = load_one(eegmmidb, events="T1=left,T2=right", subjects=[2])
    raw = mne.io.read_raw_edf(eegmmidb / "S002" / "S002R08.edf", verbose="error")
    events, _ = mne.events_from_annotations(raw, {"T1": 1, "T2": 2}, verbose="error")
    peer = mne.Epochs(raw, events, tmin=0.5, tmax=3.5, baseline=None, preload=True, verbose="error")
    run = epochs["run == '08'"]
    assert epochs.get_data().shape == (45, 64, 481)
    np.testing.assert_allclose(run.get_data(), peer.get_data())
    assert labels_of(run) == [["left", "right"][code - 1] for code in events[:, 2]]
    positions = epochs.get_montage().get_positions()["ch_pos"]
    assert positions["C3"][0] < -0.05 < 0.05 < positions["C4"][0]
    assert np.isfinite(list(positions.values())).all()


@pytest.mark.parametrize(
    ("sidecar", "old", "new", "message"),
    [
        ("channels.tsv", "\t", ";", "must begin with the columns name and type"),
        ("channels.tsv", "name", "Name", "must begin with the columns name and type"),
        ("events.tsv", "\t", ",", "must begin with the columns onset and duration"),
        ("events.tsv", "\n6.0", "\nsix", "line 3: the onset 'six'"),
        ("events.tsv", "left", "left\thand", "has 6 cells in line 2"),
        ("eeg.json", "}", ",}", "is not valid JSON"),
    ],
)
def test_a_malformed_bids_sidecar_is_named_and_not_skipped(tmp_path, sidecar, old, new, message):
    _write_edited_bids(tmp_path, sidecar, old, new)
    with pytest.raises(ValueError, match=f"{sidecar} {message}"):
        load_one(tmp_path)


@pytest.mark.parametrize("kind", ["EGG", "n/a", "EEG1"])
def test_a_channel_lost_to_an_unknown_bids_type_is_named(tmp_path, kind):
    _write_edited_bids(tmp_path, "channels.tsv", "Cz\tEEG", f"Cz\t{kind}")
    with pytest.warns(UserWarning, match=rf"Cz \('{kind}'\).*channels.tsv"):
        assert "Cz" not in load_one(tmp_path).ch_names
    with pytest.warns(UserWarning, match="`channels`"):
        assert load_one(tmp_path, channels=["C3", "Cz"]).ch_names == ["C3", "Cz"]


def _write_edited_bids(root, sidecar, old, new):
    import mne_bids

    path = mne_bids.BIDSPath("01", task="imagery", datatype="eeg", root=root)
    ids = {"left": 1, "right": 2}
    mne_bids.write_raw_bids(make_raw(), path, event_id=ids, format="EDF", allow_preload=True, verbose="error")
    (file,) = root.rglob(f"*_{sidecar}")
    file.write_text(file.read_text("utf-8").replace(old, new), "utf-8")


@pytest.mark.parametrize("name", ["a_raw.fif", "a.edf"])
def test_words_of_any_script_have_one_spelling(tmp_path, name):
    raw = make_raw(labels=["caf\xe9", "\ucc28", "\ucc28", "cafe\u0301"])
    assert labels_of(load_one(save(raw, tmp_path / name))) == ["caf\xe9", "\ucc28", "\ucc28", "caf\xe9"]
