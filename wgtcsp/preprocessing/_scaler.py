"""Per-channel standardisation."""

from typing import Any, ClassVar, Self

import numpy as np

from wgtcsp._state import Floats, State
from wgtcsp._types import Array
from wgtcsp.preprocessing._base import TrialTransformer, float_type

_FLAT = 1e-10  # a spread this far below the largest is rounding error, in any unit


class ChannelScaler(TrialTransformer):
    """Give each channel mean 0 and variance 1 over all training trials together.

    Differences in power between trials, which are what CSP decodes, are kept. A flat channel is
    divided by the median scale of the others, so that its rounding error is not blown up. A channel that is
    all zeros in a trial, which stands for a dead or marked one, stays all zeros.

    It also puts different kinds of sensor, such as MEG beside EEG, on one scale, which the spatial
    estimators need before they can combine them.

    Attributes
    ----------
    mean_, scale_ : ndarray of shape (n_channels,)

    Examples
    --------
    >>> X = np.random.default_rng(0).normal(4000, 20, size=(10, 4, 320))
    >>> ChannelScaler().fit_transform(X).std(axis=(0, 2)).round(6)
    array([1., 1., 1., 1.])
    """

    _stored: ClassVar[State] = {"mean_": Floats("channels"), "scale_": Floats("channels")}

    def fit(self, X: Any, y: Any = None) -> Self:
        """Measure each channel.

        Parameters
        ----------
        X : array of shape (n_trials, n_channels, n_times) or mne.Epochs
        y : ignored
        """
        trials = self._fit_input(X)
        data = trials.data
        origin = data[0, :, :1].astype(np.float64)  # makes the mean of a flat channel exact
        mean = origin + np.mean([(trial - origin).mean(axis=1, keepdims=True) for trial in data], axis=0)
        scale = np.sqrt(np.mean([np.square(trial - mean).mean(axis=1) for trial in data], axis=0))
        kinds = np.array(trials.kinds or [""] * len(scale))
        for kind in set(kinds):  # each has its own unit
            alike = kinds == kind
            flat = alike & (scale <= _FLAT * scale[alike].max())
            scale[flat] = np.median(scale[alike & ~flat]) if (alike & ~flat).any() else 1.0
        self.mean_, self.scale_ = mean[:, 0], scale
        return self._fitted_on(trials)

    def transform(self, X: Any) -> Array:
        """Centre and scale each channel.

        Parameters
        ----------
        X : array of shape (n_trials, n_channels, n_times) or mne.Epochs
            A fitted channel that the Epochs mark as bad comes out as zeros, with a warning.

        Returns
        -------
        ndarray of shape (n_trials, n_channels, n_times)
        """
        trials = self._transform_input(X)
        scaled = trials.data - self.mean_[:, np.newaxis]
        scaled /= self.scale_[:, np.newaxis]
        scaled[~trials.data.any(axis=2)] = 0
        return trials.replace(data=scaled.astype(float_type(trials.data), copy=False), kinds=None).to_array()

    def inverse_transform(self, X: Any) -> Array:
        """Return scaled trials to their original unit and offset.

        Parameters
        ----------
        X : array of shape (n_trials, n_channels, n_times)

        Returns
        -------
        ndarray of shape (n_trials, n_channels, n_times)
        """
        trials = self._transform_input(X)
        restored = trials.data * self.scale_[:, np.newaxis] + self.mean_[:, np.newaxis]
        return trials.replace(data=restored.astype(float_type(trials.data), copy=False)).to_array()
