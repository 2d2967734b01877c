"""The named arrays in NumPy and MATLAB files: loading them safely, and finding out what each holds.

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
from wgtcsp.datasets._recording import as_text, check_rate, event_table, name_key

# The usual names of variables, as ``name_key`` spells them.
_SAMPLE_VARIABLES = ("x", "data", "eeg", "epochs", "trials", "signals", "signal", "eegdata", "trial")
_RATE_VARIABLES = (
    *("sfreq", "fs", "srate", "samplingrate", "samplerate", "fsample", "samplingfrequency"),
    *("rate", "sr", "samplingfreq"),
)
_CHANNEL_VARIABLES = (
    *("chnames", "channelnames", "channelname", "channels", "channames", "chanlabels", "channellabels"),
    *("clab", "electrodes"),
)
_TIME_VARIABLES = ("t", "times", "time")
LABEL_VARIABLES = (
    *("y", "labels", "label", "targets", "target", "classlabel", "classlabels", "truey"),
    *("markers", "marker", "trialinfo", "eventtypes", "eventtype", "eventcodes", "eventlabels"),
)
_CLASS_NAME_VARIABLES = ("classnames", "classname")
_MAX_TMIN = 60.0  # seconds; a clock that starts further from 0 does not count from the event
# Arrays named like this are parts or versions of the data, not its classes.
_NOT_A_CLASS = re.compile(r"train|test|valid|eval|raw|filt|clean|sub|sess|run|block|^arr_\d|^[sp]?\d+$", re.I)
_MAX_CLASSES = 256
_IN_OWN_FILE = re.compile(r"(?:^|[-_ .])(subjects?|sessions?|runs?|ch_names|channels|sfreq|fs|times)$", re.I)
MAX_DEFLATE_RATIO = 1100  # no deflate stream expands by more than 1,032
# MATLAB's format of version 5
_MAX_DEPTH = 16
_MATRIX, _COMPRESSED = 14, 15  # types of data element
_TYPE_CODES = {1, 2, 3, 4, 5, 6, 7, 9, 12, 13, _MATRIX, 16, 17, 18}  # any other crashes scipy
_TEXT, _SPARSE, _FUNCTION, _OPAQUE = 4, 5, 16, 17  # classes of matrix, in the lowest byte of its flags
_NUMERIC = range(6, 16)
_COMPLEX_FLAG = 0x800


@dataclass(frozen=True)
class Variables:
    """The arrays of one file by name. A field of a struct is named ``struct.field``.

    Where several structs have a field of the same name, ``beside`` names a variable in the one to prefer.
    """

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

    def texts(self, usual: Sequence[str], beside: str) -> list[str]:
        """Find a variable, and return it as a list of names, which is empty if there is none."""
        array = self.find(usual, beside)
        return [] if array is None else [as_text(value) for value in array.flat]

    def number(self, usual: Sequence[str], beside: str) -> float | None:
        """Find a variable, and return it if it is a single number."""
        array = self.find(usual, beside)
        return float(array.item()) if array is not None and array.size == 1 else None

    def shapes(self) -> str:
        """List the variables and their shapes for a message."""
        return listing(f"{name} {array.shape}" for name, array in self.arrays.items())

    def sample_names(self, *, has_labels: bool) -> list[str]:
        """Return the name of the variable with the samples, or of several that each hold one class."""
        arrays = self.arrays
        largest = max((array.size for array in arrays.values()), default=0)
        usual = [name for name in arrays if leaf_name(name) in _SAMPLE_VARIABLES and arrays[name].size != 1]
        n_axes = {name: sum(length > 1 for length in array.shape) for name, array in arrays.items()}
        stacks = [name for name in arrays if n_axes[name] >= 3]
        large = [name for name in arrays if arrays[name].size > largest / 10]
        matrices = [name for name in large if arrays[name].ndim == n_axes[name] == 2]
        for candidates in ([name for name in usual if name in stacks], stacks or usual or matrices):
            if len(candidates) == 1:
                return candidates
        has_labels = has_labels or any(leaf_name(name) in LABEL_VARIABLES for name in arrays)
        if stacks and not has_labels and not usual and not any(map(_NOT_A_CLASS.search, stacks)):
            return stacks
        raise ValueError(
            f"{self.source}: it is not clear which of {self.shapes()} holds the trials. "
            "Name it with `x_var`, or name one array per class with `class_vars`."
        )

    def samples(self, name: str) -> Array:
        """Return a variable that must hold real numbers."""
        array = self.get(name)
        if array.dtype.kind not in "fiu" or not array.size:
            raise ValueError(f"{self.source}: {name} must be real numbers, not {array.dtype} {array.shape}.")
        return array.squeeze() if array.ndim > 3 else array  # networks want an extra axis of length 1

    def sampling_rate(self, given: float | None, *beside: str) -> float:
        """Return the first rate that is stored beside one of these variables, or else the ``given`` one."""
        stated = (self.number(_RATE_VARIABLES, name) for name in beside)
        sfreq = next(filter(None, stated), given)
        if not sfreq:
            raise ValueError(f"{self.source} does not give its sampling rate. Pass `sfreq`.")
        check_rate(self.source, sfreq)
        return sfreq

    def class_names(self, beside: str) -> list[str]:
        """Return the names of the classes, if the file has them."""
        return self.texts(_CLASS_NAME_VARIABLES, beside)

    def channel_names(self, beside: str) -> list[str]:
        """Return the names of the channels, if the file has them as a list or in one string."""
        array = self.find(_CHANNEL_VARIABLES, beside)
        if array is None or array.dtype.kind not in "US":
            return []
        names = [as_text(name) for name in array.flat]
        return names[0].replace(",", " ").split() if len(names) == 1 else names

    def trial_times(self, main: str, sfreq: float) -> tuple[float, int | None]:
        """Return the time of a trial's first sample, and the trial's length if a vector of times gives it."""
        if (tmin := self.number(("tmin", "xmin"), main)) is not None:
            return tmin or 0.0, None
        siblings = self.within(main.rpartition(".")[0]) if "." in main else self
        for name, array in siblings.arrays.items():
            fits = array.size > 2 and array.size in self.get(main).shape and array.dtype.kind in "fiu"
            if not fits or name.casefold() not in _TIME_VARIABLES:
                continue
            times = array.ravel().astype(float)
            step = np.polyfit(np.arange(len(times)), np.nan_to_num(times), 1)[0]
            for unit in (1.0, 1e-3):  # seconds or milliseconds
                if abs(step * unit * sfreq - 1) <= 0.02:
                    start = times[0] * unit
                    counts_from_event = abs(start) < _MAX_TMIN and not 0 <= start * sfreq < 1.5
                    return start if counts_from_event else 0.0, len(times)
        return 0.0, None

    def vectors(self, main: str) -> dict[str, Array]:
        """Return the vectors beside a signal, and the columns of any narrow table, such as one of events."""
        vectors = {}
        for name, array in self.arrays.items():
            if 1 < array.size == max(array.shape) and leaf_name(name) not in _CHANNEL_VARIABLES:
                vectors[name] = array.ravel()
            elif name != main and array.ndim == 2 and array.shape[1] <= 4 < len(array):
                vectors |= {f"{name} column {number}": column for number, column in enumerate(array.T, 1)}
        return vectors


def leaf_name(name: str) -> str:
    """Return the last part of a name as ``name_key`` spells it: ``classname`` for ``epo.className``."""
    return name_key(name.rpartition(".")[2])


def variable_of(stem: str) -> str | None:
    """Return the variable that a file such as ``S01_subjects.npy`` holds, or None."""
    match = _IN_OWN_FILE.search(stem)
    return match[1].casefold() if match else None


def as_labels(
    values: Array, names: Sequence[str], source: str, options: ReadOptions, n_trials: int | None = None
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
    if labels.ndim == 2 and (decoded := _from_one_hot(np.nan_to_num(labels), names, n_trials)) is not None:
        return decoded
    fitting = [column for column in columns if could_be_labels(column, options)]
    if len(fitting) == 1:
        return fitting[0]
    raise ValueError(
        f"{source}: the labels have shape {labels.shape}, not one per trial or one-hot. "
        "Choose a column by its number with `label_column`, or another variable with `y_var`."
    )


def _from_one_hot(matrix: Array, names: Sequence[str], n_trials: int | None) -> Array | None:
    """Return the labels in a one-hot matrix of either orientation, or None if it is not one."""
    if not np.isin(matrix, (0, 1)).all():
        return None

    def misfit(table: Array) -> tuple[bool, bool, int]:
        """Prefer a row for each trial, then a class in each row, then few classes."""
        return len(table) != n_trials, not table.any(axis=1).all(), table.shape[1]

    for table in sorted([matrix, matrix.T], key=misfit):
        classes = names or [str(number + 1) for number in range(table.shape[1])]
        if len(classes) == table.shape[1] and (table.sum(axis=1) <= 1).all():
            return np.where(table.any(axis=1), np.array(classes)[table.argmax(axis=1)], "")
    return None


def could_be_labels(values: Array, options: ReadOptions) -> bool:
    """Return whether the values recur, unlike reaction times, and hold the requested codes."""
    distinct = set(map(as_text, pd.unique(values))) - {""}
    return 1 < len(distinct) <= min(len(values) / 2, _MAX_CLASSES) and distinct >= set(options.events or ())


def named_events(labels: Array, onsets: Array, names: Sequence[str], source: str) -> pd.DataFrame:
    """Build events whose numeric labels are replaced by the class ``names``, and kept as aliases.

    The numbers may count from 1 or from 0, or be -1 and 1.
    """
    if len(labels) != len(onsets):
        raise ValueError(f"{source} has {len(labels)} labels for {len(onsets)} markers.")
    events = event_table(labels, onsets)
    if not names:
        return events
    used = set(events["label"]) - {""}
    numberings = [[str(first + index) for index in range(len(names))] for first in (1, 0)]
    if len(names) == 2:
        numberings.append(["-1", "1"])
    numbers = next((numbering for numbering in numberings if used <= set(numbering)), [])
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
        names = [name.removesuffix(".npy") for name in archive.namelist() if name.endswith(".npy")]
        members = {name: archive.getinfo(f"{name}.npy") for name in names if wanted(name)}
        check_limits(str(path), n_bytes=sum(member.file_size for member in members.values()))
        arrays, max_size = {}, MAX_DEFLATE_RATIO * path.stat().st_size
        for name, member in members.items():
            with archive.open(member) as file:
                arrays[name] = _read_array(file, min(member.file_size, max_size), path, member.filename)
    return arrays


def _read_array(file: IO[bytes], size: int, path: Path, name: str) -> Array:
    """Read one array, after checking that its stated shape fits the limits and the file's ``size``."""
    if np.lib.format.read_magic(file) == (1, 0):
        shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    else:
        shape, _, dtype = np.lib.format.read_array_header_2_0(file)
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
    """Yield the ``wanted`` variables of a file of version 5 to 7. Each is checked before scipy parses it.

    After a header of 128 bytes, each variable is a data element: a tag with its type and size, and a body.
    """
    with path.open("rb") as file:
        header = b"MATLAB".ljust(124) + file.read(128)[124:]  # scipy takes a zero in the text for version 4
        order = {b"IM": "<", b"MI": ">"}.get(header[126:])
        if not order:
            raise ValueError(f"{path} is not a MATLAB file of version 5 or later. Save it with -v7.")
        n_bytes = 0
        while tag := file.read(8):
            code, size = struct.unpack(f"{order}II", tag)
            start = file.tell()
            head = file.read(min(size, 4096))  # enough for the name
            head = zlib.decompressobj().decompress(head, 1024) if code == _COMPRESSED else tag + head
            name = _matrix_name(memoryview(head)[8:], order, path)
            if name and wanted(name):
                expanded = 8 + struct.unpack_from(f"{order}I", head, 4)[0]
                n_bytes += max(size, expanded)
                check_limits(str(path), n_bytes=n_bytes)
                file.seek(start)
                body = file.read(size)
                body = zlib.decompressobj().decompress(body, expanded) if code == _COMPRESSED else tag + body
                _check_v5(memoryview(body), order, path, 0)
                yield name, _from_scipy(scipy.io.loadmat(io.BytesIO(header + body))[name])
            file.seek(start + size)


