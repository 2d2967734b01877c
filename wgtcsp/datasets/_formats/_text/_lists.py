"""Small tables beside a recording: its events, or its trials' labels."""

import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from wgtcsp._limits import check_limits
from wgtcsp._types import Array
from wgtcsp.datasets._formats._marks import on_samples
from wgtcsp.datasets._formats._text import _dialect
from wgtcsp.datasets._formats._text._dialect import Dialect, cells_of, decimal_mark, tidy, unique_names
from wgtcsp.datasets._formats._text._table import Table, read_table
from wgtcsp.datasets._formats._text._times import stamps
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import Recording, as_text, event_table, plain

# Column names, best first.
_UNIT = "(s|secs?|seconds|ms|msec|us)?"
_TIMES = (f"onset{_UNIT}", f"latency{_UNIT}", rf"(event|start|onset|lsl)?(time(stamps?)?|t|start){_UNIT}")
_SAMPLES = r"(onset|start)?samples?(index|idx|number|no)?|pos(ition)?"
_LABELS = (
    *("trialtype", "labels?", "class(label|name)?", "condition|word|vowel|phoneme|target|y", "description"),
    *("(event|marker)?(type|name)", "events?|markers?|triggers?|stim(ulus)?|annotations?|cue"),
    "(event|marker|trigger)?(value|code)|(event|marker)id|identifier",
)
_TRIAL_NUMBER = r"(trial|epoch)(id|no|nr|num|number|index)?"
NO_LABEL = ("", "n/a", "N/A", "#N/A", "NaN")


def read_events(path: Path, recording: Recording, options: ReadOptions) -> pd.DataFrame:
    """The events in a table of times and labels, in seconds from the recording's first sample."""
    labels = _label_names(options)
    table = _read(path, [(*_TIMES, _SAMPLES), labels], options)
    if table is None:
        raise ValueError(
            f"{path} needs a header with a column of times (onset, time or sample) and one of labels "
            "(label, trial_type or marker). Rename them, or name the second with `label_column`."
        )
    header = table.dialect.header
    names = table.text(_column(header, labels) or "")
    duration = _column(header, (f"duration{_UNIT}",))
    lengths, unit = stamps(table, duration) if duration and table.is_numeric(duration) else (0.0, None)
    onset, end = _column(header, _TIMES), _column(header, (f"(end|stop|offset)(time)?{_UNIT}",))
    if onset and end and not duration:
        (starts, unit), ends = stamps(table, onset), stamps(table, end)[0]
        lengths = np.maximum(ends - starts, 0.0)
    names[np.isin(names, NO_LABEL)] = ""
    notes = event_table(names, np.zeros(len(names)), np.nan_to_num(lengths))
    columns = [column for name in (*_TIMES, _SAMPLES) if (column := _column(header, (name,)))]
    length = recording.n_times / recording.sfreq
    readings = [reading for column in columns for reading in _readings(table, column, notes, unit, recording)]
    best = max(readings, key=lambda events: events["onset"].between(0, length).sum())
    if 2 * best["onset"].between(0, length).sum() < best["onset"].count():
        raise ValueError(
            f"{path}: most times in column {columns[0]} lie outside {recording.source}, which lasts "
            f"{length:.4g} s. Give seconds from its start, times on its own clock, or a column named sample."
        )
    return best


def lists_events(path: Path, options: ReadOptions) -> bool:
    """Whether a table gives its labels times."""
    return _read(path, [(*_TIMES, _SAMPLES), _label_names(options)], options) is not None


def read_label_list(path: Path, options: ReadOptions) -> Array:
    """A table's column of labels, or a label on each line."""
    names = _label_names(options)
    if table := _read(path, [names], options):
        labels = table.text(_column(table.dialect.header, names) or "")
        counter = _column(table.dialect.header, (_TRIAL_NUMBER,))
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
        labels = np.array(_listed(path, path.read_text(options.encoding or "utf-8-sig")), object)
    return np.where(np.isin(labels, NO_LABEL), "", labels)


def _is_shuffled(cells: pd.Series) -> bool:
    numbers = pd.to_numeric(cells, errors="coerce").dropna()
    return numbers.is_unique and not numbers.is_monotonic_increasing


def _listed(path: Path, text: str) -> list[str]:
    """Labels on a line each, or in one row, or as Python prints a list or an array."""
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
    cells = [tidy(cell).strip("\"',; ") for cell in cells]
    # numpy.savetxt writes the label 1 as 1.000000000000000000e+00.
    return [as_text(float(cell)) if re.fullmatch(r"-?\d+\.\d*(e[-+]\d+)?", cell) else cell for cell in cells]


def _label_names(options: ReadOptions) -> tuple[str, ...]:
    return (re.escape(plain(options.label_column)),) if options.label_column else _LABELS


def _column(header: list[str], names: tuple[str, ...]) -> str | None:
    return next((column for name in names for column in header if re.fullmatch(name, plain(column))), None)


def _read(path: Path, needed: list[tuple[str, ...]], options: ReadOptions) -> Table | None:
    """The table under the first line that has a column of each ``needed`` kind."""
    lines = _dialect.head_lines(path, options)
    for top, line in enumerate(lines[:10]):
        headers = {mark: unique_names(cells_of(line, mark)) for mark in _dialect.SEPARATORS}
        for mark, header in sorted(headers.items(), key=lambda item: (item[0] == " ", -len(item[1]))):
            if all(_column(header, names) for names in needed):
                cells = [cell for row in lines[top + 1 :] for cell in cells_of(row, mark)]
                dialect = Dialect(options.encoding, mark, decimal_mark(cells, mark), lines[:top], header, [])
                return read_table(path, dialect)
    return None


def _readings(
    table: Table, column: str, notes: pd.DataFrame, duration_unit: float | None, recording: Recording
) -> list[pd.DataFrame]:
    """The events under each meaning that a column of times may have, the likeliest first."""
    times, stated = stamps(table, column)
    sfreq, clock = recording.sfreq, recording.clock

    def in_unit(unit: float, origin: float = 0.0) -> pd.DataFrame:
        return notes.assign(onset=times * unit + origin, duration=notes["duration"] * (duration_unit or unit))

    if re.fullmatch(_SAMPLES, plain(column)):
        return [in_unit(1 / sfreq).assign(duration=0.0)]
    if clock is None or (np.diff(clock.seconds) < -1).any():  # a clock that restarts places nothing
        readings = [in_unit(stated or 1.0)]
    else:
        meanings = [in_unit(stated or clock.unit), in_unit(stated or 1.0, clock.seconds[0])]
        readings = [on_samples(events, clock.seconds, sfreq) for events in meanings]
    if plain(column) == "latency":  # seconds to Emotiv, but to EEGLAB samples that count from 1
        readings.append(in_unit(1 / sfreq, -1 / sfreq))
    return readings
