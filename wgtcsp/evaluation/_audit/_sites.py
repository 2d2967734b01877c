"""Which channels see the eyes, and which the muscles of the head."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.datasets._channels import kind_by_name
from wgtcsp.datasets._trials._plan import TrialPlan
from wgtcsp.preprocessing._electrodes import standard_name, standard_positions

NEAR_EYES = r"Fp.*|AF[z\d]+|F(7|8|9|10)"
OVER_JAW = r"(FT|TP|T|F)(7|8|9|10)|T[3-6]|[AM][12]"
ON_RIM = rf"{NEAR_EYES}|{OVER_JAW}|(P|PO)(7|8|9|10)|[OI][z\d]+|(F|FC|C)[56]"


class Sensors(NamedTuple):
    """Unfiltered trials of some channels."""

    names: list[str]
    samples: Array


def at_sites(names: Sequence[str], pattern: str) -> Array | None:
    """Which channels lie at those sites of the 10-05 system; None if the names are not of that system."""
    spelt = [standard_name(name) for name in names]
    if 2 * sum(name in standard_positions() for name in spelt) <= len(names):
        return None
    return np.array([re.fullmatch(pattern, name) is not None for name in spelt])


def read_sensors(plan: TrialPlan) -> dict[str, Sensors]:
    """The channels that are no features, but were recorded to watch the eyes ("EOG") or muscles ("EMG")."""
    first = plan.recordings[0]
    kinds = {name: kind_by_name(name) or first.left_out.get(name, "").upper() for name in first.ch_names}
    names = [name for name, kind in kinds.items() if kind in ("EOG", "EMG")]
    names = [name for name in names if all(name in run.ch_names for run in plan.recordings)]
    if not names:
        return {}
    picks = [[run.ch_names.index(name) for name in names] for run in plan.recordings]
    try:
        samples = replace(plan, picks=picks).load().get_data(copy=False)
    except ValueError:  # they have gaps, and the scalp's channels can stand in
        return {}
    of_kind = np.array([kinds[name] for name in names])
    return {
        str(kind): Sensors(np.array(names)[of_kind == kind].tolist(), samples[:, of_kind == kind])
        for kind in np.unique(of_kind)
    }
