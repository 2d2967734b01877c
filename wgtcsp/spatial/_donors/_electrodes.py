"""Pairing the channels of two caps by where their standard names place them."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from wgtcsp._types import Array
from wgtcsp.preprocessing._trials import channel_key

_REACH = 0.045  # metres: one step of the 10-10 system, within which two electrodes see much the same


def are_standard(names: Sequence[str]) -> bool:
    """Whether all are names of the 10-05 system."""
    return all(channel_key(name) in _positions() for name in names)


def nearest_pairs(ours: Sequence[str], theirs: Sequence[str]) -> dict[str, str]:
    """For those of our electrodes that have one within reach, one of theirs, each used once."""
    ours, theirs = ([name for name in names if are_standard([name])] for names in (ours, theirs))
    if not ours or not theirs:
        return {}
    distances = cdist(*([_positions()[channel_key(name)] for name in names] for names in (ours, theirs)))
    pairs = zip(*linear_sum_assignment(np.minimum(distances, _REACH)), strict=True)
    return {ours[row]: theirs[column] for row, column in pairs if distances[row, column] < _REACH}


@cache
def _positions() -> dict[str, Array]:
    import mne

    names = mne.channels.get_builtin_montages()
    montage = mne.channels.make_standard_montage(
        "colin27_1005" if "colin27_1005" in names else "standard_1005"
    )
    return {channel_key(name): position for name, position in montage.get_positions()["ch_pos"].items()}
