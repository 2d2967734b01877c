"""Tables with a row per sample and a column per channel, in CSV and other delimited text."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from wgtcsp._text import listing
from wgtcsp._types import Array
from wgtcsp.datasets._channels import apply_ch_names, kind_by_name, standard_names, warn_non_electrodes
from wgtcsp.datasets._formats._arrays import from_variables
from wgtcsp.datasets._formats._clock import is_clock, table_time, trial_start
from wgtcsp.datasets._formats._common import NoChosenRows, Reader, RecordingFile, marker_events
from wgtcsp.datasets._formats._table import (
    NO_LABEL,
    Table,
    count_lines,
    detect_dialect,
    read_matrix,
    read_table,
)
from wgtcsp.datasets._formats._variables import Variables
from wgtcsp.datasets._options import MATRIX_OPTIONS, TABLE_OPTIONS, ReadOptions, refuse_unused
from wgtcsp.datasets._recording import (
    ACROSS_GAP,
    BOOKKEEPING,
    GROUP_NAMES,
    MIN_LENGTH_RATIO,
    TOO_SHORT,
    Recording,
    common_length,
    constant_segments,
    crosses_break,
    event_table,
    name_key,
    onset_samples,
)
from wgtcsp.preprocessing import channel_key, standard_name, standard_positions

# Patterns for the names of columns, as ``name_key`` spells them.
_TIME = r"(time(stamps?)?|times|t|secs?|seconds)(s|sec|seconds|ms|msec|us|ns|\d+hz)?"
_LIKE_TIME = r".*(time|stamp|unix|elapsed).*|ts|date|clock"
_EPOCH = r"(epoch|trial)s?(id|no|nr|num|number|index)?"
_LABEL = r"labels?|class(es|label|name)?|condition|target|y|trialtype|word|vowel|phoneme"
_MARKER = (
    r"(markers?|events?|triggers?|stim(ulus)?)(id|type|code|value|valueint|channel|\d+)?"
    r"|annotations?|elements"
)
_NOT_SIGNAL = (
    r"(sample)?(index|idx|id|number)|samples?|frame|row|flags?|stage|phase|unnamed\d+|other\d*|notused"
    r"|samplingrate|event(date|duration)|endtime|"
)
_CHANNEL_NAME = r"(channel|electrode|sensor)(name|position)?|chname"
_NUMBERED = r"(e[ex]g)?(ch|chan|channel|electrode|e|eeg)\d+"
_UNIT = re.compile(r"[ _]*[(\[ _]([\u00b5\u03bcum]?v|microvolts?)[)\]]?$", re.IGNORECASE)
_MAX_MARKER_LEVELS = 8  # a signal takes more values than this


class _Roles(NamedTuple):
    """What the columns of a table hold."""

    time: str | None
    epoch: str | None
    label: str | None
    label_is_marker: bool  # a marker flags a moment and is otherwise 0, but a label applies to its row
    groups: dict[str, str]  # "session" -> its column
    channels: dict[str, str]  # channel name -> its column
    left_out: dict[str, str]  # channel name -> why it is not a feature


def read(file: RecordingFile, options: ReadOptions) -> list[Recording]:
    """Read a table as one recording for each subject in it."""
    dialect = detect_dialect(file.path, options, one_trial=file.one_trial)
    if not dialect.has_header and count_lines(file.path) < len(dialect.header):  # an array, as savetxt writes
        refuse_unused(options, MATRIX_OPTIONS, f"{file.path}, which has a row per channel")
        variables = Variables(str(file.path), {"X": read_matrix(file.path, dialect)})
        return [from_variables(variables, file, replace(options, axes=("channels", "times")))]
    table = _select_rows(read_table(file.path, dialect), options)
    column = _subject_column(dialect.header)
    other_uses = [name_key(name) for name in (options.label_column, options.epoch_column) if name]
    if column is None or name_key(column) in other_uses:
        return [_from_table(table, file, options)]
    people = pd.Series(table.text(column)).replace("", None).ffill().bfill().fillna("")
    table = replace(table, frame=table.frame.assign(**{column: people.to_numpy(object)}))
    parts = people.groupby(people, sort=False).indices.values()
    return [_from_table(table.rows(rows), file, options) for rows in parts]


def _subjects(file: RecordingFile, options: ReadOptions) -> Iterable[str]:
    dialect = detect_dialect(file.path, options)
    column = _subject_column(dialect.header)
    return pd.unique(read_table(file.path, dialect).text(column)) if column else ()


def _select_rows(table: Table, options: ReadOptions) -> Table:
    """Keep the rows that have the values in ``options.where``."""
    chosen = [_column_named(table, name) for name in options.where or ()]
    for column, value in zip(chosen, (options.where or {}).values(), strict=True):
        values = table.text(column)
        if value not in values:
            found = listing(pd.unique(values))
            raise NoChosenRows(f"{table.source}: {column} is never {value}; it is {found}.")
        table = table.rows(values == value)
    return table


def _from_table(table: Table, file: RecordingFile, options: ReadOptions) -> Recording:
    """Convert a table to trials, if a column numbers them or time restarts for each, or else to a signal."""
    roles = _assign_roles(table, options)
    table, missing = _sample_rows(table, roles)
    n_rows = len(table.frame)
    labels = _row_labels(table, roles)
    groups = {group: table.text(column) for group, column in roles.groups.items()}
    numbers = _trial_numbers(table, roles.epoch) if roles.epoch and not file.one_trial else None

    # A new run or a jump in time starts a new segment. Lost samples only break the signal within one.
    borders = _run_starts(table, groups, skipped_rows=bool(options.where) or "subject" in groups)
    starts = borders if numbers is None else np.union1d(borders, constant_segments(numbers)[0])
    sfreq, jumps, losses, clock = table_time(table, roles.time, options.sfreq, starts)
    losses = np.union1d(losses, _repeated_rows(table, roles))
    segments = np.searchsorted(np.union1d(borders, jumps), np.arange(n_rows), "right")
    breaks = np.unique(np.r_[borders, jumps, losses, missing if clock is None else []]).astype(int)

    if numbers is None and not (file.events or file.one_trial) and _segments_are_trials(segments, labels):
        numbers = segments
    # ``rows`` are the first row of each trial, or the row of each event.
    if numbers is not None:
        rows, events, n_times, dropped = _table_trials(table, numbers, breaks, labels, sfreq)
    else:
        events = _continuous_events(table, roles, labels, sfreq, segments, np.union1d(jumps, losses), options)
        rows, n_times, dropped = onset_samples(events, sfreq), n_rows, {}
    events = events.assign(**{group: values[rows] for group, values in groups.items()})
    if roles.label_is_marker and numbers is None:  # OpenViBE joins the markers of one sample with colons
        codes = [re.split(r"(?<=\d):(?=\d)", label) for label in events["label"]]
        events = events.assign(label=codes).explode("label")
    columns = list(roles.channels.values())
    in_order = numbers is None or (clock is not None and (np.diff(clock.seconds[rows]) > 0).all())

    def read(picks: list[int]) -> Array:
        signals = np.array([table.numbers(columns[pick]) for pick in picks])
        return signals if numbers is None else np.stack([signals[:, row : row + n_times] for row in rows])

    return Recording(
        source=table.source,
        ch_names=list(roles.channels),
        sfreq=sfreq,
        n_times=n_times,
        events=events.reset_index(drop=True),
        read=read,
        tmin=None if numbers is None else trial_start(clock, rows, sfreq),
        left_out=roles.left_out,
        breaks=breaks.tolist(),
        stages=_stages(table, roles),
        clock=clock if numbers is None else None,
        order="recorded" if in_order else "stored",
        dropped=dropped,
    )


def _sample_rows(table: Table, roles: _Roles) -> tuple[Table, Array]:
    """Set aside the rows without any signal and a last row of totals, and return where the former were."""
    signals = [column for name, column in roles.channels.items() if name not in roles.left_out]
    is_blank = table.frame[signals].isna().all(axis=1).to_numpy(bool)
    missing = np.empty(0, int)
    if is_blank.any() and not is_blank.all():
        missing = np.unique(np.cumsum(~is_blank)[is_blank])
        other_rows = pd.concat([table.other_rows, table.frame[is_blank]])
        table = replace(table.rows(~is_blank), other_rows=other_rows)
    if roles.time and len(table.frame) > 2:
        *before, last = _has_stamp(table.rows(slice(-3, None)), roles.time)
        table = table.rows(slice(-1)) if all(before) and not last else table
    return table, missing[missing < len(table.frame)]


def _has_stamp(table: Table, column: str) -> Array:
    return np.array([bool(re.search(r"\d", time)) for time in table.text(column)], bool)


def _row_labels(table: Table, roles: _Roles) -> Array:
    """Return the label or marker of each row, or "" where it has none."""
    if roles.label is None:
        return np.full(len(table.frame), "", object)
    labels = table.text(roles.label)
    labels[np.isin(labels, NO_LABEL)] = ""
    if roles.label_is_marker:  # Muse reports blinks and its connection among the user's markers
        labels[np.isin(labels, [label for label in pd.unique(labels) if label.startswith("/muse/")])] = ""
        # A marker that is sampled more slowly than the EEG holds its value over the empty cells.
        filled = np.flatnonzero(labels != "")
        if "0" in labels[filled] and len(steps := np.unique(np.diff(filled))) == 1 and steps[0] > 1:
            labels = pd.Series(labels).replace("", None).ffill().fillna("").to_numpy(object)
    return labels


def _run_starts(table: Table, groups: dict[str, Array], *, skipped_rows: bool) -> Array:
    """Return the rows at which another session or run begins, or which follow rows that were not chosen."""
    found = [np.empty(0, int), *(constant_segments(values)[0][1:] for values in groups.values())]
    if skipped_rows:  # more than the blank line that some files have after every row
        lines = table.frame.index
        others = np.diff(lines) - np.diff(np.searchsorted(np.sort(table.other_rows.index), lines))
        found.append(np.flatnonzero(others > 2) + 1)
    return np.unique(np.concatenate(found))


def _repeated_rows(table: Table, roles: _Roles) -> Array:
    """Return the rows at which time steps back to samples that are already there, as when buffers overlap."""
    if roles.time is None or table.frame[roles.time].dtype.kind not in "fiu":
        return np.empty(0, int)
    back = np.flatnonzero(np.diff(table.numbers(roles.time)) < 0) + 1
    if not len(back):
        return back
    return back[table.frame[[roles.time, *roles.channels.values()]].duplicated().to_numpy()[back]]


def _stages(table: Table, roles: _Roles) -> list[str]:
    """Return each stage of the experiment that has rows, as ``where`` would name it."""
    columns = [c for c in table.frame if name_key(c) in ("stage", "phase") and c != roles.label]
    return [f"{column}={stage}" for column in columns[:1] for stage in pd.unique(table.text(column)) if stage]


# Events of a continuous table


def _continuous_events(
    table: Table,
    roles: _Roles,
    labels: Array,
    sfreq: float,
    segments: Array,
    gaps: Array,
    options: ReadOptions,
) -> pd.DataFrame:
    """Return the events in the rows' ``labels``. ``gaps`` are the rows before which samples are missing."""
    held = not roles.label_is_marker
    events = marker_events(table.source, labels, sfreq, options, held=held, segments=segments)
    events = _drop_remainders(events, gaps / sfreq)
    if roles.label_is_marker:
        events = pd.concat([events, _markers_between_rows(table, roles, sfreq)], ignore_index=True)
    return events


