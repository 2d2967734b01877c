"""How a class declares what a model file holds of it.

A class lists its stored attributes in ``_stored``, and inherits those of its bases::

    _stored: ClassVar[State] = {
        "n_features_in_": Size("channels"),
        "filters_": Floats("filters", "channels"),
        "_views": Maybe(ListOf(Record(View, band=Floats(2), whitener=Floats("rank", "channels")))),
    }

An axis is a fixed length, ``None`` for any length, or a name. A name stands for one length throughout an
object; one that first appears inside a list stands for one length in each item. What shapes cannot say goes
in a method ``_check_stored``, which raises ``ValueError``.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from wgtcsp._validation import is_count

Axis = str | int | None
Lengths = dict[str, tuple[int, str]]  # a named axis's length, and the value that set it


class Kind(ABC):
    """What one stored value must be."""

    def dump(self, value: Any) -> Any:
        """``value`` in terms of arrays, numbers, text, lists and dictionaries."""
        return value

    @abstractmethod
    def load(self, value: Any, where: str, lengths: Lengths) -> Any:
        """Undo :meth:`dump`, or raise a ``ValueError`` that calls the value ``where``."""


State = Mapping[str, Kind]


class Setting(Kind):
    """A copy of a user's argument, of any form that a parameter may have."""

    def load(self, value: Any, where: str, lengths: Lengths) -> Any:
        return value


class Flag(Kind):
    """True or false."""

    def load(self, value: Any, where: str, lengths: Lengths) -> Any:
        return _expect(isinstance(value, bool | np.bool_), value, where, "true or false")


class Text(Kind):
    """A string."""

    def load(self, value: Any, where: str, lengths: Lengths) -> Any:
        return _expect(isinstance(value, str), value, where, "text")


class Number(Kind):
    """A real number."""

    def __init__(self, *, finite: bool = True, positive: bool = False) -> None:
        self.finite, self.positive = finite, positive

    def load(self, value: Any, where: str, lengths: Lengths) -> Any:
        _expect(isinstance(value, Real) and not isinstance(value, bool), value, where, "a number")
        _expect(not self.finite or math.isfinite(value), value, where, "finite")
        return _expect(not self.positive or value > 0, value, where, "positive")


class Size(Kind):
    """A count, which may be the length of the named ``axis``, or at most that of ``at_most``."""

    def __init__(self, axis: str | None = None, *, at_most: str | None = None) -> None:
        self.axis, self.at_most = axis, at_most

    def load(self, value: Any, where: str, lengths: Lengths) -> Any:
        _expect(is_count(value, 0), value, where, "a count")
        _agree(self.axis, value, where, lengths)
        if self.at_most:
            limit = lengths[self.at_most][0]
            _expect(value <= limit, value, where, f"at most the {limit} {self.at_most}")
        return value


class Labels(Kind):
    """An array of any type."""

    def __init__(self, *shape: Axis) -> None:
        self.shape = shape

    def load(self, value: Any, where: str, lengths: Lengths) -> Any:
        is_array = isinstance(value, np.ndarray) and value.ndim == len(self.shape)
        _expect(is_array, value, where, f"an array of shape ({', '.join(map(str, self.shape))})")
        for axis, length in zip(self.shape, value.shape, strict=True):
            _agree(axis, length, where, lengths)
        return value


class Floats(Labels):
    """An array of floats."""

    def __init__(self, *shape: Axis, finite: bool = True) -> None:
        self.shape, self.finite = shape, finite

    def load(self, value: Any, where: str, lengths: Lengths) -> Any:
        _expect(super().load(value, where, lengths).dtype.kind == "f", value, where, "of floats")
        if self.finite and not np.isfinite(value).all():
            raise ValueError(f"{where} holds NaN or infinity")
        return value


class Integers(Labels):
    """An array of integers or booleans, which may be positions along the named axis ``index_of``."""

    def __init__(self, *shape: Axis, index_of: str | None = None) -> None:
        self.shape, self.index_of = shape, index_of

    def load(self, value: Any, where: str, lengths: Lengths) -> Any:
        _expect(super().load(value, where, lengths).dtype.kind in "biu", value, where, "of integers")
        if self.index_of and ((value < 0) | (value >= lengths[self.index_of][0])).any():
            raise ValueError(f"{where} points outside the {self.index_of}")
        return value


