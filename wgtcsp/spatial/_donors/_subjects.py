"""Several people's trials in one array, as MOABB passes them, taken apart into donors and a target."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.preprocessing import Trials
from wgtcsp.spatial._donors._collection import Donor, Donors, make_donor, typical_amplitude
from wgtcsp.spatial._donors._prior import DonorPrior
from wgtcsp.spatial._matrices import channel_power
from wgtcsp.spatial._trial_set import fitted_channels, holds_covariances, read_labels, read_names

_FEWEST_TO_ALIGN = 4  # trials of the target: the mean of fewer is further off than the sources' is
_STAND_INS = 300  # source trials that stand in for a target, enough for their mean


class Subjects(NamedTuple):
    """Everyone but the person whom the model is fitted to."""

    donors: Donors | str | None  # the people in ``X``, if there are several, and then the parameter's
    rows: Sequence[Array] = ()  # of ``X``, for each of the people in it
    n_trials: int = 0  # of ``X``
    stands_in: bool = False  # whether the model is fitted to a sample of those people

    def attributes(self, prior: DonorPrior) -> dict[str, Any]:
        """If the trials in ``X`` served as donors, they are the ones whose weights are shown."""
        if not (self.rows and prior.trial_weights):
            return {}
        weights = np.zeros(self.n_trials)
        for position, rows in enumerate(self.rows):
            if position in prior.trial_weights:
                weights[rows] = prior.shares[position] * prior.trial_weights[position]
        return {"trial_weights_": weights / (weights.mean() or 1), "denominator_weights_": None}


def split_subjects(
    trials: Trials,
    y: Any,
    subjects: Any,
    target: tuple,
    others: Donors | str | None,
    input_type: str,
    bands: Any,
) -> tuple[Subjects, Trials, Any]:
    """Return the other people, and the trials and labels to fit the model to: ``X``, if it is one person's.

    ``target`` holds the unlabelled trials, the labelled ones and their labels; any may be ``None``.
    """
    if all(part is None for part in target) and (subjects is None or len(set(np.ravel(subjects))) == 1):
        return Subjects(others), trials, y
    classes, labels = read_labels(y, len(trials.data))
    names = read_names("subjects", np.zeros(len(labels), int) if subjects is None else subjects, len(labels))
    groups = {name: np.flatnonzero(names == name) for name in dict.fromkeys(names)}
    groups = {name: rows for name, rows in groups.items() if len(np.unique(labels[rows])) == len(classes)}
    if not groups:
        raise ValueError(
            "No one in subjects has trials of every class, so no one can be aligned; leave it out."
        )
    donors = [
        make_donor(
            str(name), trials.replace(data=trials.data[rows]), classes[labels[rows]], input_type, bands
        )
        for name, rows in groups.items()
    ]
    rows, own = list(groups.values()), _target(trials, classes, *target)
    # People who were recorded like the subject teach more than the built-in knowledge, which they replace.
    everyone = Donors._of([*donors, *(others._members if isinstance(others, Donors) else ())])
    people = Subjects(everyone, rows, len(labels), stands_in=own is None)
    trials, y = own or (_stand_ins(trials, donors, rows, input_type), None)
    return people, trials, y


def _target(
    like: Trials, classes: Array, unlabelled: Any, labelled: Any, y: Any
) -> tuple[Trials, Any] | None:
    if (labelled is None) != (y is None):
        raise ValueError("X_target_labeled and y_target_labeled go together; pass both or neither.")
    parts = [
        fitted_channels(X, like.ch_names, like.data.shape[1]) for X in (labelled, unlabelled) if X is not None
    ]
    if any(part.data.shape[2] != like.data.shape[2] for part in parts):
        raise ValueError(
            "The target's trials differ in length from X. In a Pipeline they skip the earlier steps, unless "
            "its transform_input names them."
        )
    if y is not None:
        y = np.asarray(y)
        if y.shape != (len(parts[0].data),) or not np.isin(y, classes).all():
            raise ValueError(f"y_target_labeled must hold one of {classes.tolist()} for each of its trials.")
        if min((y == label).sum() for label in classes) >= 2:  # otherwise they can only align
            return like.replace(data=parts[0].data), y
    if sum(len(part.data) for part in parts) < _FEWEST_TO_ALIGN:
        return None
    return like.replace(data=np.concatenate([part.data for part in parts])), None


def _stand_ins(trials: Trials, donors: list[Donor], rows: list[Array], input_type: str) -> Trials:
    """Trials of every source, each scaled to the median source's amplitude."""
    amplitudes = np.array([typical_amplitude(channel_power(donor.covariances)) for donor in donors])
    factors = np.sort(amplitudes)[len(donors) // 2] / amplitudes
    factors **= 2 if holds_covariances(trials.data, input_type) else 1
    rng, each = np.random.default_rng(0), -(-_STAND_INS // len(donors))
    parts = [
        factor * trials.data[rng.permutation(own)[:each]] for own, factor in zip(rows, factors, strict=True)
    ]
    return trials.replace(data=np.concatenate(parts))
