"""Shuffling labels only among trials that the design of the recording makes exchangeable."""

import math
from typing import NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.evaluation._protocol._chance import repeats
from wgtcsp.preprocessing import Trials, factorize

_FEWEST_ARRANGEMENTS = 20  # with fewer, no result can reach p = 0.05


class Exchange(NamedTuple):
    """Each trial's unit, which keeps one label, and each unit's stratum, within which labels move."""

    units: Array
    strata: Array
    labels: Array  # of the units
    description: str
    in_blocks: bool

    def permute(self, rng: np.random.Generator) -> Array:
        """A label for each trial."""
        labels = self.labels.copy()
        for stratum in np.unique(self.strata):
            members = self.strata == stratum
            labels[members] = rng.permutation(labels[members])
        return labels[self.units]

    @property
    def testable(self) -> bool:
        """Whether there are enough arrangements; those that only rename the classes score alike."""
        log_count = -math.lgamma(len(np.unique(self.labels)) + 1)
        for stratum in np.unique(self.strata):
            counts = np.unique(self.labels[self.strata == stratum], return_counts=True)[1]
            log_count += math.lgamma(counts.sum() + 1) - sum(math.lgamma(count + 1) for count in counts)
        return log_count > math.log(_FEWEST_ARRANGEMENTS - 0.5)


def exchange(trials: Trials) -> Exchange:
    """Trials within a run; or whole blocks, where the labels come in blocks, marked as runs or not."""
    order = trials.recorded_order()
    runs, labels = factorize(trials.sessions, trials.runs), trials.labels[order]
    units = factorize(trials.groups[order], labels)
    firsts = np.unique(units, return_index=True)[1]
    if factorize(runs, labels).max() == runs.max():  # no run has two classes
        sessions = factorize(trials.sessions)
        mixed = factorize(sessions, labels).max() > sessions.max()
        blocks, strata = runs[firsts], sessions * mixed
        description = "whole runs, as each holds one class"
    elif repeats(factorize(labels[firsts]), runs[firsts]).is_clear:
        blocks, strata = np.r_[0, np.cumsum(np.diff(factorize(runs[firsts], labels[firsts])) != 0)], runs
        description = "whole blocks of one class, within each run"
    else:
        blocks, strata, description = np.arange(len(firsts)), runs, "trials within each run"
    units = factorize(blocks[units])
    firsts = np.unique(units, return_index=True)[1]
    in_blocks = len(firsts) < len(blocks)
    return Exchange(units[np.argsort(order)], strata[firsts], labels[firsts], description, in_blocks)
