"""What the two weighted estimators share: from ``fit``'s arguments to weights and filters."""

from numbers import Real
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from sklearn.base import BaseEstimator
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags, check_random_state

from wgtcsp._state import Floats, ListOf, Maybe, Number, State
from wgtcsp._types import Array
from wgtcsp._validation import check_count, check_option
from wgtcsp.optimize._methods import resolve
from wgtcsp.preprocessing._base import same_rate
from wgtcsp.preprocessing._trials import Trials
from wgtcsp.spatial._donors._collection import Donors, check_donors
from wgtcsp.spatial._donors._matching import Match, match_donors
from wgtcsp.spatial._input._training import TrainingSet, read_training_set
from wgtcsp.spatial._input._trials import (
    check_result,
    covariances_of,
    fitted_channels,
    holds_covariances,
    read_trials,
)
from wgtcsp.spatial._learn._alignment import Alignment, Geometry
from wgtcsp.spatial._learn._discriminant import Discriminant, learn_discriminant
from wgtcsp.spatial._learn._plain import PlainOptions, plain_filters
from wgtcsp.spatial._matrices._bands import WHOLE_SPECTRUM, is_whole, parse_bands, usable_bands
from wgtcsp.spatial._matrices._covariance import inverse_root, weighted_sum
from wgtcsp.spatial._matrices._filters import Filters, join, source_covariances, source_power, tangent_vectors
from wgtcsp.spatial._matrices._solve import principal_subspace
from wgtcsp.spatial._plots import SpatialPlots, WeightPlots
from wgtcsp.spatial._stored import FILTER_STATE
from wgtcsp.spatial._weights._named import OBJECTIVES, TrialWeights, learn_weights
from wgtcsp.spatial._weights._search import Search


class Fit(NamedTuple):
    """A fit up to the point where the two estimators part."""

    training: TrainingSet
    weights: TrialWeights
    edges: Array
    rank: int
    discriminant: Discriminant | None  # None where the filters are plain CSP's

    def plain_filters(self, count: int, options: PlainOptions) -> Filters:
        """``count`` filters in each band, with the bands taking turns."""
        banks = [
            plain_filters(self.training, stack, band, self.weights, options).take(slice(count))
            for stack, band in zip(self.training.band_stacks(self.edges), self.edges, strict=True)
        ]
        places = np.concatenate([np.arange(len(bank.filters)) for bank in banks])
        return join(*banks).take(np.argsort(places, kind="stable"))


