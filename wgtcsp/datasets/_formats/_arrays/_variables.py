"""Finding things by name among the variables of a NumPy or MATLAB file."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets._formats._arrays._mat import read_mat
from wgtcsp.datasets._formats._arrays._npz import read_npy, read_npz
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import as_text, event_table, listing, plain

LOADERS = {".npz": read_npz, ".mat": read_mat, ".npy": read_npy}
LABELS = (
    *("y", "labels", "label", "targets", "target", "classlabel", "classlabels", "truey"),
    *("markers", "marker", "trialinfo", "eventtypes", "eventtype", "eventcodes", "eventlabels"),
)
_MOST_CLASSES = 256
CLASS_NAMES = ("classnames", "classname")
_IN_OWN_FILE = re.compile(r"(?:^|[-_ .])(subjects?|sessions?|runs?|ch_names|channels|sfreq|fs|times)$", re.I)


def leaf_name(name: str) -> str:
    """``classname`` for ``epo.className``."""
    return plain(name.rpartition(".")[2])


def variable_of(stem: str) -> str | None:
    """The variable that a file such as ``S01_subjects.npy`` holds for the samples beside it."""
    found = _IN_OWN_FILE.search(stem)
    return found[1].casefold() if found else None


def as_labels(
    values: Array, names: Sequence[str] | None, source: str, options: ReadOptions, n_trials: int | None = None
) -> Array:
    """A label for each trial: from a list, a one-hot table, or the one column of a table that can be it."""
    labels = np.atleast_1d(values.squeeze())
    columns = list(labels.T) if labels.ndim == 2 else [labels] * (labels.ndim == 1)
    if options.label_column:
        if options.label_column not in map(str, range(1, len(columns) + 1)):
            raise ValueError(f"{source}: `label_column` must be a number from 1 to {len(columns)}.")
        return columns[int(options.label_column) - 1]
    if labels.ndim == 1:
        return labels
    tables = [labels, labels.T] if labels.ndim == 2 and np.isin(np.nan_to_num(labels), (0, 1)).all() else []
    tables = [np.nan_to_num(table) for table in tables]
    tables.sort(key=lambda table: (len(table) != n_trials, not table.any(axis=1).all(), table.shape[1]))
    for table in tables:
        if (table.sum(axis=1) <= 1).all() and (not names or len(names) == table.shape[1]):
            classes = np.array([*(names or map(str, range(1, table.shape[1] + 1))), ""])
            return classes[np.where(table.any(axis=1), table.argmax(axis=1), -1)]
    if len(fitting := [column for column in columns if could_be_labels(column, options)]) == 1:
        return fitting[0]
    raise ValueError(
        f"{source}: the labels have shape {labels.shape}, not one per trial or one-hot. "
        "Choose a column by its number with `label_column`, or another variable with `y_var`."
    )


def could_be_labels(values: Array, options: ReadOptions) -> bool:
    """Whether the values recur, as reaction times and trial numbers do not, and hold the codes asked for."""
    found = set(map(as_text, pd.unique(values))) - {""}
    return 1 < len(found) <= min(len(values) / 2, _MOST_CLASSES) and found >= set(options.events or ())


def named_events(labels: Array, onsets: Array, names: Sequence[str] | None, source: str) -> pd.DataFrame:
    """Events whose numbers, 1 and up or else -1 and 1, take the classes' names but still answer to them."""
    if len(labels) != len(onsets):
        raise ValueError(f"{source} has {len(labels)} labels for {len(onsets)} markers.")
    events = event_table(labels, onsets)
    if not names:
        return events
    found = set(events["label"]) - {""}
    numberings = [[str(first + index) for index in range(len(names))] for first in (1, 0)]
    numberings += [["-1", "1"]] if len(names) == 2 else []
    numbers = next((numbers for numbers in numberings if found <= set(numbers)), [])
    named = events["label"].replace(dict(zip(numbers, names, strict=False)))
    aliases = dict(zip(names, numbers or numberings[0], strict=True))
    return events.assign(label=named, alias=named.replace(aliases))


@dataclass(frozen=True)
class Variables:
    source: str
    arrays: dict[str, Array]

    def within(self, struct: str) -> "Variables":
        """The fields of a struct."""
        names = [name for name in self.arrays if name.startswith(f"{struct}.")]
        return Variables(self.source, {name[len(struct) + 1 :]: self.arrays[name] for name in names})

    def get(self, name: str) -> Array:
        """The variable that a flag names."""
        if name not in self.arrays:
            raise ValueError(f"{self.source} has no variable {name}. It has: {self.shapes()}.")
        if self.arrays[name].dtype == object:
            raise ValueError(
                f"{self.source}: {name} is an object array, which only pickle can load, and that is unsafe. "
                "Save it as numbers or text, as with np.asarray(values, dtype=str)."
            )
        return self.arrays[name]

    def find(self, usual: Sequence[str], beside: str) -> Array | None:
        """The variable with the first of the ``usual`` names, in the struct of ``beside`` if it can be."""
        parent = beside.rpartition(".")[0]
        matches = [name for name in self.arrays if leaf_name(name) in usual]
        near = [name for name in matches if name.rpartition(".")[0] in (parent, "")]
        if not near and len(matches) != 1:
            return None
        return self.get(min(near or matches, key=lambda name: usual.index(leaf_name(name))))

    def texts(self, usual: Sequence[str], beside: str) -> list[str] | None:
        """A list of names."""
        found = self.find(usual, beside)
        return None if found is None else [as_text(value) for value in found.flat]

    def number(self, usual: Sequence[str], beside: str) -> float | None:
        """A single number."""
        found = self.find(usual, beside)
        return float(found.item()) if found is not None and found.size == 1 else None

    def shapes(self) -> str:
        return listing(f"{name} {array.shape}" for name, array in self.arrays.items())
