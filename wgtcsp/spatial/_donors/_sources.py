"""Several people's trials in one array, as MOABB passes them, taken apart into donors and a target."""

from typing import Any, NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.preprocessing._trials import Trials
from wgtcsp.spatial._donors._donor import Donor, make_donor
from wgtcsp.spatial._input._frame import typical_amplitude
from wgtcsp.spatial._input._trials import fitted_channels, holds_covariances, read_labels

_FEWEST_TO_ALIGN = 4  # trials of the target: the mean of fewer is further off than the sources' is
_STAND_INS = 300  # source trials that stand in for a target, enough for their mean


class Sources(NamedTuple):
    """The people in ``X``, and the trials to fit the model to: ``X`` itself, if it is one person's."""

    donors: list[Donor]
    rows: list[Array]  # of X, for each donor
    target: Trials
    target_labels: Any
    stands_in: bool  # whether the target is a sample of the sources themselves


def split_sources(
    trials: Trials, y: Any, subjects: Any, target: tuple[Any, Any, Any], input_type: str, bands: Any
) -> Sources:
    """``target`` holds the unlabelled trials, the labelled ones and their labels; any may be None."""
    if all(part is None for part in target) and (subjects is None or len(set(np.ravel(subjects))) == 1):
        return Sources([], [], trials, y, stands_in=False)
    classes, labels = read_labels(y, len(trials.data))
    subjects = np.zeros(len(labels), int) if subjects is None else np.asarray(subjects)
    if subjects.shape != labels.shape:
        raise ValueError(
            f"subjects must name one for each of the {len(labels)} trials; its shape is {subjects.shape}."
        )
    groups = {
        name: np.flatnonzero(subjects.astype(str) == name) for name in dict.fromkeys(subjects.astype(str))
    }
    groups = {name: rows for name, rows in groups.items() if len(np.unique(labels[rows])) == len(classes)}
    if not groups:
        raise ValueError(
            "No one in subjects has trials of every class, so no one can be aligned; leave it out."
        )
    donors = [
        make_donor(
            str(name), trials._replace(data=trials.data[rows]), classes[labels[rows]], input_type, bands
        )
        for name, rows in groups.items()
    ]
    rows = list(groups.values())
    if own := _target(trials, classes, *target):
        return Sources(donors, rows, *own, stands_in=False)
    return Sources(donors, rows, _stand_ins(trials, donors, rows, input_type), None, stands_in=True)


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
            return like._replace(data=parts[0].data), y
    if sum(len(part.data) for part in parts) < _FEWEST_TO_ALIGN:
        return None
    return like._replace(data=np.concatenate([part.data for part in parts])), None


def _stand_ins(trials: Trials, donors: list[Donor], rows: list[Array], input_type: str) -> Trials:
    """Trials of every source, each scaled to the median source's amplitude."""
    amplitudes = np.array([typical_amplitude(donor.covariances) for donor in donors])
    factors = np.sort(amplitudes)[len(donors) // 2] / amplitudes
    factors **= 2 if holds_covariances(trials.data, input_type) else 1
    rng, each = np.random.default_rng(0), -(-_STAND_INS // len(donors))
    parts = [
        factor * trials.data[rng.permutation(own)[:each]] for own, factor in zip(rows, factors, strict=True)
    ]
    return trials._replace(data=np.concatenate(parts))
