"""From the named arrays of a ``.npz`` or ``.mat`` file to a recording."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets._channels import standard_names
from wgtcsp.datasets._formats._axes import axis_order
from wgtcsp.datasets._formats._variables import Variables, leaf_name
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
_LABELS = (
    *("y", "labels", "label", "targets", "target", "classlabel", "classlabels"),
    *("markers", "marker", "trialinfo"),
)
_RATES = ("sfreq", "fs", "srate", "samplingrate", "samplerate", "fsample", "samplingfrequency", "rate", "sr")
_CHANNELS = ("chnames", "channelnames", "channels", "channames", "chanlabels", "clab", "electrodes")
_CLASS_NAMES = ("classnames", "classname")
# Arrays named like this are parts or versions of the data, not its classes.
_NOT_A_CLASS = re.compile(r"train|test|valid|eval|raw|filt|clean|sub|sess|run|block|^arr_\d|^[sp]?\d+$", re.I)


def from_variables(arrays: dict[str, Array], source: str, options: ReadOptions) -> Recording:
    """Trials with labels, an array of trials per class, or a continuous signal with a marker per sample."""
    variables = Variables(source, _with_usual_names(arrays))
    names = list(options.class_vars) or _sample_names(variables, options)
    blocks = {name: _real(variables, name) for name in names}
    per_class = len(names) > 1 or bool(options.class_vars)
    main, ndim = names[0], blocks[names[0]].ndim
    labels = None if per_class or ndim == len(AXES) else _labels(variables, main, options)
    sfreq = variables.number(_RATES, main) or options.sfreq
    if not sfreq:
        raise ValueError(f"{source} does not give its sampling rate. Pass `sfreq`.")
    check_rate(source, sfreq)
    ch_names = list(options.ch_names) or _channel_names(variables, main)

    known = {} if labels is None else {"trials" if ndim == 3 else "times": len(labels)}
    if ch_names:
        known["channels"] = len(ch_names)
    elif not options.labelled and len(options.channels) in blocks[main].shape:
        ch_names = _unless_numbered(options.channels)  # the model's, in the model's order
        known["channels"] = len(options.channels)
    order = axis_order(
        source, {name: block.shape for name, block in blocks.items()}, known, sfreq, options.axes
    )
    parts = [block.transpose([order.index(axis) for axis in AXES[-ndim:]]) for block in blocks.values()]
    if ndim == len(AXES):
        parts = list(parts[0])
        names = variables.texts(_CLASS_NAMES, main) or [str(number + 1) for number in range(len(parts))]
    n_channels, n_times = parts[0].shape[-2:]
    check_size(source, sum(map(len, parts)) if ndim > 2 else 1, n_channels, n_times)

    if ndim == 2:
        if labels is None:
            raise ValueError(
                f"{source}: {main} {blocks[main].shape} has two axes and no marker per sample. "
                "Trials need three axes; save a single one as X[np.newaxis]."
            )
        events = marker_events(labels, sfreq, zero_is_label=True)
        rows = np.rint(events["onset"].to_numpy() * sfreq).astype(int)
        events = _with_groups(events, rows, n_times, variables, main)
    else:
        if per_class or ndim == len(AXES):
            labels = np.repeat([name.rpartition(".")[2] for name in names], [len(part) for part in parts])
        rows = np.arange(sum(map(len, parts)))
        events = event_table([""] * len(rows) if labels is None else labels, rows * n_times / sfreq)
        events = _with_groups(events, rows, len(rows), variables, main)
    return Recording(
        source=source,
        ch_names=standard_names(ch_names or [f"ch{number + 1}" for number in range(n_channels)]),
        sfreq=sfreq,
        n_times=n_times,
        events=events,
        read=lambda picks: np.concatenate([part[..., picks, :] for part in parts], dtype=np.float64),
        tmin=None if ndim == 2 else variables.number(("tmin", "xmin"), main) or 0.0,
        order="recorded" if ndim == 2 else "by class" if per_class or ndim == len(AXES) else "stored",
    )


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
    has_labels = options.y_var or any(leaf_name(name) in _LABELS for name in arrays)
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


def _labels(variables: Variables, main: str, options: ReadOptions) -> Array | None:
    labels = variables.get(options.y_var) if options.y_var else variables.find(_LABELS, main)
    if labels is None:
        return None
    labels = np.atleast_1d(labels.squeeze())
    if labels.ndim == 1:
        return labels
    for table in (labels, labels.T) if labels.ndim == 2 else ():  # one-hot
        if np.isin(table, (0, 1)).all() and (table.sum(axis=1) == 1).all():
            names = variables.texts(_CLASS_NAMES, main) or range(1, table.shape[1] + 1)
            return np.array(names)[table.argmax(axis=1)]
    raise ValueError(
        f"{variables.source}: the labels have shape {labels.shape}, not one per trial or one-hot. "
        "Choose another variable with `y_var`."
    )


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
