"""Where the fitted channels lie on the head."""

from collections.abc import Sequence

import mne
import numpy as np

from wgtcsp._types import Array
from wgtcsp.preprocessing import channel_key, match_channels, standard_name, standard_positions

_PLACED_SHARE = 0.8  # a few channels without a position, such as references, need not cost the maps


def mappable(positions: Array) -> Array:
    """The indices of the channels that a scalp map can show; none if too many have no place of their own."""
    placed = np.flatnonzero(np.isfinite(positions).all(axis=1) & np.any(positions, axis=1))
    distinct = len(np.unique(positions[placed], axis=0)) == len(placed)
    return placed if distinct and len(placed) >= max(2, _PLACED_SHARE * len(positions)) else placed[:0]


def positions_in(info: mne.Info) -> Array:
    """``(n_channels, 3)``; zeros or NaN where a channel has no position."""
    return np.array([channel["loc"][:3] for channel in info["chs"]])


def positions_by_name(ch_names: Sequence[str]) -> Array:
    """The 10-05 system's positions; NaN for other names."""
    return np.array([standard_positions().get(standard_name(name), np.full(3, np.nan)) for name in ch_names])


def placed_info(positions: Array, ch_names: Sequence[str]) -> mne.Info:
    """EEG channels at ``positions``, in head coordinates."""
    montage = mne.channels.make_dig_montage(dict(zip(ch_names, positions, strict=True)), coord_frame="head")
    return mne.create_info(list(ch_names), 1.0, "eeg").set_montage(montage, verbose="error")


def fitted_info(info: mne.Info, ch_names: Sequence[str] | None, n_channels: int) -> mne.Info:
    """The part of ``info`` that describes the fitted channels, in their order."""
    if not isinstance(info, mne.Info):
        raise TypeError(f"info must be an mne.Info, such as epochs.info, or None; got {type(info).__name__}.")
    if ch_names is not None and set(map(channel_key, ch_names)) <= set(map(channel_key, info.ch_names)):
        return mne.pick_info(info, match_channels(info.ch_names, ch_names))
    if len(info.ch_names) != n_channels:
        raise ValueError(
            f"info has {len(info.ch_names)} channels but the estimator was fitted on {n_channels}; "
            "pass the info of the fitted data."
        )
    return info
