"""The named arrays in NumPy and MATLAB files: loading them safely, and finding labels among them.

Nothing is unpickled. NumPy, scipy and h5py believe the sizes that a file states, so those are checked first.
"""

import io
import math
import re
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd
import scipy.io

from wgtcsp._limits import check_limits
from wgtcsp._text import listing
from wgtcsp._types import Array
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import as_text, event_table, name_key

# The usual names of variables, as ``name_key`` spells them.
LABEL_VARIABLES = (
    *("y", "labels", "label", "targets", "target", "classlabel", "classlabels", "truey"),
    *("markers", "marker", "trialinfo", "eventtypes", "eventtype", "eventcodes", "eventlabels"),
)
CLASS_NAME_VARIABLES = ("classnames", "classname")
_MAX_CLASSES = 256
_IN_OWN_FILE = re.compile(r"(?:^|[-_ .])(subjects?|sessions?|runs?|ch_names|channels|sfreq|fs|times)$", re.I)
MAX_DEFLATE_RATIO = 1100  # no deflate stream expands by more than 1,032
# MATLAB's format of version 5
_MAX_DEPTH = 16
_MATRIX, _COMPRESSED = 14, 15
_TYPE_CODES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, _MATRIX, 16, 17, 18}  # any other crashes scipy
_SPARSE, _FUNCTION = 5, 16  # classes of matrix; after functions come the objects that scipy leaves opaque


@dataclass(frozen=True)
class Variables:
    """The arrays of one file by name. A field of a struct is named ``struct.field``."""

    source: str
    arrays: dict[str, Array]

    def within(self, struct: str) -> "Variables":
        """Return the fields of a struct."""
        names = [name for name in self.arrays if name.startswith(f"{struct}.")]
        return Variables(self.source, {name[len(struct) + 1 :]: self.arrays[name] for name in names})

    def get(self, name: str) -> Array:
        """Return the variable of this name, or raise an error that lists the others."""
        if name not in self.arrays:
            raise ValueError(f"{self.source} has no variable {name}. It has: {self.shapes()}.")
        if self.arrays[name].dtype == object:
            raise ValueError(
                f"{self.source}: {name} is an object array, which only pickle can load, and that is unsafe. "
                "Save it as numbers or text, as with np.asarray(values, dtype=str)."
            )
        return self.arrays[name]

    def find(self, usual: Sequence[str], beside: str) -> Array | None:
        """Return the variable with the first of the ``usual`` names, preferring the struct of ``beside``."""
        parent = beside.rpartition(".")[0]
        matches = [name for name in self.arrays if leaf_name(name) in usual]
        near = [name for name in matches if name.rpartition(".")[0] in (parent, "")]
        if not near and len(matches) != 1:
            return None
        return self.get(min(near or matches, key=lambda name: usual.index(leaf_name(name))))

    def texts(self, usual: Sequence[str], beside: str) -> list[str] | None:
        """Find a variable, and return it as a list of names."""
        found = self.find(usual, beside)
        return None if found is None else [as_text(value) for value in found.flat]

    def number(self, usual: Sequence[str], beside: str) -> float | None:
        """Find a variable, and return it if it is a single number."""
        found = self.find(usual, beside)
        return float(found.item()) if found is not None and found.size == 1 else None

    def shapes(self) -> str:
        """List the variables and their shapes for a message."""
        return listing(f"{name} {array.shape}" for name, array in self.arrays.items())


def leaf_name(name: str) -> str:
    """Return the last part of a name as ``name_key`` spells it: ``classname`` for ``epo.className``."""
    return name_key(name.rpartition(".")[2])


def variable_of(stem: str) -> str | None:
    """Return the variable that a file such as ``S01_subjects.npy`` holds, or None."""
    found = _IN_OWN_FILE.search(stem)
    return found[1].casefold() if found else None


