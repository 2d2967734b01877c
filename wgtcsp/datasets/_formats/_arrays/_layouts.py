"""The reader of NumPy and MATLAB files, which tries each known layout of their variables."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets._formats._arrays._bbci import from_bbci
from wgtcsp.datasets._formats._arrays._bnci import from_bnci
from wgtcsp.datasets._formats._arrays._plain import continuous, from_variables, stated_rate
from wgtcsp.datasets._formats._arrays._variables import LOADERS, Variables, leaf_name, variable_of
from wgtcsp.datasets._formats._clock import read_clock
from wgtcsp.datasets._formats._gdf import with_gdf_codes
from wgtcsp.datasets._formats._marks import on_samples
from wgtcsp.datasets._formats._reader import Reader, RecordingFile
from wgtcsp.datasets._options import ARRAY_OPTIONS, ReadOptions
from wgtcsp.datasets._recording import GROUP_NAMES, Recording, event_table


def read(file: RecordingFile, options: ReadOptions) -> list[Recording]:
    variables = Variables(str(file.path), _load(file, options, lambda name: True))
    layouts = (from_bbci, from_bnci, _from_biosig, _from_openvibe)
    for layout in () if options.class_vars or options.stim_channel else layouts:
        if recordings := layout(variables, file, options):
            return recordings
    return [from_variables(variables, file, options)]


def _from_biosig(variables: Variables, file: RecordingFile, options: ReadOptions) -> list[Recording]:
    """What BioSig's sload returns: a signal ``s``, and a header with the events of a GDF file."""
    headers = [name.removesuffix(".EVENT.POS") for name in variables.arrays if name.endswith(".EVENT.POS")]
    if len(headers) != 1 or options.y_var:
        return []
    header = variables.within(headers[0]).arrays
    fields = {"X": variables.get(options.x_var or "s"), "fs": header["SampleRate"]}
    found = Variables(variables.source, fields | {"ch_names": header.get("Label", np.empty(0))})
    sfreq = stated_rate(found, "X", options)
    events = event_table(header["EVENT.TYP"].ravel(), (header["EVENT.POS"].ravel() - 1.0) / sfreq)
    return [with_gdf_codes(continuous(found, "X", sfreq, events, options), options)]


def _from_openvibe(variables: Variables, file: RecordingFile, options: ReadOptions) -> list[Recording]:
    """What convert_ov2mat writes: ``samples``, ``sampleTime``, and ``stims`` on that clock."""
    if {"samples", "sampleTime", "stims"} - variables.arrays.keys() or options.x_var not in (None, "samples"):
        return []
    sfreq = stated_rate(variables, "samples", options)
    timing = read_clock(variables.get("sampleTime").ravel().astype(float), sfreq, variables.source)
    stims = variables.get("stims")  # time, code and duration
    events = event_table(stims[:, 1], stims[:, 0]) if stims.size else event_table([], [])
    recording = continuous(variables, "samples", sfreq, on_samples(events, timing.steady, sfreq), options)
    return [replace(recording, breaks=sorted({*timing.jumps.tolist(), *timing.losses.tolist()}))]


def _load(file: RecordingFile, options: ReadOptions, wanted: Callable[[str], bool]) -> dict[str, Array]:
    arrays = LOADERS[file.path.suffix.casefold()](file.path, wanted)
    for path in file.variables:
        if path.suffix.casefold() == ".mat":
            arrays = LOADERS[".mat"](path, wanted) | arrays
        elif wanted(name := variable_of(path.stem) or ""):
            (arrays[name],) = LOADERS[".npy"](path, lambda name: True).values()
    encoding = options.encoding or "utf-8"
    return arrays | {
        name: np.char.decode(text, encoding) for name, text in arrays.items() if text.dtype.kind == "S"
    }


def _people(file: RecordingFile, options: ReadOptions) -> Iterable[Any]:
    for values in _load(file, options, lambda name: leaf_name(name) in GROUP_NAMES["subject"]).values():
        return pd.unique(values.ravel())
    return ()


READER = Reader(tuple(LOADERS), read, (*ARRAY_OPTIONS, "encoding"), is_native=False, people=_people)
