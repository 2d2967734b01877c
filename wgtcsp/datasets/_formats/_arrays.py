"""Recordings in NumPy and MATLAB files: plain arrays, and the structs of BBCI, BNCI, BioSig and OpenViBE."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from wgtcsp._text import listing
from wgtcsp._types import Array
from wgtcsp.datasets._channels import numbered_names, standard_names
from wgtcsp.datasets._formats._clock import analyse_stamps
from wgtcsp.datasets._formats._common import Reader, RecordingFile, align_to_samples, marker_events
from wgtcsp.datasets._formats._edf import with_gdf_codes
from wgtcsp.datasets._formats._sidecars import read_labels
from wgtcsp.datasets._formats._variables import (
    CLASS_NAME_VARIABLES,
    LABEL_VARIABLES,
    LOADERS,
    Variables,
    as_labels,
    could_be_labels,
    leaf_name,
    named_events,
    variable_of,
)
from wgtcsp.datasets._options import ARRAY_OPTIONS, AXES, ReadOptions
from wgtcsp.datasets._recording import (
    GROUP_NAMES,
    Recording,
    as_text,
    check_rate,
    check_size,
    event_table,
    onset_samples,
)

# The usual names of variables, as ``name_key`` spells them.
_SAMPLE_VARIABLES = ("x", "data", "eeg", "epochs", "trials", "signals", "signal", "eegdata", "trial")
_RATE_VARIABLES = (
    *("sfreq", "fs", "srate", "samplingrate", "samplerate", "fsample", "samplingfrequency"),
    *("rate", "sr", "samplingfreq"),
)
_CHANNEL_VARIABLES = (
    *("chnames", "channelnames", "channelname", "channels", "channames", "chanlabels", "channellabels"),
    *("clab", "electrodes"),
)
_TIME_VARIABLES = ("t", "times", "time")
_ONSET_NAME = re.compile("onset|start|latenc|pos|sampl|time|ind|idx|trig")
_MAX_TMIN = 60.0  # seconds; a clock that starts further from 0 does not count from the event
# Arrays named like this are parts or versions of the data, not its classes.
_NOT_A_CLASS = re.compile(r"train|test|valid|eval|raw|filt|clean|sub|sess|run|block|^arr_\d|^[sp]?\d+$", re.I)
# An axis order is ruled out if it needs more channels than the densest EEG cap, or trials this short.
_MAX_CAP_CHANNELS = 260
_MIN_TRIAL_DURATION = 0.25  # seconds
_BBCI_SETS = ("train", "validation", "test")
# The struct's name, what it shares with that of its markers, and its place in a cell of runs.
_BBCI_SIGNAL = re.compile(r"((?:cnt|dat)(_\w+|))(?:\.(\d+))?(?:\.x)?")
_BBCI_CODES = ("y", "toe", "event.desc", "desc")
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
    """Read a file in the first toolbox's layout that fits it, or else as plain arrays."""
    variables = Variables(str(file.path), _load_arrays(file, options, lambda name: True))
    # Each of these returns no recording if the variables are laid out in another way.
    layouts = [_from_bbci, _from_bnci, _from_biosig, _from_openvibe]
    if options.class_vars or options.stim_channel:
        layouts = []
    elif options.y_var or options.label_column:  # the others have their labels in a fixed place
        layouts = [_from_bbci]
    for layout in layouts:
        if recordings := layout(variables, file, options):
            return recordings
    return [from_variables(variables, file, options)]


def _load_arrays(
    file: RecordingFile, options: ReadOptions, wanted: Callable[[str], bool]
) -> dict[str, Array]:
    """Load the ``wanted`` arrays of a file and of its sidecar files of variables, and decode any bytes."""
    arrays = LOADERS[file.path.suffix.casefold()](file.path, wanted)
    for path in file.variables:
        if path.suffix.casefold() == ".mat":
            arrays = LOADERS[".mat"](path, wanted) | arrays
        elif wanted(name := variable_of(path.stem) or ""):
            (arrays[name],) = LOADERS[".npy"](path, lambda name: True).values()
    texts = [name for name, values in arrays.items() if values.dtype.kind == "S"]
    return arrays | {name: np.char.decode(arrays[name], options.encoding or "utf-8") for name in texts}


