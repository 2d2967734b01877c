"""How a pipeline is described: its input, its summary of a donor, and its model."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from wgtcsp._types import Array
from wgtcsp.evaluation._protocol._settings import Settings
from wgtcsp.evaluation._protocol._subject import Inputs, SubjectTrials
from wgtcsp.evaluation._run._tasks import Summarise
from wgtcsp.spatial._matrices._covariance import trial_covariances


def signals(trials: SubjectTrials, settings: Settings) -> Array:
    """The band-passed trials themselves."""
    return trials.signals


def covariances(trials: SubjectTrials, settings: Settings) -> Array:
    """One sample covariance a trial."""
    return trial_covariances(trials.signals)


class Context(NamedTuple):
    """What a model may know before it sees its training trials."""

    settings: Settings
    ch_names: list[str]
    sfreq: float
    donors: list[Any]  # the other subjects' summaries


@dataclass(frozen=True)
class Recipe:
    """A pipeline. ``inputs`` and ``summarise`` each run once a subject, however many recipes share them."""

    build: Callable[[Context], Any]  # returns an unfitted sklearn classifier
    inputs: Inputs = signals
    summarise: Summarise | None = None
    needs_labels: bool = True  # False if, given donors, it can be fitted on unlabelled trials
    has_patterns: bool = False  # True if it, or its first step, has filters_ and patterns_ to draw
