"""Estimators and their values as JSON that refers to arrays by number, and back.

None, booleans, integers, finite floats, text and lists are themselves. Anything else is a JSON
object whose ``type`` says what it is.
"""

import math
from typing import Any

import numpy as np

from wgtcsp._types import Array
from wgtcsp.storage._archive import FORMAT_VERSION, PLAIN_KINDS
from wgtcsp.storage._classes import is_allowed, rebuild, stored_name, take_apart


def encode(value: Any, arrays: list[Array], where: str = "model") -> Any:
    """Return ``value`` as JSON, adding its arrays to ``arrays``; errors call it ``where``."""
    if isinstance(value, np.ndarray | np.generic):
        return _encode_numpy(value, arrays, where)
    if value is None or isinstance(value, bool | int | str):
        return value
    if isinstance(value, float):
        return value if math.isfinite(value) else {"type": "float", "value": str(value)}
    if type(value) in (list, tuple):
        items = [encode(item, arrays, f"{where}[{index}]") for index, item in enumerate(value)]
        return items if isinstance(value, list) else {"type": "tuple", "items": items}
    if type(value) is dict:
        pairs = [[encode(k, arrays, where), encode(v, arrays, f"{where}[{k!r}]")] for k, v in value.items()]
        return {"type": "dict", "items": pairs}
    if not is_allowed(type(value)):
        raise ValueError(
            f"Cannot save {where}: a model file cannot hold a {type(value).__name__}. It holds wgtcsp's "
            "estimators, optimizers and Donors, Pipeline, StandardScaler, LinearDiscriminantAnalysis, "
            "LogisticRegression, LinearSVC and SVC, with numbers, text and arrays as their settings. "
            "Replace it with one of those."
        )
    node = {"type": "object", "class": stored_name(type(value))}
    for part, fields in zip(("params", "state"), take_apart(value), strict=True):
        node[part] = {name: encode(item, arrays, f"{where}.{name}") for name, item in fields.items()}  # type: ignore[assignment]
    return node


def _encode_numpy(value: Any, arrays: list[Array], where: str) -> Any:
    if value.dtype.kind in "OT":  # labels from pandas, for one
        items = encode(value.ravel().tolist(), arrays, where)
        return {"type": "object-array", "shape": list(value.shape), "items": items}
    if value.dtype.kind not in PLAIN_KINDS:
        raise ValueError(f"Cannot save {where}: its type is {value.dtype}. Use numbers or text.")
    # A view keeps its memory order, because the order decides how a matrix product rounds.
    arrays.append(np.asarray(value) if value.flags.forc else np.array(value, order="K"))
    return {"type": "array" if isinstance(value, np.ndarray) else "scalar", "index": len(arrays) - 1}


def decode(node: Any, arrays: list[Array], version: int = FORMAT_VERSION) -> Any:
    """Undo :func:`encode`, for a file of this format ``version``."""
    if isinstance(node, list):
        return [decode(item, arrays, version) for item in node]
    if not isinstance(node, dict):
        return node
    match node["type"]:
        case "float":
            return float(node["value"])
        case "tuple":
            return tuple(decode(node["items"], arrays, version))
        case "dict":
            return dict(decode(node["items"], arrays, version))
        case "array":
            return arrays[node["index"]]
        case "scalar":
            return arrays[node["index"]][()]
        case "object-array":
            return np.fromiter(decode(node["items"], arrays, version), dtype=object).reshape(node["shape"])
        case "object":
            params, state = (
                {name: decode(item, arrays, version) for name, item in node[part].items()}
                for part in ("params", "state")
            )
            return rebuild(node["class"], params, state, version)
    raise ValueError(f"unknown kind of value {node['type']!r}")
