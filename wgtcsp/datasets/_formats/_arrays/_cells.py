"""MATLAB's cell arrays."""

from typing import Any

import numpy as np


def from_cell(items: list[Any], shape: tuple[int, ...]) -> Any:
    """A MATLAB cell array as one array if its items are alike, and otherwise as a dict."""
    if items and all(isinstance(item, np.ndarray) for item in items):
        if all(item.size == (item.dtype.kind == "U") or not item.size for item in items):
            return np.array(["".join(item.flat) for item in items]).reshape(shape)
        if len({(item.shape, item.dtype.kind == "U") for item in items}) == 1:
            return np.stack(items).reshape([size for size in shape if size > 1] + list(items[0].shape))
    return {str(number): item for number, item in enumerate(items, 1)}
