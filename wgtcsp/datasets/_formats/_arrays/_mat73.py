"""MATLAB files of version 7.3, which are HDF5."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from wgtcsp._limits import check_limits
from wgtcsp.datasets._formats._arrays._cells import from_cell
from wgtcsp.datasets._formats._arrays._mat5 import MAX_DEPTH


def read_hdf5(path: Path, wanted: Callable[[str], bool]) -> dict[str, Any]:
    """The ``wanted`` variables, with structs as nested dicts."""
    check_hdf5(path)
    with h5py.File(path, "r") as file:
        reader = _Hdf5Reader(file, path)
        return {name: reader.value(file[name]) for name in file if name[0] != "#" and wanted(name)}


def check_hdf5(path: Path) -> None:
    """Refuse a version 7.3 file that is over the limits, or that would have us read other files."""
    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit_links(names.append)
        n_bytes = 0
        for name in names:
            node = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
            is_dataset = isinstance(node, h5py.Dataset)
            if node is None or (is_dataset and (node.external or node.is_virtual)):
                raise ValueError(f"{path}: {name} is a link to data elsewhere. Save the data itself.")
            if is_dataset:
                n_bytes += (node.size or 0) * max(node.dtype.itemsize, 8)
    check_limits(str(path), n_bytes=n_bytes)


class _Hdf5Reader:
    """Cells hold references, which a damaged file can point in circles or many times at one array."""

    def __init__(self, file: h5py.File, path: Path) -> None:
        self._file, self._path = file, path
        self._visits_left = path.stat().st_size // 8
        self._n_bytes = 0

    def value(self, node: Any, depth: int = 0) -> Any:
        self._visits_left -= 1
        if depth > MAX_DEPTH or self._visits_left < 0:
            raise ValueError(f"{self._path} is damaged: its cells or structs contain themselves.")
        if isinstance(node, h5py.Group):
            return {name: self.value(node[name], depth + 1) for name in node}
        if node.attrs.get("MATLAB_empty"):
            return np.empty(0)
        self._n_bytes += node.nbytes
        check_limits(str(self._path), n_bytes=self._n_bytes)
        array = np.asarray(node[()]).T  # MATLAB stores columns first
        if h5py.check_dtype(ref=node.dtype):
            return from_cell([self.value(self._file[ref], depth + 1) for ref in array.flat], array.shape)
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in np.atleast_2d(array)])
        if node.attrs.get("MATLAB_object_decode"):  # string, table, categorical: handles, not values
            return None
        return array.astype(bytes) if h5py.check_string_dtype(node.dtype) else array
