"""A digest of an estimator that is the same in every process, and changes when the estimator does.

Neither ``repr`` nor a pickle will do: the first shortens arrays and shows addresses, and the second names
a function without saying what it does. A library's class or function is known by its name and version;
the user's own by its code, and by the values that the code reads.
"""

import dis
import hashlib
import sys
import uuid
from collections.abc import Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import joblib
import numpy as np

_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, np.generic, type(...))
_METHODS = (FunctionType, property, staticmethod, classmethod)
# What follows a name that is changed in place: a method, or the bytecode of ``name[key] = or += value``.
_CHANGES = {
    "append",
    "extend",
    "add",
    "update",
    "clear",
    "pop",
    "setdefault",
    "write",
    "STORE_SUBSCR",
    "COPY",
}


def digest(value: Any) -> str:
    """Sixteen hexadecimal digits; random ones for what cannot be described, so that it is never resumed."""
    try:
        text = _Description().of(value)
    except (RecursionError, ValueError):
        text = uuid.uuid4().hex
    return hashlib.sha256(text.encode(errors="backslashreplace")).hexdigest()[:16]


class _Description:
    def __init__(self) -> None:
        self._open: set[int] = set()  # being described; a definition stays, so that it is described once

    def of(self, value: Any) -> str:
        if isinstance(value, _PLAIN):
            return repr(value)
        if id(value) in self._open:
            return f"again {getattr(value, '__qualname__', '')}"
        self._open.add(id(value))
        parts = [self.of(part) for part in _parts(value)]
        if not isinstance(value, type | FunctionType):
            self._open.remove(id(value))
        return f"({','.join(sorted(parts) if isinstance(value, set | frozenset | Mapping) else parts)})"


def _parts(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        return value.ravel().tolist() if value.dtype.hasobject else [joblib.hash(value)]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    if isinstance(value, type):
        return _class_parts(value)
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, ModuleType):
        return _release(value.__name__)
    for kind, attributes in [
        (CodeType, ("co_code", "co_consts", "co_names")),
        (partial, ("func", "args", "keywords")),
        (MethodType, ("__func__", "__self__")),
        (property, ("fget",)),
        (staticmethod, ("__func__",)),
        (classmethod, ("__func__",)),
    ]:
        if isinstance(value, kind):
            return [getattr(value, name) for name in attributes]
    return [type(value), _state(value)]


def _state(value: Any) -> Any:
    module = type(value).__module__
    if module.startswith("wgtcsp.") and not hasattr(value, "get_params") and " at 0x" not in repr(value):
        return repr(value)  # Donors give a digest of their own, and fill caches as they are used
    if hasattr(value, "__dict__") and (hasattr(value, "get_params") or not _is_library(module)):
        return vars(value)
    try:
        return joblib.hash(value)
    except Exception:  # it cannot be pickled, as when it holds a lambda
        return getattr(value, "__dict__", None)


def _class_parts(kind: type) -> list[Any]:
    if _is_library(kind.__module__):
        return [kind.__qualname__, *_release(kind.__module__)]
    methods = {name: each for name, each in vars(kind).items() if isinstance(each, _METHODS)}
    logs = {
        name for each in methods.values() if hasattr(each, "__code__") for name in _written(each.__code__)
    }
    constants = {
        name: each
        for name, each in vars(kind).items()
        if name not in logs
        and not name.startswith(("__", "_abc_", "_sklearn"))
        and not name.endswith("_request")
    }
    return [kind.__qualname__, kind.__bases__, constants | methods]


def _function_parts(function: FunctionType) -> list[Any]:
    code, module = function.__code__, function.__globals__.get("__name__") or ""
    cells = zip(code.co_freevars, function.__closure__ or (), strict=True)
    read = {name: cell.cell_contents for name, cell in cells}
    if _is_library(module):
        return [function.__qualname__, *_release(module), read]
    names = [name for each in _nested(code) for name in each.co_names]
    read |= {name: function.__globals__[name] for name in names if name in function.__globals__}
    for owner, each in list(read.items()):  # as in ``helpers.features(X)``
        if isinstance(each, ModuleType) and not _is_library(each.__name__):
            read |= {f"{owner}.{name}": vars(each)[name] for name in names if name in vars(each)}
    logs = set(_written(code))
    inputs = {name: each for name, each in read.items() if name not in logs}
    return [code, function.__defaults__, function.__kwdefaults__, inputs]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _written(code: CodeType) -> Iterator[str]:
    """Names that the code itself changes, such as a log or a counter. Running it is no change to it."""
    for each in _nested(code):
        steps = list(dis.get_instructions(each))
        for step, after, later in zip(steps, steps[1:], steps[2:], strict=False):
            stored = step.opname in ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")
            loaded = step.opname in ("LOAD_GLOBAL", "LOAD_DEREF", "LOAD_ATTR")
            if stored or (loaded and _CHANGES & {str(after.argval), later.opname}):
                yield step.argval


def _is_library(module: str) -> bool:
    package = module.partition(".")[0]
    if package == "wgtcsp" or package in sys.stdlib_module_names:  # our code has a digest of its own
        return True
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    return package != "__main__" and ("site-packages" in path or "dist-packages" in path)


def _release(module: str) -> list[Any]:
    package = module.partition(".")[0]
    return [module, "" if package == "wgtcsp" else str(getattr(sys.modules.get(package), "__version__", ""))]