def _subjects(file: RecordingFile, options: ReadOptions) -> Iterable[Any]:
    arrays = _load_arrays(file, options, lambda name: leaf_name(name) in GROUP_NAMES["subject"])
    for values in arrays.values():
        return pd.unique(values.ravel())
    return ()


# Plain arrays


def from_variables(found: Variables, file: RecordingFile, options: ReadOptions) -> Recording:
    """Read trials with labels, an array of trials per class, or a continuous signal with markers."""
    source = found.source
    variables = Variables(source, _with_usual_names(found.arrays))
    names = list(options.class_vars) or _sample_variables(variables, options)
    blocks = {name: _real_array(variables, name) for name in names}
    main, ndim = names[0], blocks[names[0]].ndim
    sfreq = _sampling_rate(variables, main, options)
    if ndim == 2:
        return _signal_with_events(variables, main, sfreq, file, options)
    if options.stim_channel:
        raise ValueError(f"{source} holds cut trials, so `stim_channel` does not apply. Use `y_var`.")
    by_class = len(names) > 1 or bool(options.class_vars) or ndim == len(AXES)
    if by_class and (options.y_var or options.label_column):
        raise ValueError(f"{source} holds its trials by class, so `y_var` and `label_column` do not apply.")
    labels = None if by_class else _find_labels(variables, main, file, options)
    tmin, known = _trial_times(variables, main, sfreq)
    if labels is not None:
        known["trials"] = len(labels)
    ch_names, parts = _arrange_axes(variables, blocks, known, sfreq, options, main)
    if ndim == len(AXES):
        parts = list(parts[0])
        numbers = [str(number + 1) for number in range(len(parts))]
        names = variables.texts(CLASS_NAME_VARIABLES, main) or numbers
    if by_class:
        labels = np.repeat([name.rpartition(".")[2] for name in names], [len(part) for part in parts])
    rows, n_times = np.arange(sum(map(len, parts))), parts[0].shape[-1]
    check_size(source, len(rows), len(ch_names), n_times)
    events = event_table([""] * len(rows) if labels is None else labels, rows * n_times / sfreq)
    return Recording(
        source=source,
        ch_names=ch_names,
        sfreq=sfreq,
        n_times=n_times,
        events=_with_groups(events, rows, len(rows), variables, main),
        read=lambda picks: np.concatenate([part[:, picks] for part in parts], dtype=np.float64),
        tmin=tmin,
        order="by class" if by_class else "stored",
    )


def _continuous_recording(
    variables: Variables,
    main: str,
    sfreq: float,
    events: pd.DataFrame,
    options: ReadOptions,
    *,
    names_beside: str = "",
    n_times: int | None = None,
) -> Recording:
    """Build a recording from the signal in the variable ``main``, and ``events``."""
    known = {"times": n_times} if n_times else {}
    blocks = {main: _real_array(variables, main)}
    ch_names, (samples,) = _arrange_axes(variables, blocks, known, sfreq, options, names_beside or main)
    return Recording(
        source=variables.source,
        ch_names=ch_names,
        sfreq=sfreq,
        n_times=samples.shape[1],
        events=events,
        read=lambda picks: samples[picks].astype(np.float64),
        names_classes="alias" in events,
    )


def _sampling_rate(variables: Variables, main: str, options: ReadOptions, also: Sequence[str] = ()) -> float:
    """Return the rate stored beside the variable ``main`` or those in ``also``, or else the user's."""
    stated = (variables.number(_RATE_VARIABLES, beside) for beside in (main, *also))
    if not (sfreq := next(filter(None, stated), options.sfreq)):
        raise ValueError(f"{variables.source} does not give its sampling rate. Pass `sfreq`.")
    check_rate(variables.source, sfreq)
    return sfreq


