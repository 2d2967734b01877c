"""One donor's stored trials."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import fft

from wgtcsp._state import Floats, Integers, Labels, ListOf, Maybe, Number, Record, Setting, Text
from wgtcsp._types import Array
from wgtcsp.preprocessing._trials import Trials
from wgtcsp.spatial._input._frame import Frame, typical_amplitude
from wgtcsp.spatial._input._trials import covariances_of, holds_covariances, read_labels
from wgtcsp.spatial._matrices._bands import from_hertz
from wgtcsp.spatial._matrices._covariance import channel_power, chunks
from wgtcsp.spatial._matrices._views import (
    MIN_TIMES,
    Layout,
    bank_layout,
    find_pass_band,
    single_view,
    split_layout,
)

_HEADROOM = 1.5  # the Nyquist frequency of the kept signals, over the upper edge of their pass band


@dataclass(frozen=True, eq=False)
class Donor:
    """Read-only trials with their labels."""

    name: str
    classes: Array
    labels: Array
    ch_names: list[str] | None
    covariances: Array
    bands: Any  # None, "auto", or a tuple of (low, high) in Hz
    #: Without signals, as in files of version 1, the covariances in ``bands``; for "auto", in the lower one.
    sub_bands: Array
    signals: Array | None = None  # in units of the typical amplitude, at no higher a rate than they need
    sfreq: float | None = None  # of ``signals``
    #: What the last fit derived from this donor, so that later fits need not derive it again.
    cache: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def __post_init__(self) -> None:
        for array in (self.classes, self.labels, self.covariances, self.sub_bands, self.signals):
            if array is not None:
                array.flags.writeable = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Donor, tuple(value for name, value in vars(self).items() if name != "cache")

    def select(self, trials: Array, channels: Array) -> Array:
        """The covariances of some trials and channels."""
        return self.covariances[np.ix_(trials, channels, channels)]

    def stacks(self, trials: Array, channels: Array, layout: Layout, bands: Any) -> Array:
        """This donor's counterparts of the first views of a subject's ``layout``: all, if it has signals."""
        in_hertz = bands not in (None, "auto")
        if self.signals is not None and (self.sfreq or not in_hertz):
            data, n_times = self.signals[np.ix_(trials, channels)], self.signals.shape[2]
            if in_hertz:
                edges = from_hertz(np.minimum(bands, (self.sfreq or 0) / 2), self.sfreq, n_times)
                layout = bank_layout(edges, n_times, like=layout)
            elif layout.counts:
                pass_band = find_pass_band(data, np.vecdot(data, data).sum(axis=1))
                layout = split_layout(pass_band, n_times, like=layout)
            return Frame(layout, 1.0, n_times).stacks(Trials(data, None, None))
        whole = self.select(trials, channels)
        parts = [band[np.ix_(trials, channels, channels)] for band in self.sub_bands]
        if in_hertz and (self.bands != bands or not parts):
            raise ValueError(
                f"Donor {self.name} was collected with bands={self.bands!r} and no rate; give "
                f"Donors.from_subjects the sfreq and the estimator's bands, {bands!r}."
            )
        if in_hertz:
            views = [np.sum(parts, axis=0), *parts] if len(parts) > 1 else parts
        else:
            views = [whole, parts[0], whole - parts[0]] if layout.counts and self.bands == "auto" else [whole]
        return np.concatenate([single_view(view, typical_amplitude(whole)) for view in views], axis=1)


STORED_DONOR = Record(
    Donor,
    name=Text(),
    classes=Labels("classes"),
    labels=Integers("trials", index_of="classes"),
    ch_names=Maybe(ListOf(Text(), "channels")),
    covariances=Floats("trials", "channels", "channels"),
    bands=Setting(),
    sub_bands=Floats(None, "trials", "channels", "channels"),
    signals=Maybe(Floats("trials", "channels", None)),
    sfreq=Maybe(Number(positive=True)),
)


def make_donor(name: str, trials: Trials, y: Any, input_type: str, bands: Any) -> Donor:
    """Reduce trials to what is kept of them."""
    precomputed = holds_covariances(trials.data, input_type)
    classes, labels = read_labels(y, len(trials.data))
    covariances = np.array(covariances_of(trials, precomputed))
    if not channel_power(covariances).any():
        raise ValueError("X is zero on every channel of every trial; leave this donor out.")
    n_times, in_hertz = trials.data.shape[2], bands not in (None, "auto")
    if precomputed and in_hertz:
        raise ValueError("bands cannot be cut from covariances; pass the signals, or leave bands out.")
    kept = (name, classes, labels, trials.ch_names, covariances)
    no_sub_bands = np.empty((0, *covariances.shape))
    if bands is None or precomputed or (n_times < MIN_TIMES and not in_hertz):
        return Donor(*kept, None, no_sub_bands)
    if in_hertz:
        highest = from_hertz(np.array(bands), trials.sfreq, n_times).max()
    else:
        highest = find_pass_band(trials.data, channel_power(covariances).sum(axis=1)).high
    size = min(n_times, max(int(2 * _HEADROOM * highest * n_times), 2 * MIN_TIMES))
    signals = _resampled(trials.data, size, typical_amplitude(covariances))
    return Donor(*kept, bands, no_sub_bands, signals, trials.sfreq and trials.sfreq * size / n_times)


def _resampled(data: Array, size: int, unit: float) -> Array:
    signals = np.empty((*data.shape[:2], size), np.float32)
    for part in chunks(data):
        block = np.asarray(data[part], dtype=float)
        spectra = fft.rfft((block - block.mean(axis=2, keepdims=True)) / unit, norm="forward")
        signals[part] = fft.irfft(spectra, size, norm="forward").clip(-1e15, 1e15)
    return signals
