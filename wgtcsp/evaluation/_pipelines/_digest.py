"""A digest of an estimator that is the same in every process, and changes when the estimator does.

Neither ``repr`` nor a pickle will do: the first shortens arrays and shows addresses, and the second names
a function without saying what it does.
"""

import hashlib
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from functools import partial
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import joblib
import numpy as np

_CLASS_ATTRIBUTES = (FunctionType, property, staticmethod, classmethod)
_PLAIN = (type(None), bool, int, float, complex, str, bytes, range, slice, np.generic, type(...))


def digest(value: Any) -> str:
    """Sixteen hexadecimal digits."""
    return hashlib.sha256(_describe(value, ()).encode(errors="backslashreplace")).hexdigest()[:16]


def _describe(value: Any, within: tuple[int, ...]) -> str:
    if isinstance(value, _PLAIN):
        return repr(value)
    if id(value) in within:
        return "itself"
    parts = [_describe(part, (*within, id(value))) for part in _parts(value)]
    unordered = isinstance(value, set | frozenset | Mapping)
    return f"({','.join(sorted(parts) if unordered else parts)})"


def _parts(value: Any) -> list[Any]:
    if isinstance(value, np.ndarray):
        return value.ravel().tolist() if value.dtype.hasobject else [joblib.hash(value)]
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    if isinstance(value, ModuleType):
        return [value.__name__, _version(value.__name__)]
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, staticmethod | classmethod):
        return [value.__func__]
    if isinstance(value, type | FunctionType):
        return _definition(value)
    if hasattr(value, "get_params"):
        return [type(value), value.get_params(deep=False)]
    try:
        return [type(value), joblib.hash(value)]
    except Exception:  # it cannot be pickled, as when it holds a lambda
        return [type(value), getattr(value, "__dict__", None)]


def _definition(value: Any) -> list[Any]:
    """A library's class or function is known by its name and version; the user's own, by its code."""
    module = value.__module__ or ""
    name = [value.__qualname__]
    if isinstance(value, type):
        if _is_library(module):
            return [*name, module, _version(module)]
        own = {
            key: member
            for key, member in vars(value).items()
            if isinstance(member, _CLASS_ATTRIBUTES) or not key.startswith(("__", "_abc_", "_sklearn"))
        }
        return [*name, value.__bases__, {k: v for k, v in own.items() if not _is_generated(k)}]
    enclosed = [cell.cell_contents for cell in value.__closure__ or ()]
    if _is_library(value.__globals__.get("__name__", module)):
        return [*name, module, _version(module), enclosed]
    used = {key: value.__globals__[key] for key in _names(value.__code__) if key in value.__globals__}
    # Through ``import helpers``, a function is an attribute of a module of the user's.
    modules = [
        each for each in used.values() if isinstance(each, ModuleType) and not _is_library(each.__name__)
    ]
    reached = [
        {key: vars(each)[key] for key in _names(value.__code__) if key in vars(each)} for each in modules
    ]
    return [value.__code__, value.__defaults__, value.__kwdefaults__, enclosed, used, reached]


def _is_generated(attribute: str) -> bool:
    """scikit-learn adds ``set_fit_request`` and its kin to every class."""
    return attribute.startswith("set_") and attribute.endswith("_request")


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_library(module: str) -> bool:
    package = module.partition(".")[0]
    if package == "wgtcsp" or package in sys.stdlib_module_names:  # our code has a digest of its own
        return True
    path = getattr(sys.modules.get(package), "__file__", None) or ""
    installed = path.startswith(sysconfig.get_path("purelib")) or "-packages" in path
    return installed and package != "__main__"


def _version(module: str) -> str:
    package = module.partition(".")[0]
    return "" if package == "wgtcsp" else str(getattr(sys.modules.get(package), "__version__", ""))
