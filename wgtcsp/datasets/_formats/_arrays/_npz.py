"""NumPy's ``.npy`` and ``.npz``, without pickle and without trusting its headers."""

import math
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import IO

import numpy as np

from wgtcsp._limits import check_limits
from wgtcsp._types import Array

MAX_DEFLATE_RATIO = 1100  # no deflate stream expands by more than 1,032


def read_npz(path: Path, wanted: Callable[[str], bool]) -> dict[str, Array]:
    """The arrays whose names are ``wanted``. One that needs pickle comes back as an empty object array."""
    with zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        members = {name: m for name, m in members.items() if m.filename.endswith(".npy") and wanted(name)}
        check_limits(str(path), n_bytes=sum(member.file_size for member in members.values()))
        return {name: _read_member(archive, member, path) for name, member in members.items()}


def read_npy(path: Path, wanted: Callable[[str], bool]) -> dict[str, Array]:
    """The file's one array, under the name ``X``."""
    with path.open("rb") as file:
        return {"X": _read_array(file, path.stat().st_size, path, "it")} if wanted("X") else {}


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, path: Path) -> Array:
    size = min(member.file_size, MAX_DEFLATE_RATIO * path.stat().st_size)
    with archive.open(member) as file:
        return _read_array(file, size, path, member.filename)


def _read_array(file: IO[bytes], size: int, path: Path, name: str) -> Array:
    old = np.lib.format.read_magic(file) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return np.empty(0, object)
    check_limits(str(path), n_bytes=math.prod(shape) * max(dtype.itemsize, 8))
    if math.prod(shape) * max(dtype.itemsize, 1) > size - file.tell():
        raise ValueError(f"{path} is damaged: {name} is too short for its shape {shape}.")
    file.seek(0)
    return np.lib.format.read_array(file, allow_pickle=False)