def _signal_with_events(
    variables: Variables, main: str, sfreq: float, file: RecordingFile, options: ReadOptions
) -> Recording:
    """Read a signal that has a marker for each sample, a label and a position for each cue, or no events."""
    n_times, events = max(variables.get(main).shape), event_table([], [])
    vectors = _vectors(variables, main)
    short = {name: v for name, v in vectors.items() if v.dtype.kind in "fiu" and 2 < len(v) < n_times}
    positions = {name: values for name, values in short.items() if np.mean(values[1:] > values[:-1]) > 0.75}
    own = file._replace(labels=None) if positions else file
    markers = None if file.one_trial or options.stim_channel else _find_labels(variables, main, own, options)
    if markers is None and not file.one_trial and not options.stim_channel:
        sizes = {n_times, *map(len, positions.values())}
        others = [v for name, v in vectors.items() if name not in positions and len(v) in sizes]
        others = [values for values in others if could_be_labels(values, options)]
        markers = others[0] if len(others) == 1 else None
    if markers is not None and len(markers) == n_times:
        events = marker_events(variables.source, markers, sfreq, options, held=True)
        rows = onset_samples(events, sfreq)
        events = _with_groups(events, rows, len(markers), variables, main)
        return _continuous_recording(variables, main, sfreq, events, options, n_times=n_times)
    if markers is not None:
        fitting = [name for name, values in positions.items() if len(values) == len(markers)]
        fitting = [name for name in fitting if _ONSET_NAME.search(leaf_name(name))] or fitting
        if len(fitting) != 1:
            raise ValueError(
                f"{variables.source}: {main} has two axes, and it is not clear where its labels belong "
                f"among {variables.shapes()}. It needs a label per sample, or one vector named onset."
            )
        onsets = _onsets_in_seconds(file, fitting[0], positions[fitting[0]].astype(float), n_times, sfreq)
        events = named_events(markers, onsets, variables.texts(CLASS_NAME_VARIABLES, main), variables.source)
    return _continuous_recording(variables, main, sfreq, events, options)


def _vectors(variables: Variables, main: str) -> dict[str, Array]:
    """Return the vectors beside the signal, and the columns of any narrow table, such as one of events."""
    found = {}
    for name, array in variables.arrays.items():
        if 1 < array.size == max(array.shape) and leaf_name(name) not in _CHANNEL_VARIABLES:
            found[name] = array.ravel()
        elif name != main and array.ndim == 2 and array.shape[1] <= 4 < len(array):
            found |= {f"{name} column {number}": column for number, column in enumerate(array.T, 1)}
    return found


def _onsets_in_seconds(file: RecordingFile, name: str, positions: Array, n_times: int, sfreq: float) -> Array:
    """Convert the cues' positions to seconds. They are spread over the recording, so few units can fit."""
    if re.search(r"ms(ec)?$|millis", leaf_name(name)) and "stims" not in name:
        return positions / 1000
    if positions.max() <= n_times / sfreq:
        return positions
    if re.search("sampl|ind|idx|pos|latenc", leaf_name(name)) or 0.5 < positions.max() / n_times <= 1:
        first_sample = 1 if file.path.suffix.casefold() == ".mat" else 0
        return (positions - first_sample) / sfreq
    raise ValueError(f"{file.path}: the unit of {name} is not clear. End its name in _samples or _ms.")


def _trial_times(variables: Variables, main: str, sfreq: float) -> tuple[float, dict[str, int]]:
    """Return the time of a trial's first sample, and the length of the time axis if a vector gives it."""
    tmin = variables.number(("tmin", "xmin"), main)
    beside = variables.within(main.rpartition(".")[0]) if "." in main else variables
    for name, values in beside.arrays.items():
        is_axis = values.size > 2 and values.size in variables.get(main).shape and values.dtype.kind in "fiu"
        if tmin is None and is_axis and name.casefold() in _TIME_VARIABLES:
            times = values.ravel().astype(float)
            step = np.polyfit(np.arange(len(times)), np.nan_to_num(times), 1)[0]
            for unit in (1.0, 1e-3):
                if abs(step * unit * sfreq - 1) <= 0.02:
                    start = times[0] * unit
                    counts_rows = 0 <= start * sfreq < 1.5 or not abs(start) < _MAX_TMIN
                    return 0.0 if counts_rows else start, {"times": len(times)}
    return tmin or 0.0, {}


