"""Reading later recordings the way a model's own were read."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import takewhile
from typing import Any

import mne
import numpy as np

from wgtcsp._types import Array
from wgtcsp.datasets import ReadOptions, Subject, find_subjects, standard_names
from wgtcsp.preprocessing import (
    ChebyshevBandpass,
    Notch,
    as_trials,
    channel_key,
    find_fingerprints,
    in_fitted_order,
    same_rate,
)
from wgtcsp.storage import input_channels, input_rate, steps_of, typical_amplitude

_OTHER_UNIT = 30  # amplitudes this many times apart are not another day's, but another unit's


class RunFilter:
    """Several filters as one ``prefilter``, whose band limits the reader can record."""

    def __init__(self, filters: Sequence[Any]) -> None:
        self.filters = filters
        for each in filters:
            if isinstance(each, ChebyshevBandpass):
                self.low, self.high = each.low, each.high

    def __call__(self, samples: Array, sfreq: float) -> Array:
        for each in self.filters:
            samples = each.filter(samples, sfreq)
        return samples


def leading_filters(steps: Sequence[Any]) -> list[Any]:
    """The band-passes and notches before any other step."""
    return list(takewhile(lambda step: isinstance(step, ChebyshevBandpass | Notch), steps))


def check_classifier(model: Any) -> None:
    """Raise ``ValueError`` unless ``model`` can predict."""
    if not (hasattr(model, "predict") and hasattr(model, "classes_")):
        raise ValueError(
            f"model must be a fitted classifier, as from load_model or fit_model; got {type(model).__name__}."
        )


def subjects_for(
    model: Any, data: Any, reading: dict[str, Any], *, check_events: bool = True
) -> list[Subject]:
    """The subjects in ``data``, with the model's channels, and by default its events and window."""
    options = replace(ReadOptions(**reading), labelled=False)
    if calibration := getattr(model, "calibration_", None):
        events, window = options.events or calibration.events, options.window or calibration.window
        options = replace(options, events=events, window=window)
    chosen = options.channels or options.exclude
    if names := getattr(steps_of(model)[0], "ch_names_", None):
        if chosen:
            raise ValueError("The model decides the channels; leave out `channels` and `exclude`.")
        options = replace(options, channels=names)
    elif (names := input_channels(model)) and not chosen and _has_channels(data, options, names):
        options = replace(options, channels=names)
    return find_subjects(data, options, check_events=check_events)


def _has_channels(data: Any, options: ReadOptions, names: Sequence[str]) -> bool:
    """Names that only a later step knows were typed in for an array, and need not be any recording's."""
    with warnings.catch_warnings(action="ignore"):  # loading will give them
        present = find_subjects(data, options)[0].recordings()[0].ch_names
    return set(map(channel_key, standard_names(names))) <= set(map(channel_key, present))


def load_trials(model: Any, subject: Subject) -> tuple[mne.Epochs, Array, list[Any]]:
    """The subject's trials, their samples with marked channels as zeros, and the steps still to come."""
    steps, calibration = steps_of(model), getattr(model, "calibration_", None)
    filters = leading_filters(steps) if calibration else []  # they ran over whole runs in the fit too
    plan = subject.plan()
    check_rate(plan.recordings[0].source, plan.sfreq, input_rate(model))
    epochs = plan.load(RunFilter(filters))
    trials = in_fitted_order(as_trials(epochs, also=_good(epochs)), epochs.ch_names).data
    check_unit(subject.name, trials, calibration and calibration.amplitude)
    return epochs, trials, steps[len(filters) :]


def trained_on(model: Any, subject: Subject, epochs: mne.Epochs) -> Array | None:
    """Which of the trials from :func:`load_trials` the model learned from, if it can tell."""
    calibration = getattr(model, "calibration_", None)
    if not calibration or calibration.fingerprints is None:
        return None
    seen, selection = np.zeros(len(epochs), bool), np.arange(len(epochs))
    if not np.allclose((epochs.tmin, epochs.tmax), calibration.window):  # they are known by the fit's window
        with warnings.catch_warnings(action="ignore"), suppress(ValueError):  # cut trials may lack it
            epochs = subject.plan().load(RunFilter(leading_filters(steps_of(model))), calibration.window)
            selection = epochs.selection
    if len(calibration.fingerprints):
        seen[selection] = find_fingerprints(calibration.fingerprints, epochs.get_data(copy=False))
    return seen


def _good(epochs: mne.Epochs) -> list[str]:
    """Of any type, since a model that regresses out the EOG takes those channels too."""
    return [name for name in epochs.ch_names if name not in epochs.info["bads"]]


def check_rate(source: str, sfreq: float, fitted: float | None) -> None:
    """Raise ``ValueError`` unless ``source`` has the rate of the fit."""
    if fitted and not same_rate(sfreq, fitted):
        raise ValueError(
            f"{source} is sampled at {sfreq:g} Hz, but the model was fitted at {fitted:g} Hz. "
            f"Fit at its rate or, if it is a recording, read it with `resample={fitted:g}`."
        )


def check_unit(source: str, trials: Array, fitted: float | None) -> None:
    """Warn if filtered ``trials`` are far from the ``fitted`` amplitude."""
    if (
        fitted
        and not fitted / _OTHER_UNIT <= (amplitude := typical_amplitude(trials)) <= fitted * _OTHER_UNIT
    ):
        warnings.warn(
            f"{source} has a typical amplitude of {amplitude:.2g}, but the model was fitted on "
            f"{fitted:.2g}, so its predictions may be wrong. Check `unit`.",
            stacklevel=2,
        )