def _drop_remainders(events: pd.DataFrame, gaps: Array) -> pd.DataFrame:
    """Discard what is left of a held label after a gap, since it does not begin at its cue."""
    at_gap = events["onset"].isin(gaps)
    if 2 * at_gap.sum() + 2 > len(events):  # the table leaves out the time between its trials
        return events
    usual = events.groupby("label")["duration"].transform("median")
    is_remainder = at_gap & (events["duration"] < MIN_LENGTH_RATIO * usual)
    before = events.shift()
    continues = (before["label"] == events["label"]) & (before["duration"] < MIN_LENGTH_RATIO * usual)
    return events.assign(lost=np.where(is_remainder, ACROSS_GAP, ""))[~(is_remainder & continues)]


def _markers_between_rows(table: Table, roles: _Roles, sfreq: float) -> pd.DataFrame:
    """Return the markers that Muse's programs write on rows of their own. Each belongs to the next sample."""
    lines, others = table.frame.index, table.other_rows.index
    other_rows = replace(table, frame=table.other_rows[(lines[0] - 1 <= others) & (others < lines[-1])])
    labels = _row_labels(other_rows, roles)
    is_marker = _has_stamp(other_rows, roles.time) if roles.time else labels != roles.label
    is_marker &= ~np.isin(labels, ("", "0"))
    return event_table(labels[is_marker], np.searchsorted(lines, other_rows.frame.index[is_marker]) / sfreq)