def _matrix_name(body: memoryview, order: str, path: Path) -> str:
    """Return the name that follows a matrix's flags and shape, or "" for a function or an object."""
    elements = (content for _, content in _elements(body, order, path))
    if struct.unpack_from(f"{order}I", next(elements))[0] & 0xFF >= _FUNCTION:
        return ""
    _shape, name = next(elements), next(elements)
    return bytes(name).decode("latin-1")


def _elements(data: memoryview, order: str, path: Path) -> Iterator[tuple[int, memoryview]]:
    """Yield the type code and the bytes of each data element. ``order`` is the byte order."""
    while data:
        code, size = struct.unpack_from(f"{order}II", data)
        start, room = 8, len(data)
        if code >> 16:  # up to four bytes are packed in with their tag
            code, size, start, room = code & 0xFFFF, code >> 16, 4, 8
        end = start + size
        if code not in _TYPE_CODES or end > room:
            raise ValueError(f"{path} is damaged or cut short: a variable is not what its header says.")
        yield code, data[start:end]
        data = data[8 * math.ceil(end / 8) :]


def _check_v5(data: memoryview, order: str, path: Path, depth: int) -> None:
    """Refuse a matrix that has fewer bytes than items, since scipy would allocate them all."""
    for body in (body for code, body in _elements(data, order, path) if code == _MATRIX and body):
        (_, flag_bytes), (_, shape_bytes), *rest = _elements(body, order, path)
        (flags,) = struct.unpack_from(f"{order}I", flag_bytes)
        shape = struct.unpack_from(f"{order}{len(shape_bytes) // 4}I", shape_bytes)
        kind = flags & 0xFF
        is_valid = kind in (_SPARSE, _FUNCTION, _OPAQUE) or math.prod(shape) <= len(body)
        if kind == _TEXT or kind in _NUMERIC:
            n_parts = 3 if flags & _COMPLEX_FLAG else 2  # the name, and the real and imaginary values
            is_valid = is_valid and len(rest) == n_parts and all(code != _MATRIX for code, _ in rest)
        if not is_valid or len(flag_bytes) != 8 or depth > _MAX_DEPTH:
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

    def convert(node: Any, depth: int) -> Any:
        nonlocal n_bytes, visits_left
        visits_left -= 1
        if depth > _MAX_DEPTH or visits_left < 0:
            raise ValueError(f"{path} is damaged: its cells or structs contain themselves.")
        if isinstance(node, h5py.Group):
            return {name: convert(node[name], depth + 1) for name in node}
        if node.external or node.is_virtual:
            raise ValueError(f"{path}: {node.name} is a link to data elsewhere. Save the data itself.")
        if node.attrs.get("MATLAB_empty"):
            return np.empty(0)
        n_bytes += node.size * max(node.dtype.itemsize, 8)
        check_limits(str(path), n_bytes=n_bytes)
        array = np.asarray(node[()]).T  # MATLAB stores columns first
        if h5py.check_dtype(ref=node.dtype):
            return _from_cell([convert(file[ref], depth + 1) for ref in array.flat], array.shape)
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
        return {name: convert(file[name], 0) for name in file if name[0] != "#" and wanted(name)}


def _from_cell(items: list[Any], shape: tuple[int, ...]) -> Any:
    """Convert a cell array to one array if its items are alike, and otherwise to a dict."""
    if items and all(isinstance(item, np.ndarray) for item in items):
        if all(item.size == 0 or (item.size == 1 and item.dtype.kind == "U") for item in items):  # names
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
