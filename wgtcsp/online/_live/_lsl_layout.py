"""Which channels of an LSL stream a model takes, and in what unit."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.datasets import standard_names, volts_per_unit
from wgtcsp.online._live._setup import Sliding
from wgtcsp.preprocessing import match_channels

_LARGEST_IN_VOLTS = 5e-4  # filtered EEG is some 1e-5 V; a model that saw more was not fitted on volts


class StreamLayout(NamedTuple):
    """From a stream's samples to a model's."""

    picks: list[int]
    ch_names: list[str] | None
    scales: Array  # (n_picks, 1)


def stream_layout(
    info: Any, sliding: Sliding, unit: str | None, ch_names: Sequence[str] | None
) -> StreamLayout:
    """Match the stream that ``info`` describes to the model, or raise ``ValueError``."""
    source = f"The stream {info.name!r}"
    if ch_names and len(ch_names) != info.n_channels:
        raise ValueError(f"{source} has {info.n_channels} channels, but `ch_names` has {len(ch_names)}.")
    names = list(ch_names) if ch_names else _complete(info.get_channel_names(), info.n_channels)
    if names and sliding.ch_names:
        try:
            picks = match_channels(standard_names(names), standard_names(sliding.ch_names), source)
        except ValueError as error:
            raise ValueError(f"{error} If it names them otherwise, give `ch_names`.") from error
    else:
        picks = _by_position(source, info.n_channels, sliding, bool(names))
    names = sliding.ch_names or (names and [names[pick] for pick in picks])
    return StreamLayout(picks, names, np.array(_scales(info, sliding, unit))[picks, np.newaxis])


def _complete(values: list[str | None] | None, n_channels: int) -> list[str] | None:
    """A value for each channel, if the description lists each."""
    return [value or "" for value in values] if values and len(values) == n_channels else None


def _by_position(source: str, n_channels: int, sliding: Sliding, named: bool) -> list[int]:
    nameless = "the model has no channel names" if named else "it names no channels"
    remedy = " Name them with `ch_names`." * bool(sliding.ch_names)
    if sliding.n_channels not in (None, n_channels):
        raise ValueError(
            f"{source} has {n_channels} channels and the model {sliding.n_channels}, and {nameless}.{remedy}"
        )
    warnings.warn(f"{source} is taken to be in the order of the fit, as {nameless}.{remedy}", stacklevel=2)
    return list(range(n_channels))


def _scales(info: Any, sliding: Sliding, unit: str | None) -> list[float]:
    """As the reader of XDF converts a recording of the stream."""
    declared = _complete(info.get_channel_units(), info.n_channels)
    if unit or not declared or (sliding.amplitude or 0) > _LARGEST_IN_VOLTS:
        declared = [unit or "V"] * info.n_channels
    return [volts_per_unit(each) or 1.0 for each in declared]
