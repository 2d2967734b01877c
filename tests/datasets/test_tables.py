"""CSV and TSV files, as headsets export them and as spreadsheets save them again."""

import csv
import re
import warnings

import mne
import numpy as np
import pandas as pd
import pytest

from tests.datasets.helpers import (
    HEADSET,
    LABELS,
    NAMES,
    expected_trials,
    headset_table,
    labels_of,
    load_one,
    pulses,
    signal,
    stream_table,
)
from wgtcsp import ChebyshevBandpass, _limits

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
CHANNELS = HEADSET[:4]
WORDS = ["goose", "fleece"] * 2
CODES = ["1", "2", "2", "1"]


@pytest.fixture
def load(tmp_path):
    def load(content, **options):
        if isinstance(content, pd.DataFrame):
            content = as_csv(content)
        path = tmp_path / "S01.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return load_one(path, **options)

    return load


def as_csv(table, **style):
    return table.to_csv(index=False, lineterminator="\n", **style)


def trials_of(table, n_trials=4):
    return table[CHANNELS].to_numpy().reshape(n_trials, -1, len(CHANNELS)).swapaxes(1, 2)


def with_cell(table, row, column, value):
    table = table.astype({column: object})
    table.loc[row, column] = value
    return table


def with_line(table, number, line):
    lines = as_csv(table).splitlines()
    return "\n".join([*lines[: number - 1], line, *lines[number - 1 :]])


def test_filtering_a_headset_export_leaves_the_rhythm_and_nothing_of_the_offset(load):
    table = headset_table(n_times=512, names=HEADSET)
    assert as_csv(table).startswith("Time:256Hz,Epoch,F3,FC5,AF3,")
    epochs = load(table, unit="uV", prefilter=ChebyshevBandpass(8, 30).filter)
    assert (epochs.ch_names, epochs.info["sfreq"], labels_of(epochs)) == (HEADSET, 256, WORDS)
    rhythm = np.zeros((4, 14, 512))
    rhythm[range(4), [0, 1, 0, 1]] = 20 * np.sin(2 * np.pi * 12 * np.arange(512) / 256)
    error = np.abs(epochs.get_data() * 1e6 - rhythm)
    assert error[..., 64:-64].max() < 4  # 1 uV of noise, and up to 1 dB of ripple
    assert error.max() < 10  # an offset of 4,000 uV would ring far above this


SAVED_AS = {
    "tabs": lambda t: as_csv(t, sep="\t"),
    "spaces": lambda t: as_csv(t, sep=" "),
    "semicolons and decimal commas": lambda t: as_csv(t, sep=";", decimal=","),
    "quoted decimal commas": lambda t: as_csv(t, decimal=","),
    "all quoted": lambda t: as_csv(t, quoting=csv.QUOTE_ALL),
    "spaces after commas": lambda t: as_csv(t).replace(",", ", "),
    "trailing separators": lambda t: as_csv(t).replace("\n", ",\n"),
    "windows": lambda t: "\ufeff" + as_csv(t).replace("\n", "\r\n"),
    "old mac": lambda t: as_csv(t).replace("\n", "\r"),
    "blank lines": lambda t: as_csv(t).replace("\n", "\r\r\n"),
    "comments": lambda t: (
        "# gain,24,24,24,24,24,24,24,24\n# a,b,c,d,e,f,g,h,i\n" + with_line(t, 9, "# 1,2,3")
    ),
    "header as a comment": lambda t: "# made by savetxt\n# " + as_csv(t, sep=" "),
    "title": lambda t: "Subject 1, second day\n\n" + as_csv(t),
    "separator hint": lambda t: "sep=;\n" + as_csv(t, sep=";"),
    "units row": lambda t: with_line(t, 2, "s,,uV,uV,uV,uV,,,"),
    "header again": lambda t: with_line(t, 66, ",".join(t.columns)),
    "empty row": lambda t: with_line(t, 30, ",,,,,,,,"),
    "index column": lambda t: t.to_csv(),
    "lower case": lambda t: as_csv(t.rename(columns=str.lower)),
    "units in names": lambda t: as_csv(t.rename(columns={name: f"EEG.{name} (uV)" for name in CHANNELS})),
    "thousands": lambda t: as_csv(t.assign(**{name: t[name].map("{:,.3f}".format) for name in CHANNELS})),
    "exponents": lambda t: as_csv(t, float_format="%.10E"),
    "merged cells": lambda t: as_csv(t.assign(**t[["Epoch", "Label"]].mask(t["Epoch"].duplicated()))),
    "no epoch column": lambda t: as_csv(t.drop(columns="Epoch")),
    "flag that gives the label away": lambda t: as_csv(t.assign(Flag=t["Epoch"] % 2)),
}


