"""One donor's stored trials."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from wgtcsp._state import Floats, Integers, Labels, ListOf, Maybe, Record, Setting, Text
from wgtcsp._types import Array
from wgtcsp.preprocessing._trials import Trials
from wgtcsp.spatial._input._trials import covariances_of, holds_covariances, read_labels
from wgtcsp.spatial._matrices._bands import band_covariances, usable_bands
from wgtcsp.spatial._matrices._covariance import channel_power


@dataclass(frozen=True, eq=False)
class Donor:
    """Read-only covariances with their labels."""

    name: str
    classes: Array
    labels: Array
    ch_names: list[str] | None
    covariances: Array
    bands: Any  # None, "auto", or a tuple of (low, high) in Hz
    sub_bands: Array  # (n_bands, n_trials, n_channels, n_channels); for "auto" only the lower band
    #: What the last fit derived from this donor alone, so that later fits need not derive it again.
    cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        for array in (self.classes, self.labels, self.covariances, self.sub_bands):
            array.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Donor, tuple(self.state().values())

    def state(self) -> dict[str, Any]:
        """The constructor's arguments."""
        return {name: value for name, value in vars(self).items() if name != "cache"}

    def select(self, trials: Array, channels: Array, bands: Any = None) -> list[Array]:
        """Covariances of some trials and channels, one stack for each band."""
        index = np.ix_(trials, channels, channels)
        if bands is None:
            return [self.covariances[index]]
        stacks = [band[index] for band in self.sub_bands]
        return [stacks[0], self.covariances[index] - stacks[0]] if bands == "auto" else stacks


STORED_DONOR = Record(
    Donor,
    name=Text(),
    classes=Labels("classes"),
    labels=Integers("trials", index_of="classes"),
    ch_names=Maybe(ListOf(Text(), "channels")),
    covariances=Floats("trials", "channels", "channels"),
    bands=Setting(),
    sub_bands=Floats(None, "trials", "channels", "channels"),
)


def make_donor(name: str, trials: Trials, y: Any, input_type: str, bands: Any) -> Donor:
    """Reduce trials to what is kept of them."""
    precomputed = holds_covariances(trials.data, input_type)
    classes, labels = read_labels(y, len(trials.data))
    covariances = np.array(covariances_of(trials, precomputed))
    if not channel_power(covariances).any():
        raise ValueError("X is zero on every channel of every trial; leave this donor out.")
    bands, edges = usable_bands(bands, trials, covariances, precomputed)
    if bands is None:
        sub_bands = np.empty((0, *covariances.shape))
    else:
        sub_bands = np.array(band_covariances(trials.data, edges[:1] if bands == "auto" else edges))
    return Donor(name, classes, labels, trials.ch_names, covariances, bands, sub_bands)
