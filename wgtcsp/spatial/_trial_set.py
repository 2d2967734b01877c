"""Step 1: from what users pass to checked trials, labels, weights and sessions."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
from sklearn.utils import column_or_1d

from wgtcsp._limits import check_limits
from wgtcsp._types import Array
from wgtcsp._validation import check_option
from wgtcsp.preprocessing import (
    Trials,
    as_trials,
    channel_key,
    check_finite,
    check_one_kind,
    in_fitted_order,
    resolve_sfreq,
)
from wgtcsp.spatial._matrices import channel_power, chunks, class_shares, trial_covariances, weighted_sum

INPUT_TYPES = ("auto", "epochs", "covariances")
_FEWEST_IN_A_UNIT = 5  # trials: fewer are taken for artefacts
_REFUSED_SHARE = 0.25  # of trials in another unit: more than the weights should be asked to dismiss


@dataclass(frozen=True, eq=False)
class TrialSet:
    """The trials that take part in a fit: those of positive weight, or their averages."""

    trials: Trials
    precomputed: bool  # whether they are covariances, and not signals
    power: Array  # each channel's mean square in each trial
    classes: Array
    labels: Array  # indices among the classes
    sample_weight: Array  # with a mean of 1
    sessions: Array | None  # each trial's session, by name
    groups: Array | None  # trials of one group are copies or windows of each other
    source: Array  # for each trial that was given, the one here that stands for it ...
    share: Array  # ... and its part in that one
    is_labelled: bool  # if not, the labels are all 0, or guesses
    stands_in: bool = False  # whether the trials are a sample of the donors' own, for want of a subject

    @classmethod
    def read(
        cls,
        trials: Trials,
        y: Any,
        sample_weight: Any = None,
        sessions: Any = None,
        groups: Any = None,
        *,
        input_type: str = "auto",
        needs_labels: bool = True,
    ) -> Self:
        """Check the arguments of ``fit``, and leave out the trials of weight 0."""
        n_trials = len(trials.data)
        labelled = needs_labels or y is not None
        classes, labels = (
            read_labels(y, n_trials) if labelled else (np.zeros(1), np.zeros(n_trials, dtype=int))
        )
        weights = _read_sample_weight(sample_weight, n_trials)
        precomputed = holds_covariances(trials.data, input_type)
        if precomputed:
            trials = trials.replace(data=covariances_of(trials, precomputed))
        power, kept = _power(trials, precomputed), weights > 0
        if not kept.all():
            trials, labels = trials.replace(data=trials.data[kept]), labels[kept]
            if labelled:
                classes, labels = read_labels(classes[labels], len(labels))
        if not power[kept].any():
            raise ValueError(
                "X is zero on every channel of every trial; check its unit and how it was filtered."
            )
        sessions, groups = (
            None if values is None else read_names(name, values, n_trials)[kept]
            for name, values in (("sessions", sessions), ("groups", groups))
        )
        if sessions is None or len(set(sessions)) == 1:
            _check_one_unit(power[kept])
        weights = weights[kept] / weights[kept].mean()
        return cls(
            trials,
            precomputed,
            power[kept],
            classes,
            labels,
            weights,
            sessions,
            groups,
            kept.cumsum() - 1,
            1.0 * kept,
            labelled,
        )

    @property
    def n_times(self) -> int:
        """The length of a trial; 0 for covariances."""
        return 0 if self.precomputed else self.trials.data.shape[2]

    @cached_property
    def covariances(self) -> Array:
        """One for each trial, in double precision."""
        return self.trials.data if self.precomputed else covariances_of(self.trials, precomputed=False)

    def averaged(self, size: int) -> Self:
        """Each class's trials averaged into evoked responses, ``size`` at a time in the order given."""
        if size == 1:
            return self
        if self.precomputed:
            raise ValueError(
                "erp_size averages signals, not covariances; pass the signals or use erp_size=1."
            )
        labels = self.labels
        position = (labels[:, None] == np.arange(labels.max() + 1)).cumsum(axis=0)[
            np.arange(len(labels)), labels
        ]
        counts = np.maximum(np.bincount(labels) // size, 1)  # a remainder joins the last average of its class
        member_of = (
            np.minimum((position - 1) // size, counts[labels] - 1) + (counts.cumsum() - counts)[labels]
        )
        averaging, weights = (
            class_shares(member_of, self.sample_weight),
            np.bincount(member_of, self.sample_weight),
        )
        averages = self.trials.replace(data=weighted_sum(averaging, self.trials.data))
        return replace(
            self,
            trials=averages,
            power=_power(averages, precomputed=False),
            labels=labels[averaging.argmax(axis=1)],
            sample_weight=weights / weights.mean(),
            sessions=None,
            groups=None,
            source=member_of[self.source],
            share=self.share * averaging.sum(axis=0)[self.source],
        )

    def as_given(self, weights: Array) -> Array:
        """A weight for each of these trials, as weights with a mean of 1 over the trials that were given."""
        return weights[self.source] / weights.sum() * self.share * len(self.source)

    def from_given(self, weights: Array) -> Array:
        """The inverse of :meth:`as_given`; the result sums to 1."""
        return np.bincount(self.source.clip(0), weights) / weights.sum()


def read_trials(X: Any, ch_names: Sequence[str] | None = None, sfreq: float | None = None) -> Trials:
    """Training trials; ``ch_names`` and ``sfreq`` describe an array, while Epochs bring their own."""
    trials = as_trials(X)
    check_one_kind(trials)
    sfreq = resolve_sfreq(sfreq, trials.sfreq)
    if trials.ch_names is not None or ch_names is None:
        return trials.replace(sfreq=sfreq)
    names = [str(name) for name in ch_names]
    if len(names) != trials.data.shape[1]:
        raise ValueError(f"ch_names has {len(names)} names but X has {trials.data.shape[1]} channels.")
    if len(set(map(channel_key, names))) < len(names):
        raise ValueError("ch_names holds a name twice (case and trailing dots aside); make them distinct.")
    return trials.replace(ch_names=names, sfreq=sfreq)


def fitted_channels(X: Any, ch_names: Sequence[str] | None, n_channels: int) -> Trials:
    """New trials with the channels of the fit, matched by name where both have names."""
    trials = in_fitted_order(as_trials(X), ch_names)
    if trials.data.shape[1] != n_channels:
        raise ValueError(
            f"X has {trials.data.shape[1]} channels but the estimator was fitted on {n_channels}; "
            "its shape must be (n_trials, n_channels, n_times)."
        )
    return trials


def holds_covariances(data: Array, input_type: str) -> bool:
    """Whether ``data`` is a stack of covariances; ``"auto"`` takes symmetric matrices for that."""
    check_option("input_type", input_type, INPUT_TYPES)
    if input_type != "auto":
        return input_type == "covariances"
    return data.shape[1] == data.shape[2] and bool(_is_symmetric(data).all())


def covariances_of(trials: Trials, precomputed: bool) -> Array:
    """One finite float64 covariance per trial. The result may be the caller's array: do not write to it."""
    n_trials, n_channels, _ = trials.data.shape
    check_limits("X, as covariances,", n_bytes=8 * n_trials * n_channels**2)
    if precomputed:
        return _checked_covariances(trials)
    covariances = trial_covariances(trials.data)
    check_result(channel_power(covariances), trials)
    return covariances


def check_result(values: Array, trials: Trials) -> None:
    """Look for bad samples only if something computed from all of them shows that there are some."""
    if not np.isfinite(values).all():
        check_finite(trials.data, trials.ch_names)
        raise ValueError("X holds values too large to square; rescale it, to volts or microvolts.")


def read_labels(y: Any, n_trials: int) -> tuple[Array, Array]:
    """The sorted classes, and each trial's index among them."""
    if y is None:
        raise ValueError("fit requires y to be passed, but the target y is None; give a label per trial.")
    y = np.asarray(y)
    if y.shape not in {(n_trials,), (n_trials, 1)}:
        raise ValueError(f"y must hold one label for each of the {n_trials} trials; its shape is {y.shape}.")
    y = column_or_1d(y, warn=True) if y.ndim == 2 else y
    if y.dtype.kind in "fO":
        missing = [not isinstance(label, str) and str(label) in {"None", "nan", "inf", "<NA>"} for label in y]
        if any(missing):
            trial = missing.index(True)
            raise ValueError(f"y is missing (NaN or None) for trial {trial}; label or drop that trial.")
    try:
        classes, labels = np.unique(y, return_inverse=True)
    except TypeError as error:
        raise ValueError("y mixes types of label, such as text and numbers; use one type.") from error
    if len(classes) < 2:
        raise ValueError(f"y has only one class, {classes.tolist()[0]!r}; at least two classes are needed.")
    if y.dtype.kind == "f" and len(classes) > n_trials / 2 and (classes % 1).any():
        raise ValueError("Unknown label type: y looks continuous; give a class label per trial.")
    return classes, labels


def known_labels(y: Any, n_trials: int, classes: Array) -> Array:
    """Each trial's index among the classes of an earlier fit."""
    y = np.asarray(y)
    if y.shape != (n_trials,):
        raise ValueError(f"y must hold one label for each of the {n_trials} trials; its shape is {y.shape}.")
    indices = {label: index for index, label in enumerate(classes.tolist())}
    if unknown := [label for label in y.tolist() if label not in indices]:
        raise ValueError(f"y holds {unknown[0]!r}, but the model's classes are {list(indices)}; fit it anew.")
    return np.array([indices[label] for label in y.tolist()])


def read_names(parameter: str, values: Any, n_trials: int) -> Array:
    """Each trial's session, group or subject, as text."""
    names = np.asarray(values).astype(str)
    if names.shape != (n_trials,):
        raise ValueError(
            f"{parameter} must name one for each of the {n_trials} trials; its shape is {names.shape}."
        )
    return names


def _read_sample_weight(sample_weight: Any, n_trials: int) -> Array:
    """Weights as floats of at most 1; only their ratios matter."""
    if sample_weight is None:
        return np.ones(n_trials)
    weights = np.asarray(sample_weight, dtype=float)
    if weights.shape != (n_trials,):
        raise ValueError(f"sample_weight must have shape ({n_trials},), one per trial; got {weights.shape}.")
    bad = ~np.isfinite(weights) | (weights < 0)
    if bad.any():
        trial = bad.argmax()
        raise ValueError(f"sample_weight is {weights[trial]} for trial {trial}; it must be finite and >= 0.")
    if not weights.any():
        raise ValueError("sample_weight is zero for every trial; give some trials a positive weight.")
    return weights / weights.max()


def _power(trials: Trials, precomputed: bool) -> Array:
    data = trials.data
    if precomputed:
        return channel_power(data)
    with np.errstate(invalid="ignore", over="ignore"):
        blocks = (np.asarray(data[part], dtype=float) for part in chunks(data))
        power = np.concatenate([np.vecdot(block, block) for block in blocks]) / data.shape[2]
    check_result(power, trials)
    return power


def _check_one_unit(power: Array) -> None:
    """Refuse, or warn of, trials whose amplitude is a power of 1000 off. ``power`` is the channels'."""
    typical = np.sort(power, axis=1)[:, power.shape[1] // 2]
    thousands = np.log10(typical[typical > 0]) / 6
    if len(thousands) < 2 * _FEWEST_IN_A_UNIT or np.ptp(thousands) < 0.75:
        return
    thousands -= np.sort(thousands)[len(thousands) // 2]
    steps = np.where(np.abs(thousands - thousands.round()) < 0.2, thousands.round(), 0)
    values, counts = np.unique(steps[steps != 0], return_counts=True)
    if counts.max(initial=0) < _FEWEST_IN_A_UNIT:
        return
    step, count = values[counts.argmax()], counts.max()
    first = np.flatnonzero(typical > 0)[(steps == step).argmax()]
    found = (
        f"{count} trials of X, from trial {first} on, are about {1000 ** abs(step):,.0f} times "
        f"{'larger' if step > 0 else 'smaller'} than the rest"
    )
    advice = "Convert them, or give the classifier their `sessions`, which it aligns one by one."
    if count >= _REFUSED_SHARE * len(power):
        raise ValueError(f"{found}, as if in another unit. {advice}")
    warnings.warn(f"{found}, and count as artefacts. Are they in another unit? {advice}", stacklevel=2)


def _is_symmetric(matrices: Array) -> Array:
    def check(block: Array) -> Array:
        return np.abs(block - block.mT).max(axis=(1, 2)) <= 1e-5 * np.abs(block).max(axis=(1, 2))

    return np.concatenate([check(matrices[part].astype(float)) for part in chunks(matrices)])


def _checked_covariances(trials: Trials) -> Array:
    if trials.data.shape[1] != trials.data.shape[2]:
        raise ValueError(
            f"Covariances must have shape (n_trials, n_channels, n_channels), not {trials.data.shape}; "
            "pass the same kind of input to every method, and check input_type."
        )
    check_finite(trials.data, trials.ch_names)
    covariances = np.ascontiguousarray(trials.data, dtype=float)
    bad = ~_is_symmetric(covariances) | (channel_power(covariances) < 0).any(axis=1)
    if bad.any():
        raise ValueError(
            f"Trial {bad.argmax()} of X is not a covariance (symmetric, with no negative variance); "
            'for signals, set input_type="epochs".'
        )
    return covariances
