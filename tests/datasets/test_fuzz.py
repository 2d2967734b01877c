"""Every mangled file gives trials or one clear line. WGTCSP_FUZZ_ROUNDS makes the search longer."""

import io
import os
import re
import warnings
import zipfile

import numpy as np
import pytest
import scipy.io

from tests.datasets.helpers import NAMES, headset_table, save_mat73, stream_table
from wgtcsp.datasets import load_subjects

ROUNDS = int(os.environ.get("WGTCSP_FUZZ_ROUNDS", 8))
CELLS = [b"", b'"', b"nan", b"inf", b"-1e308", b"1e-320", b"9" * 30, b"0", b"x", b"1:2:3", b"\xff", b"1,5"]
WORDS = [b"\0\0\0\0", b"\xff\xff\xff\xff", b"\xff\xff\xff\x7f", b"\1\0\0\0", b"\x0e\0\0\0", b"\0\0\0\1"]
X = np.random.default_rng(0).normal(size=(4, 3, 30))
VARIABLES = {"X": X, "y": np.array([1.0, 2, 1, 2]), "fs": 100.0}


def write_original(path):
    if path.name == "arrays.npz":
        np.savez(path, **VARIABLES, ch_names=NAMES)
    elif path.name == "v73.mat":
        save_mat73(path, {"eeg": VARIABLES | {"channels": NAMES}})
    elif path.suffix == ".mat":
        struct = {"eeg": VARIABLES | {"channels": np.array(NAMES, object)}}
        scipy.io.savemat(path, struct, do_compression=path.stem == "packed")
    elif path.suffix == ".csv":
        headset_table(n_times=12).to_csv(path, index=False)
    else:
        stream_table().iloc[::2].to_csv(path, index=False, sep="\t", decimal=",")


def mangle_bytes(content, rng):
    at = int(len(content) * rng.random() ** 2)  # headers come first, and matter most
    length = int(rng.integers(1, 60))
    head, rest = content[:at], content[at:]
    return [
        head,
        head + rest[length:],
        head + rng.bytes(length) + rest,
        head + rng.bytes(1) + rest[1:],
        content[: at - at % 4] + WORDS[rng.integers(len(WORDS))] + content[at - at % 4 + 4 :],
    ][rng.choice(5, p=[0.1, 0.1, 0.1, 0.35, 0.35])]


def mangle_table(content, rng):
    separator = b"\t" if b"\t" in content else b","
    rows = [line.split(separator) for line in content.split(b"\n")]
    at, column = int(len(rows) * rng.random() ** 3), rng.integers(max(map(len, rows)))
    kind, cell = rng.integers(7), CELLS[rng.integers(len(CELLS))]
    if kind == 0:
        return mangle_bytes(content, rng)
    if kind == 1:
        rows = rows[: at + 2]
    elif kind == 2:
        rows[1:] = [rows[1:][index] for index in rng.permutation(len(rows) - 1)]
    else:
        for row in [rows[at : at + 1], rows[at : at + 1], rows[at + 1 :], rows][kind - 3]:
            row[column : column + 1] = [] if kind in (3, 6) else [cell]
    return b"\n".join(map(separator.join, rows))


def mangle_member(content, rng):
    """Damage an array inside a valid archive, whose checksums would otherwise stop nearly everything."""
    if rng.random() < 0.3 or not zipfile.is_zipfile(io.BytesIO(content)):
        return mangle_bytes(content, rng)
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as old, zipfile.ZipFile(result, "w") as new:
        victim = rng.choice(old.namelist())
        for name in old.namelist():
            new.writestr(name, mangle_bytes(old.read(name), rng) if name == victim else old.read(name))
    return result.getvalue()


@pytest.mark.parametrize(
    "name", ["headset.csv", "stream.tsv", "arrays.npz", "plain.mat", "packed.mat", "v73.mat"]
)
def test_a_mangled_file_gives_trials_or_a_clear_error(tmp_path, name):
    path = tmp_path / name
    write_original(path)
    original = path.read_bytes()
    assert len(dict(load_subjects(path))[path.stem]) == 4
    mangle = {".npz": mangle_member, ".mat": mangle_bytes}.get(path.suffix, mangle_table)
    refused = 0
    for seed in range(ROUNDS):
        rng = np.random.default_rng(seed)
        content = mangle(original, rng)
        path.write_bytes(mangle(content, rng) if mangle is mangle_table and seed % 2 else content)
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                warnings.simplefilter("error", RuntimeWarning)
                for _, epochs in load_subjects(path):
                    assert np.isfinite(epochs.get_data()).all(), seed
        except ValueError as error:
            refused += 1
            message = str(error)
            assert path.stem in message and message.isprintable() and len(message) < 3000, seed
            # A table is text that we parse ourselves, so the cause is always known.
            assert mangle is not mangle_table or not re.search(r"\(\w+(Error|Warning):", message), seed
    assert refused
