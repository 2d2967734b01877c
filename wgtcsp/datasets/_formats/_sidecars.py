"""Labels and events that are kept in a file beside the recording."""

import re
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from wgtcsp._limits import check_limits
from wgtcsp._types import Array
from wgtcsp.datasets._events import (
    GDF_CUE_OF_CLASS,
    GDF_CUES,
    GDF_UNKNOWN_CUE,
    count_events,
    format_counts,
    match_events,
    with_gdf_aliases,
)
from wgtcsp.datasets._formats._clock import read_stamps
from wgtcsp.datasets._formats._common import (
    RecordingFile,
    align_to_samples,
    marker_events,
    reading,
    with_annotations,
)
from wgtcsp.datasets._formats._mne import is_bids
from wgtcsp.datasets._formats._table import (
    NO_LABEL,
    SEPARATORS,
    Dialect,
    Table,
    clean_cell,
    decimal_mark,
    head_lines,
    read_table,
    split_cells,
    unique_names,
)
from wgtcsp.datasets._formats._variables import LABEL_VARIABLES, LOADERS, Variables, as_labels, leaf_name
from wgtcsp.datasets._options import ReadOptions, text_encoding
from wgtcsp.datasets._recording import Recording, as_text, event_table, name_key

# Patterns for the names of columns, best first.
_UNIT = "(s|secs?|seconds|ms|msec|us)?"
_TIMES = (f"onset{_UNIT}", f"latency{_UNIT}", rf"(event|start|onset|lsl)?(time(stamps?)?|t|start){_UNIT}")
_SAMPLES = r"(onset|start)?samples?(index|idx|number|no)?|pos(ition)?"
_LABELS = (
    *("trialtype", "labels?", "class(label|name)?", "condition|word|vowel|phoneme|target|y", "description"),
    *("(event|marker)?(type|name)", "events?|markers?|triggers?|stim(ulus)?|annotations?|cue"),
    "(event|marker|trigger)?(value|code)|(event|marker)id|identifier",
)
_TRIAL_NUMBER = r"(trial|epoch)(id|no|nr|num|number|index)?"


def with_sidecars(recording: Recording, file: RecordingFile, options: ReadOptions) -> Recording:
    """Add the events or labels in the files beside a recording, unless it has the classes itself."""
    is_text = file.labels and file.labels.suffix.casefold() not in LOADERS
    if file.labels and is_text and not file.events and recording.events.empty:
        with reading(file.labels):
            if _is_event_table(file.labels, options):
                file = file._replace(events=file.labels, labels=None)
    if file.events and not (recording.is_epoched or is_bids(file.path) or _has_classes(recording, options)):
        with reading(file.events):
            read = _read_event_array if file.events.suffix.casefold() == ".npy" else _read_event_table
            recording = with_annotations(recording, read(file.events, recording, options), options)
    has_unknown_cues = (recording.events["label"] == GDF_UNKNOWN_CUE).any()
    if file.labels and (has_unknown_cues or not _has_classes(recording, options)):
        labels = read_labels(file.labels, options)
        if labels is not None and len(labels) == recording.n_times and not recording.is_epoched:
            events = marker_events(str(file.labels), labels, recording.sfreq, options, held=True)
            return replace(recording, events=events.reset_index(drop=True))
        if labels is not None:
            return replace(recording, events=_assign_labels(recording, labels, file.labels))
    return recording


def _has_classes(recording: Recording, options: ReadOptions) -> bool:
    labels = set(recording.events["label"]) - {""}
    if recording.is_epoched:
        return bool(labels)
    if options.label_column and "on_line" not in recording.events:  # so it is a column of the sidecar
        return False
    return bool(match_events(options.events, [recording])) if options.events else len(labels) > 1


def _assign_labels(recording: Recording, labels: Array, path: Path) -> pd.DataFrame:
    """Give the labels to the trials, or to the one kind of event of which there are as many."""
    events = recording.events
    events = events if recording.is_epoched else events.sort_values("onset", kind="stable")
    own = events["label"].to_numpy(object, copy=True)
    names = np.array([as_text(label) for label in labels], object)
    unknown, cues = own == GDF_UNKNOWN_CUE, np.isin(own, (GDF_UNKNOWN_CUE, *GDF_CUES))
    if cues.any():
        names = np.array([GDF_CUE_OF_CLASS.get(name, name) for name in names], object)
        choices = [cues] if cues.sum() == len(names) else [unknown]
    else:
        choices = [np.ones(len(own), bool)] if len(own) == len(names) else [own == kind for kind in set(own)]
    fitting = [chosen for chosen in choices if chosen.sum() == len(names)]
    if len(fitting) != 1:
        counts = format_counts(count_events([recording]))
        raise ValueError(
            f"{path} has {len(names)} labels, but it is not clear which trials of {recording.source} they "
            f"belong to. Its events are: {counts}. There must be one label for each cue."
        )
    (chosen,) = fitting
    if (cues & ~unknown)[chosen].any() and (own[chosen] != names)[~unknown[chosen]].any():
        raise ValueError(f"{path} contradicts the cues in {recording.source}. Do they belong together?")
    own[chosen] = names
    return with_gdf_aliases(events.assign(label=own)) if cues.any() else events.assign(label=own)


