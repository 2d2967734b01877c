"""What the estimators share: checking new trials, the weighted ones' parameters, and their filters.

A ``fit`` builds all its attributes first and assigns them last, so a refused one changes nothing.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any, ClassVar, NoReturn, Self

import numpy as np
from mne.decoding import CSP
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags, check_random_state

from wgtcsp._state import Floats, Integers, ListOf, Maybe, Number, Record, State, Text
from wgtcsp._types import Array
from wgtcsp._validation import check_count, check_option, is_count
from wgtcsp.optimize import resolve
from wgtcsp.preprocessing import Trials, same_rate
from wgtcsp.spatial._csp import CSPOptions, weighted_csp
from wgtcsp.spatial._donors._collection import Donors, UsedDonor, check_donors, refuse_donors_trials
from wgtcsp.spatial._donors._hands import HANDS
from wgtcsp.spatial._filters import FILTER_STATE, Components, FilterBank
from wgtcsp.spatial._plots import SpatialPlots, WeightPlots
from wgtcsp.spatial._spectrum import WHOLE_SPECTRUM, band_edges, is_whole, parse_bands
from wgtcsp.spatial._trial_set import TrialSet, covariances_of, fitted_channels, holds_covariances
from wgtcsp.spatial._weights._search import Search
from wgtcsp.spatial._weights._trials import OBJECTIVES, TrialWeights, learn_trial_weights


class SpatialFilterEstimator(SpatialPlots, CSP):
    """Base of the estimators that have ``filters_`` and ``patterns_``.

    At its defaults, ``mne.decoding.get_spatial_filter_from_estimator`` reads those only of MNE's own classes.
    Nothing else is wanted of MNE's CSP, so what that changes in scikit-learn's base is changed back.
    """

    donors: Donors | str | None
    input_type: str
    n_features_in_: int
    _precomputed: bool
    _used_donors: list[UsedDonor]

    _stored: ClassVar[State] = {
        **FILTER_STATE,
        "_used_donors": ListOf(Record(UsedDonor, name=Text(), fingerprints=Maybe(Integers(None, None)))),
    }

    def fit_transform(self, X: Any, y: Any = None, **fit_params: Any) -> Array:
        """Fit, and transform the same trials.

        Parameters
        ----------
        X, y, **fit_params
            As for ``fit``.
        """
        return self.fit(X, y, **fit_params).transform(X)

    def __getstate__(self) -> Any:
        return BaseEstimator.__getstate__(self)

    def __setstate__(self, state: Any) -> None:
        BaseEstimator.__setstate__(self, state)

    def __sklearn_tags__(self) -> Tags:
        tags = TransformerMixin.__sklearn_tags__(self)
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        tags.target_tags.required = True
        return tags

    @property
    def save(self) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} has no save; use wgtcsp.save_model(model, path).")

    @property
    def inverse_transform(self) -> Any:
        raise AttributeError(f"{type(self).__name__} has no inverse_transform.")

    def _check_fitted(self) -> None:
        if not hasattr(self, "filters_"):  # check_is_fitted would take a tenth of a prediction's time
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet; call fit first.")

    def _new_trials(self, X: Any) -> Trials:
        """``X`` in the form of the training trials, unless a donor that the fit used holds some of it."""
        self._check_fitted()
        trials = fitted_channels(X, self.ch_names_, self.n_features_in_)
        if self._precomputed:
            trials = trials.replace(data=covariances_of(trials, precomputed=True))
        elif trials.data.shape[1] > 1 and holds_covariances(trials.data, self.input_type):
            raise ValueError("X holds covariances but the fit was on signals; pass the same kind to both.")
        if self._used_donors:
            known = {"ch_names": self.ch_names_, "sfreq": trials.sfreq or getattr(self, "sfreq_", None)}
            refuse_donors_trials(trials.replace(**known), self._precomputed, self._used_donors, self.donors)
        return trials


class WeightedEstimator(WeightPlots, SpatialFilterEstimator, ABC):
    """Base of the weighted estimators; the parameters are described in :class:`WeightedCSP`."""

    n_components: int
    objective: str
    initializer: Any
    max_evals: int | None
    spatial_prior: bool | str
    bands: Any
    reg: Any
    rank: Any
    erp_size: int
    sfreq: float | None
    ch_names: Sequence[str] | None
    random_state: Any

    classes_: Array
    sfreq_: float | None
    filter_spectra_: Array
    bands_: Array

    _stored: ClassVar[State] = {
        "sfreq_": Maybe(Number(positive=True)),
        "filter_bands_": Floats("filters", 2),
        "filter_spectra_": Floats("filters", "bands"),
        "bands_": Floats("bands", 2),
        "trial_weights_": Floats("trials"),
        "denominator_weights_": Maybe(Floats("trials")),
        "loss_curve_": Floats(None, finite=False),
        "loss_": Number(finite=False),
        "donor_weights_": Floats("donors"),
        "donor_gain_": Number(),
    }

    def set_params(self, **params: Any) -> Self:
        """Set parameters. ``initializer__...`` also works while the initializer is given by name.

        Parameters
        ----------
        **params
            New values, by name.
        """
        if any(name.startswith("initializer__") for name in params):
            params["initializer"] = resolve(params.get("initializer", self.initializer))
        return super().set_params(**params)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = self.donors is None
        return tags

    def _check_parameters(self) -> None:
        check_count("n_components", self.n_components)
        check_count("erp_size", self.erp_size)
        check_option("objective", self.objective, list(OBJECTIVES))
        check_option("spatial_prior", self.spatial_prior, ("auto", True, False))
        if self.max_evals is not None:
            check_count("max_evals", self.max_evals)
        if self.donors is not None and not (isinstance(self.donors, str) and self.donors == HANDS):
            check_donors(self.donors, f', or be "{HANDS}"')
        reg: Any = self.reg
        if not (isinstance(reg, str | None) or (isinstance(reg, Real) and 0 <= float(reg) <= 1)):
            raise ValueError(f"reg must be None, a number from 0 to 1 or a method's name; got {reg!r}.")
        if self.erp_size > 1 and self.objective != "rayleigh":
            raise ValueError('erp_size belongs to objective="rayleigh"; use that objective, or erp_size=1.')

    def _search(self) -> Search:
        try:
            initializer = None if self.initializer is None else resolve(self.initializer)
        except ValueError as error:
            raise ValueError(f"initializer: {error} None is Adam alone.") from error
        seed = self.random_state
        if isinstance(seed, np.random.Generator):
            seed = seed.integers(2**31)
        elif not (is_count(seed, 0) and seed < 2**32):
            seed = check_random_state(seed).randint(2**31 - 1)
        return Search(initializer, self.max_evals, int(seed))

    def _new_trials(self, X: Any) -> Trials:
        trials = super()._new_trials(X)
        rate, fitted = trials.sfreq, self.sfreq_
        if rate and fitted and not same_rate(rate, fitted) and not is_whole(self.bands_):
            raise ValueError(f"X is sampled at {rate:g} Hz but the fit was at {fitted:g} Hz; resample X.")
        return trials

    @abstractmethod
    def _fit_discriminant(self, trials: TrialSet, count: int) -> dict[str, Any]:
        """The attributes of a default classifier with these parameters and ``count`` filters a band."""

    def _fit_filters(self, trials: TrialSet, options: CSPOptions, has_prior: bool) -> dict[str, Any]:
        """The fitted attributes of the filters: CSP's, unless they need what only a discriminant offers."""
        bands, n_channels = parse_bands(self.bands), trials.trials.data.shape[1]
        count = n_channels if bands is None else self.n_components  # with one band, all the filters are kept
        if has_prior or bands == "auto" or self.donors:
            if options.norm_trace or options.component_order == "alternate":
                raise ValueError(
                    "norm_trace and component_order do not apply with a spatial prior, donors or "
                    'bands="auto"; leave them out.'
                )
            fitted = self._fit_discriminant(trials, count)
        else:
            edges = (
                WHOLE_SPECTRUM if bands is None else band_edges(bands, trials.trials.sfreq, trials.n_times)
            )
            weights = learn_trial_weights(
                trials.covariances, trials.labels, trials.sample_weight, self.objective, self._search()
            )
            banks = weighted_csp(trials, weights, edges, options, avoid_artefacts=self.objective == "robust")
            fitted = fitted_attributes(trials, weights) | Components.in_turns(banks, count).attributes()
        n_banks = len(bands) if isinstance(bands, tuple) else 1
        return fitted | {"n_components_": min(self.n_components * n_banks, len(fitted["filters_"]))}


