"""scikit-learn's steps. Their attributes are theirs to change, so all are kept, and those we know checked."""

import inspect
from typing import Any

import numpy as np
from sklearn.discriminant_analysis import LinearDiscriminantAnalysis
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC, LinearSVC

from wgtcsp._state import Floats, Labels, Lengths, Maybe, Size, State

STEPS = (Pipeline, StandardScaler, LinearDiscriminantAnalysis, LogisticRegression, LinearSVC, SVC)
_KNOWN: State = {
    "n_features_in_": Size("features"),
    "classes_": Labels("classes"),
    "coef_": Floats(None, "features"),
    "mean_": Maybe(Floats("features")),
    "scale_": Maybe(Floats("features")),
}


def take_apart(step: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The constructor's arguments, and everything else that ``step`` holds."""
    params = check(step).get_params(deep=False)
    if isinstance(step, Pipeline):
        return params, {}
    return params, {name: value for name, value in vars(step).items() if name not in params}


def construct(cls: type, params: dict[str, Any]) -> Any:
    """scikit-learn retires parameters; the fitted coefficients outlive them."""
    known = inspect.signature(cls).parameters
    return cls(**{key: value for key, value in params.items() if key in known})


def check(step: Any) -> Any:
    """Return ``step``, or raise ``ValueError`` if its parts do not fit together."""
    lengths: Lengths = {}
    for name, kind in _KNOWN.items():
        if name in vars(step):
            kind.load(vars(step)[name], f"{type(step).__name__}.{name}", lengths)
    if isinstance(step, Pipeline) and not all(
        isinstance(name, str) and (hasattr(each, "fit") or each in (None, "passthrough"))
        for name, each in step.steps
    ):
        raise ValueError("a step of the Pipeline is not an estimator")
    if isinstance(step, SVC):
        _check_svc(step)
    return step


def _check_svc(svc: Any) -> None:
    """libsvm trusts the sizes of its arrays, and would read past their ends if they disagreed."""
    if svc.kernel == "precomputed":
        raise ValueError("a model file cannot hold an SVC with a precomputed kernel; use kernel='linear'")
    if not hasattr(svc, "_n_support"):
        if hasattr(svc, "support_vectors_"):
            raise ValueError("the SVC's arrays are incomplete")
        return
    n_classes, n_vectors = len(svc.classes_), int(np.sum(svc._n_support, dtype=np.int64))
    n_pairs = n_classes * (n_classes - 1) // 2
    calibrated = svc.probability is True or len(svc._probA) or len(svc._probB)
    expected = {
        "_n_support": (n_classes,),
        "support_": (n_vectors,),
        "support_vectors_": (n_vectors, svc.n_features_in_),
        "_dual_coef_": (n_classes - 1, n_vectors),
        "_intercept_": (n_pairs,),
        **dict.fromkeys(("_probA", "_probB"), (n_pairs if calibrated else 0,)),
    }
    if svc._sparse or min(svc._n_support) < 0 or any(getattr(svc, k).shape != v for k, v in expected.items()):
        raise ValueError("the SVC's arrays are sparse, or do not fit together")