@pytest.mark.parametrize("style", SAVED_AS)
def test_however_it_is_saved_the_trials_are_the_same(load, style):
    table = headset_table()
    epochs = load(SAVED_AS[style](table))
    assert (epochs.ch_names, epochs.info["sfreq"], labels_of(epochs)) == (CHANNELS, 256, WORDS)
    np.testing.assert_allclose(epochs.get_data(), trials_of(table), rtol=1e-12)


@pytest.mark.parametrize(
    ("written", "encoding", "read"),
    [
        ("NA", "utf-8", "NA"),
        ("=1+1", "utf-8", "=1+1"),
        ("yes, please", "utf-8", "yes, please"),
        ("caf\xe9", "cp1252", "caf\xe9"),
        ("\u0434\u0430", "cp1251", "\u0434\u0430"),
        ("up", "utf-16", "up"),
        ("cafe\u0301", "utf-8", "caf\xe9"),
        ("2.0", "utf-8", "2"),
    ],
)
def test_labels_stay_text(load, written, encoding, read):
    content = as_csv(headset_table().replace("goose", written)).encode(encoding)
    assert labels_of(load(content, encoding=encoding)) == [read, "fleece"] * 2
    if encoding != "utf-8":
        with pytest.raises(ValueError, match=r"not in UTF-8.*`encoding="):
            load(content)


@pytest.mark.parametrize(
    ("header", "options"),
    [("", {}), ("", {"label_column": 4}), ("0,1,3,4", {}), ("1,2,5,label", {}), ("# C3,Cz,C4,Marker", {})],
)
def test_tables_of_numpy_and_of_numbered_frames(tmp_path, header, options):
    np.savetxt(tmp_path / "a.csv", np.r_[signal(), [pulses()]].T, delimiter=",", header=header, comments="")
    epochs = load_one(tmp_path, sfreq=100, events="1,2", ch_names=NAMES, **options)
    assert (epochs.ch_names, labels_of(epochs)) == (NAMES, CODES)
    np.testing.assert_allclose(epochs.get_data(), expected_trials())


CLOCKS = {
    "seconds": lambda time: time,
    "milliseconds": lambda time: np.rint(time * 1000),
    "dates": lambda time: pd.to_datetime(time.round(2), unit="s").dt.round("ms"),
    "midnight": lambda time: pd.to_datetime(time - time[0] - 10, unit="s").dt.strftime("%H:%M:%S.%f"),
    "jitter": lambda time: time + np.random.default_rng(0).uniform(0, 0.004, len(time)),
    "short bursts": lambda time: time[0] + time.index // 5 * 0.05,
}


@pytest.mark.parametrize("clock", CLOCKS)
def test_markers_cut_a_continuous_signal_at_the_rate_of_its_clock(load, clock):
    table = stream_table()
    epochs = load(table.assign(Timestamp=CLOCKS[clock](table["Timestamp"])), unit="uV")
    assert (epochs.ch_names, epochs.info["sfreq"], labels_of(epochs)) == (NAMES, 100, CODES)
    np.testing.assert_allclose(epochs.get_data(), expected_trials())