def as_labels(
    values: Array, names: Sequence[str] | None, source: str, options: ReadOptions, n_trials: int | None = None
) -> Array:
    """Return a label for each trial, from a vector, a one-hot table or the one column that can be labels."""
    labels = np.atleast_1d(values.squeeze())
    columns = list(np.atleast_2d(labels.T)) if labels.ndim <= 2 else []
    if options.label_column:
        if options.label_column not in map(str, range(1, len(columns) + 1)):
            raise ValueError(f"{source}: `label_column` must be a number from 1 to {len(columns)}.")
        return columns[int(options.label_column) - 1]
    if labels.ndim == 1:
        return labels
    tables = []
    if labels.ndim == 2 and np.isin(one_hot := np.nan_to_num(labels), (0, 1)).all():
        # Try first the orientation that has a row, and a class, for each trial.
        tables = [one_hot, one_hot.T]
        tables.sort(key=lambda table: (len(table) != n_trials, not table.any(axis=1).all(), table.shape[1]))
    for table in tables:
        if (table.sum(axis=1) <= 1).all() and (not names or len(names) == table.shape[1]):
            classes = np.array([*(names or map(str, range(1, table.shape[1] + 1))), ""])
            return classes[np.where(table.any(axis=1), table.argmax(axis=1), -1)]
    if len(fitting := [column for column in columns if could_be_labels(column, options)]) == 1:
        return fitting[0]
    raise ValueError(
        f"{source}: the labels have shape {labels.shape}, not one per trial or one-hot. "
        "Choose a column by its number with `label_column`, or another variable with `y_var`."
    )


def could_be_labels(values: Array, options: ReadOptions) -> bool:
    """Return whether the values recur, unlike reaction times, and hold the requested codes."""
    found = set(map(as_text, pd.unique(values))) - {""}
    return 1 < len(found) <= min(len(values) / 2, _MAX_CLASSES) and found >= set(options.events or ())


def named_events(labels: Array, onsets: Array, names: Sequence[str] | None, source: str) -> pd.DataFrame:
    """Build events whose numeric labels are replaced by the class ``names``, and kept as aliases.

    The numbers may count from 1 or from 0, or be -1 and 1.
    """
    if len(labels) != len(onsets):
        raise ValueError(f"{source} has {len(labels)} labels for {len(onsets)} markers.")
    events = event_table(labels, onsets)
    if not names:
        return events
    found = set(events["label"]) - {""}
    numberings = [[str(first + index) for index in range(len(names))] for first in (1, 0)]
    numberings += [["-1", "1"]] if len(names) == 2 else []
    numbers = next((numbers for numbers in numberings if found <= set(numbers)), [])
    named = events["label"].replace(dict(zip(numbers, names, strict=False)))
    aliases = dict(zip(names, numbers or numberings[0], strict=True))
    return events.assign(label=named, alias=named.replace(aliases))


# NumPy's files


def _read_npy(path: Path, wanted: Callable[[str], bool]) -> dict[str, Array]:
    """Return the file's one array, under the name ``X``."""
    with path.open("rb") as file:
        return {"X": _read_array(file, path.stat().st_size, path, "it")} if wanted("X") else {}


def _read_npz(path: Path, wanted: Callable[[str], bool]) -> dict[str, Array]:
    """Return the arrays whose names are ``wanted``. One that needs pickle becomes an empty object array."""
    with zipfile.ZipFile(path) as archive:
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        members = {name: m for name, m in members.items() if m.filename.endswith(".npy") and wanted(name)}
        check_limits(str(path), n_bytes=sum(member.file_size for member in members.values()))
        return {name: _read_member(archive, member, path) for name, member in members.items()}


def _read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, path: Path) -> Array:
    size = min(member.file_size, MAX_DEFLATE_RATIO * path.stat().st_size)
    with archive.open(member) as file:
        return _read_array(file, size, path, member.filename)


def _read_array(file: IO[bytes], size: int, path: Path, name: str) -> Array:
    """Read one array, after checking that its stated shape fits the limits and the file's ``size``."""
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


# MATLAB's files


def read_mat(path: Path, wanted: Callable[[str], bool]) -> dict[str, Array]:
    """Return the ``wanted`` top-level variables of a file of version 5 to 7.3, in MATLAB's own axis order.

    Struct fields become ``struct.field``. A cell array of like matrices becomes one array, whose first axes
    are the cell's.
    """
    with path.open("rb") as file:
        head = file.read(520)  # MATLAB puts 512 bytes before HDF5's signature; other programs put none
    is_hdf5 = b"\x89HDF" in (head[:4], head[512:516])
    return dict(_flatten(_read_hdf5(path, wanted) if is_hdf5 else dict(_read_v5(path, wanted)), ""))