# Files of labels


def read_labels(path: Path, options: ReadOptions) -> Array | None:
    """Return the labels in a file, or None if it holds variables of which none is labels."""
    suffix = path.suffix.casefold()
    with reading(path):
        if suffix not in LOADERS:
            return _read_label_text(path, options)
        usual = (name_key(options.y_var),) if options.y_var else LABEL_VARIABLES
        arrays = LOADERS[suffix](path, lambda name: suffix == ".npy" or leaf_name(name) in usual)
        if not arrays and options.y_var:
            raise ValueError(f"{path} has no variable {options.y_var}. Check `y_var`.")
        if not arrays:
            return None
        variables = Variables(str(path), arrays)
        return as_labels(variables.get(next(iter(arrays))), None, str(path), options)


def _read_label_text(path: Path, options: ReadOptions) -> Array:
    """Return a table's column of labels, or the labels of a bare list."""
    names = _label_patterns(options)
    if table := _read_columns(path, [names], options):
        labels = table.text(_find_column(table.dialect.header, names) or "")
        counter = _find_column(table.dialect.header, (_TRIAL_NUMBER,))
        if counter and _is_shuffled(table.frame[counter]):
            warnings.warn(
                f"{path}: the labels are taken in the order of the rows, which is not that of the column "
                f"{counter}. If the trials are stored by that number, sort the rows.",
                stacklevel=2,
            )
    elif options.label_column:
        raise ValueError(f"{path} has no column {options.label_column}. Check `label_column`.")
    else:
        check_limits(str(path), n_bytes=path.stat().st_size)
        labels = np.array(_parse_label_list(path, path.read_text(text_encoding(options))), object)
    return np.where(np.isin(labels, NO_LABEL), "", labels)


def _is_shuffled(cells: pd.Series) -> bool:
    numbers = pd.to_numeric(cells, errors="coerce").dropna()
    return numbers.is_unique and not numbers.is_monotonic_increasing


def _parse_label_list(path: Path, text: str) -> list[str]:
    """Parse labels that are on a line each, or in one row, or as Python prints a list or an array."""
    if not (text := re.sub(r"(?m)^# .*\n", "", text).strip()):
        raise ValueError(f"{path} is empty. It must hold a label for each trial.")
    if printed := re.fullmatch(r"(?s)(?:array\()?[\[(](.*)[\])](?:, dtype=.*|(?<=\])\))?", text):
        text = " ".join(re.sub(r"np\.\w+\(|[\[\]()]|, dtype=.*", " ", printed[1]).split())
    if "\n" in text:
        cells = text.splitlines()
        if cells[0] == ",0":  # a pandas Series, with its index
            cells = [cell.partition(",")[2] for cell in cells[1:]]
        if any(re.search(r"[,;\t].", cell.strip()) for cell in cells):
            raise ValueError(f"{path} has several columns, but none named label. Choose with `label_column`.")
    elif re.search("[,;\t]", text):
        cells = re.split("[,;\t]", text.rstrip(",; "))
    else:
        cells = re.findall(r"'.*?'|\".*?\"|\S+", text)
    cells = [clean_cell(cell).strip("\"',; ") for cell in cells]
    # numpy.savetxt writes the label 1 as 1.000000000000000000e+00.
    return [as_text(float(cell)) if re.fullmatch(r"-?\d+\.\d*(e[-+]\d+)?", cell) else cell for cell in cells]


# Files of events


def _read_event_array(path: Path, recording: Recording, options: ReadOptions) -> pd.DataFrame:
    (events,) = LOADERS[".npy"](path, lambda name: True).values()
    if events.ndim != 2 or events.shape[1] not in (2, 3) or events.dtype.kind not in "iu":
        raise ValueError(f"{path} must hold integers as MNE's events do: the sample first, the code last.")
    return event_table(events[:, -1], events[:, 0] / recording.sfreq)


