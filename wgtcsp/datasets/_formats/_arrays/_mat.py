"""MATLAB files of version 5 to 7.3, as flat arrays in MATLAB's own axis order.

Struct fields become ``struct.field``. A cell array of like matrices becomes one array, whose first
axes are the cell's. scipy and h5py believe the sizes that a file states, so those are checked first.
"""

import io
import math
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from wgtcsp._limits import check_limits
from wgtcsp._types import Array

_MAX_DEPTH = 16
_MATRIX, _COMPRESSED = 14, 15
_TYPE_CODES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, _MATRIX, 16, 17, 18}  # any other crashes scipy
_SPARSE, _FUNCTION = 5, 16  # classes of matrix; after functions come the objects that scipy leaves opaque


def read_mat(path: Path, wanted: Callable[[str], bool]) -> dict[str, Array]:
    """The contents of the top-level variables whose names are ``wanted``."""
    with path.open("rb") as file:
        head = file.read(520)  # MATLAB puts 512 bytes before HDF5's signature; other programs put none
    is_hdf5 = b"\x89HDF" in (head[:4], head[512:516])
    return dict(_flatten(_read_hdf5(path, wanted) if is_hdf5 else dict(_read_v5(path, wanted)), ""))


def _read_v5(path: Path, wanted: Callable[[str], bool]) -> Iterator[tuple[str, Any]]:
    with path.open("rb") as file:
        header, total = b"MATLAB".ljust(124) + file.read(128)[124:], 0  # scipy takes a zero for version 4
        if not (order := {b"IM": "<", b"MI": ">"}.get(header[126:])):
            raise ValueError(f"{path} is not a MATLAB file of version 5 or later. Save it with -v7.")
        while tag := file.read(8):
            (code, size), start = struct.unpack(f"{order}II", tag), file.tell()
            peek = file.read(min(size, 4096))
            peek = zlib.decompressobj().decompress(peek, 1024) if code == _COMPRESSED else tag + peek
            parts = _elements(memoryview(peek)[8:], order, path)
            is_plain = struct.unpack_from(f"{order}I", next(parts)[1])[0] & 0xFF < _FUNCTION
            name = bytes((next(parts), next(parts))[1][1]).decode("latin-1") if is_plain else ""
            if name and wanted(name):
                expanded = 8 + struct.unpack_from(f"{order}I", peek, 4)[0]
                check_limits(str(path), n_bytes=(total := total + max(size, expanded)))
                file.seek(start)
                body = file.read(size)
                body = zlib.decompressobj().decompress(body, expanded) if code == _COMPRESSED else tag + body
                _check_v5(memoryview(body), order, path, 0)
                yield name, _from_scipy(scipy.io.loadmat(io.BytesIO(header + body))[name])
            file.seek(start + size)


def _elements(data: memoryview, order: str, path: Path) -> Iterator[tuple[int, memoryview]]:
    while data:
        code, size = struct.unpack_from(f"{order}II", data)
        # Up to four bytes are packed in with their tag.
        code, size, start = (code & 0xFFFF, code >> 16, 4) if code >> 16 else (code, size, 8)
        if code not in _TYPE_CODES or start + size > (8 if start == 4 else len(data)):
            raise ValueError(f"{path} is damaged or cut short: a variable is not what its header says.")
        yield code, data[start : start + size]
        data = data[start + size + -(start + size) % 8 :]


def _check_v5(data: memoryview, order: str, path: Path, depth: int) -> None:
    """Refuse a matrix that has fewer bytes than items, since scipy would allocate them all."""
    for body in (body for code, body in _elements(data, order, path) if code == _MATRIX and body):
        (_, flags), (_, shape), *rest = _elements(body, order, path)
        flag = struct.unpack_from(f"{order}I", flags)[0]
        sizes = struct.unpack_from(f"{order}{len(shape) // 4}I", shape)
        is_sound = flag & 0xFF in (_SPARSE, _FUNCTION, _FUNCTION + 1) or math.prod(sizes) <= len(body)
        if flag & 0xFF in (4, *range(6, _FUNCTION)):  # text and numbers: a name, and real and imaginary parts
            is_sound &= [code == _MATRIX for code, _ in rest] == [False] * (3 if flag & 0x800 else 2)
        if not is_sound or len(flags) != 8 or depth > _MAX_DEPTH:
            raise ValueError(f"{path} is damaged: a variable does not match its shape, or nests too deeply.")
        _check_v5(body, order, path, depth + 1)


def _from_scipy(value: Any) -> Any:
    if not isinstance(value, np.ndarray):
        return None
    if names := value.dtype.names:
        return {name: _from_scipy(value[name].item() if value.size == 1 else value[name]) for name in names}
    if value.dtype == object:
        return _from_cell([_from_scipy(item) for item in value.flat], value.shape)
    return value


def _read_hdf5(path: Path, wanted: Callable[[str], bool]) -> dict[str, Any]:
    import h5py  # slow to import

    n_bytes, visits_left = 0, path.stat().st_size // 8  # references can point in circles, or at one array

    def value(node: Any, depth: int) -> Any:
        nonlocal n_bytes, visits_left
        if depth > _MAX_DEPTH or (visits_left := visits_left - 1) < 0:
            raise ValueError(f"{path} is damaged: its cells or structs contain themselves.")
        if isinstance(node, h5py.Group):
            return {name: value(node[name], depth + 1) for name in node}
        if node.external or node.is_virtual:
            raise ValueError(f"{path}: {node.name} is a link to data elsewhere. Save the data itself.")
        if node.attrs.get("MATLAB_empty"):
            return np.empty(0)
        check_limits(str(path), n_bytes=(n_bytes := n_bytes + node.size * max(node.dtype.itemsize, 8)))
        array = np.asarray(node[()]).T  # MATLAB stores columns first
        if h5py.check_dtype(ref=node.dtype):
            return _from_cell([value(file[ref], depth + 1) for ref in array.flat], array.shape)
        if node.attrs.get("MATLAB_class") in (b"char", "char"):
            return np.array([row.astype("<u2").tobytes().decode("utf-16-le") for row in np.atleast_2d(array)])
        if node.attrs.get("MATLAB_object_decode"):  # string, table, categorical: handles, not values
            return None
        return array.astype(bytes) if h5py.check_string_dtype(node.dtype) else array

    with h5py.File(path, "r") as file:
        names: list[str] = []
        file.visit_links(names.append)
        if links := [name for name in names if not isinstance(file.get(name, getlink=True), h5py.HardLink)]:
            raise ValueError(f"{path}: {links[0]} is a link to data elsewhere. Save the data itself.")
        return {name: value(file[name], 0) for name in file if name[0] != "#" and wanted(name)}


def _from_cell(items: list[Any], shape: tuple[int, ...]) -> Any:
    """A cell array as one array if its items are alike, and otherwise as a dict."""
    if items and all(isinstance(item, np.ndarray) for item in items):
        if all(item.size == (item.dtype.kind == "U") or not item.size for item in items):
            return np.array(["".join(item.flat) for item in items]).reshape(shape)
        if len({(item.shape, item.dtype.kind == "U") for item in items}) == 1:
            return np.stack(items).reshape([size for size in shape if size > 1] + list(items[0].shape))
    return {str(number): item for number, item in enumerate(items, 1)}


def _flatten(tree: dict[str, Any], prefix: str) -> Iterator[tuple[str, Array]]:
    for name, value in tree.items():
        if isinstance(value, dict):
            yield from _flatten(value, f"{prefix}{name}.")
        elif value is not None:
            yield prefix + name, value
