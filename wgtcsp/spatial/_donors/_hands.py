"""Built-in knowledge of the left against the right hand.

``hands.npz`` holds, for the sensorimotor strip in four bands, the mean covariance of twelve people and
the mean difference between their imagined right and left fists. ``scripts/learn_hands.py`` makes it from
PhysioNet's EEG Motor Movement/Imagery Dataset (Schalk et al., 2004; Goldberger et al., 2000), which is under
the Open Data Commons Attribution License 1.0.
"""

import re
import warnings
from collections.abc import Sequence
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np

from wgtcsp._types import Array
from wgtcsp.preprocessing import standard_name
from wgtcsp.spatial import _tuning as tuning
from wgtcsp.spatial._blocks._covariance import CovarianceBlock
from wgtcsp.spatial._blocks._spatial_prior import SpatialPrior
from wgtcsp.spatial._donors._matching import nearest_pairs
from wgtcsp.spatial._donors._model import ViewMap
from wgtcsp.spatial._matrices import pack, whitener_of

HANDS = "hands"
CLASSES = np.array(["left", "right"])
_REACH = 0.025  # metres: half a step of the 10-10 system, so that no electrode off the strip stands in
_HAND = r"hands?|h|fists?|arms?|wrists?|mi|imag(?:ery|ined?|ination)|move(?:ment)?|motor|cue|class"
_GRAZ_CODES = {"769": "left", "770": "right"}


def hands_model(
    classes: Array, ch_names: Sequence[str] | None, block: CovarianceBlock
) -> tuple[Array, Array]:
    """The regression and the class means, each of shape ``(n_classes, n_views, n_pairs)`` in the block."""
    signs, stored = _signs(classes), _stored()
    strip = stored["ch_names"].tolist()
    pairs = nearest_pairs(ch_names or (), strip, _REACH)
    if all(name.endswith("z") for name in pairs.values()):
        has = (
            "X has no channel names"
            if ch_names is None
            else f"X has {', '.join(map(standard_name, ch_names))}"
        )
        raise ValueError(
            'donors="hands" needs channels over the motor cortex with names of the 10-05 system, such as C3 '
            f"and C4, but {has}. Pass mne.Epochs or `ch_names` with such names, or leave `donors` out."
        )
    channels = np.array([index for index, name in enumerate(ch_names or ()) if name in pairs])
    picks = np.array([strip.index(pairs[name]) for name in ch_names or () if name in pairs])
    means, differences = (stored[field][:, picks[:, None], picks] for field in ("means", "differences"))
    whiteners = whitener_of(means, tuning.WHITENING_SHRINKAGE)
    contrasts = pack(whiteners @ differences @ whiteners.mT)
    prior = SpatialPrior.of(means.sum(axis=0), None)
    regression = prior.transpose(prior.apply(contrasts))
    views = np.column_stack([stored["bands"], np.tile([0, 1], (len(means), 1))])
    moved, by_class = ViewMap.between(views, channels, block), signs[:, None, None]
    return moved.to_subject(by_class * regression), moved.to_subject(by_class * contrasts)


def hand_labels(classes: Array) -> dict[str, Any]:
    """Return the label among ``classes`` for each of "left" and "right"."""
    return dict(zip(CLASSES.tolist(), classes[np.argsort(_signs(classes))].tolist(), strict=True))


def _signs(classes: Array) -> Array:
    """For each class, -1 if it is the left hand and 1 if it is the right."""
    labels = classes.tolist()
    if labels == [0, 1] and classes.dtype.kind in "iu":
        # MOABB and scikit-learn's ensembles number the labels, in sorted order, before they call fit.
        warnings.warn("Taking the labels 0 and 1 to stand for the left and the right hand.", stacklevel=1)
        labels = CLASSES.tolist()
    sides = [_side(str(label)) for label in labels]
    if sorted(sides) != CLASSES.tolist():
        raise ValueError(
            f'donors="hands" knows only the left against the right hand, but the classes are {labels}. '
            'If these are the two hands, name them "left" and "right"; otherwise leave `donors` out.'
        )
    return np.where(np.array(sides) == "right", 1.0, -1.0)


def _side(label: str) -> str:
    word = re.sub(r"[\W_]", "", _GRAZ_CODES.get(label, label).casefold())
    match = re.fullmatch(rf"(?:{_HAND})*(l|left|r|right)(?:{_HAND})*", word)
    return {"l": "left", "r": "right"}[match[1][0]] if match else ""


@cache
def _stored() -> dict[str, Array]:
    with files(__package__).joinpath("hands.npz").open("rb") as file:
        return dict(np.load(file))
