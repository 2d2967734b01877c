"""Pairing the channels of two caps by where their standard names place them."""

from collections.abc import Sequence

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from wgtcsp.preprocessing._electrodes import standard_name, standard_positions

_REACH = 0.045  # metres: one step of the 10-10 system, within which two electrodes see much the same


def are_standard(names: Sequence[str]) -> bool:
    """Whether all are names of the 10-05 system."""
    return all(standard_name(name) in standard_positions() for name in names)


def nearest_pairs(ours: Sequence[str], theirs: Sequence[str]) -> dict[str, str]:
    """For those of our electrodes that have one within reach, one of theirs, each used once."""
    ours, theirs = ([name for name in names if are_standard([name])] for names in (ours, theirs))
    if not ours or not theirs:
        return {}
    distances = cdist(
        *([standard_positions()[standard_name(name)] for name in names] for names in (ours, theirs))
    )
    pairs = zip(*linear_sum_assignment(np.minimum(distances, _REACH)), strict=True)
    return {ours[row]: theirs[column] for row, column in pairs if distances[row, column] < _REACH}
