"""Plain rejection of trials by their amplitude."""

from typing import Any, Self

import numpy as np

from wgtcsp._types import Array
from wgtcsp._validation import check_positive
from wgtcsp.preprocessing._base import TrialTransformer, float_type
from wgtcsp.preprocessing._trials import check_voltages

_MICROVOLT = 1e-6


class AmplitudeLimit(TrialTransformer):
    """Tell which trials exceed a peak-to-peak amplitude in any channel, as MNE's ``reject`` does.

    This is how a model stores the option ``reject``. It changes no sample, and :meth:`exceeded` says which
    trials to leave out. A scikit-learn ``Pipeline`` cannot drop trials, so fitting one on trials that exceed
    the limit is an error.

    Parameters
    ----------
    microvolts : float, default 150
        The limit in µV. The trials must be in volts, as those of MNE are.

    See Also
    --------
    fit_cleaning

    Examples
    --------
    >>> X = np.array([[[0, 40e-6, -40e-6]], [[0, 90e-6, -90e-6]]])
    >>> AmplitudeLimit(150).fit(X).exceeded(X).tolist()
    [False, True]
    """

    def __init__(self, microvolts: float = 150.0) -> None:
        self.microvolts = microvolts

    def fit(self, X: Any, y: Any = None) -> Self:
        """Check the limit and note the channels.

        Parameters
        ----------
        X : array of shape (n_trials, n_channels, n_times) or mne.Epochs
        y : ignored
        """
        check_microvolts("`reject`", self.microvolts)
        trials = self._fit_input(X)
        check_voltages(trials, "`reject`")
        return self._fitted_on(trials)

    def exceeded(self, X: Any) -> Array:
        """Whether each trial is over the limit.

        Parameters
        ----------
        X : array of shape (n_trials, n_channels, n_times) or mne.Epochs

        Returns
        -------
        ndarray of bool, of shape (n_trials,)
        """
        data = self._transform_input(X).data
        peak_to_peak = data.max(axis=2).astype(np.float64) - data.min(axis=2)
        return peak_to_peak.max(axis=1) > self.microvolts * _MICROVOLT

    def transform(self, X: Any) -> Array:
        """Return a copy of all the trials.

        Parameters
        ----------
        X : array of shape (n_trials, n_channels, n_times) or mne.Epochs

        Returns
        -------
        ndarray of shape (n_trials, n_channels, n_times)
        """
        trials = self._transform_input(X)
        return trials.replace(data=trials.data.astype(float_type(trials.data))).to_array()

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Fit, and return a copy of the trials unless one of them should have been left out.

        Parameters
        ----------
        X : array of shape (n_trials, n_channels, n_times) or mne.Epochs
        y : ignored

        Returns
        -------
        ndarray of shape (n_trials, n_channels, n_times)
        """
        if (over := self.fit(X).exceeded(X)).any():
            raise ValueError(
                f"{over.sum()} of {len(over)} training trials exceed {self.microvolts:g} µV, and a Pipeline "
                "cannot drop trials. Pass `reject` to evaluate or fit_model, or use fit_cleaning."
            )
        return self.transform(X)


def check_microvolts(name: str, limit: Any) -> float:
    """The limit as a float. No EEG stays within 1 µV, so a smaller one was meant in volts."""
    microvolts = check_positive(name, limit)
    if microvolts < 1:
        raise ValueError(
            f"{name} is in microvolts, and no trial stays within {microvolts:g} µV. "
            f"If that is in volts, write `reject={microvolts / _MICROVOLT:g}`."
        )
    return microvolts
