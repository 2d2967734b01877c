"""Small recordings whose right reading is known, and writers for the formats."""

import struct

import h5py
import mne
import numpy as np
import pandas as pd
import pytest

from wgtcsp.datasets import find_subjects, load_subjects

SFREQ = 100
NAMES = ["C3", "Cz", "C4"]
ONSETS = [1, 6, 11, 16]
LABELS = ["left", "right", "right", "left"]
HEADSET = ["F3", "FC5", "AF3", "F7", "T7", "P7", "O1", "O2", "P8", "T8", "F8", "AF4", "FC6", "F4"]


def signal(seed=0, seconds=21, n_channels=3):
    """In volts, in whole microvolts, so that every format can hold it."""
    return np.random.default_rng(seed).integers(-99, 100, (n_channels, seconds * SFREQ)) * 1e-6


def make_raw(seed=0, *, names=NAMES, labels=LABELS, onsets=ONSETS, duration=0.0, sfreq=SFREQ, first_samp=0):
    info = mne.create_info(list(names), sfreq, "eeg")
    raw = mne.io.RawArray(signal(seed, n_channels=len(names)), info, first_samp, verbose="error")
    return raw.set_annotations(mne.Annotations(onsets, duration, labels))


def add_channel(raw, name, kind, values):
    extra = mne.io.RawArray([values], mne.create_info([name], SFREQ, kind), raw.first_samp, verbose="error")
    return raw.add_channels([extra], force_update_info=True)


def pulses(codes=(1, 2, 2, 1), width=3):
    channel = np.zeros(21 * SFREQ)
    for onset, code in zip(ONSETS, codes, strict=True):
        channel[onset * SFREQ : onset * SFREQ + width] = code
    return channel


def expected_trials(seed=0, onsets=ONSETS):
    """The default window of ``make_raw``'s trials."""
    return np.array([signal(seed)[:, onset * SFREQ + 50 : onset * SFREQ + 351] for onset in onsets])


def save(raw, path):
    path.parent.mkdir(parents=True, exist_ok=True)
    if ".fif" in path.name:
        raw.save(path, verbose="error")
    elif path.suffix == ".gdf":
        _write_gdf(raw, path)
    else:
        raw.export(path, verbose="error")
    return path


def load_one(path, **options):
    ((_, epochs),) = load_subjects(path, **options)
    return epochs


def dropped(path, **options):
    """The trials that are kept, and the count of the others by reason; each loss must be warned of."""
    with pytest.warns(UserWarning, match="left out"):
        plan = find_subjects(path, **options)[0].plan()
    return plan.load(), plan.dropped


def labels_of(epochs):
    return epochs.metadata["label"].tolist()


def with_cells(value):
    if isinstance(value, dict):
        return {name: with_cells(item) for name, item in value.items()}
    if not isinstance(value, list):
        return value
    cell = np.empty(len(value), object)
    cell[:] = value
    return cell


def save_mat73(path, variables):
    """As MATLAB does: axes reversed, text as UTF-16 codes, lists as cells of references."""

    def put(group, name, value):
        if isinstance(value, dict):
            node, kind = group.create_group(name), "struct"
            for field, item in value.items():
                put(node, field, item)
        elif isinstance(value, list):
            refs = group.file.require_group("#refs#")
            cells = [[put(refs, str(len(refs)), item).ref] for item in value]
            node, kind = group.create_dataset(name, data=cells, dtype=h5py.ref_dtype), "cell"
        elif isinstance(value, str):
            node, kind = group.create_dataset(name, data=[[ord(c)] for c in value], dtype="u2"), "char"
        else:
            node, kind = group.create_dataset(name, data=np.atleast_2d(value).T), "double"
        node.attrs["MATLAB_class"] = np.bytes_(kind)
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            put(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\0\2IM")


def _write_gdf(raw, path):
    """GDF 1.25 in one record, for which no writer is at hand; the annotations must be numbers."""
    n, notes = len(raw.ch_names), raw.annotations
    header = b"GDF 1.25" + b"X X".ljust(80) + b" " * 80 + b"2020010100000000"
    header += struct.pack("<q24x20xqIII", 256 * (n + 1), 1, raw.n_times // SFREQ, 1, n)
    header += b"".join(name.encode().ljust(16) for name in raw.ch_names) + b" " * 80 * n + b"uV".ljust(8) * n
    for value, kind in ((-1000, "<f8"), (1000, "<f8"), (-1000, "<i8"), (1000, "<i8")):
        header += np.full(n, value, kind).tobytes()
    header += b" " * 80 * n + np.repeat([raw.n_times, 3], n).astype("<i4").tobytes() + bytes(32 * n)
    events = struct.pack("<B3sI", 3, SFREQ.to_bytes(3, "little"), len(notes))
    columns = (
        notes.onset * SFREQ + 1,
        list(map(int, notes.description)),
        [0] * len(notes),
        notes.duration * SFREQ,
    )
    for column, kind in zip(columns, ("<u4", "<u2", "<u2", "<u4"), strict=True):
        events += np.array(column).astype(kind).tobytes()
    path.write_bytes(header + np.rint(raw.get_data() * 1e6).astype("<i2").tobytes() + events)


def headset_table(n_trials=4, n_times=64, *, names=HEADSET[:4], seed=0):
    """As a headset exports it. A 12 Hz rhythm of 20 uV is on the first channel for goose, else the second."""
    rng = np.random.default_rng(seed)
    epoch, time = np.repeat(np.arange(n_trials), n_times), np.tile(np.arange(n_times) / 256, n_trials)
    samples = rng.uniform(4000, 4400, len(names)) + rng.normal(0, 1, (len(time), len(names)))
    samples[np.arange(len(time)), epoch % 2] += 20 * np.sin(2 * np.pi * 12 * time)
    channels = dict(zip(names, samples.round(3).T, strict=True))
    rest = {"Label": np.array(["goose", "fleece"])[epoch % 2], "Stage": "thinking", "Flag": "n/a"}
    return pd.DataFrame({"Time:256Hz": 6 + 22 * epoch + time, "Epoch": epoch, **channels, **rest})


def stream_table():
    """``make_raw``'s signal in microvolts, with a marker on the first row of each trial."""
    channels = dict(zip(NAMES, np.rint(signal() * 1e6), strict=True))
    time = 1.7e9 + np.arange(21 * SFREQ) / SFREQ
    return pd.DataFrame({"Timestamp": time, **channels, "Marker": pulses(width=1).astype(int)})
