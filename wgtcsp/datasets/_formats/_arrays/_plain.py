"""The plain layouts of named arrays: trials with labels, or a signal with markers."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets._channels import standard_names
from wgtcsp.datasets._formats._arrays._axes import axis_order
from wgtcsp.datasets._formats._arrays._variables import CLASS_NAMES, LABELS, Variables, as_labels, leaf_name
from wgtcsp.datasets._formats._reader import RecordingFile
from wgtcsp.datasets._formats._sidecars import read_labels
from wgtcsp.datasets._options import AXES, ReadOptions
from wgtcsp.datasets._recording import (
    GROUP_NAMES,
    Recording,
    as_text,
    check_rate,
    check_size,
    event_table,
    marker_events,
)

_SAMPLES = ("x", "data", "eeg", "epochs", "trials", "signals", "signal", "eegdata", "trial")
_RATES = (
    "sfreq",
    "fs",
    "srate",
    "samplingrate",
    "samplerate",
    "fsample",
    "samplingfrequency",
    "rate",
    "sr",
    "samplingfreq",
)
_CHANNELS = ("chnames", "channelnames", "channels", "channames", "chanlabels", "clab", "electrodes")
_TIMES = ("t", "times", "time")
_FURTHEST_START = 60.0  # seconds; a clock that starts further from 0 does not count from the event
# Arrays named like this are parts or versions of the data, not its classes.
_NOT_A_CLASS = re.compile(r"train|test|valid|eval|raw|filt|clean|sub|sess|run|block|^arr_\d|^[sp]?\d+$", re.I)


def from_variables(found: Variables, file: RecordingFile, options: ReadOptions) -> Recording:
    """Trials with labels, an array of trials per class, or a continuous signal with a marker per sample."""
    source = found.source
    variables = Variables(source, _with_usual_names(found.arrays))
    names = list(options.class_vars) or _sample_names(variables, options)
    blocks = {name: _real(variables, name) for name in names}
    per_class = len(names) > 1 or bool(options.class_vars)
    main, ndim = names[0], blocks[names[0]].ndim
    labels = None if per_class or ndim == len(AXES) else _labels(variables, main, file, options)
    sfreq = stated_rate(variables, main, options)
    if ndim == 2:
        return _with_marker_per_sample(variables, main, sfreq, labels, file, options)

    tmin, known = _trial_clock(variables, main, sfreq)
    if labels is not None:
        known["trials"] = len(labels)
    ch_names, parts = _arranged(variables, blocks, known, sfreq, options, main)
    if ndim == len(AXES):
        parts = list(parts[0])
        names = variables.texts(CLASS_NAMES, main) or [str(number + 1) for number in range(len(parts))]
    if per_class or ndim == len(AXES):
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
        order="by class" if per_class or ndim == len(AXES) else "stored",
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
    ch_names, (samples,) = _arranged(
        variables, {main: _real(variables, main)}, known, sfreq, options, names_beside or main
    )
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


def _with_marker_per_sample(
    variables: Variables,
    main: str,
    sfreq: float,
    markers: Array | None,
    file: RecordingFile,
    options: ReadOptions,
) -> Recording:
    if file.one_trial or (markers is None and file.events):
        return continuous(variables, main, sfreq, event_table([], []), options)
    if markers is None:
        raise ValueError(
            f"{variables.source}: {main} {variables.get(main).shape} has two axes and no marker per sample. "
            "Trials need three axes; save a single one as X[np.newaxis]. If each file is a trial, give a "
            "`pattern` such as '{label}/*'."
        )
    events = marker_events(markers, sfreq, zero_is_label=True)
    rows = np.rint(events["onset"].to_numpy() * sfreq).astype(int)
    events = _with_groups(events, rows, len(markers), variables, main)
    return continuous(variables, main, sfreq, events, options, n_times=len(markers))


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
        ch_names = _unless_numbered(options.channels)  # the model's, in the model's order
        known["channels"] = len(options.channels)
    shapes = {name: block.shape for name, block in blocks.items()}
    order = axis_order(variables.source, shapes, known, sfreq, options.axes)
    parts = [
        block.transpose([order.index(axis) for axis in AXES[-first.ndim :]]) for block in blocks.values()
    ]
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
            for unit in (1.0, 1e-3):
                if np.allclose(
                    np.polyfit(np.arange(len(times)), np.nan_to_num(times), 1)[0] * unit * sfreq, 1, 0.02
                ):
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
    for candidates in ([name for name in usual if name in stacks], stacks or usual):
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
        raise ValueError(
            f"{variables.source}: {name} must hold real numbers; it is {array.dtype} {array.shape}."
        )
    return array.squeeze() if array.ndim > 3 else array  # networks want an extra axis of length 1


def _labels(variables: Variables, main: str, file: RecordingFile, options: ReadOptions) -> Array | None:
    own = options.y_var in variables.arrays or (options.y_var and not file.labels)
    labels = variables.get(options.y_var) if own and options.y_var else variables.find(LABELS, main)
    if labels is None or not labels.size:  # a test set's are withheld
        labels = read_labels(file.labels, options) if file.labels else None
        if labels is not None and len(labels) not in (shape := variables.get(main).shape):
            raise ValueError(
                f"{variables.source} has shape {shape}, but {file.labels} has {len(labels)} labels. "
                "There must be one for each trial; a header above them must be named label."
            )
        return labels
    return as_labels(labels, variables.texts(CLASS_NAMES, main), variables.source)


def _channel_names(variables: Variables, main: str) -> list[str]:
    found = variables.find(_CHANNELS, main)
    names = [as_text(name) for name in found.flat] if found is not None and found.dtype.kind in "US" else []
    return names if len(names) != 1 else names[0].replace(",", " ").split()


def _unless_numbered(names: Sequence[str]) -> list[str]:
    return [] if all(re.fullmatch(r"ch\d+", name) for name in names) else list(names)


def _with_groups(
    events: pd.DataFrame, rows: Array, length: int, variables: Variables, main: str
) -> pd.DataFrame:
    """Add the subject, session and run, from variables that have a value per trial or sample."""
    for group, usual in GROUP_NAMES.items():
        values = variables.find(usual, main)
        if values is not None and values.size == length:
            events = events.assign(**{group: [as_text(value) for value in values.ravel()[rows]]})
    return events