def _with_usual_names(arrays: dict[str, Array]) -> dict[str, Array]:
    """Rename FieldTrip's and EEGLAB's channel names, which they call labels, and FieldTrip's times."""
    renamed = dict(arrays)
    for name in arrays:
        if eeglab := re.fullmatch(r"(.*?)(\w*chan(?:loc)?s)\.labels", name):
            names = renamed.pop(name)
            if eeglab[2] == "chanlocs":  # the others are channels that were removed
                renamed[f"{eeglab[1]}ch_names"] = names
        elif leaf_name(name) == "trial":
            struct = name.removesuffix("trial")
            if f"{struct}label" in arrays and f"{struct}time" in arrays:
                renamed[f"{struct}ch_names"] = renamed.pop(f"{struct}label")
                renamed[f"{struct}tmin"] = renamed.pop(f"{struct}time").flat[:1]
    return renamed


def _sample_variables(variables: Variables, options: ReadOptions) -> list[str]:
    """Return the name of the variable with the samples, or of several that each hold one class."""
    if options.x_var:
        return [options.x_var]
    arrays = variables.arrays
    stacks = [name for name, array in arrays.items() if array.ndim >= 3 and sorted(array.shape)[-3] > 1]
    usual = [name for name in arrays if leaf_name(name) in _SAMPLE_VARIABLES and arrays[name].size != 1]
    largest = max((array.size for array in arrays.values()), default=0)
    matrices = [name for name, array in arrays.items() if 1 not in array.shape and array.size > largest / 10]
    matrices = [name for name in matrices if arrays[name].ndim == 2]
    for candidates in ([name for name in usual if name in stacks], stacks or usual or matrices):
        if len(candidates) == 1:
            return candidates
    has_labels = options.y_var or any(leaf_name(name) in LABEL_VARIABLES for name in arrays)
    if stacks and not has_labels and not usual and not any(map(_NOT_A_CLASS.search, stacks)):
        return stacks
    raise ValueError(
        f"{variables.source}: it is not clear which of {variables.shapes()} holds the trials. "
        "Name it with `x_var`, or name one array per class with `class_vars`."
    )


def _real_array(variables: Variables, name: str) -> Array:
    array = variables.get(name)
    if array.dtype.kind not in "fiu" or not array.size:
        raise ValueError(f"{variables.source}: {name} must be real numbers, not {array.dtype} {array.shape}.")
    return array.squeeze() if array.ndim > 3 else array  # networks want an extra axis of length 1


def _find_labels(variables: Variables, main: str, file: RecordingFile, options: ReadOptions) -> Array | None:
    """Return the labels among the variables, or else those in a sidecar file, or None."""
    own = options.y_var in variables.arrays or (options.y_var and not file.labels)
    usual = [name for name in LABEL_VARIABLES if name != leaf_name(main)]  # g.tec calls its samples y
    labels = variables.get(options.y_var) if own and options.y_var else variables.find(usual, main)
    if labels is None or not labels.size:  # a test set's are withheld
        labels = read_labels(file.labels, options) if file.labels else None
        if labels is not None and len(labels) not in (shape := variables.get(main).shape):
            raise ValueError(
                f"{variables.source} has shape {shape}, but {file.labels} has {len(labels)} labels. "
                "There must be one for each trial; a header above them must be named label."
            )
        return labels
    return as_labels(labels, variables.texts(CLASS_NAME_VARIABLES, main), variables.source, options)


def _channel_names(variables: Variables, main: str) -> list[str]:
    found = variables.find(_CHANNEL_VARIABLES, main)
    names = [as_text(name) for name in found.flat] if found is not None and found.dtype.kind in "US" else []
    return names if len(names) != 1 else names[0].replace(",", " ").split()


