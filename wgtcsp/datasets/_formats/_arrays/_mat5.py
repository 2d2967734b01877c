"""A check of the structure of a version 5 MATLAB file.

scipy's reader believes the file: a wrong size makes it allocate gigabytes, and a wrong type code can
crash the interpreter. So it gets only variables whose every size and code has been checked here.
"""

import math
import struct
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from wgtcsp._limits import check_limits

MAX_DEPTH = 16
_HEADER_BYTES = 128
_PEEK_BYTES = 1024  # enough for a variable's size, class, shape and name
_MATRIX, _COMPRESSED = 14, 15
_ITEM_BYTES = {1: 1, 2: 1, 3: 2, 4: 2, 5: 4, 6: 4, 7: 4, 9: 8, 12: 8, 13: 8, 16: 1, 17: 2, 18: 4}
_CELL, _STRUCT, _CHAR = 1, 2, 4
_NUMERIC = range(6, 16)
_READABLE = {_CELL, _STRUCT, _CHAR, *_NUMERIC}
_COMPLEX_FLAG = 0x800


class _Element(NamedTuple):
    code: int
    body: memoryview


class _Variable(NamedTuple):
    name: str
    offset: int
    stored: int
    expanded: int
    compressed: bool


def checked_variables(path: Path, wanted: Callable[[str], bool]) -> Iterator[tuple[str, bytes]]:
    """Each ``wanted`` variable's name, and a whole uncompressed file that holds only that variable."""
    with path.open("rb") as file:
        header = file.read(_HEADER_BYTES)
        order = {b"IM": "<", b"MI": ">"}.get(header[126:])
        if order is None:
            raise ValueError(f"{path} is not a MATLAB file of version 5 or later. Save it with -v7.")
        # Our own header: after a zero in the first bytes, scipy would read the rest as version 4, unchecked.
        header = b"MATLAB".ljust(124) + struct.pack(f"{order}H", 0x100) + header[126:]
        variables = [variable for variable in _index(path, order) if wanted(variable.name)]
        check_limits(str(path), n_bytes=sum(variable.expanded for variable in variables))
        for name, offset, stored, expanded, compressed in variables:
            file.seek(offset)
            content = file.read(stored)
            if compressed:
                content = zlib.decompressobj().decompress(content[8:], expanded)
            (matrix,) = _elements(memoryview(content), order)
            _check_matrix(matrix, order, 0)
            yield name, header + content


def _index(path: Path, order: str) -> Iterator[_Variable]:
    offset, end = _HEADER_BYTES, path.stat().st_size
    with path.open("rb") as file:
        while offset < end:
            file.seek(offset)
            code, size = struct.unpack(f"{order}II", file.read(8))
            _require(code in (_MATRIX, _COMPRESSED) and offset + 8 + size <= end, "a variable is cut short")
            start = file.read(min(size, 4 * _PEEK_BYTES))
            expanded = size
            if code == _COMPRESSED:
                start = zlib.decompressobj().decompress(start, _PEEK_BYTES)
                expanded, start = struct.unpack_from(f"{order}I", start, 4)[0], start[8:]
            parts = _elements(memoryview(start), order)
            if _flags(next(parts), order) & 0xFF in _READABLE:
                _, name = next(parts), bytes(next(parts).body).decode("latin-1")
                if name:  # the nameless one holds MATLAB's objects
                    yield _Variable(name, offset, 8 + size, 8 + expanded, code == _COMPRESSED)
            offset += 8 + size


def _elements(data: memoryview, order: str) -> Iterator[_Element]:
    offset = 0
    while offset < len(data):
        code, size = struct.unpack_from(f"{order}II", data, offset)
        if code >> 16:  # up to four bytes, packed in with their tag
            code, size, start, offset = code & 0xFFFF, code >> 16, offset + 4, offset + 8
            _require(size <= 4, "a size is impossible")
        else:
            start, offset = offset + 8, offset + 8 + size + -size % 8
        _require(start + size <= len(data), "a variable is shorter than it says")
        _require(code == _MATRIX or code in _ITEM_BYTES, f"{code} is not a type code")
        yield _Element(code, data[start : start + size])


def _flags(element: _Element, order: str) -> int:
    _require(element.code == 6 and len(element.body) == 8, "a variable has no class")
    return struct.unpack_from(f"{order}I", element.body)[0]


def _check_matrix(matrix: _Element, order: str, depth: int) -> None:
    """Raise if the sizes do not add up. Of sparse matrices and objects, only the outer codes are checked."""
    _require(matrix.code == _MATRIX and depth <= MAX_DEPTH, "its cells or structs are malformed")
    if not matrix.body:
        return
    first, *parts = _elements(matrix.body, order)
    flags = _flags(first, order)
    kind = flags & 0xFF
    if kind not in _READABLE:
        _require(0 < kind <= 17, f"{kind} is not a class")
        return
    shape, _, *parts = parts
    sizes = struct.unpack(f"{order}{len(shape.body) // 4}i", shape.body)
    _require(bool(sizes) and min(sizes) >= 0, "a shape is impossible")
    count = math.prod(sizes)
    if kind == _STRUCT:
        width, names, *parts = parts
        n_fields = len(names.body) // struct.unpack(f"{order}i", width.body)[0]
        _require(n_fields > 0 or count <= 1, "a struct array has no fields")
        count *= n_fields
    if kind in (_CELL, _STRUCT):
        _require(len(parts) == count, "a cell or struct does not match its shape")
        for part in parts:
            _check_matrix(part, order, depth + 1)
        return
    _require(len(parts) == 1 + bool(flags & _COMPLEX_FLAG), "an array has no values")
    for code, body in parts:
        _require(code != _MATRIX and count * _ITEM_BYTES[code] <= len(body), "an array is too short")


def _require(condition: bool, problem: str) -> None:
    if not condition:
        raise OSError(problem)
