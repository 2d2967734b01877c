"""Knowing an estimator again in a later run.

Our own estimators and those of the libraries whose versions a run records are known by their parameters.
Any other code may import or read anything, so it is known by name alone, and its results are never reused.
"""

import hashlib
import io
import pickle
import pkgutil
from types import BuiltinFunctionType, FunctionType
from typing import Any, NamedTuple

from wgtcsp.spatial import Donors

_KNOWN_PACKAGES = {
    *("wgtcsp", "numpy", "scipy", "sklearn", "mne", "pyriemann", "moabb"),
    *("builtins", "collections", "copyreg", "functools"),  # containers, and partial
}


class Identity(NamedTuple):
    digest: str = ""
    complete: bool = True  # False if it holds code that can change while the digest stays


def identify(value: Any) -> Identity:
    """The same in every process. The pickle is only hashed, and never stored or loaded."""
    stream = io.BytesIO()
    pickler = _Pickler(stream, protocol=4)
    pickler.fast = True  # or the bytes would depend on which equal values are one object
    try:
        pickler.dump(value)
    except Exception:  # a parameter may be anything: a lock, an open file, a cycle
        return Identity("unknown", False)
    return Identity(hashlib.sha256(stream.getvalue()).hexdigest()[:16], pickler.complete)


class _Pickler(pickle.Pickler):
    complete = True

    def persistent_id(self, value: Any) -> Any:
        if isinstance(value, Donors):  # they have a digest of their own, and fill caches as they are used
            return repr(value)
        if isinstance(value, set | frozenset):  # ordered anew in each process
            return sorted(value, key=repr)
        is_code = isinstance(value, type | FunctionType | BuiltinFunctionType)
        code = value if is_code else type(value)
        if _is_known(code):
            return None
        self.complete = False
        parameters = value.get_params(deep=False) if not is_code and hasattr(value, "get_params") else None
        return [code.__qualname__, parameters]


def _is_known(code: Any) -> bool:
    module = code.__module__ or "builtins"
    if module.partition(".")[0] not in _KNOWN_PACKAGES:
        return False
    if not isinstance(code, FunctionType):
        return True
    try:  # a user's wrapper may bear the name of the function that it wraps
        return pkgutil.resolve_name(f"{module}:{code.__qualname__}") is code
    except (AttributeError, ValueError):
        return False
