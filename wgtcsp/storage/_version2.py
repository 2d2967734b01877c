"""From format version 2 to 3, in which a classifier is feature blocks, an aligner and a discriminant.

Coefficients, filters and weights carry over, so a sound trial gets the logits that it got. A trial's loudness
was then part of its other features; it becomes the last feature, with the coefficient that they gave it.
What the newer guards need, and version 2 did not store, is estimated from what it did store.
"""

from typing import Any

import numpy as np
from scipy.linalg import block_diag

from wgtcsp._types import Array
from wgtcsp.spatial import diagonal_places, inverse_root, matrix_function, pack

Fields = dict[str, Any]

_NEVER = 1e9  # a limit that no trial reaches


def upgrade(name: str, params: Fields, state: Fields) -> Fields:
    """Change one object's ``state`` in place. It has no attributes besides, so none are returned."""
    if name == "Donors":
        unknown = {"n_times": None, "fingerprints": None}
        state["_members"] = tuple(member | unknown for member in state["_members"])
    if "filters_" in state:
        state["_used_donors"] = [{"name": each, "fingerprints": None} for each in _used_donors(params, state)]
    if "filter_bands_" in state:
        bands, members = np.unique(state["filter_bands_"], axis=0, return_inverse=True)
        state |= {"bands_": bands, "filter_spectra_": np.eye(len(bands))[members.ravel()]}
    if name == "WeightedCSPClassifier" and state:
        model, whiteners, _ = (state.pop(key) for key in ("_view_model", "_whiteners", "_recent_logits"))
        state |= dict.fromkeys(
            ("_adapted_references", "_recent_measurements", "_labelled_measurements", "_labels")
        )
        state |= _on_filters(params, state, whiteners) if model is None else _on_views(state, model)
    return {}


def upgrade_calibration(fields: Fields | None) -> Fields | None:
    """Version 2 knew no reference, fingerprints, commands or verdict."""
    return fields and fields | dict.fromkeys(("reference", "fingerprints", "rule", "verdict"))


def _used_donors(params: Fields, state: Fields) -> list[str]:
    """The last weights are those of ``donors``; any before them belong to the fit's ``subjects``."""
    names = params["donors"].names if params["donors"] else ()
    pairs = zip(names[::-1], state.get("donor_weights_", ())[::-1], strict=False)
    return [name for name, weight in pairs if weight][::-1]


