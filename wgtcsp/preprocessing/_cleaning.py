"""From the options ``reference``, ``eog`` and ``reject`` to steps, and running those steps."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from wgtcsp._types import Array
from wgtcsp.preprocessing._amplitude import AmplitudeLimit, check_microvolts
from wgtcsp.preprocessing._eog import EOGRegression, parse_eog
from wgtcsp.preprocessing._reference import Rereference, parse_reference
from wgtcsp.preprocessing._trials import as_trials, channel_key

_MIN_TRIALS_PER_CLASS = 2


def cleaning_steps(
    reference: str | Sequence[str] | None = None,
    eog: bool | str | Sequence[str] | None = None,
    reject: float | None = None,
) -> list[tuple[str, Any]]:
    """Check the cleaning options of ``evaluate`` and ``fit_model``, and make their steps.

    Parameters
    ----------
    reference : "average", "laplacian", str or list of str, optional
        As for :class:`Rereference`.
    eog : True, str or list of str, optional
        As for :class:`EOGRegression`.
    reject : float, optional
        The peak-to-peak limit of :class:`AmplitudeLimit`, in µV.

    Returns
    -------
    list of (str, transformer)
        Unfitted steps, named as their options. The limit judges the corrected and referenced trials, but
        comes before a Laplacian, which is not in volts.
    """
    eyes = parse_eog(eog)
    reference = None if reference is None else parse_reference(reference)
    if isinstance(eyes, list) and isinstance(reference, list):
        both = [name for name in reference if channel_key(name) in map(channel_key, eyes)]
        if both:
            raise ValueError(f"{both[0]} is in both `eog` and `reference`; leave it out of one.")
    regression = [("eog", EOGRegression(eyes))] if eyes else []
    referencing = [] if reference is None else [("reference", Rereference(reference))]
    limit = [] if reject is None else [("reject", AmplitudeLimit(check_microvolts(reject)))]
    return (
        [*regression, *limit, *referencing]
        if reference == "laplacian"
        else [*regression, *referencing, *limit]
    )


def fit_cleaning(steps: Iterable[Any], X: Any, y: Any = None) -> tuple[Array, Array]:
    """Fit the steps in place on training trials, and clean those.

    Parameters
    ----------
    steps : list of (str, transformer) or of transformers
        As from :func:`cleaning_steps`.
    X : array of shape (n_trials, n_channels, n_times) or mne.Epochs
    y : array of shape (n_trials,), optional
        Used only to refuse a limit that leaves a class fewer than two trials.

    Returns
    -------
    cleaned : ndarray of shape (n_trials, n_output_channels, n_times)
        All the trials.
    kept : ndarray of bool, of shape (n_trials,)
        Those within the amplitude limit. Fit the classifier on ``cleaned[kept]``.
    """
    cleaned, kept = _run(steps, X, fit=True)
    labels = np.zeros(len(kept)) if y is None else np.asarray(y)
    for label in np.unique(labels).tolist():
        within = kept[labels == label]
        if not within.all() and within.sum() < _MIN_TRIALS_PER_CLASS:
            of_class = "" if y is None else f" of class {label!r}"
            raise ValueError(
                f"`reject` keeps only {within.sum()} of the {len(within)} training trials{of_class}. "
                "Raise the limit, leave out noisy channels, or check that `unit` gives volts."
            )
    return cleaned, kept


def apply_cleaning(steps: Iterable[Any], X: Any) -> tuple[Array, Array]:
    """Clean test trials or live windows with fitted steps.

    Parameters
    ----------
    steps : list of (str, transformer) or of transformers
        Fitted steps of any kind.
    X : array of shape (n_trials, n_channels, n_times) or mne.Epochs

    Returns
    -------
    cleaned, kept
        As for :func:`fit_cleaning`.
    """
    return _run(steps, X, fit=False)


def _run(steps: Iterable[Any], X: Any, *, fit: bool) -> tuple[Array, Array]:
    within: list[Array] = []
    for each in steps:
        step = each[1] if isinstance(each, tuple) else each
        if fit:
            step.fit(X)
        if isinstance(step, AmplitudeLimit):
            within.append(~step.exceeded(X))
        X = step.transform(X)
    cleaned = X if isinstance(X, np.ndarray) else as_trials(X).to_array()
    return cleaned, np.all([np.ones(len(cleaned), bool), *within], axis=0)
