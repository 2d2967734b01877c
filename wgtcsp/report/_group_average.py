"""The average of subjects' patterns, for each class and each band of a filter bank."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.evaluation import Diagnostics
from wgtcsp.preprocessing import channel_key
from wgtcsp.spatial import peak_values

Band = tuple[float, float]


class GroupPattern(NamedTuple):
    """``values`` is NaN on the channels that too few of its subjects have."""

    label: str
    band: Band | None
    values: Array
    n_subjects: int
    likeness: float  # the mean absolute cosine between two subjects' patterns


class Cap(NamedTuple):
    """A subject's channels."""

    ch_names: list[str]
    positions: Array


def shared_channels(fits: Iterable[Diagnostics | Cap]) -> tuple[list[str], Array]:
    """The names and mean positions of the channels that at least half of the fits have."""
    fits = list(fits)
    names = pd.Series([name for fit in fits for name in fit.ch_names])
    keys = names.map(channel_key)
    positions = pd.DataFrame(np.concatenate([fit.positions for fit in fits])).groupby(keys, sort=False)
    kept = (2 * positions.size() >= len(fits)).to_numpy()
    return names.groupby(keys, sort=False).first()[kept].tolist(), positions.mean()[kept].to_numpy()


def group_patterns(fits: Iterable[Diagnostics], ch_names: Sequence[str]) -> list[GroupPattern]:
    """For each class that two or more subjects have, the mean of each one's first such pattern.

    Bands are kept apart only if every subject has the same ones. Bands that each model chose for itself
    would leave a subject or two in each average.
    """
    fits = list(fits)
    bands = [[] if fit.bands is None else [(low, high) for low, high in fit.bands.round(1)] for fit in fits]
    is_bank = len(set(map(frozenset, bands))) == 1 and bands[0]
    found: dict[tuple[Band | None, str], dict[int, Array]] = {}
    for subject, fit in enumerate(fits):
        columns = pd.Index(list(map(channel_key, fit.ch_names)))
        patterns = pd.DataFrame(fit.patterns, columns=columns).loc[:, ~columns.duplicated()]
        rows = patterns.reindex(columns=list(map(channel_key, ch_names))).to_numpy(float)
        for index, label in enumerate(fit.pattern_classes or ()):
            if np.nan_to_num(rows[index]).any():
                key = bands[subject][index] if is_bank else None, str(label)
                found.setdefault(key, {}).setdefault(subject, rows[index])
    averages = []
    for (band, label), members in sorted(found.items()):
        if len(members) > 1 and np.isfinite((mean := aligned_mean(np.array([*members.values()])))[0]).any():
            averages.append(GroupPattern(label, band, mean[0], len(members), mean[1]))
    return averages


def aligned_mean(rows: Array) -> tuple[Array, float]:
    """The mean of patterns whose signs and sizes mean nothing, and how alike they are.

    NaN marks a channel that a subject lacks. The mean's largest value is positive, and at most 1.
    """
    present = np.isfinite(rows)
    scaled = np.nan_to_num(rows / peak_values(rows))
    lengths = np.sqrt(scaled**2 @ present.T)  # of each row, on the channels that each other row has
    cosines = scaled @ scaled.T / np.maximum(lengths * lengths.T, 1e-300)
    # The leading eigenvector gives the signs under which the subjects agree most, whatever their order.
    signs = np.where(np.linalg.eigh(cosines)[1][:, -1] < 0, -1, 1)
    counts = present.sum(axis=0)
    mean = signs @ scaled / np.where(counts >= max(2, len(rows) / 2), counts, np.nan)
    likeness = np.abs(cosines[np.triu_indices(len(rows), 1)]).mean()
    return mean * np.sign(peak_values(mean[None])[0]), float(likeness)
