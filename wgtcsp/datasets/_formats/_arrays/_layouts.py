"""The reader of NumPy and MATLAB files, which tries each known layout of their variables."""

from collections.abc import Callable, Iterable
from typing import Any

import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets._formats._arrays._bbci import from_bbci
from wgtcsp.datasets._formats._arrays._bnci import from_bnci
from wgtcsp.datasets._formats._arrays._openvibe import from_openvibe
from wgtcsp.datasets._formats._arrays._plain import from_variables
from wgtcsp.datasets._formats._arrays._variables import LOADERS, Variables, leaf_name, variable_of
from wgtcsp.datasets._formats._reader import Reader, RecordingFile
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import GROUP_NAMES, Recording


def read(file: RecordingFile, options: ReadOptions) -> list[Recording]:
    variables = Variables(str(file.path), _load(file, lambda name: True))
    for layout in () if options.class_vars else (from_bbci, from_bnci, from_openvibe):
        if recordings := layout(variables, file, options):
            return recordings
    return [from_variables(variables, file, options)]


def _load(file: RecordingFile, wanted: Callable[[str], bool]) -> dict[str, Array]:
    arrays = LOADERS[file.path.suffix.casefold()](file.path, wanted)
    for path in file.variables:
        if path.suffix.casefold() == ".mat":
            arrays = LOADERS[".mat"](path, wanted) | arrays
        elif wanted(name := variable_of(path.stem) or ""):
            (arrays[name],) = LOADERS[".npy"](path, lambda name: True).values()
    return arrays


def _people(file: RecordingFile) -> Iterable[Any]:
    for values in _load(file, lambda name: leaf_name(name) in GROUP_NAMES["subject"]).values():
        return pd.unique(values.ravel())
    return ()


READER = Reader(tuple(LOADERS), read, is_native=False, people=_people)
