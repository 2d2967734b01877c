"""Matching donors to a subject, by class and by channel."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from wgtcsp._types import Array
from wgtcsp.preprocessing import channel_key, standard_name, standard_positions
from wgtcsp.spatial._donors._collection import Donor, Donors
from wgtcsp.spatial._trial_set import TrialSet

_REACH = 0.045  # metres: one step of the 10-10 system, within which two electrodes see much the same


class Match(NamedTuple):
    """The part of a donor that a subject can use."""

    position: int  # in the collection
    donor: Donor
    trials: Array  # those of the subject's classes
    labels: Array  # their indices among the subject's classes
    channels: Array  # the shared channels, as the donor numbers them ...
    own_channels: Array  # ... and as the subject does, ascending


def match_donors(donors: Donors, subject: TrialSet, *, complete: bool = False) -> list[Match]:
    """Match every donor that does not hold the subject's trials, unless those only stand in for the donors.

    With ``complete``, a donor must have all the subject's channels.
    """
    ch_names, n_channels = subject.trials.ch_names, subject.trials.data.shape[1]
    known = {channel_key(name) for donor in donors._members for name in donor.ch_names or ()}
    matches = []
    for position, donor in enumerate(donors._members):
        channels, own_channels = _shared_channels(donor, ch_names, n_channels, known, complete)
        labels = _class_indices(donor, subject.classes)[donor.labels]
        trials = np.flatnonzero(labels >= 0)
        matches.append(Match(position, donor, trials, labels[trials], channels, own_channels))
    if subject.stands_in:
        return matches
    n_held = donors._holding(subject.trials, subject.precomputed).sum(axis=0)
    return [match for match in matches if not n_held[match.position]]


def _class_indices(donor: Donor, classes: Array) -> Array:
    """For each of the donor's classes, its index among the subject's, or -1."""
    theirs, ours = donor.classes.tolist(), classes.tolist()
    if ours == list(range(len(theirs))) and all(isinstance(label, str) for label in theirs):
        # MOABB and scikit-learn's ensembles number the labels, in sorted order, before they call fit.
        warnings.warn(f"Taking the labels {ours} to stand for the donors' classes {theirs}.", stacklevel=1)
        ours = theirs
    if missing := [label for label in ours if label not in theirs]:
        raise ValueError(
            f"Donor {donor.name} has no trials of class {missing[0]!r}: its classes are {theirs} and the "
            f"subject's are {ours}. Use the same labels for both, or leave that donor out."
        )
    return np.array([ours.index(label) if label in ours else -1 for label in theirs])


def _shared_channels(
    donor: Donor, ch_names: Sequence[str] | None, n_channels: int, known: set[str], complete: bool
) -> tuple[Array, Array]:
    if ch_names is None or donor.ch_names is None:
        if donor.covariances.shape[1] != n_channels:
            raise ValueError(
                f"Donor {donor.name} has {donor.covariances.shape[1]} channels but X has {n_channels}. "
                "To match them by name, give both as mne.Epochs or with ch_names."
            )
        return np.arange(n_channels), np.arange(n_channels)
    theirs = {channel_key(name): index for index, name in enumerate(donor.ch_names)}
    keys = [channel_key(name) for name in ch_names]
    lacking = [key for key in keys if key not in theirs]
    near = (
        {} if complete or not lacking else nearest_pairs(lacking, [key for key in theirs if key not in keys])
    )
    channels = np.array([theirs.get(near.get(key, key), -1) for key in keys])
    shared = np.flatnonzero(channels >= 0)
    missing = [name for name, channel in zip(ch_names, channels, strict=True) if channel < 0]
    if missing and len(shared) and not complete and are_standard(missing):  # another cap, named as ours is
        return channels[shared], shared
    # Dropped bad channels and a smaller cap are fine. Names that no donor knows, beside donor channels that
    # went unmatched, point to another naming scheme.
    renamed = len(shared) < len(theirs) and any(channel_key(name) not in known for name in missing)
    if missing and (complete or renamed or len(shared) < min(len(theirs), n_channels / 2)):
        raise ValueError(
            f"Donor {donor.name} lacks the channels {', '.join(missing)}; "
            f"it has {', '.join(donor.ch_names)}. Rename or drop them in X, or leave that donor out."
        )
    return channels[shared], shared


def are_standard(names: Sequence[str]) -> bool:
    """Whether all are names of the 10-05 system."""
    return all(standard_name(name) in standard_positions() for name in names)


def nearest_pairs(ours: Sequence[str], theirs: Sequence[str], reach: float = _REACH) -> dict[str, str]:
    """For those of our electrodes that have one within reach, one of theirs, each used once."""
    ours, theirs = ([name for name in names if are_standard([name])] for names in (ours, theirs))
    if not ours or not theirs:
        return {}
    distances = cdist(
        *([standard_positions()[standard_name(name)] for name in names] for names in (ours, theirs))
    )
    pairs = zip(*linear_sum_assignment(np.minimum(distances, reach)), strict=True)
    return {ours[row]: theirs[column] for row, column in pairs if distances[row, column] < reach}