def without_donor_check(model: Any) -> Any:
    """Return ``model``, or a shallow copy of it that does not look for new trials among its donors'."""
    if getattr(model, "_used_donors", None):
        model = copy.copy(model)
        model._used_donors = []
    return model


def fitted_attributes(trials: TrialSet, weights: TrialWeights) -> dict[str, Any]:
    """What a fit without donors records of its input and of the search."""
    return {
        "classes_": trials.classes,
        "n_features_in_": trials.trials.data.shape[1],
        "ch_names_": trials.trials.ch_names,
        "ch_positions_": trials.trials.positions,
        "sfreq_": trials.trials.sfreq,
        "_precomputed": trials.precomputed,
        "trial_weights_": trials.as_given(weights.weights),
        "denominator_weights_": None if weights.denominator is None else trials.as_given(weights.denominator),
        "loss_curve_": weights.loss_curve,
        "loss_": float(weights.loss_curve[-1]),
        "donor_weights_": np.zeros(0),
        "donor_gain_": 0.0,
        "_used_donors": [],
    }


def filter_bank(fitted: Mapping[str, Any]) -> FilterBank:
    """The filters that give features, from an estimator's fitted attributes."""
    used = slice(fitted["n_components_"])
    return FilterBank(fitted["filters_"][used], fitted["filter_spectra_"][used], fitted["bands_"])
