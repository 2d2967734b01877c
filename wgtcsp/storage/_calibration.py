"""What is recorded beside a model that was fitted on recordings, so that later ones are read the same way."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from wgtcsp._state import DictOf, Flag, ListOf, Maybe, Number, Record, Text


@dataclass(frozen=True, kw_only=True)
class Calibration:
    """How the trials behind a model, or behind donors, were filtered and cut.

    Attributes
    ----------
    events : dict or None
        The class that each event stands for; ``None`` if the events were the classes.
    window : (float, float)
        The first and the last sample of a trial, in seconds after its event.
    band : (float, float) or None
        The pass band in Hz.
    notch : float or None
        The frequency that was removed, with its harmonics.
    causal : bool
        Whether the filters ran forwards only.
    amplitude : float
        The typical deviation of a filtered channel, which gives the unit away.
    """

    events: Mapping[str, str] | None
    window: tuple[float, float]
    band: tuple[float, float] | None
    notch: float | None = None
    causal: bool
    amplitude: float


STORED_CALIBRATION = Maybe(
    Record(
        Calibration,
        events=Maybe(DictOf(Text())),
        window=ListOf(Number(), 2),
        band=Maybe(ListOf(Number(positive=True), 2)),
        notch=Maybe(Number(positive=True)),
        causal=Flag(),
        amplitude=Number(),
    )
)


def typical_amplitude(trials: Any) -> float:
    """The median standard deviation of a channel in a trial."""
    return float(np.median([trial.std(axis=1) for trial in trials]))
