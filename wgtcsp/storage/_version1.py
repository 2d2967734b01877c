"""From format version 1, which held every attribute of an object, to the declared state of version 2."""

from typing import Any

import numpy as np

_INPUT = ("n_features_in_", "ch_names_")
_FILTERS = (*_INPUT, "classes_", "filters_", "patterns_", "n_components_", "_precomputed")
_WEIGHTED = (
    *(*_FILTERS, "sfreq_", "filter_bands_", "_whiteners", "trial_weights_", "denominator_weights_"),
    *("loss_curve_", "loss_", "donor_weights_", "donor_gain_"),
)
# What a fitted object had in version 1. This is a record of released files, and never changes.
_FITTED = {
    "ChebyshevBandpass": (*_INPUT, "sos_", "sfreq_"),
    "Decimate": (*_INPUT, "taps_", "factor_", "sfreq_", "output_sfreq_"),
    "ChannelScaler": (*_INPUT, "mean_", "scale_"),
    "WeightedCSP": (*_WEIGHTED, "mean_", "std_"),
    "WeightedCSPClassifier": (*_WEIGHTED, "coef_", "intercept_"),
    "LotteGuanCSP": (*_FILTERS, "penalty_"),
    "DevlaminckCSP": (*_FILTERS, "shared_penalty_", "own_penalty_", "clusters_"),
    "Donors": ("members",),
}


def upgrade(name: str, params: dict[str, Any], state: dict[str, Any]) -> dict[str, Any]:
    """Change one object's ``params`` and ``state`` in place, and return the attributes that are not state.

    Those are what its owner had set on it, or what a refused fit had left. They are loaded as they are.
    """
    fitted = _FITTED.get(name, ())
    declared = fitted if all(key in state for key in fitted) else ()
    others = {key: state.pop(key) for key in list(state) if key not in declared}
    if state:
        _complete(name, params, state)
    return others


def upgrade_calibration(fields: dict[str, Any] | None) -> dict[str, Any] | None:
    """Version 1 knew no notch."""
    return fields and fields | {"notch": None}


def _complete(name: str, params: dict[str, Any], state: dict[str, Any]) -> None:
    """Give a fitted object the state that version 2 declares."""
    if name == "Donors":
        state["_members"] = tuple(
            member | {"signals": None, "sfreq": None} for member in state.pop("members")
        )
    if "filters_" in state:
        unknown = np.full(len(state["filters_"]), np.nan)  # MNE's plots need an array
        state |= {"ch_positions_": None, "evals_": unknown, "pattern_classes_": None}
    if name == "WeightedCSPClassifier":
        state |= dict.fromkeys(("views_", "view_weights_", "_view_model", "_recent_logits"))