# Trials of a table


def _segments_are_trials(segments: Array, labels: Array) -> bool:
    """Return whether the table falls into segments of about one length that have one label each."""
    starts, lengths = constant_segments(segments)
    one_label_each = len(constant_segments(segments, labels)[0]) == len(starts)
    return len(starts) > 1 and one_label_each and np.median(lengths) >= MIN_LENGTH_RATIO * lengths.max()


def _trial_numbers(table: Table, column: str) -> Array:
    """Return a number for each row's trial, and -1 for a row that is in no trial."""
    numbers = pd.Series(table.text(column)).replace("", None)
    if numbers.count() == numbers.nunique():  # written on a trial's first row only, as merged cells are
        numbers = numbers.ffill()
    return pd.factorize(numbers)[0]


def _table_trials(
    table: Table, numbers: Array, breaks: Array, labels: Array, sfreq: float
) -> tuple[Array, pd.DataFrame, int, dict[str, int]]:
    """Return each trial's first row, the events, the common length, and the dropped trials by reason."""
    starts, lengths = constant_segments(numbers)
    starts, lengths = starts[numbers[starts] >= 0], lengths[numbers[starts] >= 0]
    if not len(starts) or np.median(lengths) < 2:
        raise ValueError(
            f"{table.source} has one row per trial, or its rows are shuffled. It needs a row per sample, "
            "with each trial's rows together; check `epoch_column`."
        )
    has_gap = crosses_break(breaks, starts, starts + lengths)
    if has_gap.all():
        raise ValueError(f"{table.source}: time jumps within every trial. Check `epoch_column` and `where`.")
    n_times = common_length(table.source, lengths[~has_gap])
    is_short = lengths < n_times
    kept = ~is_short & ~has_gap
    names = [_trial_label(table, labels, *span) for span in zip(starts[kept], lengths[kept], strict=True)]
    counts = {ACROSS_GAP: int(has_gap.sum()), TOO_SHORT: int((is_short & ~has_gap).sum())}
    dropped = {reason: count for reason, count in counts.items() if count}
    return starts[kept], event_table(names, starts[kept] / sfreq), n_times, dropped