def _with_groups(
    events: pd.DataFrame, rows: Array, length: int, variables: Variables, main: str
) -> pd.DataFrame:
    """Add the subject, session and run, from variables that have a value per trial or sample."""
    for group, usual in GROUP_NAMES.items():
        values = variables.find(usual, main)
        if values is not None and values.size == length:
            events = events.assign(**{group: [as_text(value) for value in values.ravel()[rows]]})
    return events


# The order of the axes


def _arrange_axes(
    variables: Variables,
    blocks: dict[str, Array],
    known: dict[str, int],
    sfreq: float,
    options: ReadOptions,
    names_beside: str,
) -> tuple[list[str], list[Array]]:
    """Return the channels' names, and the blocks with their axes in the order of ``AXES``."""
    first = next(iter(blocks.values()))
    ch_names = list(options.ch_names) or _channel_names(variables, names_beside)
    if ch_names:
        known["channels"] = len(ch_names)
    elif not options.labelled and len(options.channels) in first.shape:
        is_numbered = all(re.fullmatch(r"ch\d+", name) for name in options.channels)
        ch_names = [] if is_numbered else list(options.channels)  # the model's, in the model's order
        known["channels"] = len(options.channels)
    shapes = {name: block.shape for name, block in blocks.items()}
    order = _axis_order(variables.source, shapes, known, sfreq, options.axes)
    parts = [block.transpose(list(map(order.index, AXES[-first.ndim :]))) for block in blocks.values()]
    check_size(variables.source, 1, *parts[0].shape[-2:])
    return standard_names(ch_names or numbered_names(parts[0].shape[-2])), parts


def _axis_order(
    source: str,
    shapes: Mapping[str, tuple[int, ...]],
    known: Mapping[str, int],
    sfreq: float,
    given: Sequence[str],
) -> tuple[str, ...]:
    """Return the only order that fits all ``shapes`` and the ``known`` lengths. Ambiguity is an error."""
    found = ", ".join(f"{name} {shape}" for name, shape in shapes.items())
    facts = " and ".join(f"{length} {axis}" for axis, length in known.items())
    ndim = len(next(iter(shapes.values())))
    if not 2 <= ndim <= len(AXES):
        raise ValueError(f"{source}: {found} is not trials by channels by times. Choose with `x_var`.")
    orders = [tuple(given)] if given else list(permutations(AXES[-ndim:]))
    orders = [order for order in orders if _order_fits(order, list(shapes.values()), known)]
    if not orders:
        problem = f"does not fit `axes` {','.join(given)}" if given else "fits no one axis order"
        expected = f", where labels and names call for {facts}" if known else ""
        raise ValueError(f"{source}: {found} {problem}{expected}. Check `axes`, `x_var` and `y_var`.")
    if len(orders) == 1:
        return orders[0]
    plausible = [order for order in orders if _is_plausible(_axis_lengths(order, shapes[min(shapes)]), sfreq)]
    if len(plausible) == 1:
        return plausible[0]
    choices = " or ".join(f"`axes` {','.join(order)}" for order in (plausible or orders)[:3])
    raise ValueError(f"{source}: the axis order of {found} is ambiguous. Settle it, as with {choices}.")


def _axis_lengths(order: Sequence[str], shape: Sequence[int]) -> dict[str, int]:
    return dict(zip(order, shape, strict=True))


def _order_fits(order: Sequence[str], shapes: Sequence[Sequence[int]], known: Mapping[str, int]) -> bool:
    if any(len(shape) != len(order) for shape in shapes):
        return False
    first, *others = (_axis_lengths(order, shape) for shape in shapes)
    alike = all(other[axis] == first[axis] for other in others for axis in ("channels", "times"))
    return alike and all(first.get(axis) == length for axis, length in known.items())


def _is_plausible(lengths: Mapping[str, int], sfreq: float) -> bool:
    return lengths["channels"] <= _MAX_CAP_CHANNELS and lengths["times"] > _MIN_TRIAL_DURATION * sfreq


# The layouts of toolboxes


