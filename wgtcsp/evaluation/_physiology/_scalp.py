"""Where channels lie on the scalp, and which places the classes' names point to."""

import re
import warnings
from collections.abc import Iterable, Sequence

import numpy as np
from scipy.spatial.distance import cdist

from wgtcsp._types import Array
from wgtcsp.preprocessing import Trials, standard_name, standard_positions

# Patterns of 10-05 names. T5 and T6 are the old names of P7 and P8.
_REGIONS = {
    "frontal": r"(Fp|AFp|AF|AFF|F|FFC)(z|\d+h?)",
    "central": r"(FC|FCC|C|CCP|CP)(z|\d+h?)",
    "temporal": r"(?!T[56]$)(FFT|FT|FTT|T|TTP|TP|TPP)\d+h?",
    "posterior": r"(CPP|P|PPO|PO|POO|O|OI|I)(z|\d+h?)|T[56]",
}
_HEMISPHERES = {"left": r"[^AM].*[13579]h?|AF.*[13579]h?", "right": r"[^AM].*[02468]h?|AF.*[02468]h?"}
_OVER_THE_HANDS = (("C3", "C4"), ("CP3", "CP4"), ("FC3", "FC4"), ("C1", "C2"), ("C5", "C6"), ("CP5", "CP6"))
_MOTOR_WORDS = re.compile(r"left|right|hands?|fists?|arms?|foot|feet|legs?|tongue|grasp|rest|idle")
_FARTHEST = 0.03  # metres from a 10-05 site at which an electrode still counts as being there


def scalp_regions(trials: Trials) -> dict[str, Array]:
    """The channels of each region that has any. Unless the classes are all movements, the hemispheres too."""
    sites = _sites(trials.ch_names, trials.positions)
    is_motor = all(any(map(_MOTOR_WORDS.fullmatch, _words(label))) for label in np.unique(trials.labels))
    patterns = _REGIONS if is_motor else _REGIONS | _HEMISPHERES
    picks = {
        region: np.flatnonzero([re.fullmatch(pattern, site) is not None for site in sites])
        for region, pattern in patterns.items()
    }
    if not any(sites):
        warnings.warn(
            "`regions=True` needs to know where the channels lie, and so scored no region. Give the channels "
            "their 10-05 names, such as C3, or give the data a montage.",
            stacklevel=2,
        )
    return {region: channels for region, channels in picks.items() if len(channels)}


def channel_regions(ch_names: Sequence[str], positions: Array) -> list[str]:
    """Each channel's region; empty where it is not known."""
    return [
        next((region for region, pattern in _REGIONS.items() if re.fullmatch(pattern, site)), "")
        for site in _sites(ch_names, positions)
    ]


def _sites(ch_names: Sequence[str], positions: Array) -> list[str]:
    """Each channel's 10-05 site, by its name or else by its position; empty where there is neither."""
    known = standard_positions()
    names = [standard_name(name) for name in ch_names]
    if 2 * sum(name in known for name in names) > len(names):  # in BioSemi's A1 to D32, C3 is not C3
        return [name if name in known else "" for name in names]
    distances = np.nan_to_num(cdist(positions, list(known.values())), nan=np.inf)
    return [list(known)[row.argmin()] if row.min() < _FARTHEST else "" for row in distances]


def _words(label: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", str(label))]


def sided_classes(labels: Iterable[str]) -> tuple[str, str] | None:
    """The class of the left side and that of the right, if the names tell them; hands, if there are more."""
    words = {str(label): set(_words(label)) for label in labels}
    left, right = ([label for label in words if side in words[label]] for side in ("left", "right"))
    if len(left) > 1:
        left, right = ([label for label in side if "hand" in words[label]] for side in (left, right))
    return (left[0], right[0]) if len(left) == len(right) == 1 and left != right else None


def hand_channels(ch_names: Iterable[str]) -> tuple[str, str] | None:
    """The channels over the left and the right hemisphere's hand area: C3 and C4, or the nearest pair."""
    ch_names = list(ch_names)
    named = dict(zip(_sites(ch_names, np.full((len(ch_names), 3), np.nan)), ch_names, strict=True))
    pairs = ((named[left], named[right]) for left, right in _OVER_THE_HANDS if {left, right} <= named.keys())
    return next(pairs, None)