def _read_event_table(path: Path, recording: Recording, options: ReadOptions) -> pd.DataFrame:
    """Return the events in a table of times and labels, in seconds from the recording's first sample."""
    labels = _label_patterns(options)
    table = _read_columns(path, [(*_TIMES, _SAMPLES), labels], options)
    if table is None:
        raise ValueError(
            f"{path} needs a header with a column of times (onset, time or sample) and one of labels "
            "(label, trial_type or marker). Rename them, or name the second with `label_column`."
        )
    header = table.dialect.header
    names = table.text(_find_column(header, labels) or "")
    duration = _find_column(header, (f"duration{_UNIT}",))
    lengths, unit = read_stamps(table, duration) if duration and table.is_numeric(duration) else (0.0, None)
    onset = _find_column(header, _TIMES)
    end = _find_column(header, (f"(end|stop|offset)(time)?{_UNIT}",))
    if onset and end and not duration:
        (starts, unit), ends = read_stamps(table, onset), read_stamps(table, end)[0]
        lengths = np.maximum(ends - starts, 0.0)
    names[np.isin(names, NO_LABEL)] = ""
    annotations = event_table(names, np.zeros(len(names)), np.nan_to_num(lengths))
    columns = [column for name in (*_TIMES, _SAMPLES) if (column := _find_column(header, (name,)))]
    length = recording.n_times / recording.sfreq
    candidates = []
    for column in columns:
        candidates += _interpret_times(table, column, annotations, unit, recording)
    # The right column and unit are those that put the most events inside the recording.
    best = max(candidates, key=lambda events: events["onset"].between(0, length).sum())
    if 2 * best["onset"].between(0, length).sum() < best["onset"].count():
        raise ValueError(
            f"{path}: most times in column {columns[0]} lie outside {recording.source}, which lasts "
            f"{length:.4g} s. Give seconds from its start, times on its own clock, or a column named sample."
        )
    return best


def _is_event_table(path: Path, options: ReadOptions) -> bool:
    """Return whether a table has a column of times beside its labels."""
    return _read_columns(path, [(*_TIMES, _SAMPLES), _label_patterns(options)], options) is not None


def _interpret_times(
    table: Table, column: str, annotations: pd.DataFrame, duration_unit: float | None, recording: Recording
) -> list[pd.DataFrame]:
    """Return the events under each meaning that a column of times may have, the likeliest first."""
    times, stated = read_stamps(table, column)
    sfreq, clock = recording.sfreq, recording.clock

    def in_unit(unit: float, origin: float = 0.0) -> pd.DataFrame:
        durations = annotations["duration"] * (duration_unit or unit)
        return annotations.assign(onset=times * unit + origin, duration=durations)

    if re.fullmatch(_SAMPLES, name_key(column)):
        return [in_unit(1 / sfreq).assign(duration=0.0)]
    if clock is None or (np.diff(clock.seconds) < -1).any():  # a clock that restarts is ambiguous
        candidates = [in_unit(stated or 1.0)]
    else:
        meanings = [in_unit(stated or clock.unit), in_unit(stated or 1.0, clock.seconds[0])]
        candidates = [align_to_samples(events, clock.seconds, sfreq) for events in meanings]
    if name_key(column) == "latency":  # seconds to Emotiv, but to EEGLAB samples that count from 1
        candidates.append(in_unit(1 / sfreq, -1 / sfreq))
    return candidates


def _label_patterns(options: ReadOptions) -> tuple[str, ...]:
    return (re.escape(name_key(options.label_column)),) if options.label_column else _LABELS


def _find_column(header: list[str], names: tuple[str, ...]) -> str | None:
    """Return the column that matches the earliest of the patterns ``names``, or None."""
    return next((column for name in names for column in header if re.fullmatch(name, name_key(column))), None)


def _read_columns(path: Path, needed: list[tuple[str, ...]], options: ReadOptions) -> Table | None:
    """Read the table under the first line that has a column of each ``needed`` kind, or return None."""
    lines = head_lines(path, options)
    for top, line in enumerate(lines[:10]):
        headers = {mark: unique_names(split_cells(line, mark)) for mark in SEPARATORS}
        for mark, header in sorted(headers.items(), key=lambda item: (item[0] == " ", -len(item[1]))):
            if all(_find_column(header, names) for names in needed):
                cells = [cell for row in lines[top + 1 :] for cell in split_cells(row, mark)]
                decimal = decimal_mark(cells, mark)
                dialect = Dialect(text_encoding(options), mark, decimal, lines[:top], header, [])
                return read_table(path, dialect)
    return None
