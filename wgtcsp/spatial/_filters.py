"""Spatial filters, each with a spectrum of its own, and the features that they give."""

from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from scipy import fft

from wgtcsp._state import Flag, Floats, Integers, Labels, ListOf, Maybe, Record, Size, State, Text
from wgtcsp._types import Array
from wgtcsp.spatial._matrices import chunks, filtered_power, trial_covariances
from wgtcsp.spatial._spectrum import amplitude_gains, apply_gains, bin_weights, is_whole

_POWER_FLOOR = 1e-20  # filters pass a power near 1, so only a flat trial comes near this

#: What a model file holds of every estimator that has filters.
FILTER_STATE: State = {
    "classes_": Labels("classes"),
    "n_features_in_": Size("channels"),
    "ch_names_": Maybe(ListOf(Text(), "channels")),
    "ch_positions_": Maybe(Floats("channels", 3)),
    "filters_": Floats("filters", "channels"),
    "patterns_": Floats("filters", "channels"),
    "evals_": Floats("filters", finite=False),
    "pattern_classes_": Maybe(Integers("filters", index_of="classes")),
    "n_components_": Size("components", at_most="filters"),
    "_precomputed": Flag(),
}


class FilterBank(NamedTuple):
    """Spatial filters as rows. Each passes the power of each band times its entry in ``spectra``."""

    filters: Array
    spectra: Array  # (n_filters, n_bands)
    bands: Array  # (n_bands, 2), in cycles per sample

    def signals(self, data: Array) -> Array:
        """The filters' outputs."""
        with np.errstate(invalid="ignore", over="ignore"):  # the caller names the trial at fault
            if is_whole(self.bands):
                return np.concatenate([self.filters @ data[part] for part in chunks(data)])
            gains = amplitude_gains(self.bands, self.spectra, data.shape[2])
            return np.concatenate([apply_gains(self.filters @ data[part], gains) for part in chunks(data)])

    def power(self, data: Array, precomputed: bool) -> Array:
        """The mean square of each filter's output."""
        with np.errstate(invalid="ignore", over="ignore"):
            if precomputed:
                return filtered_power(self.filters, data)
            return np.concatenate([self._power(self.filters @ data[part]) for part in chunks(data)])

    def covariances(self, data: Array, precomputed: bool) -> Array:
        """Of the filters' outputs."""
        with np.errstate(invalid="ignore", over="ignore"):
            return (
                self.filters @ data @ self.filters.T if precomputed else trial_covariances(self.signals(data))
            )

    def groups(self) -> Array:
        """Filters of separate bands have no covariance, so each band's filters form a group of their own."""
        separate = ((self.spectra > 0).sum(axis=1) == 1).all()
        return self.spectra.argmax(axis=1) if separate else np.zeros(len(self.filters), dtype=int)

    def _power(self, outputs: Array) -> Array:
        n_times = outputs.shape[-1]
        if is_whole(self.bands):
            return np.vecdot(outputs, outputs) / n_times
        spectra, gains = fft.rfft(outputs), amplitude_gains(self.bands, self.spectra, n_times)
        return np.vecdot(spectra.real**2 + spectra.imag**2, gains**2 * bin_weights(n_times))


STORED_BANK = Record(
    FilterBank,
    filters=Floats("sources", "channels"),
    spectra=Floats("sources", "bank's bands"),
    bands=Floats("bank's bands", 2),
)


class Components(NamedTuple):
    """Learned filters, and what is shown of them. All fields but ``bands`` have a row per filter."""

    filters: Array
    patterns: Array
    shares: Array  # each class's share of the power that the filter passes
    spectra: Array
    bands: Array

    @classmethod
    def in_turns(cls, banks: Sequence["Components"], count: int | None) -> Self:
        """The best filter of each bank, then the second best of each, up to ``count``."""
        order = np.argsort(
            np.concatenate([np.arange(len(bank.filters))[:count] for bank in banks]), kind="stable"
        )
        filters, patterns, shares, spectra = (
            np.concatenate([bank[field][:count] for bank in banks])[order] for field in range(4)
        )
        return cls(filters, patterns, shares, spectra, banks[0].bands)

    def attributes(self, count: int | None = None) -> dict[str, Any]:
        """The fitted attributes for the first ``count`` filters."""
        filters, patterns, shares, spectra = (values[:count] for values in self[:4])
        passed = spectra > 0
        low, high = np.where(passed, self.bands[:, 0], 1), np.where(passed, self.bands[:, 1], 0)
        return filter_attributes(filters, patterns, shares) | {
            "filter_bands_": np.column_stack([low.min(axis=1), high.max(axis=1)]),
            "filter_spectra_": spectra,
            "bands_": self.bands,
        }


def power_shares(filters: Array, class_means: Array) -> Array:
    """Each class's share of the power that each filter passes."""
    power = filtered_power(filters, class_means).T.clip(1e-300)
    return power / power.sum(axis=1, keepdims=True)


def filter_attributes(filters: Array, patterns: Array, shares: Array) -> dict[str, Array]:
    """The attributes that MNE's CSP has too. For two classes, ``evals_`` is the first class's share."""
    evals = shares[:, 0] if shares.shape[1] == 2 else shares.max(axis=1)
    return {
        "filters_": filters,
        "patterns_": patterns,
        "evals_": evals,
        "pattern_classes_": shares.argmax(axis=1),
    }


def log_power(power: Array) -> Array:
    """The logarithm, finite even for a flat trial."""
    return np.log(np.maximum(power, _POWER_FLOOR))
