"""How a pipeline is described: its input, its summary of a donor, and its model."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

from wgtcsp._types import Array
from wgtcsp.evaluation._options import Settings
from wgtcsp.evaluation._pipelines._identity import Identity
from wgtcsp.evaluation._preparation import Inputs, Summarise
from wgtcsp.evaluation._splits import Split
from wgtcsp.preprocessing import Trials
from wgtcsp.spatial import trial_covariances

_BY_NAME = Identity()


def signals(trials: Trials, settings: Settings) -> Array:
    """The band-passed trials themselves."""
    return trials.data


def covariances(trials: Trials, settings: Settings) -> Array:
    """One sample covariance a trial."""
    return trial_covariances(trials.data)


class FitContext(NamedTuple):
    """What a model may know before it sees its training trials."""

    settings: Settings
    ch_names: list[str]
    sfreq: float
    donors: list[Any]  # the other subjects' summaries
    # If some training trials are equal or overlap: so many splits of them that never part those.
    splits: Callable[[int], Sequence[Split]] | None = None


@dataclass(frozen=True)
class PipelineSpec:
    """A pipeline. ``inputs`` and ``summarise`` each run once a subject, however many recipes share them."""

    build: Callable[[FitContext], Any]  # returns an unfitted sklearn classifier
    inputs: Inputs = signals
    summarise: Summarise | None = None
    needs_labels: bool = True  # False if, given donors, it can be fitted on unlabelled trials
    uses_hands: bool = False  # True if some step has the built-in donors, which were learned on PhysioNet
    splits_bands: bool = False  # True if it makes its own filter bank
    identity: Identity = _BY_NAME  # what its name does not tell: a user's estimator, and parameters set
    model: str = ""  # for readers: the built-in name, or the estimator's repr

    @property
    def knows_hands(self) -> bool:  # temporary
        return self.uses_hands


# temporary aliases
Recipe = PipelineSpec
