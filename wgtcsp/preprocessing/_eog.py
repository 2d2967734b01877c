"""Regression of eye movements."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

import mne
import numpy as np

from wgtcsp._state import Floats, Integers, State
from wgtcsp._types import Array
from wgtcsp.preprocessing._base import TrialTransformer, float_type
from wgtcsp.preprocessing._trials import as_trials, channel_names, epochs_in, match_channels

_REDUNDANT = 1e-10  # share of an EOG channel's variance that the others must leave unexplained
_COME_FIRST = "In a pipeline, put EOGRegression first, because other steps drop channels of the type EOG."


class EOGRegression(TrialTransformer):
    """Subtract from each channel what the EOG channels predict of it, and drop those.

    The coefficients are MNE's (Gratton et al., 1983), fitted on the training trials alone. A channel that is
    all zeros in a trial stands for a dead or marked one, and stays all zeros. In a pipeline this step comes
    first, because the others pass on only the data channels of Epochs.

    Parameters
    ----------
    eog : True, str or list of str, default True
        The names of the channels that record the eyes. By default, the good channels whose type is EOG.

    Attributes
    ----------
    coef_ : ndarray of shape (n_channels - n_eog, n_eog)
        Zero for an EOG channel that is flat or a combination of earlier ones.
    eog_picks_ : ndarray of shape (n_eog,)
        The positions of the EOG channels in ``ch_names_``.

    See Also
    --------
    mne.preprocessing.EOGRegression
    """

    _stored: ClassVar[State] = {
        "coef_": Floats(None, "eog"),
        "eog_picks_": Integers("eog", index_of="channels"),
    }

    def __init__(self, eog: bool | str | Sequence[str] = True) -> None:
        self.eog = eog

    @property
    def output_ch_names_(self) -> list[str] | None:
        """The names of the channels that ``transform`` returns."""
        return self.ch_names_ and [self.ch_names_[pick] for pick in self._others()]

    def fit(self, X: Any, y: Any = None) -> Self:
        """Regress every other channel on the EOG channels.

        Parameters
        ----------
        X : mne.Epochs
        y : ignored
        """
        names = eog_channels(X, self.eog)
        trials = self._fit_input(X, also=names)
        if not names or trials.ch_names is None:
            raise ValueError("EOGRegression needs `eog` and the channels' names; pass mne.Epochs.")
        try:
            eyes = np.unique(match_channels(trials.ch_names, names, "For `eog`, the recording"))
        except ValueError as error:
            raise ValueError(f"{error} {_COME_FIRST}" if trials.from_array else str(error)) from None
        others = np.delete(np.arange(len(trials.ch_names)), eyes)
        if not others.size:
            raise ValueError("`eog` names every channel, so none would be left; name only those of the eyes.")
        useful = _independent(trials.data[:, eyes])
        if not useful:
            raise ValueError(
                f"The `eog` channels are flat: {', '.join(names)}. Name others, or leave it out."
            )
        with mne.use_log_level("error"):  # of the type EEG, MNE would ask for a reference first
            epochs = mne.EpochsArray(trials.data, mne.create_info(len(trials.ch_names), 1.0, "misc"))
            regression = mne.preprocessing.EOGRegression(others, picks_artifact=eyes[useful]).fit(epochs)
        self.coef_ = np.zeros((len(others), len(eyes)))
        self.coef_[:, useful] = regression.coef_
        self.eog_picks_ = eyes
        return self._fitted_on(trials)

    def transform(self, X: Any) -> Array:
        """Correct each trial.

        Parameters
        ----------
        X : array of shape (n_trials, n_channels, n_times) or mne.Epochs
            With the EOG channels.

        Returns
        -------
        ndarray of shape (n_trials, n_channels - n_eog, n_times)
        """
        trials = self._transform_input(X)
        others = trials.pick(self._others())
        out = np.ascontiguousarray(others.data, float_type(trials.data))
        for trial, eyes in zip(out, _centred(trials.data[:, self.eog_picks_]), strict=True):
            trial -= (self.coef_ * trial.any(axis=1, keepdims=True)) @ eyes
        return others.replace(data=out).to_array()

    def _others(self) -> Array:
        return np.delete(np.arange(self.n_features_in_), self.eog_picks_)

    def _check_stored(self) -> None:
        if len(self.coef_) != len(self._others()):
            raise ValueError("EOGRegression.coef_ must have a row for each channel that is not EOG")


def parse_eog(eog: Any) -> bool | list[str]:
    """Whether to take the channels of the type EOG, or else a list of names."""
    if eog is None or isinstance(eog, bool | np.bool_):
        return bool(eog)
    if not (names := channel_names(eog)):
        raise ValueError(f"`eog` must be True or channel names; got {eog!r}.")
    return names


def eog_channels(X: Any, eog: Any) -> list[str]:
    """The names of the channels in ``X`` that the option ``eog`` stands for."""
    names = parse_eog(eog)
    if not isinstance(names, bool):
        return names
    if not names:
        return []
    if pieces := epochs_in(X):
        info = pieces[0].info
        typed = [info["ch_names"][pick] for pick in mne.pick_types(info, eog=True, exclude="bads")]
    else:
        trials = as_trials(X)
        typed = [
            name
            for name, kind in zip(trials.ch_names or (), trials.kinds or (), strict=False)
            if kind == "eog"
        ]
    if not typed:
        hint = "" if pieces else f" {_COME_FIRST}"
        raise ValueError(
            f"No good channel has the type EOG. Give `eog` the names of those nearest the eyes.{hint}"
        )
    return typed


def _centred(data: Array) -> Array:
    data = data - data[..., :1].astype(np.float64)  # so that a flat channel gives exact zeros
    return data - data.mean(axis=2, keepdims=True)


def _independent(eyes: Array) -> list[int]:
    """The channels that add something to those before them; a derived one would make the fit singular."""
    eyes = _centred(eyes)
    covariance = np.tensordot(eyes, eyes, axes=([0, 2], [0, 2]))
    left, useful = covariance.copy(), []
    for index in range(len(covariance)):
        if left[index, index] > _REDUNDANT * covariance[index, index]:
            useful.append(index)
            left -= np.outer(left[index], left[index]) / left[index, index]
    return useful
