"""The reader of NumPy and MATLAB files, and the layouts that toolboxes give their variables.

Each ``_from`` function returns the recordings, or none if the variables are laid out in another way.
"""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets._formats._arrays._plain import continuous, from_variables, stated_rate
from wgtcsp.datasets._formats._arrays._variables import (
    CLASS_NAMES,
    LOADERS,
    Variables,
    as_labels,
    leaf_name,
    named_events,
    variable_of,
)
from wgtcsp.datasets._formats._clock import read_clock
from wgtcsp.datasets._formats._gdf import with_gdf_codes
from wgtcsp.datasets._formats._marks import on_samples
from wgtcsp.datasets._formats._reader import Reader, RecordingFile
from wgtcsp.datasets._options import ARRAY_OPTIONS, ReadOptions
from wgtcsp.datasets._recording import GROUP_NAMES, Recording, event_table, listing

_PARTS = ("train", "validation", "test")
# The struct's name, what it shares with that of its markers, and its place in a cell of runs.
_SIGNAL = re.compile(r"((?:cnt|dat)(_\w+|))(?:\.(\d+))?(?:\.x)?")
_CODES = ("y", "toe", "event.desc", "desc")
_GRAZ_2A = "Fz FC3 FC1 FCz FC2 FC4 C5 C3 C1 Cz C2 C4 C6 CP3 CP1 CPz CP2 CP4 P1 Pz P2 POz"
# BNCI's files name no channels, and `trial` is seconds before the cue. A set is known by its number of
# channels, with the name of its files or of a class: the EEG's names, and the seconds to the cue.
_GRAZ_SETS = {
    25: (r"A\d\d[TE]|tongue", _GRAZ_2A, 2),
    6: (r"B\d\d[TE]", "C3 Cz C4", 3),
    15: (r"S\d\d[TE]|feet", "", 3),  # 002-2014
    30: (r"[A-L]|feet", "", 3),  # 004-2015
}


def read(file: RecordingFile, options: ReadOptions) -> list[Recording]:
    variables = Variables(str(file.path), _load(file, options, lambda name: True))
    # The others have their labels in one place, so an option that points elsewhere rules them out.
    layouts = [_from_bbci, *([] if options.y_var or options.label_column else _FIXED_LAYOUTS)]
    for layout in () if options.class_vars or options.stim_channel else layouts:
        if recordings := layout(variables, file, options):
            return recordings
    return [from_variables(variables, file, options)]


def _from_bbci(variables: Variables, file: RecordingFile, options: ReadOptions) -> list[Recording]:
    """The Berlin toolbox's structs: a signal ``cnt`` with markers ``mrk``, or parts of a set of ``epo``."""
    variables = Variables(variables.source, _as_loaded(variables.arrays))
    arrays = variables.arrays
    parts = [part for part in _PARTS if f"epo_{part}.x" in arrays]
    if len(parts) > 1 and not options.x_var:
        sets = {part: _trials(variables.within(f"epo_{part}"), "x", file, options) for part in parts}
        return [_as_run(trials, part, f"epo_{part}", file) for part, trials in sets.items()]
    signals = [
        found
        for name in arrays
        if (found := _SIGNAL.fullmatch(name))
        and options.x_var in (None, name, found[1])
        and arrays[name].ndim == 2
        and {f"{_markers_of(found)}.{field}" for field in ("pos", "time")} & arrays.keys()
    ]
    if len(structs := sorted({found[1] for found in signals})) > 1:
        raise ValueError(f"{variables.source} has the signals {listing(structs)}. Choose one with `x_var`.")
    if not signals:
        stacks = [name for name in arrays if arrays[name].ndim > 2 and options.x_var in (None, name)]
        is_epo = len(stacks) == 1 and re.fullmatch(r"epo\w*\.x", stacks[0])
        return [_trials(variables, stacks[0], file, options)] if is_epo else []
    runs = [(found[3], _signal(variables, found[0], _markers_of(found), options)) for found in signals]
    return [_as_run(run, number, f"run {number}", file) if number else run for number, run in runs]


def _markers_of(signal: re.Match[str]) -> str:
    return f"mrk{signal[2]}" + (f".{signal[3]}" if signal[3] else "")


def _as_loaded(stored: dict[str, Array]) -> dict[str, Array]:
    """The toolbox saves a variable for each channel, in steps of ``resolution``. ``mnt.y`` is no label."""
    arrays = {name: values for name, values in stored.items() if name not in ("mnt.x", "mnt.y")}
    channels = [f"ch{number + 1}" for number in range(np.size(arrays.get("dat.clab", [])))]
    if channels and arrays.keys() >= set(channels):
        arrays["dat.x"] = np.column_stack([arrays.pop(name).ravel() for name in channels])
    if "dat.resolution" in arrays and "dat.x" in arrays and arrays["dat.x"].ndim == 2:
        arrays["dat.x"] = arrays["dat.x"] * arrays["dat.resolution"].ravel().astype(float)
    return arrays


def _as_run(recording: Recording, run: str, title: str, file: RecordingFile) -> Recording:
    events = recording.events.assign(run=run, file=file.path.name)
    return replace(recording, source=f"{recording.source} {title}", events=events)