def _read_v5(path: Path, wanted: Callable[[str], bool]) -> Iterator[tuple[str, Any]]:
    """Yield the ``wanted`` variables of a file of version 5 to 7. Each is checked before scipy parses it."""
    with path.open("rb") as file:
        header = b"MATLAB".ljust(124) + file.read(128)[124:]  # scipy takes a zero in the text for version 4
        total = 0
        if not (order := {b"IM": "<", b"MI": ">"}.get(header[126:])):
            raise ValueError(f"{path} is not a MATLAB file of version 5 or later. Save it with -v7.")
        while tag := file.read(8):
            (code, size), start = struct.unpack(f"{order}II", tag), file.tell()
            peek = file.read(min(size, 4096))
            peek = zlib.decompressobj().decompress(peek, 1024) if code == _COMPRESSED else tag + peek
            parts = _elements(memoryview(peek)[8:], order, path)
            _, flags = next(parts)
            name = ""
            if struct.unpack_from(f"{order}I", flags)[0] & 0xFF < _FUNCTION:
                next(parts)  # the shape
                name = bytes(next(parts)[1]).decode("latin-1")
            if name and wanted(name):
                expanded = 8 + struct.unpack_from(f"{order}I", peek, 4)[0]
                total += max(size, expanded)
                check_limits(str(path), n_bytes=total)
                file.seek(start)
                body = file.read(size)
                body = zlib.decompressobj().decompress(body, expanded) if code == _COMPRESSED else tag + body
                _check_v5(memoryview(body), order, path, 0)
                yield name, _from_scipy(scipy.io.loadmat(io.BytesIO(header + body))[name])
            file.seek(start + size)


def _elements(data: memoryview, order: str, path: Path) -> Iterator[tuple[int, memoryview]]:
    """Yield the type code and the bytes of each data element. ``order`` is the byte order."""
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
        is_valid = flag & 0xFF in (_SPARSE, _FUNCTION, _FUNCTION + 1) or math.prod(sizes) <= len(body)
        if flag & 0xFF in (4, *range(6, _FUNCTION)):  # text and numbers: a name, and real and imaginary parts
            is_valid &= [code == _MATRIX for code, _ in rest] == [False] * (3 if flag & 0x800 else 2)
        if not is_valid or len(flags) != 8 or depth > _MAX_DEPTH:
            raise ValueError(f"{path} is damaged: a variable does not match its shape, or nests too deeply.")
        _check_v5(body, order, path, depth + 1)


def _from_scipy(value: Any) -> Any:
    """Convert what scipy loads: structs to dicts, cells to arrays or dicts, and other objects to None."""
    if not isinstance(value, np.ndarray):
        return None
    if names := value.dtype.names:
        return {name: _from_scipy(value[name].item() if value.size == 1 else value[name]) for name in names}
    if value.dtype == object:
        return _from_cell([_from_scipy(item) for item in value.flat], value.shape)
    return value


def _read_hdf5(path: Path, wanted: Callable[[str], bool]) -> dict[str, Any]:
    """Return the ``wanted`` variables of a file of version 7.3, which is HDF5."""
    import h5py  # slow to import

    n_bytes, visits_left = 0, path.stat().st_size // 8  # references can point in circles, or at one array

    def value(node: Any, depth: int) -> Any:
        nonlocal n_bytes, visits_left
        visits_left -= 1
        if depth > _MAX_DEPTH or visits_left < 0:
            raise ValueError(f"{path} is damaged: its cells or structs contain themselves.")
        if isinstance(node, h5py.Group):
            return {name: value(node[name], depth + 1) for name in node}
        if node.external or node.is_virtual:
            raise ValueError(f"{path}: {node.name} is a link to data elsewhere. Save the data itself.")
        if node.attrs.get("MATLAB_empty"):
            return np.empty(0)
        n_bytes += node.size * max(node.dtype.itemsize, 8)
        check_limits(str(path), n_bytes=n_bytes)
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
    """Convert a cell array to one array if its items are alike, and otherwise to a dict."""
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


LOADERS = {".npz": _read_npz, ".mat": read_mat, ".npy": _read_npy}
