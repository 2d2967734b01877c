"""From a table with a row per sample to a recording."""

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets._formats._arrays._plain import from_variables
from wgtcsp.datasets._formats._arrays._variables import Variables
from wgtcsp.datasets._formats._reader import NoChosenRows, Reader, RecordingFile
from wgtcsp.datasets._formats._text._columns import Roles, assign_roles, column_named, subject_column
from wgtcsp.datasets._formats._text._dialect import sniff
from wgtcsp.datasets._formats._text._lists import NO_LABEL
from wgtcsp.datasets._formats._text._table import Table, count_lines, read_matrix, read_table
from wgtcsp.datasets._formats._text._times import table_time, trial_start
from wgtcsp.datasets._formats._text._trial_rows import pieces_are_trials, table_trials, trial_numbers
from wgtcsp.datasets._formats._triggers import marker_events
from wgtcsp.datasets._options import MATRIX_OPTIONS, TABLE_OPTIONS, ReadOptions, refuse_unused
from wgtcsp.datasets._recording import ACROSS_GAP, COMPLETE, Recording, event_table, listing, plain, stretches


def read(file: RecordingFile, options: ReadOptions) -> list[Recording]:
    """A recording for each person in the table."""
    dialect = sniff(file.path, options, one_trial=file.one_trial)
    if not dialect.has_header and count_lines(file.path) < len(dialect.header):  # an array, as savetxt writes
        refuse_unused(options, MATRIX_OPTIONS, f"{file.path}, which has a row per channel")
        variables = Variables(str(file.path), {"X": read_matrix(file.path, dialect)})
        return [from_variables(variables, file, replace(options, axes=("channels", "times")))]
    table = _chosen_rows(read_table(file.path, dialect), options)
    column = subject_column(dialect.header)
    other_uses = [plain(name) for name in (options.label_column, options.epoch_column) if name]
    if column is None or plain(column) in other_uses:
        return [_from_table(table, file, options)]
    people = pd.Series(table.text(column)).replace("", None).ffill().bfill().fillna("")
    table = replace(table, frame=table.frame.assign(**{column: people.to_numpy(object)}))
    parts = people.groupby(people, sort=False).indices.values()
    return [_from_table(table.rows(rows), file, options) for rows in parts]


def _people(file: RecordingFile, options: ReadOptions) -> Iterable[str]:
    dialect = sniff(file.path, options)
    column = subject_column(dialect.header)
    return pd.unique(read_table(file.path, dialect).text(column)) if column else ()


def _from_table(table: Table, file: RecordingFile, options: ReadOptions) -> Recording:
    """Trials, if a column numbers them or time starts afresh for each; otherwise a continuous signal."""
    roles = assign_roles(table, options)
    table, missing = _rows_of_samples(table, roles)
    n_rows = len(table.frame)
    labels = _labels(table, roles)
    groups = {group: table.text(column) for group, column in roles.groups.items()}
    numbers = trial_numbers(table, roles.epoch) if roles.epoch and not file.one_trial else None
    borders = _borders(table, groups, skipped_rows=bool(options.where) or "subject" in groups)
    starts = borders if numbers is None else np.union1d(borders, stretches(numbers)[0])
    sfreq, jumps, losses, clock = table_time(table, roles.time, options.sfreq, starts)
    losses = np.union1d(losses, _repeats(table, roles))
    pieces = np.searchsorted(np.union1d(borders, jumps), np.arange(n_rows), "right")
    breaks = np.unique(np.r_[borders, jumps, losses, missing if clock is None else []]).astype(int)

    if numbers is None and not (file.events or file.one_trial) and pieces_are_trials(pieces, labels):
        numbers = pieces
    if numbers is not None:
        rows, events, n_times, dropped = table_trials(table, numbers, breaks, labels, sfreq)
    else:
        held = not roles.label_is_marker
        events = marker_events(table.source, labels, sfreq, options, held=held, pieces=pieces)
        events = _without_remainders(events, np.union1d(jumps, losses) / sfreq)
        if roles.label_is_marker:
            events = pd.concat([events, _markers_between_rows(table, roles, sfreq)], ignore_index=True)
        rows, n_times, dropped = np.rint(events["onset"].to_numpy() * sfreq).astype(int), n_rows, {}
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


