"""Events, windows and channels, which are decided alike for every format."""

import mne
import numpy as np
import pytest

from tests.datasets.helpers import (
    LABELS,
    NAMES,
    ONSETS,
    add_channel,
    expected_trials,
    labels_of,
    load_one,
    make_raw,
    save,
    signal,
)
from wgtcsp.datasets import find_subjects
from wgtcsp.preprocessing import standard_name, standard_positions

pytestmark = pytest.mark.filterwarnings("error::UserWarning")


@pytest.fixture
def load(tmp_path):
    def load(*raws, **options):
        for number, raw in enumerate(raws, 1):
            save(raw, tmp_path / f"run{number}_raw.fif")
        return load_one(tmp_path, **options)

    return load


def with_labels(text):
    labels = text.split()
    return make_raw(labels=labels, onsets=np.arange(len(labels)) * 2.0)


@pytest.mark.parametrize(
    "text", ["a b a a a b", "rest move rest move", "a e i o u a e i o u", "bad2 badge " * 2]
)
def test_events_that_are_plainly_classes_need_no_flag(load, text):
    assert labels_of(load(with_labels(text), window=(0, 1))) == text.split()


@pytest.mark.parametrize(
    "text", ["T0 T1 T2 T0 T1 T2", "9 1 9 2 9 1 9 2", "start end start end", "a a a", "a a b"]
)
def test_other_events_are_listed(load, text):
    first = text.split()[0]
    with pytest.raises(ValueError, match=rf"not clear.*{first} \({text.split().count(first)}\).*`events`"):
        load(with_labels(text), window=(0, 1))


def test_events_are_renamed_merged_and_checked(load):
    raw = with_labels("1 2 3 4")
    assert labels_of(load(raw, events="1=x,2=x,4=y", window=(0, 1))) == ["x", "x", "y"]
    with pytest.raises(ValueError, match=r"no event 7. Its events are: 1 \(1\), 2"):
        load(events="1=x,7=y")
    with pytest.warns(UserWarning, match="no event 7"):
        load(events="1=x,7=x,2=y", window=(0, 1))


def test_prediction_needs_only_one_of_the_classes(load):
    with pytest.warns(UserWarning, match="no event 7"):
        assert labels_of(load(with_labels("1 2 1"), events="1=x,7=y", labelled=False)) == ["x", "x"]


@pytest.mark.parametrize(
    ("settings", "first", "last"),
    [({"duration": 2.0}, 0.5, 1.99), ({"onsets": [1, 2.5, 4, 5.5]}, 0.0, 1.49)],
)
def test_short_trials_shorten_the_default_window(load, settings, first, last):
    with pytest.warns(UserWarning, match="trials last only"):
        epochs = load(make_raw(**settings))
    assert (epochs.tmin, epochs.tmax) == (first, last)


def test_overlapping_trials_are_pointed_out(load):
    with pytest.warns(UserWarning, match="3 trials overlap"):
        load(make_raw(), window=(-1, 4.5))


@pytest.mark.parametrize(
    ("note", "reason"),
    [
        ((7, 0.1, "BAD_blink"), "marked bad"),
        ((7, 0, "BAD_blink"), "marked bad"),
        ((6, 0, "bad"), "marked bad"),
        ((7, 0.01, "Bad Interval/UserDefined"), "marked bad"),
        ((7, 1, "Comment/BAD_move"), "marked bad"),
        ((7, 0, "boundary"), "gap or break"),
        ((6.2, 0.01, "New Segment/"), "gap or break"),
    ],
)
def test_a_trial_that_is_marked_bad_or_broken_is_left_out(load, note, reason):
    raw = make_raw()
    raw.annotations.append(*note)
    with pytest.warns(UserWarning, match=f"1 of 4 trials: .*{reason}"):
        np.testing.assert_allclose(load(raw).get_data(), expected_trials()[[0, 2, 3]], atol=1e-9)


def test_bad_is_a_class_if_it_is_asked_for(load):
    assert labels_of(load(with_labels("good bad"), events="good,bad", window=(0, 1))) == ["good", "bad"]


def test_a_rare_event_that_resembles_a_class_is_pointed_out(load):
    with pytest.warns(UserWarning, match=r"left out the events \*\*left\*\*, rigt, which resemble"):
        load(with_labels("left right **left** rigt rest"), events="left,right", window=(0, 1))


def test_letters_keep_their_case(load):
    assert labels_of(load(with_labels("s S s S"), window=(0, 1))) == ["s", "S", "s", "S"]


