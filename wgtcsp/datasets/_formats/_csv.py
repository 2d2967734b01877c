"""From a table with a row per sample to a recording."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets._formats._clock import jumps, sampling_rate, time_values, trial_start
from wgtcsp.datasets._formats._columns import Roles, assign_roles, column_named
from wgtcsp.datasets._formats._errors import NoChosenRows
from wgtcsp.datasets._formats._table import Table
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import Recording, event_table, listing, marker_events, plain, stretches

_COMPLETE = 0.9  # of the usual length; a shorter trial was cut off, and must not shorten all others


def from_table(table: Table, options: ReadOptions) -> Recording:
    """Trials, if a column numbers them or time starts afresh for each; otherwise a continuous signal."""
    table = _chosen_rows(table, options)
    roles = assign_roles(table, options)
    times = time_values(table, roles.time) if roles.time else None
    if times is not None and np.isnan(times[-1]) and not np.isnan(times[:-1]).any():  # a row of totals
        table, times = replace(table, frame=table.frame.iloc[:-1]), times[:-1]
    n_rows = len(table.frame)
    sfreq = sampling_rate(table, roles.time, times, options.sfreq)
    labels = _labels(table, roles)
    groups = {group: table.text(column) for group, column in roles.groups.items()}
    breaks = _breaks(table, times, sfreq, groups, skipped_rows=bool(options.where))
    pieces = np.searchsorted(breaks, np.arange(n_rows), "right")

    is_epoched = bool(roles.epoch) or _pieces_are_trials(pieces, labels)
    if is_epoched:
        numbers = table.text(roles.epoch) if roles.epoch else pieces
        rows, trial_labels, n_times = _trials(table, numbers, pieces, labels)
        events = event_table(trial_labels, rows / sfreq)
        tmin = 0.0 if times is None else trial_start(times, rows, sfreq)
    else:
        tmin = None
        events = marker_events(labels, sfreq, zero_is_label=not roles.label_is_marker, pieces=pieces)
        rows, n_times = np.rint(events["onset"].to_numpy() * sfreq).astype(int), n_rows
    events = events.assign(**{group: values[rows] for group, values in groups.items()})
    if roles.label_is_marker and not is_epoched:  # OpenViBE joins the markers of one sample with colons
        events = events.assign(label=events["label"].str.split(r"(?<=\d):(?=\d)")).explode("label")
    columns = list(roles.channels.values())

    def read(picks: list[int]) -> Array:
        signals = np.array([table.numbers(columns[pick]) for pick in picks])
        return signals[:, rows[:, np.newaxis] + np.arange(n_times)].swapaxes(0, 1) if is_epoched else signals

    return Recording(
        source=table.source,
        ch_names=list(roles.channels),
        sfreq=sfreq,
        n_times=n_times,
        events=events.reset_index(drop=True),
        read=read,
        tmin=tmin,
        left_out=roles.left_out,
        breaks=breaks.tolist(),
        stages=_stages(table, roles),
    )


def _chosen_rows(table: Table, options: ReadOptions) -> Table:
    chosen = [column_named(table, name) for name in options.where or ()]
    for column, value in zip(chosen, (options.where or {}).values(), strict=True):
        values = table.text(column)
        if value not in values:
            raise NoChosenRows(
                f"{table.source}: {column} is never {value}; it is {listing(pd.unique(values))}."
            )
        table = replace(table, frame=table.frame[values == value])
    return table


def _stages(table: Table, roles: Roles) -> list[str]:
    """Each stage of the experiment that has rows, as `where` would name it."""
    columns = [c for c in table.frame if plain(c) in ("stage", "phase") and c != roles.label]
    return [f"{column}={stage}" for column in columns[:1] for stage in pd.unique(table.text(column)) if stage]


def _labels(table: Table, roles: Roles) -> Array:
    if roles.label is None:
        return np.full(len(table.frame), "", object)
    labels = table.text(roles.label)
    labels[np.isin(labels, ("n/a", "N/A", "#N/A", "NaN"))] = ""
    spellings = pd.Series(pd.unique(labels))
    if len(alike := spellings[spellings.str.casefold().duplicated(keep=False)]):
        warnings.warn(
            f"{table.source}: the labels {listing(alike)} differ only in case, and count as different "
            "classes. If they are one, give them one name with `events`.",
            stacklevel=2,
        )
    return labels


def _breaks(
    table: Table, times: Array | None, sfreq: float, groups: dict[str, Array], *, skipped_rows: bool
) -> Array:
    """The rows that do not follow on from the row before."""
    found = [np.empty(0, int), *(stretches(values)[0][1:] for values in groups.values())]
    if times is not None:
        found.append(jumps(times, sfreq, table.source))
    if skipped_rows:  # more than the blank line that some files have after every row
        found.append(np.flatnonzero(np.diff(table.frame.index) > 2) + 1)
    return np.unique(np.concatenate(found))


def _pieces_are_trials(pieces: Array, labels: Array) -> bool:
    """Whether the table falls into pieces of about one length that have one label each."""
    starts, lengths = stretches(pieces)
    one_label_each = len(stretches(pieces, labels)[0]) == len(starts)
    return len(starts) > 1 and one_label_each and np.median(lengths) >= _COMPLETE * lengths.max()


def _trials(table: Table, trial_ids: Array, pieces: Array, labels: Array) -> tuple[Array, list[str], int]:
    """First row and label of each trial, and the length that they share."""
    numbers = pd.Series(trial_ids).replace("", None)
    if numbers.count() == numbers.nunique():  # written on a trial's first row only, as merged cells are
        numbers = numbers.ffill()
    starts, lengths = stretches(pd.factorize(numbers)[0])
    is_trial = numbers.notna().to_numpy()[starts]
    starts, lengths = starts[is_trial], lengths[is_trial]
    if not len(starts) or np.median(lengths) < 2:
        raise ValueError(
            f"{table.source} has one row per trial, or its rows are shuffled. It needs a row per sample, "
            "with each trial's rows together; check `epoch_column`."
        )
    complete = (lengths >= _COMPLETE * np.median(lengths)) & (pieces[starts] == pieces[starts + lengths - 1])
    if not complete.any():
        raise ValueError(f"{table.source}: time jumps within every trial. Check `epoch_column` and `where`.")
    n_times = int(lengths[complete].min())
    if not complete.all():
        warnings.warn(
            f"{table.source}: left out {(~complete).sum()} trials that are short or have a gap in time, "
            f"the first at line {table.frame.index[starts[~complete][0]]}.",
            stacklevel=2,
        )
    if n_times < _COMPLETE * lengths.max():
        message = (
            f"{table.source}: trials have up to {lengths.max()} rows; using the first {n_times} of each."
        )
        warnings.warn(message, stacklevel=2)
    spans = zip(starts[complete], lengths[complete], strict=True)
    return starts[complete], [_trial_label(table, labels, *span) for span in spans], n_times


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