class WeightedEstimator(SpatialPlots, WeightPlots, BaseEstimator):
    """Base of the weighted estimators; the parameters are described in :class:`WeightedCSP`."""

    n_components: int
    objective: str
    initializer: Any
    max_evals: int | None
    donors: Donors | None
    spatial_prior: bool | str
    bands: Any
    reg: Any
    rank: Any
    erp_size: int
    sfreq: float | None
    ch_names: Any
    input_type: str
    random_state: Any

    _stored: ClassVar[State] = {
        **FILTER_STATE,
        "sfreq_": Maybe(Number(positive=True)),
        "filter_bands_": Floats("filters", 2),
        "_whiteners": Maybe(ListOf(Floats("sources", "sources"))),
        "trial_weights_": Floats("trials"),
        "denominator_weights_": Maybe(Floats("trials")),
        "loss_curve_": Floats(None, finite=False),
        "loss_": Number(finite=False),
        "donor_weights_": Floats("donors"),
        "donor_gain_": Number(),
    }

    def set_params(self, **params: Any) -> Self:
        """Set parameters. ``initializer__...`` also works while the initializer is given by name."""
        if any(name.startswith("initializer__") for name in params):
            params["initializer"] = resolve(params.get("initializer", self.initializer))
        return super().set_params(**params)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = False
        tags.input_tags.three_d_array = True
        tags.target_tags.required = self.donors is None
        return tags

    def _check_parameters(self) -> None:
        check_count("n_components", self.n_components)
        check_count("erp_size", self.erp_size)
        check_option("objective", self.objective, list(OBJECTIVES))
        check_option("spatial_prior", self.spatial_prior, ("auto", True, False))
        if self.max_evals is not None:
            check_count("max_evals", self.max_evals)
        if self.donors is not None:
            check_donors(self.donors)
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
        if isinstance(self.random_state, np.random.Generator):
            seed = self.random_state.integers(2**31)
        else:
            seed = check_random_state(self.random_state).randint(2**31 - 1)
        return Search(initializer, self.max_evals, int(seed))

    def _fit_weights(self, X: Any, y: Any, sample_weight: Any, *, prior_by_default: bool) -> Fit:
        """Set every fitted attribute that does not depend on the filters."""
        self._check_parameters()
        search = self._search()
        training = read_training_set(
            read_trials(X, self.ch_names, self.sfreq),
            y,
            sample_weight,
            input_type=self.input_type,
            erp_size=self.erp_size,
            needs_labels=not self.donors,
        )
        classes, matches = self._match_donors(training)
        bands, edges = self._shared_bands(training, matches)
        prior = prior_by_default or bool(self.donors) if self.spatial_prior == "auto" else self.spatial_prior
        geometry = Geometry(bands, bool(prior), self.reg)

        weights, discriminant = self._weigh(training, search), None
        if prior or matches:
            if isinstance(self.reg, str):
                raise ValueError(f"With a spatial prior or donors, reg must be a number, not {self.reg!r}.")
            discriminant = learn_discriminant(
                training, weights.weights, edges, matches, self.objective, geometry, search
            )
        if discriminant and training.classes is None:
            # Without labels, one of two distinct classes can be taken for the outliers; guesses prevent that.
            # Only the alignment depends on them.
            training = training._replace(labels=discriminant.guessed_labels())
            weights = self._weigh(training, search)
            alignment = Alignment(training.band_stacks(edges), training.labels, weights.weights, geometry)
            discriminant = discriminant._replace(alignment=alignment)
        rank = principal_subspace(weighted_sum(weights.weights, training.covariances), self.rank).shape[1]

        self.classes_ = classes
        self.n_features_in_ = training.covariances.shape[1]
        self.ch_names_ = training.trials.ch_names
        self.sfreq_ = training.trials.sfreq
        self.trial_weights_ = training.as_given(weights.weights)
        b = weights.denominator
        self.denominator_weights_ = None if b is None else training.as_given(b)
        self.loss_curve_ = weights.loss_curve
        self.loss_ = float(weights.loss_curve[-1])
        self.donor_weights_, self.donor_gain_ = np.zeros(len(self.donors or ())), 0.0
        if discriminant and discriminant.transfer:
            self.donor_weights_[[match.position for match in matches]] = discriminant.transfer.shares
            self.donor_gain_ = discriminant.transfer.gain
        self._precomputed = training.precomputed
        return Fit(training, weights, edges, rank, discriminant)

    def _weigh(self, training: TrainingSet, search: Search) -> TrialWeights:
        return learn_weights(self.objective, training.covariances, training.labels, training.prior, search)

    def _match_donors(self, training: TrainingSet) -> tuple[Array, list[Match]]:
        members = self.donors._members if self.donors else ()
        classes = training.classes
        if classes is None:
            classes = max((member.classes for member in members), key=len).copy()
        matches = match_donors(members, training.covariances, classes, training.trials.ch_names)
        if training.classes is None and not matches:
            raise ValueError(
                "Every donor holds these very trials, so none can be used; pass y, or add donors."
            )
        return classes, matches

    def _shared_bands(self, training: TrainingSet, matches: list[Match]) -> tuple[Any, Array]:
        bands, edges = usable_bands(
            parse_bands(self.bands), training.trials, training.covariances, training.precomputed
        )
        others = [match.donor for match in matches if match.donor.bands != bands]
        if not others or bands is None:
            return bands, edges
        if bands == "auto":
            return None, WHOLE_SPECTRUM
        raise ValueError(
            f"Donor {others[0].name} was collected with bands={others[0].bands!r}; "
            f"give Donors.from_subjects the estimator's bands, {self.bands!r}."
        )

    def _set_filters(self, bank: Filters, n_components: int, fit: Fit, *, tangent: bool) -> None:
        self.filters_, self.patterns_, self.filter_bands_ = bank.filters, bank.patterns, bank.edges
        self.n_components_ = min(n_components, len(bank.filters))
        self._whiteners = None
        if tangent:
            stacks = self._source_covariances(fit.training.trials)
            self._whiteners = [inverse_root(weighted_sum(fit.weights.weights, stack)) for stack in stacks]

    def _check_fitted(self) -> None:
        if not hasattr(self, "filters_"):  # check_is_fitted would take a tenth of a prediction's time
            raise NotFittedError(f"This {type(self).__name__} is not fitted yet; call fit first.")

    def _new_trials(self, X: Any) -> Trials:
        self._check_fitted()
        trials = fitted_channels(X, self.ch_names_, self.n_features_in_)
        if self._precomputed:
            return trials._replace(data=covariances_of(trials, precomputed=True))
        if trials.data.shape[1] > 1 and holds_covariances(trials.data, self.input_type):
            raise ValueError("X holds covariances but the fit was on signals; pass the same kind to both.")
        rate, fitted = trials.sfreq, self.sfreq_
        if rate and fitted and not same_rate(rate, fitted) and not is_whole(self.filter_bands_):
            raise ValueError(f"X is sampled at {rate:g} Hz but the fit was at {fitted:g} Hz; resample X.")
        return trials

    def _power(self, trials: Trials, rows: slice) -> Array:
        power = source_power(self.filters_[rows], self.filter_bands_[rows], trials.data, self._precomputed)
        check_result(power, trials)
        return power

    def _source_covariances(self, trials: Trials) -> list[Array]:
        used = slice(self.n_components_)
        stacks = source_covariances(
            self.filters_[used], self.filter_bands_[used], trials.data, self._precomputed
        )
        check_result(stacks[0], trials)
        return stacks

    def _tangent(self, trials: Trials) -> Array:
        if self._whiteners is None:
            raise NotFittedError("Tangent features were asked for after the fit; call fit again.")
        return tangent_vectors(self._source_covariances(trials), self._whiteners)
