"""What the report draws of a fitted model: patterns, weights, losses and a few trials."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from sklearn.pipeline import Pipeline

from wgtcsp._types import Array
from wgtcsp.evaluation._protocol._settings import Settings
from wgtcsp.spatial._matrices._bands import is_whole

if TYPE_CHECKING:  # reading stored results needs no reader of recordings
    from wgtcsp.evaluation._protocol._subject import SubjectTrials

_N_DISTRUSTED = 3


@dataclass(frozen=True, kw_only=True, eq=False)
class Diagnostics:
    """From a fit on all of a subject's trials, which is never scored. ``None`` where a model has none."""

    ch_names: list[str]
    positions: Array
    sfreq: float
    labels: Array
    sessions: Array
    runs: Array
    onsets: Array
    patterns: Array
    filters: Array
    window: list[float] | None = None
    bands: Array | None = None  # in Hz, a row per pattern, where the model splits the pass band
    trial_weights: Array | None = None
    loss_curve: Array | None = None
    donor_names: list[str] | None = None
    donor_weights: Array | None = None
    distrusted: Array | None = None
    distrusted_signals: Array | None = None
    typical: int | None = None
    typical_signal: Array | None = None


def diagnose(model: Any, trials: "SubjectTrials", settings: Settings) -> Diagnostics:
    """Describe a model that was fitted on ``trials`` and starts with spatial filters."""
    spatial = model[0] if isinstance(model, Pipeline) else model
    shown = slice(settings.components)
    found: dict[str, Any] = {}
    if hasattr(spatial, "trial_weights_"):
        found = _weights(spatial, trials)
    if hasattr(spatial, "donor_weights_") and spatial.donors is not None:
        found |= {"donor_names": list(spatial.donors.names), "donor_weights": spatial.donor_weights_}
    if hasattr(spatial, "filter_bands_") and not is_whole(spatial.filter_bands_):
        low, high = settings.band
        found["bands"] = np.clip(spatial.filter_bands_[shown] * trials.sfreq, low, high)
    return Diagnostics(
        ch_names=trials.ch_names,
        positions=trials.positions,
        sfreq=trials.sfreq,
        labels=trials.labels,
        sessions=trials.sessions,
        runs=trials.runs,
        onsets=trials.onsets,
        patterns=spatial.patterns_[shown],
        filters=spatial.filters_[shown],
        window=trials.window,
        **found,
    )


def _weights(spatial: Any, trials: "SubjectTrials") -> dict[str, Any]:
    order = np.argsort(spatial.trial_weights_, kind="stable")
    distrusted, typical = order[:_N_DISTRUSTED], int(order[len(order) // 2])
    return {
        "trial_weights": spatial.trial_weights_,
        "loss_curve": np.asarray(spatial.loss_curve_),
        "distrusted": distrusted,
        "distrusted_signals": trials.signals[distrusted].astype(np.float32),
        "typical": typical,
        "typical_signal": trials.signals[typical].astype(np.float32),
    }