def _trials(variables: Variables, main: str, file: RecordingFile, options: ReadOptions) -> Recording:
    """Where there are as many trials as channels, only the toolbox's convention tells them apart."""
    _, *others = variables.get(main).shape
    is_square = len(others) == 2 and others[0] == others[1]
    axes = options.axes or (("times", "channels", "trials") if is_square else ())
    return from_variables(variables, file, replace(options, x_var=main, axes=axes))


def _signal(variables: Variables, main: str, markers: str, options: ReadOptions) -> Recording:
    mrk = variables.within(markers)
    sfreq = stated_rate(variables, main, options, also=("nfo.fs", f"{markers}.fs"))
    if "pos" in mrk.arrays:  # samples, counted from 1, perhaps at a rate that the signal has lost since
        onsets = (mrk.arrays["pos"].ravel() - 1.0) / (mrk.number(("fs",), "") or sfreq)
    else:  # milliseconds, in which the first sample is at the end of its interval
        onsets = np.maximum(np.ceil(mrk.arrays["time"].ravel() / 1000 * sfreq - 1e-6) - 1, 0) / sfreq
    classes = variables.texts(CLASS_NAMES, f"{markers}.y") or variables.texts(("classes",), "nfo.y")
    field = next((name for name in _CODES if name in mrk.arrays), "y")
    codes = variables.get(options.y_var or f"{markers}.{field}")
    labels = as_labels(codes, classes, mrk.source, options, len(onsets))
    events = named_events(labels, onsets, classes, variables.source)
    names_beside = "nfo.x" if "nfo.clab" in variables.arrays else main
    return continuous(variables, main, sfreq, events, options, names_beside=names_beside)


def _from_bnci(variables: Variables, file: RecordingFile, options: ReadOptions) -> list[Recording]:
    """BNCI Horizon 2020's runs, which each have ``X``, ``trial``, ``y``, ``fs`` and ``classes``."""
    if options.x_var:
        return []
    recordings: list[Recording] = []
    for number, run in enumerate(_runs(variables), 1):
        samples, starts, codes = (run.arrays.get(name, np.empty(0)) for name in ("X", "trial", "y"))
        if samples.ndim != 2 or starts.size in (0, len(samples)) or codes.size not in (0, starts.size):
            continue
        sfreq = stated_rate(run, "X", options)
        labels = codes.ravel() if codes.size else np.full(starts.size, "")
        classes = run.texts(("classes",), "") or []
        events = named_events(labels, (starts.ravel() - 1.0) / sfreq, classes, run.source)
        if (flags := run.arrays.get("artifacts", np.empty(0))).size == len(events):
            events = events.assign(lost=np.where(flags.ravel() > 0, "marked as artefacts", ""))
        sign, names, cue = _GRAZ_SETS.get(samples.shape[1], ("", "", 0))
        if not any(re.fullmatch(sign, name) for name in (file.path.stem, *classes)):
            names, cue = "", 0
        if names:
            run.arrays.setdefault("ch_names", np.array([*names.split(), "EOG1", "EOG2", "EOG3"]))
        recording = continuous(run, "X", sfreq, events.assign(run=str(number), file=file.path.name), options)
        recordings.append(replace(recording, source=f"{recording.source} run {number}", cue_delay=cue))
    return recordings


def _runs(variables: Variables) -> Iterator[Variables]:
    """The structs in the cell ``data``, the elements of the struct array ``data``, or the one struct."""
    data = variables.within("data")
    fields, n_runs = data.arrays.items(), data.arrays["fs"].size if "fs" in data.arrays else 0
    if n_runs == 1:
        yield data
    for index in range(n_runs if n_runs > 1 else 0):
        alike = {name: values[index] for name, values in fields if "." not in name and len(values) == n_runs}
        own = {name.partition(".")[0]: values for name, values in fields if name.endswith(f".{index + 1}")}
        yield Variables(data.source, alike | own)
    for number in dict.fromkeys(name.partition(".")[0] for name in data.arrays):
        if number.isdecimal():
            yield data.within(number)


def _from_biosig(variables: Variables, file: RecordingFile, options: ReadOptions) -> list[Recording]:
    """What BioSig's sload returns: a signal ``s``, and a header with the events of a GDF file."""
    headers = [name.removesuffix(".EVENT.POS") for name in variables.arrays if name.endswith(".EVENT.POS")]
    if len(headers) != 1:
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
    texts = [name for name, values in arrays.items() if values.dtype.kind == "S"]
    return arrays | {name: np.char.decode(arrays[name], options.encoding or "utf-8") for name in texts}


def _people(file: RecordingFile, options: ReadOptions) -> Iterable[Any]:
    for values in _load(file, options, lambda name: leaf_name(name) in GROUP_NAMES["subject"]).values():
        return pd.unique(values.ravel())
    return ()


_FIXED_LAYOUTS = (_from_bnci, _from_biosig, _from_openvibe)
READER = Reader(tuple(LOADERS), read, ARRAY_OPTIONS, is_native=False, people=_people)