def _on_views(state: Fields, model: Fields) -> Fields:
    """The features were each view's tangent vector."""
    frame, earlier, size = model["frame"], model["earlier"], state["n_features_in_"]
    layout, reference, log_unit = frame["layout"], earlier["reference"], 2 * np.log(frame["unit"])
    identity = np.tile(pack(np.eye(size)), len(layout["views"]))
    powers, directions = _class_powers(state), state["patterns_"] @ reference["whiteners"].mT
    directions /= np.linalg.norm(directions, axis=2, keepdims=True).clip(1e-300)
    # Each pattern shrinks by the ratio of its classes' harmonic to their arithmetic mean power.
    damping = inverse_root(np.eye(size) + directions[0].T * ((1 / powers).mean(axis=0) - 1) @ directions[0])

    def converted(old: Fields) -> Fields:
        whitener = damping @ old["whiteners"][0]
        loudness = np.log(np.trace(whitener @ old["means"][0] @ whitener.T) / size)
        centre = np.append(old["centres"].ravel() - loudness * identity, log_unit + loudness)
        return {
            "session_names": [],
            "means": [old["means"]],
            "whiteners": [old["whiteners"]],
            "centre": centre,
        }

    def measured(stacks: Array) -> Array:
        power = np.median(stacks[:, 0, diagonal_places(size)], axis=1, keepdims=True).clip(1e-20)
        rows = np.hstack([stacks.reshape(len(stacks), -1) / power, log_unit + np.log(power)])
        return rows.astype(stacks.dtype)

    # Without a rate, the lower half of a split pass band is taken for the mu band, which ends at 14 Hz.
    sfreq = state["sfreq_"] or (14 / float(layout["bands"][0, 1]) if layout["counts"] else None)
    block = {
        "n_channels": size,
        "layout": layout["views"],
        "prior_weights": layout["weights"],
        "sfreq": sfreq,
    }
    # The old limit was on a direction's power, and not on its ratio to the weaker ones, which is larger.
    prominence = np.where(np.arange(size // 2) <= size // 4, 2 * reference["limits"]["loudest"], _NEVER)
    quietest = reference["limits"]["quietest"] / reference["means"][0].diagonal().clip(1e-300)
    coefficients, regression = (
        _with_loudness(earlier[key].reshape(-1, len(identity)), identity)
        for key in ("coefficients", "regression")
    )
    return {
        "coef_": _with_loudness(state["coef_"], identity),
        "_aligner": {
            "blocks": {"blocks": ({"covariance": block},), "n_times": frame["n_times"]},
            "references": [converted(reference)],
            "fault_limits": {"damping": damping, "max_prominence": prominence, "min_power": quietest},
            "distance_limits": reference["distances"],
            # The loudness that by itself put a trial at the limit of distance, or a doubling of power.
            "loudness_range": float(np.sqrt(reference["distances"][0] / size).clip(np.log(2))),
            "shrinkage": model["shrinkage"],
            "subspace": None,
        },
        "_discriminant": _discriminant(
            coefficients,
            earlier["intercepts"],
            _separation(coefficients, regression),
            _class_means(state, np.log(powers), directions, layout["views"]),
            earlier["n_trials"],
        ),
        "_adapted_references": model["reference"] and [converted(model["reference"])],
        "_recent_measurements": None if model["recent"] is None else measured(model["recent"]),
        "_labelled_measurements": None if model["labelled"] is None else measured(model["labelled"]),
        "_labels": model["labels"],
    }


def _class_powers(state: Fields) -> Array:
    """Each class's (row) power in each pattern, over the mean of the classes.

    Only the strongest class's share was stored; the others are taken to share the rest equally.
    """
    n_classes, shares = len(state["classes_"]), state["evals_"].clip(1e-3, 1 - 1e-3)
    shares = np.maximum(shares, 1 - shares) if n_classes == 2 else shares
    is_strongest = np.arange(n_classes)[:, None] == state["pattern_classes_"]
    return n_classes * np.where(is_strongest, shares, (1 - shares) / (n_classes - 1))


def _class_means(state: Fields, log_powers: Array, directions: Array, views: Array) -> Array:
    """The features' means if the classes differed in their patterns alone, each within its own band."""
    (low, high), size = state["filter_bands_"].T, directions.shape[2]
    weights = (log_powers - log_powers.mean(axis=0))[:, None] * (
        (views[:, :1] < high) & (low < views[:, 1:2])
    )
    means = pack(directions.mT * weights[:, :, None] @ directions)
    means -= weights.sum(axis=2, keepdims=True) * pack(np.eye(size)) / size
    return np.column_stack([means.reshape(len(means), -1), np.zeros(len(means))])


def _separation(coefficients: Array, regression: Array) -> Array:
    """The further apart the classes lie, the larger are the logits against the regression on the labels."""
    n_classes = len(coefficients)
    centring = np.eye(n_classes) - 1 / n_classes
    ratio = centring @ coefficients @ np.linalg.pinv(centring @ regression * np.sqrt(1 - 1 / n_classes), 1e-6)
    excess = matrix_function((ratio + ratio.T) / 2, lambda values: np.maximum(values - n_classes, 0.01))
    return centring @ excess @ centring


def _on_filters(params: Fields, state: Fields, whiteners: list[Array] | None) -> Fields:
    """The features were each band's tangent vector, if there are ``whiteners``, and then log powers."""
    size, n_classes = len(state["filters_"]), len(state["classes_"])
    n_tangent = state["n_components_"] if whiteners else 0
    groups = np.arange(size) + len(state["bands_"])
    groups[:n_tangent] = state["filter_spectra_"][:n_tangent].argmax(axis=1)
    order = np.argsort(groups, kind="stable")
    groups = groups[order]
    identity = pack(np.eye(size))[np.flatnonzero(pack(groups[:, None] == groups))]
    coefficients = _with_loudness(state["coef_"], identity)
    loudness = _usual_loudness(params, state, coefficients)
    intercepts = state["intercept_"] + loudness * coefficients[:, -1]

    # Trials are now measured at unit power, and the patterns show about what power they had.
    power = np.median((state["patterns_"] ** 2).sum(axis=0)).clip(1e-300)
    whitener = np.sqrt(power) * block_diag(*(whiteners or ()), np.eye(size - n_tangent))
    reference = {
        "session_names": [],
        "means": [np.linalg.inv(whitener @ whitener)[None]],
        "whiteners": [whitener[None]],
        "centre": np.append(0 * identity, np.log(power) + loudness),
    }
    filters, spectra = state["filters_"][order], state["filter_spectra_"][order]
    block = {"bank": {"filters": filters, "spectra": spectra, "bands": state["bands_"]}, "groups": groups}
    # No spread was stored. The limits are wide, and the classes are taken to lie two deviations apart.
    limits = {
        "damping": np.eye(size),
        "max_prominence": np.full(size // 2, _NEVER),
        "min_power": np.zeros(size),
    }
    separation = 2 * (np.eye(n_classes) - 1 / n_classes)
    return {
        "coef_": coefficients,
        "intercept_": intercepts,
        "_aligner": {
            "blocks": {"blocks": ({"components": block},), "n_times": 0 if state["_precomputed"] else 1},
            "references": [reference],
            "fault_limits": limits,
            "distance_limits": np.full(2, 2.5 * len(identity)),
            "loudness_range": 1.5,
            "shrinkage": 0.01,
            "subspace": None,
        },
        "_discriminant": _discriminant(
            coefficients, intercepts, separation, 0 * coefficients, len(state["trial_weights_"])
        ),
    }


def _usual_loudness(params: Fields, state: Fields, coefficients: Array) -> float:
    """The log of the power that the filters passed of a usual trial.

    Filters that were read from a discriminant passed a power of 1. CSP's passed about a third of that, and
    the intercepts say how much, since the classes were equally likely there.
    """
    prior = (
        params["objective"] != "rayleigh" if params["spatial_prior"] == "auto" else params["spatial_prior"]
    )
    if prior or state["donor_weights_"].any() or len(state["coef_"].T) > len(state["filters_"]):
        return 0.0
    centred, intercepts = (each - each.mean(axis=0) for each in (coefficients, state["intercept_"]))
    slopes, ridge = centred[:, -1], 0.1 * (centred[:, :-1] ** 2).sum() + 1e-12
    return float(-(slopes @ intercepts + ridge) / (slopes @ slopes + ridge))


def _with_loudness(coefficients: Array, identity: Array) -> Array:
    if coefficients.shape[1] != len(identity):
        raise ValueError(f"coef_ has {coefficients.shape[1]} features, but the model gives {len(identity)}")
    return np.column_stack([coefficients, coefficients @ identity])


def _discriminant(
    coefficients: Array, intercepts: Array, separation: Array, means: Array, n_trials: float
) -> Fields:
    """The class ``means`` are a guess, which is moved as little as gives the classes their logits."""
    coefficients, intercepts = coefficients - coefficients.mean(axis=0), intercepts - intercepts.mean()
    return {
        "coefficients": coefficients,
        "intercepts": intercepts,
        "separation": separation,
        "class_means": means + (separation - means @ coefficients.T) @ np.linalg.pinv(coefficients, 1e-6).T,
        "n_trials": n_trials,
    }
