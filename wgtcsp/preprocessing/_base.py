"""The base of the transformers, which reads ``X`` and checks it against what ``fit`` saw."""

import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags
from sklearn.utils.validation import check_is_fitted

from wgtcsp._types import Array
from wgtcsp._validation import check_positive
from wgtcsp.preprocessing._trials import Trials, as_trials, check_finite, in_fitted_order


class TrialTransformer(TransformerMixin, BaseEstimator):
    """Base of transformers from trials to trials."""

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags

    @property
    def output_ch_names_(self) -> list[str] | None:
        """The names of the channels that ``transform`` returns, if the fit knew names."""
        return self.ch_names_

    def _fit_input(self, X: Any, also: Sequence[str] = ()) -> Trials:
        trials = as_trials(X, also)
        check_finite(trials.data, trials.ch_names)
        return trials

    def _fitted_on(self, trials: Trials) -> Self:
        """Record the channels. It comes last in ``fit``, so that a fit that raises changes nothing."""
        self.n_features_in_ = trials.data.shape[1]
        self.ch_names_ = trials.ch_names
        return self

    def _transform_input(self, X: Any) -> Trials:
        """Return the trials with the channels, channel order and sampling rate of the fit."""
        check_is_fitted(self)
        trials = in_fitted_order(as_trials(X, self.ch_names_), self.ch_names_)
        data, sfreq = trials.data, trials.sfreq
        check_finite(data, trials.ch_names)
        name = type(self).__name__
        if data.shape[1] != self.n_features_in_:
            raise ValueError(
                f"X has {data.shape[1]} channels, but {name} was fitted on {self.n_features_in_}."
            )
        fitted_sfreq = getattr(self, "sfreq_", None)
        if sfreq and fitted_sfreq and not same_rate(sfreq, fitted_sfreq):
            raise ValueError(
                f"X is sampled at {sfreq:g} Hz, but {name} was fitted at {fitted_sfreq:g} Hz. Resample X."
            )
        return trials.replace(ch_names=self.ch_names_ or trials.ch_names, sfreq=fitted_sfreq or sfreq)


def same_rate(first: float, second: float) -> bool:
    """Return whether two sampling rates are equal, allowing for the rounding in file headers."""
    return math.isclose(first, second, rel_tol=1e-5)


def resolve_sfreq(given: float | None, recorded: float | None) -> float | None:
    """Return the rate from the ``sfreq`` parameter or from the trials, and refuse two that disagree."""
    if given is None:
        return recorded
    given = check_positive("sfreq", given)
    if recorded is not None and not same_rate(given, recorded):
        raise ValueError(
            f"sfreq is {given:g} Hz, but the trials are sampled at {recorded:g} Hz. Leave it out."
        )
    return given


def float_type(data: Array) -> type[np.floating[Any]]:
    """Return the output type: float32 stays float32, and everything else becomes float64."""
    return np.float32 if data.dtype == np.float32 else np.float64
