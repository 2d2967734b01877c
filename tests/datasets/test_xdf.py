"""XDF files, written here by its specification."""

import struct

import numpy as np
import pytest

from tests.datasets.helpers import (
    LABELS,
    NAMES,
    ONSETS,
    dropped,
    expected_trials,
    labels_of,
    load_one,
    signal,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TIMES = 500 + np.arange(2100) / 100


def chunk(tag, content):
    return struct.pack("<BIH", 4, len(content) + 2, tag) + content


def stream(number, name, kind, rate, times, rows, channels=(), offset=0.0):
    is_text = isinstance(rows[0][0], str)
    described = "".join(
        f"<channel><label>{n}</label><type>{t}</type><unit>microvolts</unit></channel>" for n, t in channels
    )
    header = (
        f"<info><name>{name}</name><type>{kind}</type><channel_count>{len(rows[0])}</channel_count>"
        f"<nominal_srate>{rate}</nominal_srate><channel_format>{'string' if is_text else 'double64'}"
        f"</channel_format><desc><channels>{described}</channels></desc></info>"
    )
    samples = b"".join(
        struct.pack("<Bd", 8, time)
        + (bytes([1, len(row[0])]) + row[0].encode() if is_text else row.tobytes())
        for time, row in zip(times, rows, strict=True)
    )
    key = struct.pack("<I", number)
    offsets = b"".join(chunk(4, key + struct.pack("<dd", time, offset)) for time in (times[0], times[-1]))
    return (
        chunk(2, key + header.encode()) + chunk(3, key + struct.pack("<BI", 4, len(rows)) + samples) + offsets
    )


def eeg(number=1, name="amp", kept=slice(None), seed=0):
    rows = np.c_[signal(seed).T, signal(9)[0]] * 1e6
    channels = [*((name, "EEG") for name in NAMES), ("X", "ACC")]
    return stream(number, name, "EEG", 100, TIMES[kept], rows[kept], channels)


# From another computer, whose clock is 300 s behind.
MARKERS = stream(9, "cues", "Markers", 0, 200 + np.array(ONSETS), [[label] for label in LABELS], offset=300)


@pytest.fixture
def write(tmp_path):
    def write(*streams):
        (tmp_path / "S01.xdf").write_bytes(
            b"XDF:" + chunk(1, b"<info><version>1.0</version></info>") + b"".join(streams)
        )
        return tmp_path

    return write


def test_markers_meet_the_eeg_on_one_clock(write):
    gaze = stream(2, "eyes", "Gaze", 100, TIMES, np.zeros((2100, 2)))
    epochs = load_one(write(gaze, eeg(), MARKERS))
    assert (epochs.ch_names, labels_of(epochs)) == (NAMES, LABELS)
    np.testing.assert_allclose(epochs.get_data(), expected_trials())


def test_lost_samples_cost_their_trial_and_shift_no_other(write):
    epochs, lost = dropped(write(eeg(kept=np.r_[:700, 720:2100]), MARKERS))
    assert lost == {"across a gap or break": 1}
    np.testing.assert_allclose(epochs.get_data(), expected_trials()[[0, 2, 3]])


def test_of_two_amplifiers_one_must_be_named(write):
    path = write(eeg(), eeg(2, "other", seed=1), MARKERS)
    with pytest.raises(ValueError, match=r"amp \(EEG\), other \(EEG\).*`x_var`"):
        load_one(path)
    np.testing.assert_allclose(load_one(path, x_var="other").get_data(), expected_trials(1))


def test_every_cue_within_a_gap_is_counted(write):
    epochs, lost = dropped(write(eeg(kept=np.r_[:500, 1500:2100]), MARKERS))
    assert (len(epochs), lost) == (2, {"across a gap or break": 2})


def test_a_marker_is_found_among_the_times_sent_with_it(write):
    times = 500.0 + np.array(ONSETS)
    epochs = load_one(write(eeg(), stream(9, "cues", "Markers", 0, times, np.c_[times, [1, 2, 2, 1], times])))
    assert labels_of(epochs) == ["1", "2", "2", "1"]


@pytest.mark.parametrize(("kind", "rate"), [("signal", 100), ("EEG", 0)])
def test_a_stream_may_state_no_types_or_no_rate(write, kind, rate):
    amp = stream(1, "amp", kind, rate, TIMES, signal().T * 1e6, [(name, kind) for name in NAMES])
    np.testing.assert_allclose(load_one(write(amp, MARKERS)).get_data(), expected_trials())


def test_the_stamps_overrule_a_rate_that_is_two_percent_off(write):
    with pytest.warns(UserWarning, match="states 102.4 Hz; using the 100 Hz"):
        epochs = load_one(write(stream(1, "amp", "EEG", 102.4, TIMES, signal().T), MARKERS))
    np.testing.assert_allclose(epochs.get_data(), expected_trials())


@pytest.mark.parametrize("rate", [0, 1, 100])
def test_a_code_that_repeats_is_a_new_trial_whatever_rate_its_stream_states(write, rate):
    codes = stream(2, "cues", "Markers", rate, 500 + np.array(ONSETS), np.array([[1.0], [2], [2], [1]]))
    assert labels_of(load_one(write(eeg(), codes))) == list("1221")
