"""Which channels see the eyes, and which the muscles of the head."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from mne import channel_indices_by_type

from wgtcsp._types import Array
from wgtcsp.datasets import TrialPlan
from wgtcsp.preprocessing import standard_name, standard_positions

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
    """The channels that are no features, but were recorded to watch the eyes ("eog") or muscles ("emg")."""
    if (own := plan.eyes_and_muscles()) is None:
        return {}
    try:
        epochs = own.load()
    except ValueError:  # they have gaps, and the scalp's channels can stand in
        return {}
    picks = channel_indices_by_type(epochs.info)
    return {
        kind: Sensors([epochs.ch_names[pick] for pick in picks[kind]], epochs.get_data(picks[kind]))
        for kind in ("eog", "emg")
        if picks[kind]
    }
