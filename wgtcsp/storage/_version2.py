"""From format version 2 to 3, in which a classifier is feature blocks, an aligner and a discriminant.

Coefficients, filters and weights carry over, so a sound trial gets the logits that it got. A trial's loudness
was then part of its other features; it becomes the last feature, with the coefficient that they gave it.
"""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from wgtcsp._types import Array
from wgtcsp.spatial._matrices import matrix_function, pack, unpack

_NEVER = 1e9  # a limit that no trial reaches


def upgrade(name: str, params: dict[str, Any], state: dict[str, Any]) -> dict[str, Any]:
    """Change one object's ``state`` in place. It has no attributes besides, so none are returned."""
    if name == "Donors":
        state["_members"] = tuple(
            each | {"n_times": None, "fingerprints": None} for each in state["_members"]
        )
    if "filters_" in state:
        names = params["donors"].names if params["donors"] else ()
        weights = state.get("donor_weights_", np.zeros(len(names)))[::-1]
        used = [name for name, weight in zip(names[::-1], weights, strict=False) if weight]
        state["_used_donors"] = [{"name": name, "fingerprints": None} for name in used[::-1]]
    if "filter_bands_" in state:
        bands, members = np.unique(state["filter_bands_"], axis=0, return_inverse=True)
        state |= {"bands_": bands, "filter_spectra_": np.eye(len(bands))[members.ravel()]}
    if "coef_" in state:
        model, whiteners, _ = (state.pop(key) for key in ("_view_model", "_whiteners", "_recent_logits"))
        state |= dict.fromkeys(("_references", "_recent", "_labelled", "_labels"))
        state |= _on_filters(state, whiteners) if model is None else _on_views(state, model)
    return {}


def _on_views(state: dict[str, Any], model: dict[str, Any]) -> dict[str, Any]:
    frame, earlier, size = model["frame"], model["earlier"], state["n_features_in_"]
    layout, reference, level = frame["layout"], earlier["reference"], 2 * np.log(frame["unit"])
    sfreq = state["sfreq_"] or (14 / float(layout["bands"][0, 1]) if layout["counts"] else None)
    block = {"n_channels": size, "layout": layout["views"], "weights": layout["weights"], "sfreq": sfreq}
    identity = np.tile(pack(np.eye(size)), len(layout["views"]))

    def converted(old: dict[str, Any]) -> dict[str, Any]:
        centre = np.append(old["centres"], level)
        return {"names": [], "means": [old["means"]], "whiteners": [old["whiteners"]], "centre": centre}

    def measured(stacks: Array) -> Array:
        return np.column_stack([stacks.reshape(len(stacks), -1), np.full(len(stacks), level, stacks.dtype)])

    # The old limit was on a direction's power, and not on its ratio to the weaker ones, which is larger.
    prominence = np.where(np.arange(size // 2) <= size // 4, 2 * reference["limits"]["loudest"], _NEVER)
    quietest = reference["limits"]["quietest"] / reference["means"][0].diagonal().clip(1e-300)
    n_classes = len(earlier["intercepts"])
    coefficients, regression = (
        _with_loudness(earlier[key].reshape(n_classes, -1), identity)
        for key in ("coefficients", "regression")
    )
    centring = np.eye(n_classes) - 1 / n_classes
    ratio = centring @ coefficients @ np.linalg.pinv(centring @ regression * np.sqrt(1 - 1 / n_classes), 1e-6)
    separation = (
        centring
        @ matrix_function((ratio + ratio.T) / 2, lambda x: np.maximum(x - n_classes, 0.01))
        @ centring
    )
    return {
        "coef_": _with_loudness(state["coef_"], identity),
        "_aligner": {
            "blocks": {"blocks": ({"covariance": block},), "n_times": frame["n_times"]},
            "references": [converted(reference)],
            "limits": {"damping": np.eye(size), "prominence": prominence, "quietest": quietest},
            "distances": reference["distances"],
            "loudness_range": float(np.sqrt(reference["distances"][0] / size).clip(0.7)),
            "shrinkage": model["shrinkage"],
            "subspace": None,
        },
        "_discriminant": _discriminant(coefficients, earlier["intercepts"], separation, earlier["n_trials"]),
        "_references": model["reference"] and [converted(model["reference"])],
        "_recent": None if model["recent"] is None else measured(model["recent"]),
        "_labelled": None if model["labelled"] is None else measured(model["labelled"]),
        "_labels": model["labels"],
    }


def _on_filters(state: dict[str, Any], whiteners: list[Array] | None) -> dict[str, Any]:
    """The features were each band's tangent vector, if there are ``whiteners``, and then log powers."""
    size, n_classes = len(state["filters_"]), len(state["classes_"])
    n_tangent = state["n_components_"] if whiteners else 0
    groups = np.arange(size) + len(state["bands_"])
    groups[:n_tangent] = state["filter_spectra_"][:n_tangent].argmax(axis=1)
    order, counts = np.argsort(np.argsort(groups, kind="stable")), np.unique(groups, return_counts=True)[1]
    pairs = np.flatnonzero(pack(groups[:, None] == groups))

    def assembled(blocks: list[Array]) -> Array:
        return block_diag(*blocks)[order[:, None], order]

    ends = np.cumsum(counts * (counts + 1) // 2)
    if ends[-1] != state["coef_"].shape[1]:
        raise ValueError(f"coef_ has {state['coef_'].shape[1]} features, but the model gives {ends[-1]}")
    forms = [assembled([unpack(part) for part in np.split(row, ends[:-1])]) for row in state["coef_"]]
    coefficients = _with_loudness(pack(np.array(forms))[:, pairs], pack(np.eye(size))[pairs])
    whitener = assembled([*(whiteners or ()), *[np.ones((1, 1))] * (size - n_tangent)])
    bank = {"filters": state["filters_"], "spectra": state["filter_spectra_"], "bands": state["bands_"]}
    block = {"components": {"bank": bank, "groups": groups}}
    reference = {
        "names": [],
        "means": [np.linalg.inv(whitener @ whitener)[None]],
        "whiteners": [whitener[None]],
        "centre": np.zeros(len(pairs) + 1),
    }
    # Nothing but the filters' scale was stored of what is usual: they pass a power near 1. The classes
    # are taken to lie two deviations apart.
    separation = 2 * (np.eye(n_classes) - 1 / n_classes)
    return {
        "coef_": coefficients,
        "_aligner": {
            "blocks": {"blocks": (block,), "n_times": 0 if state["_precomputed"] else 1},
            "references": [reference],
            "limits": {
                "damping": np.eye(size),
                "prominence": np.full(size // 2, _NEVER),
                "quietest": np.zeros(size),
            },
            "distances": np.full(2, 2.5 * len(pairs)),
            "loudness_range": 1.5,
            "shrinkage": 0.01,
            "subspace": None,
        },
        "_discriminant": _discriminant(
            coefficients, state["intercept_"], separation, len(state["trial_weights_"])
        ),
    }


def _with_loudness(coefficients: Array, identity: Array) -> Array:
    return np.column_stack([coefficients, coefficients @ identity])


def _discriminant(
    coefficients: Array, intercepts: Array, separation: Array, n_trials: float
) -> dict[str, Any]:
    """The class means were not stored; these are the least that give the classes their logits."""
    coefficients, intercepts = coefficients - coefficients.mean(axis=0), intercepts - intercepts.mean()
    return {
        "coefficients": coefficients,
        "intercepts": intercepts,
        "separation": separation,
        "class_means": separation @ np.linalg.pinv(coefficients, 1e-6).T,
        "n_trials": n_trials,
    }
