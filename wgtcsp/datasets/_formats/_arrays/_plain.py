"""The plain layouts of named arrays: trials with labels, or a signal with markers."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets._channels import standard_names
from wgtcsp.datasets._formats._arrays import _variables
from wgtcsp.datasets._formats._arrays._axes import axis_order
from wgtcsp.datasets._formats._arrays._variables import CLASS_NAMES, LABELS, Variables, as_labels, leaf_name
from wgtcsp.datasets._formats._reader import RecordingFile
from wgtcsp.datasets._formats._sidecars import read_labels
from wgtcsp.datasets._formats._triggers import marker_events
from wgtcsp.datasets._options import AXES, ReadOptions
from wgtcsp.datasets._recording import GROUP_NAMES, Recording, as_text, check_rate, check_size, event_table

_SAMPLES = ("x", "data", "eeg", "epochs", "trials", "signals", "signal", "eegdata", "trial")
_RATES = (
    *("sfreq", "fs", "srate", "samplingrate", "samplerate", "fsample", "samplingfrequency"),
    *("rate", "sr", "samplingfreq"),
)
_CHANNELS = (
    *("chnames", "channelnames", "channelname", "channels", "channames", "chanlabels", "channellabels"),
    *("clab", "electrodes"),
)
_TIMES = ("t", "times", "time")
_PLACE = re.compile("onset|start|latenc|pos|sampl|time|ind|idx|trig")
_FURTHEST_START = 60.0  # seconds; a clock that starts further from 0 does not count from the event
# Arrays named like this are parts or versions of the data, not its classes.
_NOT_A_CLASS = re.compile(r"train|test|valid|eval|raw|filt|clean|sub|sess|run|block|^arr_\d|^[sp]?\d+$", re.I)


def from_variables(found: Variables, file: RecordingFile, options: ReadOptions) -> Recording:
    """Trials with labels, an array of trials per class, or a continuous signal with a marker per sample."""
    source = found.source
    variables = Variables(source, _with_usual_names(found.arrays))
    names = list(options.class_vars) or _sample_names(variables, options)
    blocks = {name: _real(variables, name) for name in names}
    main, ndim = names[0], blocks[names[0]].ndim
    sfreq = stated_rate(variables, main, options)
    if ndim == 2:
        return _signal_with_events(variables, main, sfreq, file, options)
    if options.stim_channel:
        raise ValueError(f"{source} holds cut trials, so `stim_channel` does not apply. Use `y_var`.")
    by_class = len(names) > 1 or bool(options.class_vars) or ndim == len(AXES)
    if by_class and (options.y_var or options.label_column):
        raise ValueError(f"{source} holds its trials by class, so `y_var` and `label_column` do not apply.")
    labels = None if by_class else _labels(variables, main, file, options)
    tmin, known = _trial_clock(variables, main, sfreq)
    if labels is not None:
        known["trials"] = len(labels)
    ch_names, parts = _arranged(variables, blocks, known, sfreq, options, main)
    if ndim == len(AXES):
        parts = list(parts[0])
        names = variables.texts(CLASS_NAMES, main) or [str(number + 1) for number in range(len(parts))]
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


def continuous(
    variables: Variables,
    main: str,
    sfreq: float,
    events: pd.DataFrame,
    options: ReadOptions,
    *,
    names_beside: str = "",
    n_times: int | None = None,
) -> Recording:
    """The signal in the variable ``main``, with ``events``."""
    known = {"times": n_times} if n_times else {}
    blocks = {main: _real(variables, main)}
    ch_names, (samples,) = _arranged(variables, blocks, known, sfreq, options, names_beside or main)
    return Recording(
        source=variables.source,
        ch_names=ch_names,
        sfreq=sfreq,
        n_times=samples.shape[1],
        events=events,
        read=lambda picks: samples[picks].astype(np.float64),
        names_classes="alias" in events,
    )


def stated_rate(variables: Variables, main: str, options: ReadOptions, also: Sequence[str] = ()) -> float:
    """The rate that goes with the samples ``main``; or else the user's."""
    stated = (variables.number(_RATES, beside) for beside in (main, *also))
    if not (sfreq := next(filter(None, stated), options.sfreq)):
        raise ValueError(f"{variables.source} does not give its sampling rate. Pass `sfreq`.")
    check_rate(variables.source, sfreq)
    return sfreq