def _trial_label(table: Table, labels: Array, start: int, length: int) -> str:
    found = [label for label in pd.unique(labels[start : start + length]) if label]
    if len(found) == 2 and "0" in found:  # a marker among zeros
        found.remove("0")
    if len(found) > 1:
        raise ValueError(
            f"{table.source}: the trial that starts at line {table.frame.index[start]} has the labels "
            f"{listing(found)}. Check `label_column` and `epoch_column`, or choose rows with `where`."
        )
    return found[0] if found else ""


# The roles of the columns


def _assign_roles(table: Table, options: ReadOptions) -> _Roles:
    """Decide what each column holds: by the options, then by the usual names, then by its values."""
    if long_form := [c for c in _columns_like(table, _CHANNEL_NAME) if table.frame[c].nunique() > 1]:
        raise ValueError(
            f"{table.source} names a channel in each row, in column {long_form[0]}. "
            "It needs a column per channel; pivot it to wide form."
        )
    ignores_time = options.time_column == "none" and "none" not in table.frame
    time = None if ignores_time else _optional_column(table, options.time_column) or _time_column(table)
    label = _optional_column(table, options.label_column or options.stim_channel) or _label_column(table)
    is_marker = bool(label and re.fullmatch(_MARKER, name_key(label)))
    epoch = _optional_column(table, options.epoch_column)
    epoch = epoch or _single_column(table, _columns_like(table, _EPOCH), "`epoch_column`")
    if is_marker and not options.epoch_column and _columns_like(table, "eventdate"):
        epoch = None  # OpenViBE's Epoch counts the amplifier's buffers
    taken = {time, epoch, label, *(_optional_column(table, name) for name in options.where or ())}
    groups: dict[str, str] = {}
    for group, usual in GROUP_NAMES.items():
        found = [column for column in _columns_like(table, "|".join(usual)) if column not in (epoch, label)]
        if found:
            groups[group] = found[0]
    columns = [c for c in table.frame if c not in taken | set(groups.values()) and table.is_numeric(c)]
    channels = _channel_names(table, columns)
    left_out = _non_eeg_columns(table, channels, options)
    if options.ch_names and not channels.keys() >= set(map(standard_name, options.ch_names)):
        own = [name for name in channels if name not in left_out or len(options.ch_names) == len(channels)]
        names = dict(zip(own, standard_names(apply_ch_names(table.source, own, options)), strict=True))
        channels = {names.get(name, name): column for name, column in channels.items()}
        left_out = _non_eeg_columns(table, channels, options)
    return _Roles(time, epoch, label, is_marker, groups, channels, left_out)


