"""The average reference, reference electrodes and the surface Laplacian."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any, ClassVar, Self

import mne
import numpy as np

from wgtcsp._state import Floats, Integers, Maybe, State
from wgtcsp._types import Array
from wgtcsp.preprocessing._base import TrialTransformer, float_type
from wgtcsp.preprocessing._electrodes import standard_name, standard_positions
from wgtcsp.preprocessing._trials import Trials, channel_names, check_voltages, match_channels

_MIN_FOR_SPHERE = 4  # fewer points lie on many spheres


class Rereference(TrialTransformer):
    """Change the EEG reference, with the numbers that MNE gives.

    All channels are kept, so the trials lose one rank, and a lone reference channel becomes flat. A channel
    that is all zeros in a trial stands for a dead or marked one: it stays all zeros, and the others are
    referenced without it.

    Parameters
    ----------
    reference : "average", "laplacian", str or list of str, default "average"
        ``"average"`` subtracts the mean of all channels, and channel names the mean of those channels.
        ``"laplacian"`` gives the current source density by spherical splines (Perrin et al., 1989), in V/m².
        It takes the positions from the montage of the Epochs, or else from the channels' 10-05 names.

    Attributes
    ----------
    matrix_ : ndarray of shape (n_channels, n_channels)
        Each trial is multiplied by it from the left.
    positions_ : ndarray of shape (n_channels, 3) or None
        The positions behind a Laplacian, in metres.

    See Also
    --------
    mne.set_eeg_reference, mne.preprocessing.compute_current_source_density

    Examples
    --------
    >>> Rereference().fit_transform([[[1.0], [2.0], [6.0]]]).round(6).ravel().tolist()
    [-2.0, -1.0, 3.0]
    """

    _stored: ClassVar[State] = {
        "matrix_": Floats("channels", "channels"),
        "positions_": Maybe(Floats("channels", 3)),
        "_always_zero": Integers("channels"),
    }

    def __init__(self, reference: str | Sequence[str] = "average") -> None:
        self.reference = reference

    def fit(self, X: Any, y: Any = None) -> Self:
        """Work out the matrix for these channels.

        Parameters
        ----------
        X : array of shape (n_trials, n_channels, n_times) or mne.Epochs
        y : ignored
        """
        reference, trials = parse_reference(self.reference), self._fit_input(X)
        check_voltages(trials, "`reference`")
        n_channels = trials.data.shape[1]
        if n_channels < 2:
            raise ValueError("`reference` needs at least two channels, and X has one; leave it out.")
        if reference != "average" and trials.ch_names is None:
            raise ValueError(f"`reference={self.reference!r}` needs the channels' names; pass mne.Epochs.")
        positions = _positions(trials) if reference == "laplacian" else None
        self.matrix_ = _matrix(reference, trials.ch_names, positions, np.ones(n_channels, bool))
        self.positions_ = positions
        self._always_zero = ~trials.data.any(axis=(0, 2))  # not dead, but the recording's own reference
        return self._fitted_on(trials)

    def transform(self, X: Any) -> Array:
        """Apply the reference to each trial.

        Parameters
        ----------
        X : array of shape (n_trials, n_channels, n_times) or mne.Epochs

        Returns
        -------
        ndarray of shape (n_trials, n_channels, n_times)
        """
        trials = self._transform_input(X)
        out = np.empty(trials.data.shape, float_type(trials.data))
        for index, trial in enumerate(trials.data):
            out[index] = self._matrix_of(trial.any(axis=1) | self._always_zero) @ trial
        kinds = trials.kinds if self.positions_ is None else ["csd"] * len(self.matrix_)
        return trials.replace(data=out, kinds=kinds).to_array()

    def _matrix_of(self, alive: Array) -> Array:
        if alive.all():
            return self.matrix_
        return _matrix(parse_reference(self.reference), self.ch_names_, self.positions_, alive)


def parse_reference(reference: Any) -> str | list[str]:
    """``"average"``, ``"laplacian"`` or a list of channel names."""
    names = channel_names(reference)
    if not names:
        raise ValueError(f'`reference` must be "average", "laplacian" or channel names; got {reference!r}.')
    method = names[0].lower()
    return method if len(names) == 1 and method in ("average", "laplacian") else names


def _matrix(reference: str | list[str], ch_names: Any, positions: Array | None, alive: Array) -> Array:
    """What the reference does to the channels that are ``alive``; the others become zeros."""
    if positions is not None:
        among = _laplacian(tuple(map(tuple, positions)), tuple(alive))
    else:
        used = alive.copy()
        if reference != "average":
            source = 'With a `reference` that is neither "average" nor "laplacian", the recording'
            used &= np.isin(np.arange(len(alive)), match_channels(ch_names, reference, source))
        among = np.eye(alive.sum()) - used[alive] / max(used.sum(), 1)
    matrix = np.zeros((len(alive), len(alive)))
    matrix[np.ix_(alive, alive)] = among
    return matrix


@lru_cache(maxsize=16)  # every fold has the same cap, and a dead channel stays dead for many windows
def _laplacian(positions: tuple[Any, ...], alive: tuple[bool, ...]) -> Array:
    """MNE's transform as a matrix: its answer to a unit potential at each electrode in turn."""
    if sum(alive) < 2:
        return np.zeros((sum(alive), sum(alive)))
    names = [str(index) for index in range(len(positions))]
    with mne.use_log_level("error"):
        unit = mne.EvokedArray(np.eye(len(names))[:, alive], mne.create_info(names, 1.0, "eeg"))
        places = dict(zip(names, np.array(positions), strict=True))
        unit.set_montage(mne.channels.make_dig_montage(places, coord_frame="head"))
        radius, in_head, in_device = mne.bem.fit_sphere_to_headshape(unit.info)
        sphere = (*(in_head - in_device), radius)  # MNE's default, but of the whole cap
        unit.pick(np.flatnonzero(alive))
        return mne.preprocessing.compute_current_source_density(unit, sphere=sphere).data


def _positions(trials: Trials) -> Array:
    names = trials.ch_names or []
    if len(names) < _MIN_FOR_SPHERE:
        raise ValueError(
            f"A Laplacian needs at least {_MIN_FOR_SPHERE} channels, and there are {len(names)}. "
            "Choose another `reference`."
        )
    if trials.positions is not None and np.isfinite(trials.positions).all():
        return np.array(trials.positions, float)
    standard = standard_positions()
    if unknown := [name for name in names if standard_name(name) not in standard]:
        raise ValueError(
            f"A Laplacian needs every electrode's position, and {', '.join(unknown)} are not names of the "
            "10-05 system. Set a montage, leave those channels out, or choose another `reference`."
        )
    return np.array([standard[standard_name(name)] for name in names])