def test_samples_stamped_in_long_bursts_are_one_signal(load):
    rows = np.arange(2100)
    table = stream_table().assign(Timestamp=1.7e9 + rows // 48 * 0.48 + rows % 48 * 1e-4)
    epochs = load("%OpenBCI Raw EXG Data\n%Sample Rate = 100 Hz\n" + as_csv(table), unit="uV")
    np.testing.assert_allclose(epochs.get_data(), expected_trials())
    assert load(table).info["sfreq"] == pytest.approx(100, abs=2)


@pytest.mark.parametrize("name", ["Marker0", "Marker Channel", "Event Id", "trigger"])
def test_markers_and_other_sensors_are_no_features(load, name):
    table = stream_table().rename(columns={"Marker": name})
    noise = np.random.default_rng(0).normal(size=len(table))
    others = {"Right AUX": noise, "Gyro X": noise, "CQ.C3": 4, "Sample Index": table.index % 256}
    epochs = load(table.assign(**others, Note="ok"))
    assert (epochs.ch_names, labels_of(epochs)) == (NAMES, CODES)


def test_a_marker_that_is_sampled_slowly_holds_between_its_cells(load):
    markers = pd.Series(pulses(width=30))[::10]
    assert labels_of(load(stream_table().assign(Marker=markers))) == CODES


@pytest.mark.parametrize("word", ["", "Total"])
def test_a_row_of_totals_is_not_a_sample(load, word):
    table = stream_table()
    table.loc[len(table)] = table.drop(columns="Timestamp").sum()
    assert labels_of(load(with_cell(table, 2100, "Timestamp", word))) == CODES


def test_a_trial_across_a_gap_in_time_is_left_out(load):
    table = stream_table()
    table.loc[800:, "Timestamp"] += 30
    with pytest.warns(UserWarning, match="left out 1 of 4 trials: across a gap"):
        epochs = load(table, unit="uV")
    np.testing.assert_allclose(epochs.get_data(), expected_trials()[[0, 2, 3]])


def test_a_last_trial_that_was_cut_off_does_not_shorten_the_others(load):
    table = headset_table()
    with pytest.warns(UserWarning, match="left out 1 of 4 trials: shorter"):
        np.testing.assert_allclose(load(table[:-30]).get_data(), trials_of(table)[:3])


@pytest.mark.parametrize(("tmin", "time_format"), [(-0.5, None), (-0.5, "ms"), (0.1, None)])
def test_the_window_counts_from_the_event_if_the_time_column_does(load, tmin, time_format):
    data = np.random.default_rng(0).normal(size=(4, 3, 150)) * 1e-5
    events = np.c_[np.arange(4) * 200, np.zeros(4, int), [1, 2, 2, 1]]
    original = mne.EpochsArray(data, mne.create_info(NAMES, 100, "eeg"), events, tmin, verbose="error")
    epochs = load(original.to_data_frame(time_format=time_format), window=(0.2, 0.8), unit="uV")
    np.testing.assert_allclose(
        epochs.get_data(), original.get_data()[..., round(20 - 100 * tmin) :][..., :61]
    )
    assert labels_of(epochs) == CODES


@pytest.mark.parametrize("one_file", [True, False])
def test_mixed_stages_are_pointed_out_and_one_can_be_chosen(tmp_path, one_file):
    thinking = headset_table()
    speaking = headset_table(seed=1).assign(Stage="speaking", Epoch=thinking["Epoch"] + 4)
    tables = {"all": pd.concat([speaking, thinking])} if one_file else {"a": speaking, "b": thinking}
    for name, table in tables.items():
        table.to_csv(tmp_path / f"S01_{name}.csv", index=False)
    with pytest.warns(UserWarning, match="every stage .* `where` 'Stage=thinking'"):
        assert len(load_one(tmp_path)) == 8
    np.testing.assert_allclose(load_one(tmp_path, where="stage=thinking").get_data(), trials_of(thinking))
    with pytest.raises(ValueError, match=r"csv: Stage is never resting; it is speaking"):
        load_one(tmp_path, where="Stage=resting")


def test_flags_name_the_columns(load):
    table = headset_table().rename(columns={"Time:256Hz": "clock", "Epoch": "item", "Label": "prompt"})
    epochs = load(table, time_column="clock", epoch_column="item", label_column="PROMPT", exclude="fc5")
    assert (epochs.info["sfreq"], labels_of(epochs)) == (256, WORDS)
    np.testing.assert_allclose(epochs.get_data(), trials_of(headset_table())[:, [0, 2, 3]])


def test_a_misspelt_exclusion_is_pointed_out(load):
    with pytest.warns(UserWarning, match="has no channel F33 to `exclude`"):
        assert load(headset_table(), exclude="F33,f3").ch_names == CHANNELS[1:]


def test_columns_name_subjects_and_runs(load):
    table = headset_table(8)
    table = table.assign(Subject=np.where(table["Epoch"] < 4, "ann", "bob"), Run=table["Epoch"] // 2 % 2 + 1)
    epochs = load(table, subjects="bob")
    assert epochs.metadata["run"].tolist() == ["1", "1", "2", "2"]
    np.testing.assert_allclose(epochs.get_data(), trials_of(table, 8)[4:])


MISTAKES = {
    "line 12: '#DIV/0!' in column F3 is not a number": lambda t: with_cell(t, 10, "F3", "#DIV/0!"),
    "missing or infinite value in channel FC5 in trial 1": lambda t: with_cell(t, 70, "FC5", ""),
    "line 2 has the labels goose, [32mgoose": lambda t: with_cell(t, 5, "Label", "\x1b[32mgoose"),
    "line 9 has more cells than the header": lambda t: with_line(t, 9, "6,0,1,2,3,4,goose,thinking,a,b"),
    "line 9: a quote is never closed": lambda t: with_line(t, 9, '6,0,1,2,3,4,"goose,thinking,a'),
    "has no header line": lambda t: as_csv(t[CHANNELS], header=False),
    "with rows of numbers under it": lambda t: t[:0],
    "states no sampling rate. Pass `sfreq`": lambda t: t.drop(columns="Time:256Hz"),
    "has no events or labels": lambda t: t.drop(columns="Label"),
    "has two columns for F3": lambda t: t.rename(columns={"FC5": "F3"}),
    "has the columns Epoch, Trial. Choose one with `epoch_column`": lambda t: t.assign(Trial=t["Epoch"]),
    "not in order of time": lambda t: t[::-1],
    "It needs a column per channel": lambda t: t.melt(["Epoch", "Label"], CHANNELS, "channel"),
    "is not a text file": lambda t: bytes(range(128)),
    "is empty": lambda t: b"",
}


@pytest.mark.parametrize("message", MISTAKES)
def test_a_fault_is_named_with_its_place(load, message):
    pattern = " +".join(map(re.escape, message.split()))
    with warnings.catch_warnings(action="ignore"), pytest.raises(ValueError, match=f"S01.*{pattern}"):
        load(MISTAKES[message](headset_table()))


def test_a_rate_that_contradicts_the_file_is_refused(load):
    with pytest.raises(ValueError, match="sampled at 256 Hz, not 128 Hz"):
        load(headset_table(), sfreq=128)


@pytest.mark.parametrize(("limit", "value"), [("MAX_CHANNELS", 3), ("MAX_BYTES", 20_000)])
def test_a_table_over_the_limits_is_refused_unparsed(load, monkeypatch, limit, value):
    monkeypatch.setattr(_limits, limit, value)
    monkeypatch.delattr(pd, "read_csv")
    with pytest.raises(ValueError, match="the limit is"):
        load(headset_table())


@pytest.mark.parametrize("name", ["a.csv.gz", "a.xlsx", "a.pkl"])
def test_other_endings_are_refused_with_a_way_out(tmp_path, name):
    (tmp_path / name).write_bytes(b"anything")
    with pytest.raises(ValueError, match=f"{name}: wgtcsp does not read .* save it as"):
        load_one(tmp_path / name)


@pytest.mark.parametrize("layout", [np.transpose, np.asarray], ids=["row per sample", "row per channel"])
def test_savetxts_signal_and_labels_are_found_in_a_folder_of_text_files(tmp_path, layout):
    np.savetxt(tmp_path / "X.txt", layout(signal()), header="3 channels")
    np.savetxt(tmp_path / "y.txt", pulses())
    (tmp_path / "README.txt").write_text("Recorded on a Monday.")
    epochs = load_one(tmp_path, sfreq=100, events="1=left,2=right")
    assert labels_of(epochs) == LABELS
    np.testing.assert_allclose(epochs.get_data(), expected_trials())


@pytest.mark.parametrize(
    "top", ["# a, b, c, d, e\n" * 300, "  # gain, 1, 2, 3, 4\n"], ids=["long", "indented"]
)
def test_comments_on_top_may_be_many_or_indented(tmp_path, top):
    (tmp_path / "a.csv").write_text(top + stream_table().to_csv(index=False))
    np.testing.assert_allclose(load_one(tmp_path, unit="uV").get_data(), expected_trials())


@pytest.mark.parametrize("layout", [np.transpose, np.asarray])
def test_a_spreadsheets_error_in_the_first_cell_is_no_comment(tmp_path, layout):
    cells = layout(np.r_[signal() * 1e6, [pulses()]]).astype(str)
    cells[0, 0] = "#DIV/0!"
    np.savetxt(tmp_path / "a.csv", cells, "%s", ",")
    with pytest.raises(ValueError, match="#DIV/0!"):
        load_one(tmp_path, sfreq=100, events="1,2")