def _rows_of_samples(table: Table, roles: Roles) -> tuple[Table, Array]:
    """Set aside the rows without any signal and a last row of totals; and tell where the former were."""
    signals = [column for name, column in roles.channels.items() if name not in roles.left_out]
    is_blank = table.frame[signals].isna().all(axis=1).to_numpy(bool)
    missing = np.empty(0, int)
    if is_blank.any() and not is_blank.all():
        missing = np.unique(np.cumsum(~is_blank)[is_blank])
        table = replace(table.rows(~is_blank), asides=pd.concat([table.asides, table.frame[is_blank]]))
    if roles.time and len(table.frame) > 2:
        *before, last = _is_stamped(table.rows(slice(-3, None)), roles.time)
        table = table.rows(slice(-1)) if all(before) and not last else table
    return table, missing[missing < len(table.frame)]


def _is_stamped(table: Table, column: str) -> Array:
    return np.array([bool(re.search(r"\d", time)) for time in table.text(column)], bool)


def _repeats(table: Table, roles: Roles) -> Array:
    """The rows at which time steps back to samples that are there already, as when buffers overlap."""
    if roles.time is None or table.frame[roles.time].dtype.kind not in "fiu":
        return np.empty(0, int)
    back = np.flatnonzero(np.diff(table.numbers(roles.time)) < 0) + 1
    if not len(back):
        return back
    return back[table.frame[[roles.time, *roles.channels.values()]].duplicated().to_numpy()[back]]


def _without_remainders(events: pd.DataFrame, gaps: Array) -> pd.DataFrame:
    """What is left of a held label after a gap does not begin at its cue, and is no trial."""
    at_gap = events["onset"].isin(gaps)
    if 2 * at_gap.sum() + 2 > len(events):  # the table leaves out the time between its trials
        return events
    usual = events.groupby("label")["duration"].transform("median")
    is_remainder = at_gap & (events["duration"] < COMPLETE * usual)
    before = events.shift()
    continues = (before["label"] == events["label"]) & (before["duration"] < COMPLETE * usual)
    return events.assign(lost=np.where(is_remainder, ACROSS_GAP, ""))[~(is_remainder & continues)]


def _markers_between_rows(table: Table, roles: Roles, sfreq: float) -> pd.DataFrame:
    """Muse's programs write a marker on a row of its own; it belongs to the next sample."""
    lines, others = table.frame.index, table.asides.index
    asides = replace(table, frame=table.asides[(lines[0] - 1 <= others) & (others < lines[-1])])
    labels = _labels(asides, roles)
    is_marker = _is_stamped(asides, roles.time) if roles.time else labels != roles.label
    is_marker &= ~np.isin(labels, ("", "0"))
    return event_table(labels[is_marker], np.searchsorted(lines, asides.frame.index[is_marker]) / sfreq)


def _chosen_rows(table: Table, options: ReadOptions) -> Table:
    chosen = [column_named(table, name) for name in options.where or ()]
    for column, value in zip(chosen, (options.where or {}).values(), strict=True):
        values = table.text(column)
        if value not in values:
            found = listing(pd.unique(values))
            raise NoChosenRows(f"{table.source}: {column} is never {value}; it is {found}.")
        table = table.rows(values == value)
    return table


def _stages(table: Table, roles: Roles) -> list[str]:
    """Each stage of the experiment that has rows, as `where` would name it."""
    columns = [c for c in table.frame if plain(c) in ("stage", "phase") and c != roles.label]
    return [f"{column}={stage}" for column in columns[:1] for stage in pd.unique(table.text(column)) if stage]


def _labels(table: Table, roles: Roles) -> Array:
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


def _borders(table: Table, groups: dict[str, Array], *, skipped_rows: bool) -> Array:
    """The rows at which another session or run begins, or which follow rows that were not chosen."""
    found = [np.empty(0, int), *(stretches(values)[0][1:] for values in groups.values())]
    if skipped_rows:  # more than the blank line that some files have after every row
        lines = table.frame.index
        others = np.diff(lines) - np.diff(np.searchsorted(np.sort(table.asides.index), lines))
        found.append(np.flatnonzero(others > 2) + 1)
    return np.unique(np.concatenate(found))


READER = Reader((".csv", ".tsv", ".txt"), read, TABLE_OPTIONS, is_native=False, people=_people)
