"""Matching donors to a subject: by class, by channel, and never to the subject's own trials."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from wgtcsp._types import Array
from wgtcsp.preprocessing._trials import channel_key
from wgtcsp.spatial._donors._donor import Donor
from wgtcsp.spatial._donors._electrodes import are_standard, nearest_pairs
from wgtcsp.spatial._matrices._covariance import channel_power, correlation, unit_trace

_PRINT_CHANNELS = 16
_SAME = 1e-6  # per entry of a fingerprint: float32 rounding, and no more
_NEARLY_SAME = 0.25  # of the distance from a trial to the subject's next most similar one


class Match(NamedTuple):
    """The part of a donor that a subject can use."""

    position: int  # in the collection
    donor: Donor
    trials: Array  # those of the subject's classes
    labels: Array  # their indices among the subject's classes
    channels: Array  # the shared channels, as the donor numbers them ...
    own_channels: Array  # ... and as the subject does, ascending


def match_donors(
    donors: Sequence[Donor],
    covariances: Array,
    classes: Array,
    ch_names: Sequence[str] | None,
    *,
    complete: bool = False,
    may_hold_subject: bool = False,
) -> list[Match]:
    """Match every donor that does not hold the subject's trials; ``complete`` demands all the channels."""
    known = {channel_key(name) for donor in donors for name in donor.ch_names or ()}
    matches = []
    for position, donor in enumerate(donors):
        channels, own_channels = _shared_channels(donor, ch_names, covariances.shape[1], known, complete)
        labels = _class_indices(donor, classes)[donor.labels]
        if may_hold_subject or not _holds_trials(donor.covariances, channels, covariances, own_channels):
            trials = np.flatnonzero(labels >= 0)
            matches.append(Match(position, donor, trials, labels[trials], channels, own_channels))
    return matches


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


def _holds_trials(theirs: Array, channels: Array, ours: Array, own_channels: Array) -> bool:
    """Whether any trial is in both stacks, or many nearly are, as after slightly different filtering."""
    spread = np.argsort(channels)[:: -(-len(channels) // _PRINT_CHANNELS)]
    donated, own = _fingerprints(theirs, channels[spread]), _fingerprints(ours, own_channels[spread])
    if not len(donated) or not len(own):
        return False
    nearest = cdist(own, donated).min(axis=1)
    if nearest.min() < _SAME * np.sqrt(own.shape[1]):
        return True
    if len(spread) < 6 or len(own) < 2:  # with few channels, unrelated trials come close by chance
        return False
    nearest_own = np.partition(cdist(own, own), 1, axis=1)[:, 1]
    return bool((nearest < _NEARLY_SAME * nearest_own).sum() > min(len(own), len(donated)) / 4)


def _fingerprints(covariances: Array, channels: Array) -> Array:
    """Numbers that tell trials apart whatever their unit, and where there are enough, whatever the gains."""
    picked = covariances[:, channels[:, None], channels]
    picked = picked[
        (channel_power(picked) > 0).sum(axis=1) >= min(2, len(channels))
    ]  # flat trials look alike
    rows, columns = np.triu_indices(len(channels))
    if len(channels) == 1:
        return np.log(picked[:, 0]) * 1e3
    return (correlation(picked) if len(channels) > 3 else 10 * unit_trace(picked))[:, rows, columns]
