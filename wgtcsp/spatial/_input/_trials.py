"""Checks of what users pass to the estimators."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from sklearn.utils import column_or_1d

from wgtcsp._limits import check_limits
from wgtcsp._types import Array
from wgtcsp._validation import check_option
from wgtcsp.preprocessing._base import resolve_sfreq
from wgtcsp.preprocessing._trials import Trials, as_trials, channel_key, check_finite, in_fitted_order
from wgtcsp.spatial._matrices._covariance import channel_power, chunks, trial_covariances

INPUT_TYPES = ("auto", "epochs", "covariances")


def read_trials(X: Any, ch_names: Sequence[str] | None = None, sfreq: float | None = None) -> Trials:
    """Training trials; ``ch_names`` and ``sfreq`` describe an array, while Epochs bring their own."""
    trials = as_trials(X)
    sfreq = resolve_sfreq(sfreq, trials.sfreq)
    if trials.ch_names is not None or ch_names is None:
        return trials._replace(sfreq=sfreq)
    names = [str(name) for name in ch_names]
    if len(names) != trials.data.shape[1]:
        raise ValueError(f"ch_names has {len(names)} names but X has {trials.data.shape[1]} channels.")
    if len(set(map(channel_key, names))) < len(names):
        raise ValueError("ch_names holds a name twice (case and trailing dots aside); make them distinct.")
    return Trials(trials.data, names, sfreq)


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


def fitted_channels(X: Any, ch_names: Sequence[str] | None, n_channels: int) -> Trials:
    """New trials with the channels of the fit, matched by name where both have names."""
    trials = in_fitted_order(as_trials(X), ch_names)
    if trials.data.shape[1] != n_channels:
        raise ValueError(
            f"X has {trials.data.shape[1]} channels but the estimator was fitted on {n_channels}; "
            "its shape must be (n_trials, n_channels, n_times)."
        )
    return trials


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


def read_sample_weight(sample_weight: Any, n_trials: int) -> Array:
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