def _from_bbci(variables: Variables, file: RecordingFile, options: ReadOptions) -> list[Recording]:
    """Read the Berlin toolbox's structs: a signal ``cnt`` with markers ``mrk``, or trials in ``epo``."""
    variables = Variables(variables.source, _join_bbci_channels(variables.arrays))
    arrays = variables.arrays
    parts = [part for part in _BBCI_SETS if f"epo_{part}.x" in arrays]
    if len(parts) > 1 and not options.x_var:
        sets = {part: _bbci_trials(variables.within(f"epo_{part}"), "x", file, options) for part in parts}
        return [_name_run(trials, part, f"epo_{part}", file) for part, trials in sets.items()]
    signals = [
        found
        for name in arrays
        if (found := _BBCI_SIGNAL.fullmatch(name))
        and options.x_var in (None, name, found[1])
        and arrays[name].ndim == 2
        and {f"{_bbci_markers_name(found)}.{field}" for field in ("pos", "time")} & arrays.keys()
    ]
    if len(structs := sorted({found[1] for found in signals})) > 1:
        raise ValueError(f"{variables.source} has the signals {listing(structs)}. Choose one with `x_var`.")
    if not signals:
        stacks = [name for name in arrays if arrays[name].ndim > 2 and options.x_var in (None, name)]
        is_epo = len(stacks) == 1 and re.fullmatch(r"epo\w*\.x", stacks[0])
        return [_bbci_trials(variables, stacks[0], file, options)] if is_epo else []
    runs = []
    for found in signals:
        run, number = _bbci_signal(variables, found[0], _bbci_markers_name(found), options), found[3]
        runs.append(_name_run(run, number, f"run {number}", file) if number else run)
    return runs


def _bbci_markers_name(signal: re.Match[str]) -> str:
    return f"mrk{signal[2]}" + (f".{signal[3]}" if signal[3] else "")


def _join_bbci_channels(stored: dict[str, Array]) -> dict[str, Array]:
    """Join the variables that the toolbox saves for each channel, and scale them by their ``resolution``."""
    # The montage's coordinates would be mistaken for samples and labels.
    arrays = {name: values for name, values in stored.items() if name not in ("mnt.x", "mnt.y")}
    channels = [f"ch{number + 1}" for number in range(np.size(arrays.get("dat.clab", [])))]
    if channels and arrays.keys() >= set(channels):
        arrays["dat.x"] = np.column_stack([arrays.pop(name).ravel() for name in channels])
    if "dat.resolution" in arrays and "dat.x" in arrays and arrays["dat.x"].ndim == 2:
        arrays["dat.x"] = arrays["dat.x"] * arrays["dat.resolution"].ravel().astype(float)
    return arrays


def _name_run(recording: Recording, run: str, title: str, file: RecordingFile) -> Recording:
    events = recording.events.assign(run=run, file=file.path.name)
    return replace(recording, source=f"{recording.source} {title}", events=events)


def _bbci_trials(variables: Variables, main: str, file: RecordingFile, options: ReadOptions) -> Recording:
    """Read an ``epo``. With as many trials as channels, the toolbox's convention gives the axis order."""
    _, *others = variables.get(main).shape
    is_square = len(others) == 2 and others[0] == others[1]
    axes = options.axes or (("times", "channels", "trials") if is_square else ())
    return from_variables(variables, file, replace(options, x_var=main, axes=axes))


def _bbci_signal(variables: Variables, main: str, markers: str, options: ReadOptions) -> Recording:
    """Read the signal ``main`` with the events in the struct ``markers``."""
    mrk = variables.within(markers)
    sfreq = _sampling_rate(variables, main, options, also=("nfo.fs", f"{markers}.fs"))
    if "pos" in mrk.arrays:  # samples, counted from 1, perhaps at a rate that the signal has lost since
        onsets = (mrk.arrays["pos"].ravel() - 1.0) / (mrk.number(("fs",), "") or sfreq)
    else:  # milliseconds, in which the first sample is at the end of its interval
        onsets = np.maximum(np.ceil(mrk.arrays["time"].ravel() / 1000 * sfreq - 1e-6) - 1, 0) / sfreq
    classes = variables.texts(CLASS_NAME_VARIABLES, f"{markers}.y") or variables.texts(("classes",), "nfo.y")
    field = next((name for name in _BBCI_CODES if name in mrk.arrays), "y")
    codes = variables.get(options.y_var or f"{markers}.{field}")
    labels = as_labels(codes, classes, mrk.source, options, len(onsets))
    events = named_events(labels, onsets, classes, variables.source)
    names_beside = "nfo.x" if "nfo.clab" in variables.arrays else main
    return _continuous_recording(variables, main, sfreq, events, options, names_beside=names_beside)


