"""Joining other subjects' trials into one training set."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from wgtcsp._types import Array
from wgtcsp.evaluation._options import Settings
from wgtcsp.evaluation._preparation import Inputs
from wgtcsp.preprocessing import Trials, factorize, match_channels, same_rate


def whole_subject(trials: Trials, settings: Settings) -> Trials:
    """The donor summary that ``pool`` takes: the trials, less their cached inputs."""
    return replace(trials)


def donor_channels(name: str, available: Sequence[str], wanted: Sequence[str]) -> list[int]:
    """Where a donor has the subject's channels."""
    try:
        return match_channels(available, wanted, source=f"Donor {name}")
    except ValueError as error:
        raise ValueError(f"{error} Leave out of every subject what some lack, with `exclude`.") from None


def pool_subjects(
    donors: Sequence[Trials], target: Trials, function: Inputs, settings: Settings
) -> tuple[Array, Array, Array, Array]:
    """The donors' inputs, in the target's channel order, with each trial's label, donor and group."""
    inputs = []
    for donor in donors:
        order = donor_channels(donor.name, donor.ch_names, target.ch_names)
        matched = (
            donor
            if donor.ch_names == target.ch_names
            else donor.pick_channels([donor.ch_names[i] for i in order])
        )
        inputs.append(matched.cached(function, settings))
        # Covariances can be pooled across rates; signals cannot.
        keeps_time = inputs[-1].ndim > 2 and inputs[-1].shape[2] != len(order)
        if keeps_time and not same_rate(donor.sfreq, target.sfreq):
            raise ValueError(f"{target.name} and {donor.name} differ in sampling rate; set `resample`.")
        if inputs[-1].shape[1:] != inputs[0].shape[1:]:
            raise ValueError(
                f"The trials of {donors[0].name} and {donor.name} differ in length; set `window`."
            )
    labels = np.concatenate([donor.labels for donor in donors])
    owners = np.repeat(np.arange(len(donors)), [len(each) for each in inputs])
    groups = factorize(owners, np.concatenate([donor.groups for donor in donors]))
    return np.concatenate(inputs), labels, owners, groups
