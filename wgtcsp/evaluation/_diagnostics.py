"""What the report draws of a fitted model: patterns, weights, losses and a few trials."""

from dataclasses import dataclass

from wgtcsp._types import Array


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
    pattern_classes: list[str] | None = None  # the class in which each pattern is strongest
    views: Array | None = None  # a row a view: low and high in Hz, start and stop in seconds after the event
    view_weights: Array | None = None
    trial_weights: Array | None = None
    loss_curve: Array | None = None
    donor_names: list[str] | None = None
    donor_weights: Array | None = None
    distrusted: Array | None = None
    distrusted_signals: Array | None = None
    typical: int | None = None
    typical_signal: Array | None = None
