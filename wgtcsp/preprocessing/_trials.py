"""The one place where arrays and ``mne.Epochs`` become trials."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import issparse

from wgtcsp._limits import check_limits
from wgtcsp._types import Array


class Trials(NamedTuple):
    """Samples of shape ``(n_trials, n_channels, n_times)``, with names and rate where they are known."""

    data: Array
    ch_names: list[str] | None
    sfreq: float | None
    positions: Array | None = None  # (n_channels, 3), where Epochs have a montage
    bad: tuple[str, ...] = ()  # the channels that Epochs mark as bad, which are not in ``data``


def as_trials(X: Any) -> Trials:
    """Check the shape, type and size of ``X`` without copying an array or reading its values."""
    if isinstance(X, np.ndarray):
        trials = Trials(X, None, None)
    elif _is_epochs(X):
        trials = _from_epochs(X)
    elif isinstance(X, list | tuple) and X and all(map(_is_epochs, X)):
        trials = _from_epochs_list(X)
    else:
        trials = Trials(_as_array(X), None, None)

    data = trials.data
    if data.ndim != 3:
        hint = " For a single trial, pass X[np.newaxis]." if data.ndim == 2 else ""
        raise ValueError(f"X must have shape (n_trials, n_channels, n_times), not {data.shape}.{hint}")
    if data.dtype.kind not in "fiu":
        raise ValueError(f"X must hold real numbers, not {data.dtype}.")
    if data.size == 0:
        raise ValueError(f"X is empty: its shape (n_trials, n_channels, n_times) is {data.shape}.")
    check_limits("X", n_trials=data.shape[0], n_channels=data.shape[1])
    return trials


def in_fitted_order(trials: Trials, ch_names: Sequence[str] | None) -> Trials:
    """``trials`` with the channels of a fit, where both have names. One that is marked bad becomes zeros."""
    if ch_names is None or trials.ch_names is None or trials.ch_names == list(ch_names):
        return trials
    picks = np.array(match_channels([*trials.ch_names, *trials.bad], ch_names))
    marked = picks >= len(trials.ch_names)
    data = trials.data[:, np.where(marked, 0, picks)]
    if marked.any():
        data[:, marked] = 0
        warnings.warn(
            f"Marked bad, but used in the fit: {', '.join(np.array(ch_names)[marked])}. Such a channel is "
            "set to zero, which WeightedCSPClassifier repairs; any other model must be fitted without it.",
            stacklevel=2,
        )
    return Trials(data, list(ch_names), trials.sfreq)


def check_finite(data: Array, ch_names: Sequence[str] | None = None) -> None:
    """Raise ``ValueError`` naming the first trial and channel that hold NaN or infinity."""
    if data.dtype.kind != "f":
        return
    for index, trial in enumerate(data):  # a trial at a time, so that a memory map stays on disk
        finite = np.isfinite(trial)
        if not finite.all():
            channel, sample = np.argwhere(~finite)[0]
            name = f"{channel}" if ch_names is None else f"{channel} ({ch_names[channel]})"
            value = "NaN" if np.isnan(trial[channel, sample]) else "infinity"
            raise ValueError(
                f"X holds {value} in trial {index}, channel {name}, counting from 0. "
                "Drop or repair that trial or channel."
            )


def channel_key(name: str) -> str:
    """What two spellings of one channel share: ``Fc3.`` and ``FC3`` have the same key."""
    return name.strip().rstrip(".").casefold()


def match_channels(available: Sequence[str], wanted: Sequence[str], source: str = "X") -> list[int]:
    """Positions in ``available`` of the ``wanted`` channels, whatever their order and case."""
    exact = {name: index for index, name in enumerate(available)}
    loose = {channel_key(name): index for index, name in enumerate(available)}
    missing = [name for name in wanted if channel_key(name) not in loose]
    if missing:
        raise ValueError(f"{source} lacks the channels {', '.join(missing)}; it has {', '.join(available)}.")
    return [exact.get(name, loose[channel_key(name)]) for name in wanted]


def good_data_channels(info: Any) -> list[int]:
    """Positions of the brain channels: no stimulus, EOG, ECG, EMG or marked-bad channel."""
    import mne

    kinds = dict.fromkeys(("meg", "eeg", "csd", "seeg", "ecog", "dbs", "fnirs"), True)
    return mne.pick_types(info, ref_meg=False, exclude="bads", **kinds).tolist()


def _is_epochs(X: Any) -> bool:
    module = sys.modules.get("mne.epochs")  # whoever holds Epochs has imported it; others need not
    return module is not None and isinstance(X, module.BaseEpochs)


def _from_epochs(epochs: Any) -> Trials:
    picks = good_data_channels(epochs.info)
    if not picks:
        raise ValueError(
            "The Epochs have no good data channel. Check info['bads'], "
            "or mark the EEG channels with set_channel_types."
        )
    everything = len(picks) == len(epochs.ch_names)  # picking would copy
    data = epochs.get_data(picks=None if everything else picks, copy=False, verbose="error")
    info = epochs.info
    positions = np.array([info["chs"][pick]["loc"][:3] for pick in picks])
    known = np.isfinite(positions).all() and positions.any(axis=1).all()
    names = [epochs.ch_names[pick] for pick in picks]
    return Trials(data, names, float(info["sfreq"]), positions if known else None, tuple(info["bads"]))


def _from_epochs_list(pieces: Sequence[Any]) -> Trials:
    """scikit-learn's cross-validation splits Epochs into lists of one-trial Epochs."""
    parts = [_from_epochs(piece) for piece in pieces]
    first = parts[0]
    layout = (first.ch_names, first.sfreq, first.data.shape[1:])
    for index, part in enumerate(parts):
        if (part.ch_names, part.sfreq, part.data.shape[1:]) != layout:
            raise ValueError(f"Epochs {index} of the list differ from the first in channels, rate or length.")
    return first._replace(data=np.concatenate([part.data for part in parts]))


def _as_array(X: Any) -> Array:
    if issparse(X):
        raise ValueError("X is sparse; pass a dense array of shape (n_trials, n_channels, n_times).")
    try:
        return np.asarray(X)
    except ValueError as error:
        raise ValueError(
            "The trials of X differ in shape; give them the same channels and crop them to one length."
        ) from error