def _from_bnci(variables: Variables, file: RecordingFile, options: ReadOptions) -> list[Recording]:
    """Read BNCI Horizon 2020's runs, which each have ``X``, ``trial``, ``y``, ``fs`` and ``classes``."""
    if options.x_var:
        return []
    recordings: list[Recording] = []
    for number, run in enumerate(_bnci_runs(variables), 1):
        samples, starts, codes = (run.arrays.get(name, np.empty(0)) for name in ("X", "trial", "y"))
        if samples.ndim != 2 or starts.size in (0, len(samples)) or codes.size not in (0, starts.size):
            continue
        sfreq = _sampling_rate(run, "X", options)
        labels = codes.ravel() if codes.size else np.full(starts.size, "")
        classes = run.texts(("classes",), "") or []
        events = named_events(labels, (starts.ravel() - 1.0) / sfreq, classes, run.source)
        if (flags := run.arrays.get("artifacts", np.empty(0))).size == len(events):
            events = events.assign(lost=np.where(flags.ravel() > 0, "marked as artefacts", ""))
        known_name, names, cue = _GRAZ_SETS.get(samples.shape[1], ("", "", 0))
        if not any(re.fullmatch(known_name, name) for name in (file.path.stem, *classes)):
            names, cue = "", 0
        if names:
            run.arrays.setdefault("ch_names", np.array([*names.split(), "EOG1", "EOG2", "EOG3"]))
        events = events.assign(run=str(number), file=file.path.name)
        recording = _continuous_recording(run, "X", sfreq, events, options)
        recordings.append(replace(recording, source=f"{recording.source} run {number}", cue_delay=cue))
    return recordings


def _bnci_runs(variables: Variables) -> Iterator[Variables]:
    """Yield the structs in the cell ``data``, or the elements of the struct (array) ``data``."""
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
    """Read what BioSig's sload returns: a signal ``s``, and a header with the events of a GDF file."""
    headers = [name.removesuffix(".EVENT.POS") for name in variables.arrays if name.endswith(".EVENT.POS")]
    if len(headers) != 1:
        return []
    header = variables.within(headers[0]).arrays
    fields = {"X": variables.get(options.x_var or "s"), "fs": header["SampleRate"]}
    found = Variables(variables.source, fields | {"ch_names": header.get("Label", np.empty(0))})
    sfreq = _sampling_rate(found, "X", options)
    events = event_table(header["EVENT.TYP"].ravel(), (header["EVENT.POS"].ravel() - 1.0) / sfreq)
    return [with_gdf_codes(_continuous_recording(found, "X", sfreq, events, options), options)]


def _from_openvibe(variables: Variables, file: RecordingFile, options: ReadOptions) -> list[Recording]:
    """Read what convert_ov2mat writes: ``samples``, ``sampleTime``, and ``stims`` on that clock."""
    if {"samples", "sampleTime", "stims"} - variables.arrays.keys() or options.x_var not in (None, "samples"):
        return []
    sfreq = _sampling_rate(variables, "samples", options)
    timing = analyse_stamps(variables.get("sampleTime").ravel().astype(float), sfreq, variables.source)
    stims = variables.get("stims")  # time, code and duration
    events = event_table(stims[:, 1], stims[:, 0]) if stims.size else event_table([], [])
    events = align_to_samples(events, timing.steady, sfreq)
    recording = _continuous_recording(variables, "samples", sfreq, events, options)
    return [recording.with_breaks([*timing.jumps, *timing.losses])]


READER = Reader(tuple(LOADERS), read, ARRAY_OPTIONS, is_native=False, subjects=_subjects)
