"""Labels and events that are kept in a file of their own."""

from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets import _graz
from wgtcsp.datasets._formats._arrays._variables import LABELS, LOADERS, Variables, as_labels, leaf_name
from wgtcsp.datasets._formats._bids import is_bids
from wgtcsp.datasets._formats._marks import with_notes
from wgtcsp.datasets._formats._reader import RecordingFile, reading
from wgtcsp.datasets._formats._text._lists import lists_events, read_events, read_label_list
from wgtcsp.datasets._formats._triggers import marker_events
from wgtcsp.datasets._labels import count_events, match_events
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import Recording, as_text, event_table, listing, plain


def with_sidecars(recording: Recording, file: RecordingFile, options: ReadOptions) -> Recording:
    """Use the files beside a recording, unless it has the classes itself."""
    is_listed = file.labels and file.labels.suffix.casefold() not in LOADERS
    if file.labels and is_listed and not file.events and recording.events.empty:
        with reading(file.labels):
            if lists_events(file.labels, options):
                file = file._replace(events=file.labels, labels=None)
    if file.events and not (recording.is_epoched or is_bids(file.path) or _has_classes(recording, options)):
        with reading(file.events):
            read = _read_event_array if file.events.suffix.casefold() == ".npy" else read_events
            recording = with_notes(recording, read(file.events, recording, options), options)
    has_unknown_cues = (recording.events["label"] == _graz.UNKNOWN_CUE).any()
    if file.labels and (has_unknown_cues or not _has_classes(recording, options)):
        labels = read_labels(file.labels, options)
        if labels is not None and len(labels) == recording.n_times and not recording.is_epoched:
            events = marker_events(str(file.labels), labels, recording.sfreq, options, held=True)
            return replace(recording, events=events.reset_index(drop=True))
        if labels is not None:
            return replace(recording, events=_labelled(recording, labels, file.labels))
    return recording


def read_labels(path: Path, options: ReadOptions) -> Array | None:
    """A label per trial; None if the file is one of variables and none of them is labels."""
    suffix = path.suffix.casefold()
    with reading(path):
        if suffix not in LOADERS:
            return read_label_list(path, options)
        usual = (plain(options.y_var),) if options.y_var else LABELS
        arrays = LOADERS[suffix](path, lambda name: suffix == ".npy" or leaf_name(name) in usual)
        if not arrays and options.y_var:
            raise ValueError(f"{path} has no variable {options.y_var}. Check `y_var`.")
        if not arrays:
            return None
        variables = Variables(str(path), arrays)
        return as_labels(variables.get(next(iter(arrays))), None, str(path), options)


def _read_event_array(path: Path, recording: Recording, options: ReadOptions) -> pd.DataFrame:
    (events,) = LOADERS[".npy"](path, lambda name: True).values()
    if events.ndim != 2 or events.shape[1] not in (2, 3) or events.dtype.kind not in "iu":
        raise ValueError(f"{path} must hold integers as MNE's events do: the sample first, the code last.")
    return event_table(events[:, -1], events[:, 0] / recording.sfreq)


def _has_classes(recording: Recording, options: ReadOptions) -> bool:
    labels = set(recording.events["label"]) - {""}
    if recording.is_epoched:
        return bool(labels)
    if options.label_column and "on_line" not in recording.events:  # so it is a column of the sidecar
        return False
    return bool(match_events(options.events, [recording])) if options.events else len(labels) > 1


def _labelled(recording: Recording, labels: Array, path: Path) -> pd.DataFrame:
    """Give the labels to the trials, or to the one kind of event of which there are as many."""
    events = recording.events
    events = events if recording.is_epoched else events.sort_values("onset", kind="stable")
    own = events["label"].to_numpy(object, copy=True)
    names = np.array([as_text(label) for label in labels], object)
    unknown, cues = own == _graz.UNKNOWN_CUE, np.isin(own, (_graz.UNKNOWN_CUE, *_graz.CUES))
    if cues.any():
        names = np.array([_graz.CUE_OF_CLASS.get(name, name) for name in names], object)
        choices = [cues] if cues.sum() == len(names) else [unknown]
    else:
        choices = [np.ones(len(own), bool)] if len(own) == len(names) else [own == kind for kind in set(own)]
    fitting = [chosen for chosen in choices if chosen.sum() == len(names)]
    if len(fitting) != 1:
        counts = listing(f"{label or 'unlabelled'} ({n})" for label, n in count_events([recording]).items())
        raise ValueError(
            f"{path} has {len(names)} labels, but it is not clear which trials of {recording.source} they "
            f"belong to. Its events are: {counts}. There must be one label for each cue."
        )
    if (cues & ~unknown)[fitting[0]].any() and (own[fitting[0]] != names)[~unknown[fitting[0]]].any():
        raise ValueError(f"{path} contradicts the cues in {recording.source}. Do they belong together?")
    own[fitting[0]] = names
    return _graz.with_class_numbers(events.assign(label=own)) if cues.any() else events.assign(label=own)
