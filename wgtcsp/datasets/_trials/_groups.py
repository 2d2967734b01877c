"""Which trials share samples, or were cut from one trial, and so must stay on one side of a split."""

import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp.datasets._recording import Recording

_FEWEST_SHARED = 8  # samples; fewer could be alike by chance
_ALIKE = 0.9  # correlation of the steps of two stretches; filtering each alone keeps it below 1


def overlap(spacings: Array, n_times: int, sfreq: float) -> Array:
    """Whether trials that start so many seconds apart share more than the sample at which they meet."""
    return spacings * sfreq < n_times - 1.5


def trial_groups(recording: Recording, samples: Array, window: range) -> Array:
    """For each event, the position of the first event of its group."""
    events = recording.events
    if "group" in events:
        return _first_of_each(events["group"].to_numpy())
    runs = pd.factorize(pd.MultiIndex.from_frame(events[["session", "run"]]))[0]
    onsets = events["onset"].to_numpy()
    order = np.lexsort((onsets, runs))
    spacings = np.diff(onsets[order])
    joined = overlap(spacings, len(window), recording.sfreq) & (np.diff(runs[order]) == 0)
    if recording.is_epoched:  # their onsets are often made up, so the samples must agree
        rows = events.index.to_numpy()[order]
        for at in np.flatnonzero(joined):
            shift = round(spacings[at] * recording.sfreq)
            joined[at] = _continues(samples[rows[at]], samples[rows[at + 1]], shift)
    groups = np.empty(len(events), int)
    groups[order] = np.cumsum(np.r_[True, ~joined])
    return _first_of_each(groups)


def _first_of_each(groups: Array) -> Array:
    _, first, inverse = np.unique(groups, return_index=True, return_inverse=True)
    return first[inverse]


def _continues(earlier: Array, later: Array, shift: int) -> bool:
    shared = earlier.shape[1] - shift
    if shared < _FEWEST_SHARED:
        return False
    end, start = (np.nan_to_num(np.diff(part)).ravel() for part in (earlier[:, shift:], later[:, :shared]))
    return bool(end @ start > _ALIKE * np.linalg.norm(end) * np.linalg.norm(start))
