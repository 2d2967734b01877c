"""What the paper's two multisubject baselines share: input, the inner cross-validation and the features."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from scipy.special import softmax
from sklearn.model_selection import StratifiedGroupKFold, StratifiedKFold

from wgtcsp._types import Array
from wgtcsp._validation import check_count
from wgtcsp.preprocessing import group_copies, group_covariances
from wgtcsp.spatial._base import SpatialFilterEstimator
from wgtcsp.spatial._donors._collection import UsedDonor, check_donors
from wgtcsp.spatial._donors._matching import match_donors
from wgtcsp.spatial._filters import FilterBank, filter_attributes, log_power, power_shares
from wgtcsp.spatial._matrices import (
    channel_power,
    class_shares,
    filtered_power,
    principal_subspace,
    shrink,
    weighted_sum,
)
from wgtcsp.spatial._spectrum import WHOLE_SPECTRUM
from wgtcsp.spatial._trial_set import TrialSet, check_result, read_trials

_INNER_FOLDS = 5
_LDA_SHRINKAGE = 0.1
_FEWEST_TO_TUNE = 3  # trials of the rarest class: one to hold out, and two for a spread


class MultisubjectCSP(SpatialFilterEstimator, ABC):
    """Filters from the class covariances of the subject and the donors, and their log-power."""

    n_components: int
    ch_names: Sequence[str] | None

    @abstractmethod
    def _candidates(self) -> Array:
        """The penalties to choose from, a row each. With too few trials to tell, the first is taken."""

    @abstractmethod
    def _trial_filters(self, means: Array, candidates: Array) -> Array:
        """Filters ``(n_candidates, n_components_, rank)``, good enough to compare the candidates.

        ``means`` is ``(n_subjects, n_classes, rank, rank)``, and its first subject is the one being fitted.
        """

    @abstractmethod
    def _final_filters(self, means: Array, penalties: Array) -> Array:
        """Filters ``(n_components_, rank)`` for the chosen penalties, which this also records."""

    def fit(self, X: Any, y: Any, *, groups: Any = None) -> Self:
        """Learn the filters.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            Already band-passed.
        y : array of shape (n_trials,)
            A label per trial.
        groups : array of shape (n_trials,), optional
            Trials of one group are copies or overlapping windows of each other, and stay together in the
            search for the penalty. By default they are found in the signals; covariances must be equal.
        """
        draft = copy.copy(self)  # so that a refused fit leaves the earlier one whole
        draft._learn(X, y, groups)
        self.__dict__.update(vars(draft))
        return self

    def _learn(self, X: Any, y: Any, groups: Any) -> None:
        check_count("n_components", self.n_components)
        candidates = self._candidates()
        trials = TrialSet.read(read_trials(X, self.ch_names), y, groups=groups, input_type=self.input_type)
        covariances, labels = trials.covariances, trials.labels
        self.classes_, self._precomputed = trials.classes, trials.precomputed
        self.ch_names_, self.n_features_in_ = trials.trials.ch_names, covariances.shape[1]
        self.ch_positions_ = trials.trials.positions

        own = _class_means(covariances, labels)
        basis = principal_subspace(own.mean(axis=0))
        self.n_components_ = min(self.n_components, basis.shape[1])
        means = _unit_power(basis.T @ np.array([own, *self._donor_means(trials)]) @ basis)
        if len(candidates) > 1:
            reduced = basis.T @ covariances @ basis / channel_power(own).mean()
            scores = self._held_out_scores(reduced, labels, _groups(trials), means[1:], candidates)
            candidates = candidates[[scores.argmax()]]
        self._set_filters(self._final_filters(means, candidates[0]) @ basis.T, own)

    def transform(self, X: Any) -> Array:
        """The log-power of each component, of shape ``(n_trials, n_components_)``.

        Parameters
        ----------
        X : mne.Epochs or array of shape (n_trials, n_channels, n_times)
            Filtered like the training trials.
        """
        trials = self._new_trials(X)
        bank = FilterBank(self.filters_, np.ones((len(self.filters_), 1)), WHOLE_SPECTRUM)
        power = bank.power(trials.data, self._precomputed)
        check_result(power, trials)
        return log_power(power)

    def _donor_means(self, trials: TrialSet) -> list[Array]:
        matches = (
            [] if self.donors is None else match_donors(check_donors(self.donors), trials, complete=True)
        )
        self._used_donors = [UsedDonor(match.donor.name, match.donor.fingerprints) for match in matches]
        return [
            _class_means(
                match.donor.covariances[np.ix_(match.trials, match.channels, match.channels)], match.labels
            )
            for match in matches
        ]

    def _held_out_scores(
        self, covariances: Array, labels: Array, groups: Array, donors: Array, candidates: Array
    ) -> Array:
        """For each candidate, the probability that LDA gives to the true class of held-out trials, summed.

        On a few dozen trials, counting the correct ones would leave many ties.
        """
        scores = np.zeros(len(candidates))
        fewest = min(len(np.unique(groups[labels == label])) for label in range(labels.max() + 1))
        if fewest < _FEWEST_TO_TUNE:
            return scores
        has_copies = groups.max() + 1 < len(groups)  # which must stay in one fold
        folds = (StratifiedGroupKFold if has_copies else StratifiedKFold)(min(_INNER_FOLDS, fewest))
        for train, test in folds.split(labels, labels, groups if has_copies else None):
            own = _unit_power(_class_means(covariances[train], labels[train])[None])
            filters = self._trial_filters(np.concatenate([own, donors]), candidates)
            features = log_power(filtered_power(filters[:, None], covariances))
            probabilities = _lda_probabilities(features[:, train], labels[train], features[:, test])
            scores += probabilities[:, np.arange(len(test)), labels[test]].sum(axis=1)
        return scores

    def _set_filters(self, filters: Array, class_means: Array) -> None:
        pooled = class_means.sum(axis=0) if len(class_means) == 2 else class_means.mean(axis=0)  # as in MNE
        power = filtered_power(filters, pooled)
        filters = filters / np.sqrt(np.where(power > 0, power, 1))[:, None]
        patterns = np.linalg.pinv(filters @ pooled @ filters.T, hermitian=True) @ filters @ pooled
        self.__dict__.update(filter_attributes(filters, patterns, power_shares(filters, class_means)))


def read_penalties(name: str, value: Any, default: Sequence[float], low: float, high: float) -> Array:
    """A penalty parameter as the values to choose from."""
    try:
        values = np.ravel(np.asarray(default if value is None else value, dtype=float))
    except (TypeError, ValueError):
        values = np.empty(0)
    if not len(values) or not np.all((low <= values) & (values <= high)):
        raise ValueError(
            f"{name} must be None, or one or more numbers from {low:g} to {high:g}; got {value!r}."
        )
    return values


def in_turns(by_class: Array, count: int) -> Array:
    """The first ``count`` of each class's best filter, then each one's second best, and so on.

    ``by_class`` is ``(n_classes, n_candidates, n_filters, ...)``; the result, ``(n_candidates, count, ...)``.
    """
    ranked = np.moveaxis(by_class, 0, 2)
    return ranked.reshape(len(ranked), -1, *ranked.shape[3:])[:, :count]


def _groups(trials: TrialSet) -> Array:
    if trials.groups is not None:
        return np.unique(trials.groups, return_inverse=True)[1]
    if not trials.precomputed:
        return group_copies(trials.trials.data)
    return group_covariances(trials.covariances)


def _lda_probabilities(training: Array, labels: Array, test: Array) -> Array:
    """Shrinkage LDA on features ``(n_candidates, n_trials, n_features)``, for all candidates at once.

    A call of scikit-learn's for each candidate and fold would take longer than finding the filters.
    """
    means = class_shares(labels, np.ones(len(labels))) @ training
    residuals = training - means[:, labels]
    covariances = shrink(residuals.mT @ residuals / len(labels), _LDA_SHRINKAGE)
    coefficients = means @ np.linalg.pinv(covariances, hermitian=True)
    intercepts = np.log(np.bincount(labels)) - np.vecdot(coefficients, means) / 2
    return softmax(test @ coefficients.mT + intercepts[:, None], axis=2)


def _class_means(covariances: Array, labels: Array) -> Array:
    return weighted_sum(class_shares(labels, np.ones(len(labels))), covariances)


def _unit_power(means: Array) -> Array:
    """Each subject scaled to a mean channel power of 1, so that neither units nor loud subjects count."""
    power = channel_power(means).mean(axis=(1, 2))
    return means / np.where(power > 0, power, 1)[:, None, None, None]
