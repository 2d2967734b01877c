"""Which rows of a table make each trial."""

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets._formats._text._table import Table
from wgtcsp.datasets._recording import ACROSS_GAP, COMPLETE, event_table, listing, stretches
from wgtcsp.datasets._trials._window import TOO_SHORT, shared_length


def pieces_are_trials(pieces: Array, labels: Array) -> bool:
    """Whether the table falls into pieces of about one length that have one label each."""
    starts, lengths = stretches(pieces)
    one_label_each = len(stretches(pieces, labels)[0]) == len(starts)
    return len(starts) > 1 and one_label_each and np.median(lengths) >= COMPLETE * lengths.max()


def trial_numbers(table: Table, column: str) -> Array:
    """A number for each row's trial, and -1 for rows of none."""
    numbers = pd.Series(table.text(column)).replace("", None)
    if numbers.count() == numbers.nunique():  # written on a trial's first row only, as merged cells are
        numbers = numbers.ffill()
    return pd.factorize(numbers)[0]


def table_trials(
    table: Table, numbers: Array, breaks: Array, labels: Array, sfreq: float
) -> tuple[Array, pd.DataFrame, int, dict[str, int]]:
    """Each trial's first row and event, the length that they share, and how many were lost, by reason."""
    starts, lengths = stretches(numbers)
    starts, lengths = starts[numbers[starts] >= 0], lengths[numbers[starts] >= 0]
    if not len(starts) or np.median(lengths) < 2:
        raise ValueError(
            f"{table.source} has one row per trial, or its rows are shuffled. It needs a row per sample, "
            "with each trial's rows together; check `epoch_column`."
        )
    has_gap = np.searchsorted(breaks, starts, "right") != np.searchsorted(breaks, starts + lengths)
    if has_gap.all():
        raise ValueError(f"{table.source}: time jumps within every trial. Check `epoch_column` and `where`.")
    n_times = shared_length(table.source, lengths[~has_gap])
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