def _subject_column(header: Sequence[str]) -> str | None:
    """Return the column that gives each row's subject, or None."""
    return next((column for column in header if name_key(column) in GROUP_NAMES["subject"]), None)


def _column_named(table: Table, name: str) -> str:
    """Return the column that an option names, in any case. Without a header, columns count from 1."""
    spellings = name_key(name), f"column{name}"
    matches = [name] if name in table.frame else [c for c in table.frame if name_key(c) in spellings]
    if len(matches) != 1:
        raise ValueError(f"{table.source} has no column {name}. It has: {listing(table.frame, limit=40)}.")
    return matches[0]


def _optional_column(table: Table, name: str | None) -> str | None:
    return _column_named(table, name) if name else None


def _columns_like(table: Table, pattern: str) -> list[str]:
    return [column for column in table.frame if re.fullmatch(pattern, name_key(column.partition("#")[0]))]


def _single_column(table: Table, columns: Sequence[str], option: str) -> str | None:
    if len(columns) > 1:
        raise ValueError(f"{table.source} has the columns {listing(columns)}. Choose one with {option}.")
    return columns[0] if columns else None


def _time_column(table: Table) -> str | None:
    clocks = (column for column in _columns_like(table, _LIKE_TIME) if is_clock(table, column))
    return next(iter(_columns_like(table, _TIME)), None) or next(clocks, None)


def _label_column(table: Table) -> str | None:
    for pattern in ("labels?", _LABEL, "markervalueint", _MARKER):  # Emotiv has the marker's type too
        filled = [column for column in _columns_like(table, pattern) if table.frame[column].notna().any()]
        if pattern == _MARKER and not filled:  # Muse's markers are on rows without samples
            filled = [c for c in _columns_like(table, pattern) if (table.other_rows[c].dropna() != c).any()]
        if len(filled) > 1 and pattern == _MARKER:  # most headsets leave all but one of theirs unused
            filled = [column for column in filled if table.frame[column].nunique(dropna=False) > 1]
        # "Y" beside "X" and "Z" is a position or an acceleration.
        if filled := [c for c in filled if name_key(c) != "y" or not _columns_like(table, "x")]:
            return _single_column(table, filled, "`label_column`")
    return None


def _channel_names(table: Table, columns: Sequence[str]) -> dict[str, str]:
    """Map the standard name of each channel to its column."""
    channels: dict[str, str] = {}
    for column in columns:
        name = standard_name(_UNIT.sub("", column))
        if name in channels or column.partition("#")[0] in set(standard_positions()) & set(channels):
            raise ValueError(f"{table.source} has two columns for {name.partition('#')[0]}. Rename one.")
        channels[name] = column
    return channels


def _non_eeg_columns(table: Table, channels: dict[str, str], options: ReadOptions) -> dict[str, str]:
    """Return why columns are not EEG. Exports mix in counters and flags, which can give the label away."""
    electrodes = {c for c in channels if c in standard_positions() or re.fullmatch(_NUMBERED, name_key(c))}
    excluded = {channel_key(name) for name in options.exclude}
    reasons, unknown = {}, []
    for name in (name for name in channels if name not in electrodes and channel_key(name) not in excluded):
        if kind := kind_by_name(name):
            reasons[name] = kind
        elif _is_bookkeeping(table, channels[name]):
            reasons[name] = BOOKKEEPING
        elif 2 * len(electrodes) > len(channels) or len(electrodes) >= 4:
            reasons[name] = "not an electrode"
            unknown.append(name)
    warn_non_electrodes(table.source, unknown, options)
    return reasons


def _is_bookkeeping(table: Table, column: str) -> bool:
    """Return whether a column is a marker or a counter, by its name or because it hardly changes or falls."""
    names = "|".join((_TIME, _EPOCH, _LABEL, _MARKER, _NOT_SIGNAL))
    if column in _columns_like(table, names) or table.frame[column].nunique() <= _MAX_MARKER_LEVELS:
        return True
    steps = np.diff(table.numbers(column))
    return bool(np.mean(steps == 0) > 0.9 or np.mean(steps >= 0) > 0.98)


READER = Reader((".csv", ".tsv", ".txt"), read, TABLE_OPTIONS, is_native=False, subjects=_subjects)