def _signal_with_events(
    variables: Variables, main: str, sfreq: float, file: RecordingFile, options: ReadOptions
) -> Recording:
    """With a marker for each sample, or a label and a place for each cue, or else no events."""
    n_times, events = max(variables.get(main).shape), event_table([], [])
    vectors = _vectors(variables, main)
    short = {name: v for name, v in vectors.items() if v.dtype.kind in "fiu" and 2 < len(v) < n_times}
    places = {name: values for name, values in short.items() if np.mean(values[1:] > values[:-1]) > 0.75}
    own = file._replace(labels=None) if places else file
    markers = None if file.one_trial or options.stim_channel else _labels(variables, main, own, options)
    if markers is None and not file.one_trial and not options.stim_channel:
        sizes = {n_times, *map(len, places.values())}
        others = [v for name, v in vectors.items() if name not in places and len(v) in sizes]
        others = [values for values in others if _variables.could_be_labels(values, options)]
        markers = others[0] if len(others) == 1 else None
    if markers is not None and len(markers) == n_times:
        events = marker_events(variables.source, markers, sfreq, options, held=True)
        rows = np.rint(events["onset"].to_numpy() * sfreq).astype(int)
        events = _with_groups(events, rows, len(markers), variables, main)
        return continuous(variables, main, sfreq, events, options, n_times=n_times)
    if markers is not None:
        fitting = [name for name, values in places.items() if len(values) == len(markers)]
        fitting = [name for name in fitting if _PLACE.search(leaf_name(name))] or fitting
        if len(fitting) != 1:
            raise ValueError(
                f"{variables.source}: {main} has two axes, and it is not clear where its labels belong "
                f"among {variables.shapes()}. It needs a label per sample, or one vector named onset."
            )
        onsets = _in_seconds(file, fitting[0], places[fitting[0]].astype(float), n_times, sfreq)
        events = _variables.named_events(
            markers, onsets, variables.texts(CLASS_NAMES, main), variables.source
        )
    return continuous(variables, main, sfreq, events, options)


def _vectors(variables: Variables, main: str) -> dict[str, Array]:
    """The vectors beside the signal, and the columns of any narrow table, such as one of events."""
    found = {}
    for name, array in variables.arrays.items():
        if 1 < array.size == max(array.shape) and leaf_name(name) not in _CHANNELS:
            found[name] = array.ravel()
        elif name != main and array.ndim == 2 and array.shape[1] <= 4 < len(array):
            found |= {f"{name} column {number}": column for number, column in enumerate(array.T, 1)}
    return found


def _in_seconds(file: RecordingFile, name: str, places: Array, n_times: int, sfreq: float) -> Array:
    """Cues are spread over their recording, so few units can fit. MATLAB counts samples from 1."""
    if re.search(r"ms(ec)?$|millis", leaf_name(name)) and "stims" not in name:
        return places / 1000
    if places.max() <= n_times / sfreq:
        return places
    if re.search("sampl|ind|idx|pos|latenc", leaf_name(name)) or 0.5 < places.max() / n_times <= 1:
        return (places - (file.path.suffix.casefold() == ".mat")) / sfreq
    raise ValueError(f"{file.path}: the unit of {name} is not clear. End its name in _samples or _ms.")


def _arranged(
    variables: Variables,
    blocks: dict[str, Array],
    known: dict[str, int],
    sfreq: float,
    options: ReadOptions,
    names_beside: str,
) -> tuple[list[str], list[Array]]:
    """The channels' names, and the blocks with their axes in the order of ``AXES``."""
    first = next(iter(blocks.values()))
    ch_names = list(options.ch_names) or _channel_names(variables, names_beside)
    if ch_names:
        known["channels"] = len(ch_names)
    elif not options.labelled and len(options.channels) in first.shape:
        is_numbered = all(re.fullmatch(r"ch\d+", name) for name in options.channels)
        ch_names = [] if is_numbered else list(options.channels)  # the model's, in the model's order
        known["channels"] = len(options.channels)
    shapes = {name: block.shape for name, block in blocks.items()}
    order = axis_order(variables.source, shapes, known, sfreq, options.axes)
    parts = [block.transpose(list(map(order.index, AXES[-first.ndim :]))) for block in blocks.values()]
    check_size(variables.source, 1, *parts[0].shape[-2:])
    return standard_names(ch_names or [f"ch{number + 1}" for number in range(parts[0].shape[-2])]), parts


