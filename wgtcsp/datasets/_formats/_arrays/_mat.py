"""MATLAB files of version 5 to 7.3, as flat arrays in MATLAB's own axis order.

Struct fields become ``struct.field``. A cell array of like matrices becomes one array, whose first
axes are the cell's.
"""

import io
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from wgtcsp._types import Array
from wgtcsp.datasets._formats._arrays._cells import from_cell
from wgtcsp.datasets._formats._arrays._mat5 import checked_variables

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"


def read_mat(path: Path, wanted: Callable[[str], bool]) -> dict[str, Array]:
    """The contents of the top-level variables whose names are ``wanted``."""
    if _is_hdf5(path):
        from wgtcsp.datasets._formats._arrays._mat73 import read_hdf5  # h5py is slow to import

        tree = read_hdf5(path, wanted)
    else:
        tree = {}
        for name, content in checked_variables(path, wanted):
            tree[name] = _from_scipy(scipy.io.loadmat(io.BytesIO(content))[name])
    return dict(_flatten(tree, ""))


def check_mat(path: Path) -> None:
    """Refuse a file that is over the limits or malformed, before another library loads it."""
    if _is_hdf5(path):
        from wgtcsp.datasets._formats._arrays._mat73 import check_hdf5

        check_hdf5(path)
    else:
        for _ in checked_variables(path, lambda name: True):
            pass


def _is_hdf5(path: Path) -> bool:
    """MATLAB puts 512 bytes of its own before the signature; other programs put none."""
    with path.open("rb") as file:
        head = file.read(520)
    return _HDF5_SIGNATURE in (head[:8], head[512:])


def _from_scipy(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return None
    if value.dtype.names:
        return {
            name: _from_scipy(value[name].item() if value.size == 1 else value[name])
            for name in value.dtype.names
        }
    if value.dtype == object:
        return from_cell([_from_scipy(item) for item in value.flat], value.shape)
    return value


def _flatten(tree: dict[str, Any], prefix: str) -> Iterator[tuple[str, Array]]:
    for name, value in tree.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{name}.")
        elif value is not None:
            yield prefix + name, value
