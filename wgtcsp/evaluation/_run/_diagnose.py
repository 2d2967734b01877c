"""Reading patterns, weights and views out of a fitted model, ours or anybody's."""

from typing import Any

import numpy as np
from sklearn.pipeline import Pipeline

from wgtcsp._types import Array
from wgtcsp._validation import is_count
from wgtcsp.evaluation._diagnostics import Diagnostics
from wgtcsp.evaluation._options import Settings
from wgtcsp.evaluation._pipelines import JoinedBands, VotingBands, chosen
from wgtcsp.evaluation._preparation import Crop, even_bands, pass_band
from wgtcsp.preprocessing import Decimate, Trials

_N_DISTRUSTED = 3
_MOST_PATTERNS = 24
_PER_BAND = 2  # patterns shown for each band of a filter bank


def has_patterns(model: Any, trials: Trials) -> bool:
    """Whether ``diagnose`` has anything to describe."""
    return _spatial_step(_by_band(model)[0], trials) is not None


def diagnose(model: Any, trials: Trials, kept: Array, settings: Settings) -> Diagnostics:
    """Describe a model that was fitted on the ``kept`` of the cleaned ``trials``."""
    steps = [_spatial_step(each, trials) for each in _by_band(model)]
    if isinstance(model, JoinedBands | VotingBands):
        found = _of_bank(steps, trials, settings)
    else:
        (step,) = steps
        count = _n_used(step, settings)
        found = _patterns(step, trials, count) | _weights(step, trials, kept)
        if settings.search_bands:  # each subject may have chosen another
            found["bands"] = np.tile(pass_band(trials), (len(found["filters"]), 1))
        found |= _frequencies(step, trials, _rate(model, step, trials), count)
    known = ("ch_names", "positions", "sfreq", "labels", "sessions", "runs", "onsets", "window")
    return Diagnostics(**{name: getattr(trials, name) for name in known}, **found)


def _by_band(model: Any) -> list[Any]:
    return list(model.models) if isinstance(model, JoinedBands | VotingBands) else [model]


def _steps(model: Any) -> list[Any]:
    model = chosen(model)
    return (
        [inner for _, step in model.steps for inner in _steps(step)]
        if isinstance(model, Pipeline)
        else [model]
    )


def _spatial_step(model: Any, trials: Trials) -> Any:
    """The first step whose patterns and filters have a column for each channel."""
    for step in _steps(model):
        shapes = [np.shape(getattr(step, name, ()))[1:] for name in ("patterns_", "filters_")]
        if shapes == [(trials.n_eeg,)] * 2:
            return step
    return None


def _n_used(step: Any, settings: Settings) -> int:
    """``filters_`` may hold more filters than make features. The names are ours, MNE's and pyRiemann's."""
    counts = (getattr(step, name, None) for name in ("n_components_", "n_components", "nfilter"))
    return min(next(filter(is_count, counts), None) or settings.components, _MOST_PATTERNS)


def _rate(model: Any, step: Any, trials: Trials) -> float:
    """The sampling rate that ``step`` saw."""
    before = _steps(model)[: _steps(model).index(step)]
    return trials.sfreq / np.prod([each.factor_ for each in before if isinstance(each, Decimate)])


def _patterns(step: Any, trials: Trials, count: int) -> dict[str, Any]:
    filters = np.real(step.filters_[:count])
    own = getattr(step, "pattern_classes_", None)
    classes = _strongest_classes(filters, trials) if own is None else step.classes_[own[:count]]
    return {
        "patterns": np.real(step.patterns_[:count]),
        "filters": filters,
        "pattern_classes": [str(name) for name in classes],
    }


def _strongest_classes(filters: Array, trials: Trials) -> Array:
    power, classes = np.var(filters @ trials.data, axis=2), np.unique(trials.labels)
    return classes[np.argmax([power[trials.labels == name].mean(axis=0) for name in classes], axis=0)]


def _of_bank(steps: list[Any], trials: Trials, settings: Settings) -> dict[str, Any]:
    bands = settings.filter_bank or even_bands(trials)
    pairs = zip(steps, bands, strict=True)
    found = [_patterns(step, trials.cached(Crop(band), settings), _PER_BAND) for step, band in pairs]
    return {
        "patterns": np.concatenate([each["patterns"] for each in found]),
        "filters": np.concatenate([each["filters"] for each in found]),
        "pattern_classes": [name for each in found for name in each["pattern_classes"]],
        "bands": np.repeat(bands, [len(each["filters"]) for each in found], axis=0),
    }


def _frequencies(step: Any, trials: Trials, sfreq: float, count: int) -> dict[str, Any]:
    """Our estimators give frequencies as fractions of the rate, and times as fractions of the trial."""
    found = {}
    bands, views = getattr(step, "filter_bands_", None), getattr(step, "views_", None)
    if bands is not None and np.any(bands != (0, 0.5)):
        found["bands"] = np.clip(bands[:count] * sfreq, *pass_band(trials))
    if views is not None:
        seconds = trials.window[0] + views[:, 2:] * trials.data.shape[2] / trials.sfreq
        found["views"] = np.hstack([np.clip(views[:, :2] * sfreq, *pass_band(trials)), seconds])
        found["view_weights"] = step.view_weights_
    return found


def _weights(step: Any, trials: Trials, kept: Array) -> dict[str, Any]:
    found: dict[str, Any] = {}
    if getattr(step, "donors", None) is not None and hasattr(step, "donor_weights_"):
        names = [step.donors] if isinstance(step.donors, str) else list(step.donors.names)
        found |= {"donor_names": names, "donor_weights": step.donor_weights_}
    if np.shape(getattr(step, "trial_weights_", ())) == kept.shape:
        weights = np.zeros(len(trials.labels))  # for those over the amplitude limit
        weights[kept] = step.trial_weights_
        order = np.argsort(weights, kind="stable")
        distrusted, typical = order[:_N_DISTRUSTED], int(order[len(order) // 2])
        found |= {
            "trial_weights": weights,
            "loss_curve": np.asarray(getattr(step, "loss_curve_", ())),
            "distrusted": distrusted,
            "distrusted_signals": trials.data[distrusted].astype(np.float32),
            "typical": typical,
            "typical_signal": trials.data[typical].astype(np.float32),
        }
    return found