def _trial_clock(variables: Variables, main: str, sfreq: float) -> tuple[float, dict[str, int]]:
    """The time of a trial's first sample, and its length if a variable such as BBCI's ``t`` gives both."""
    tmin = variables.number(("tmin", "xmin"), main)
    beside = variables.within(main.rpartition(".")[0]) if "." in main else variables
    for name, values in beside.arrays.items():
        is_axis = values.size > 2 and values.size in variables.get(main).shape and values.dtype.kind in "fiu"
        if tmin is None and is_axis and name.casefold() in _TIMES:
            times = values.ravel().astype(float)
            step = np.polyfit(np.arange(len(times)), np.nan_to_num(times), 1)[0]
            for unit in (1.0, 1e-3):
                if abs(step * unit * sfreq - 1) <= 0.02:
                    start = times[0] * unit
                    counts_rows = 0 <= start * sfreq < 1.5 or not abs(start) < _FURTHEST_START
                    return 0.0 if counts_rows else start, {"times": len(times)}
    return tmin or 0.0, {}


def _with_usual_names(arrays: dict[str, Array]) -> dict[str, Array]:
    """FieldTrip and EEGLAB call the names of channels labels, and have their own ways to give ``tmin``."""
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


def _sample_names(variables: Variables, options: ReadOptions) -> list[str]:
    """The variable with the samples; or several, each a class."""
    if options.x_var:
        return [options.x_var]
    arrays = variables.arrays
    stacks = [name for name, array in arrays.items() if array.ndim >= 3 and sorted(array.shape)[-3] > 1]
    usual = [name for name, array in arrays.items() if leaf_name(name) in _SAMPLES and array.size != 1]
    largest = max((array.size for array in arrays.values()), default=0)
    matrices = [name for name, array in arrays.items() if 1 not in array.shape and array.size > largest / 10]
    matrices = [name for name in matrices if arrays[name].ndim == 2]
    for candidates in ([name for name in usual if name in stacks], stacks or usual or matrices):
        if len(candidates) == 1:
            return candidates
    has_labels = options.y_var or any(leaf_name(name) in LABELS for name in arrays)
    if stacks and not has_labels and not usual and not any(map(_NOT_A_CLASS.search, stacks)):
        return stacks
    raise ValueError(
        f"{variables.source}: it is not clear which of {variables.shapes()} holds the trials. "
        "Name it with `x_var`, or name one array per class with `class_vars`."
    )


def _real(variables: Variables, name: str) -> Array:
    array = variables.get(name)
    if array.dtype.kind not in "fiu" or not array.size:
        raise ValueError(f"{variables.source}: {name} must be real numbers, not {array.dtype} {array.shape}.")
    return array.squeeze() if array.ndim > 3 else array  # networks want an extra axis of length 1


def _labels(variables: Variables, main: str, file: RecordingFile, options: ReadOptions) -> Array | None:
    own = options.y_var in variables.arrays or (options.y_var and not file.labels)
    usual = [name for name in LABELS if name != leaf_name(main)]  # g.tec calls its samples y
    labels = variables.get(options.y_var) if own and options.y_var else variables.find(usual, main)
    if labels is None or not labels.size:  # a test set's are withheld
        labels = read_labels(file.labels, options) if file.labels else None
        if labels is not None and len(labels) not in (shape := variables.get(main).shape):
            raise ValueError(
                f"{variables.source} has shape {shape}, but {file.labels} has {len(labels)} labels. "
                "There must be one for each trial; a header above them must be named label."
            )
        return labels
    return as_labels(labels, variables.texts(CLASS_NAMES, main), variables.source, options)


def _channel_names(variables: Variables, main: str) -> list[str]:
    found = variables.find(_CHANNELS, main)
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