class Maybe(Kind):
    """``None``, or a value of ``kind``."""

    def __init__(self, kind: Kind) -> None:
        self.kind = kind

    def dump(self, value: Any) -> Any:
        return None if value is None else self.kind.dump(value)

    def load(self, value: Any, where: str, lengths: Lengths) -> Any:
        return None if value is None else self.kind.load(value, where, lengths)


class ListOf(Kind):
    """A list or a tuple of values of ``kind``, as long as ``axis``; it comes back as the same type."""

    def __init__(self, kind: Kind, axis: Axis = None) -> None:
        self.kind, self.axis = kind, axis

    def dump(self, value: Any) -> Any:
        return (tuple if isinstance(value, tuple) else list)(map(self.kind.dump, value))

    def load(self, value: Any, where: str, lengths: Lengths) -> Any:
        _expect(type(value) in (list, tuple), value, where, "a list")
        _agree(self.axis, len(value), where, lengths)
        items = enumerate(value)
        return type(value)(self.kind.load(item, f"{where}[{index}]", dict(lengths)) for index, item in items)


class DictOf(Kind):
    """A dictionary from text to values of ``kind``."""

    def __init__(self, kind: Kind) -> None:
        self.kind = kind

    def dump(self, value: Any) -> Any:
        return {key: self.kind.dump(item) for key, item in value.items()}

    def load(self, value: Any, where: str, lengths: Lengths) -> Any:
        named = isinstance(value, dict) and all(isinstance(key, str) for key in value)
        items = _expect(named, value, where, "a dictionary of names").items()
        return {key: self.kind.load(item, f"{where}[{key!r}]", dict(lengths)) for key, item in items}


class Record(Kind):
    """A named tuple or a dataclass, rebuilt from the named ``fields``. Its class is not named in the file."""

    def __init__(self, cls: type, /, **fields: Kind) -> None:
        self.cls, self.fields = cls, fields

    def dump(self, value: Any) -> Any:
        return {name: kind.dump(getattr(value, name)) for name, kind in self.fields.items()}

    def load(self, value: Any, where: str, lengths: Lengths) -> Any:
        return self.cls(**load_fields(self.fields, value, where, lengths))


class OneOf(Kind):
    """An instance of any of several classes, which the file tells apart by the name of its ``Record``."""

    def __init__(self, records: Mapping[str, Record]) -> None:
        self.records = records

    def dump(self, value: Any) -> Any:
        [name] = (name for name, record in self.records.items() if type(value) is record.cls)
        return {name: self.records[name].dump(value)}

    def load(self, value: Any, where: str, lengths: Lengths) -> Any:
        is_known = isinstance(value, dict) and len(value) == 1 and value.keys() <= self.records.keys()
        [(name, fields)] = _expect(is_known, value, where, f"one of {', '.join(self.records)}").items()
        return self.records[name].load(fields, f"{where}.{name}", lengths)


def declared_state(cls: type) -> State:
    """The attributes that ``cls`` and its bases store, the bases' first."""
    return {name: kind for base in cls.__mro__[::-1] for name, kind in vars(base).get("_stored", {}).items()}


def load_fields(fields: State, values: Any, where: str, lengths: Lengths) -> dict[str, Any]:
    """Check that ``values`` has exactly these ``fields``, and load each."""
    _expect(isinstance(values, dict), values, where, "a set of named values")
    if unknown := [name for name in values if name not in fields]:
        raise ValueError(f"{unknown[0]!r} is not part of {where}")
    if missing := [name for name in fields if name not in values]:
        raise ValueError(f"{where} lacks {', '.join(missing)}")
    return {name: kind.load(values[name], f"{where}.{name}", lengths) for name, kind in fields.items()}


def _expect(holds: bool, value: Any, where: str, wanted: str) -> Any:
    if not holds:
        is_array = isinstance(value, np.ndarray)
        found = f"{value.dtype} of shape {value.shape}" if is_array else repr(value)[:40]
        raise ValueError(f"{where} must be {wanted}, not {found}")
    return value


def _agree(axis: Axis, length: int, where: str, lengths: Lengths) -> None:
    if isinstance(axis, str):
        expected, source = lengths.setdefault(axis, (length, where))
        if length != expected:
            raise ValueError(f"{where} has {length} {axis}, but {source} has {expected}")
    elif axis not in (None, length):
        raise ValueError(f"{where} has an axis of length {length}, not {axis}")
