"""What the two weighted estimators share: their parameters, and the attributes that a fit leaves.

A ``fit`` builds all its attributes first and assigns them last, so a refused one changes nothing.
"""

from collections.abc import Sequence
from numbers import Real
from typing import Any, ClassVar, Self

import numpy as np
from sklearn.exceptions import NotFittedError
from sklearn.utils import Tags, check_random_state

from wgtcsp._state import State
from wgtcsp._types import Array
from wgtcsp._validation import check_count, check_option, is_count
from wgtcsp.optimize._methods import resolve
from wgtcsp.preprocessing._base import same_rate
from wgtcsp.preprocessing._trials import Trials
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._donors._collection import Donors, check_donors
from wgtcsp.spatial._donors._donor import Donor
from wgtcsp.spatial._donors._matching import Match, match_donors
from wgtcsp.spatial._input._training import TrainingSet, read_training_set
from wgtcsp.spatial._input._trials import covariances_of, fitted_channels, holds_covariances
from wgtcsp.spatial._learn._bank import Bank
from wgtcsp.spatial._learn._recording import Choices
from wgtcsp.spatial._learn._views_fit import Borrowed
from wgtcsp.spatial._matrices._bands import is_whole, parse_bands
from wgtcsp.spatial._matrices._filters import Filters, filter_attributes
from wgtcsp.spatial._plots import SpatialPlots, WeightPlots
from wgtcsp.spatial._plots._mne import KnownToMNE
from wgtcsp.spatial._stored import WEIGHTED_STATE
from wgtcsp.spatial._weights._named import OBJECTIVES, TrialWeights
from wgtcsp.spatial._weights._search import Search


class WeightedEstimator(SpatialPlots, WeightPlots, KnownToMNE):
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

    classes_: Array
    n_features_in_: int
    sfreq_: float | None
    filter_bands_: Array
    _precomputed: bool
    _whiteners: list[Array] | None

    _stored: ClassVar[State] = WEIGHTED_STATE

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
        seed = self.random_state
        if isinstance(seed, np.random.Generator):
            seed = seed.integers(2**31)
        elif not (is_count(seed, 0) and seed < 2**32):
            seed = check_random_state(seed).randint(2**31 - 1)
        return Search(initializer, self.max_evals, int(seed))

    def _choices(self) -> Choices:
        """For a fit on views, in which ``reg`` shrinks the means that whiten the trials."""
        if isinstance(self.reg, str):
            raise ValueError(f"With a spatial prior or donors, reg must be a number, not {self.reg!r}.")
        prior = self.spatial_prior if self.spatial_prior == "auto" else bool(self.spatial_prior)
        shrinkage = float(self.reg or tuning.WHITENING_SHRINKAGE)
        return Choices(self.objective, self._search(), parse_bands(self.bands), prior, shrinkage)

    def _read(self, trials: Trials, y: Any, sample_weight: Any, donors: Sequence[Donor]) -> TrainingSet:
        options: dict[str, Any] = {"input_type": self.input_type, "erp_size": self.erp_size}
        return read_training_set(trials, y, sample_weight, **options, needs_labels=not donors)

    def _members(self) -> tuple[Donor, ...]:
        return self.donors._members if self.donors else ()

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

    def _bank(self) -> Bank:
        return Bank(self.filters_, self.filter_bands_, self.n_components_, self._precomputed, self._whiteners)


def find_donors(
    members: Sequence[Donor], training: TrainingSet, *, may_hold_subject: bool = False
) -> tuple[Array, list[Match]]:
    """The classes, which without labels are the donors', and the donors that can be used."""
    classes = training.classes
    if classes is None:
        classes = max((member.classes for member in members), key=len).copy()
    names = training.trials.ch_names
    matches = match_donors(members, training.covariances, classes, names, may_hold_subject=may_hold_subject)
    if training.classes is None and not matches:
        raise ValueError("Every donor holds these very trials, so none can be used; pass y, or add donors.")
    return classes, matches


def shared_attributes(
    training: TrainingSet, classes: Array, found: TrialWeights, filters: Filters, bank: Bank
) -> dict[str, Any]:
    """The fitted attributes of both estimators, but for the donors'."""
    return {
        **filter_attributes(filters.filters, filters.patterns, filters.shares),
        "classes_": classes,
        "n_features_in_": training.covariances.shape[1],
        "ch_names_": training.trials.ch_names,
        "ch_positions_": training.trials.positions,
        "sfreq_": training.trials.sfreq,
        "trial_weights_": training.as_given(found.weights),
        "denominator_weights_": None if found.denominator is None else training.as_given(found.denominator),
        "loss_curve_": found.loss_curve,
        "loss_": float(found.loss_curve[-1]),
        "filter_bands_": bank.edges,
        "n_components_": bank.n_used,
        "_precomputed": bank.precomputed,
        "_whiteners": bank.whiteners,
    }


def donor_attributes(n_donors: int, matches: Sequence[Match], borrowed: Borrowed | None) -> dict[str, Any]:
    """A donor that was left out has no share."""
    shares = np.zeros(n_donors)
    if borrowed:
        shares[[match.position for match in matches]] = borrowed.transfer.shares
    return {"donor_weights_": shares, "donor_gain_": borrowed.transfer.gain if borrowed else 0.0}