def test_runs_at_two_rates_are_brought_to_the_lower(load):
    def rhythm(sfreq, phase):
        time = np.arange(21 * sfreq) / sfreq
        samples = 4e-3 + 1e-5 * np.sin(2 * np.pi * 7 * time + [[0], [1], [phase]])
        raw = mne.io.RawArray(samples, mne.create_info(NAMES, sfreq, "eeg"), verbose="error")
        return raw.set_annotations(make_raw().annotations)

    with pytest.warns(UserWarning, match="resampled .*run1_raw.fif from 256 Hz to 100 Hz"):
        samples = load(rhythm(256, 2), rhythm(100, 3)).get_data()
    np.testing.assert_allclose(samples[:4, :2], samples[4:, :2], atol=1e-7)
    np.testing.assert_allclose(load(resample=50).get_data(), samples[..., ::2], atol=1e-7)


def test_a_trial_past_the_end_is_left_out(load):
    with pytest.warns(UserWarning, match="past the end"):
        assert labels_of(load(make_raw(onsets=[1, 6, 11, 19]))) == LABELS[:3]


def test_the_prefilter_sees_each_unbroken_piece_before_it_is_cut(load):
    raw = mne.concatenate_raws([make_raw(0), make_raw(1)])
    epochs = load(raw, prefilter=lambda data, sfreq: data.cumsum(axis=-1) / sfreq)
    expected = signal(1).cumsum(axis=1)[:, 650:951] / 100
    np.testing.assert_allclose(epochs.get_data()[5], expected, atol=1e-9)


def test_nan_matters_only_inside_a_trial(load):
    raw = make_raw()
    raw[1, 500] = np.nan
    assert np.isfinite(load(raw, prefilter=lambda data, sfreq: data.cumsum(axis=-1)).get_data()).all()
    with pytest.raises(ValueError, match=r"run1_raw.fif .* channel Cz at 5.000 s"):
        load(window=(0, 4.5))


def test_runs_are_matched_by_channel_name_and_come_in_order(load):
    shuffled = make_raw(1).reorder_channels(NAMES[::-1]).rename_channels({"C3": "c3.."})
    epochs = load(make_raw(0), shuffled, make_raw(2, names=["Oz"]).set_annotations(None))
    np.testing.assert_allclose(epochs.get_data(), np.r_[expected_trials(0), expected_trials(1)], atol=1e-9)
    assert epochs.metadata["run"].tolist() == ["1"] * 4 + ["2"] * 4
    assert epochs.metadata["onset"].tolist() == ONSETS * 2


@pytest.mark.parametrize(
    ("other", "message"),
    [
        (make_raw(1, names=NAMES[:2]), "run2_raw.fif lacks the channels C4"),
        (make_raw(1, names=[*NAMES, "Oz"]), "run1_raw.fif lacks the channels Oz, which .*run2_raw.fif has"),
    ],
)
def test_runs_that_do_not_belong_together_are_named(load, other, message):
    with pytest.raises(ValueError, match=message):
        load(make_raw(), other)


def test_only_good_eeg_channels_are_features_unless_asked_for(load):
    raws = [make_raw(seed, names=[*NAMES, "EOG left"]) for seed in range(2)]
    add_channel(raws[0], "eye", "eog", signal()[0])
    raws[1].info["bads"] = ["Cz"]
    assert load(*raws).ch_names == ["C3", "C4"]
    assert load(exclude="c4").ch_names == ["C3"]
    assert load(channels="c4,EOG left,Cz").ch_names == ["C4", "EOG left", "Cz"]
    with pytest.raises(ValueError, match="lacks the channels Oz"):
        load(channels="C3,Oz")


def test_a_cap_numbered_by_bank_gets_no_standard_positions(load):
    assert load(make_raw(names=["B1", "B2", "C3"])).get_montage() is None


def test_names_are_standardised_and_no_electrode_is_taken_for_something_else():
    spellings = ["Fc3.", "EEG FC3-REF", "EEG.fc3", "RAW_FC3"]
    assert {standard_name(name) for name in spellings} == {"FC3"}
    assert standard_name("Fp1-F7") == "Fp1-F7"
    kinds = {"hEOG": "EOG", "EKG1": "ECG", "STI101": "stimulus", "GyroX": "auxiliary"}
    raw = make_raw(names=[*standard_positions(), *kinds]).apply_function(lambda values: 0 * values, "STI101")
    facts = find_subjects(raw)[0].inspect().facts
    left_out = {text for heading, text in facts if heading == "left out"}
    assert left_out == {f"{kind}: {name}" for name, kind in kinds.items()}
