"""The Berlin BCI toolbox's structs: a signal ``cnt`` with markers ``mrk``, or parts of a set of ``epo``."""

import re
from dataclasses import replace

import numpy as np

from wgtcsp._types import Array
from wgtcsp.datasets._formats._arrays._plain import continuous, from_variables, stated_rate
from wgtcsp.datasets._formats._arrays._variables import CLASS_NAMES, Variables, as_labels, named_events
from wgtcsp.datasets._formats._reader import RecordingFile
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import Recording, listing

_PARTS = ("train", "validation", "test")
# The struct's name, what it shares with that of its markers, and its place in a cell of runs.
_SIGNAL = re.compile(r"((?:cnt|dat)(_\w+|))(?:\.(\d+))?(?:\.x)?")
_CODES = ("y", "toe", "event.desc", "desc")


def from_bbci(variables: Variables, file: RecordingFile, options: ReadOptions) -> list[Recording]:
    """The recordings, or none if the variables are laid out in another way."""
    variables = Variables(variables.source, _as_loaded(variables.arrays))
    arrays = variables.arrays
    parts = [part for part in _PARTS if f"epo_{part}.x" in arrays]
    if len(parts) > 1 and not options.x_var:
        return [
            _as_run(_trials(variables.within(f"epo_{part}"), "x", file, options), part, f"epo_{part}", file)
            for part in parts
        ]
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
    channels = (
        [f"ch{number + 1}" for number in range(arrays["dat.clab"].size)] if "dat.clab" in arrays else []
    )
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
    labels = as_labels(
        variables.get(options.y_var or f"{markers}.{field}"), classes, mrk.source, options, len(onsets)
    )
    events = named_events(labels, onsets, classes, variables.source)
    names_beside = "nfo.x" if "nfo.clab" in variables.arrays else main
    return continuous(variables, main, sfreq, events, options, names_beside=names_beside)
