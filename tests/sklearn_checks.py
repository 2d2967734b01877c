"""scikit-learn's estimator checks, for estimators that take trials.

The checks feed tables of shape ``(n_samples, n_features)``, and skip an estimator whose tags ask for three
axes. Here a subclass turns each row into a trial, with a channel per feature, and inherits all the rest::

    @parametrize_with_trial_checks([ChannelScaler()], skip={"check_name": "why it does not apply"})
    def test_scikit_learns_checks(estimator, check):
        check(estimator)
"""

from functools import cache, wraps

import numpy as np
import pytest
from scipy.sparse import issparse
from sklearn.base import clone
from sklearn.utils.estimator_checks import estimator_checks_generator
from sklearn.utils.metaestimators import available_if

N_TIMES = 64
_METHODS = ("fit", "partial_fit", "fit_transform", "transform", "predict", "predict_proba")
_METHODS += ("predict_log_proba", "decision_function", "score")
WORDING = "wants scikit-learn's message about rows and features, where ours names trials and channels"
NOT_APPLICABLE = {
    "check_complex_data": WORDING,
    "check_estimators_empty_data_messages": WORDING,
    "check_fit2d_predict1d": WORDING,
    "check_n_features_in_after_fitting": WORDING,
    "check_array_api_input": "only numpy arrays are supported",
    "check_dtype_object": "trials of Python objects are refused",
}


def parametrize_with_trial_checks(estimators, skip=()):
    """Parametrize a test by ``estimator, check``, without the checks that ``skip`` names."""
    cases = []
    for original in estimators:
        table_taking = _taking_tables(type(original))(**clone(original).get_params(deep=False))
        for estimator, check in estimator_checks_generator(table_taking):
            name = check.func.__name__
            if name not in NOT_APPLICABLE and name not in skip:
                cases.append(pytest.param(estimator, check, id=f"{type(original).__name__}-{name}"))
    return pytest.mark.parametrize(("estimator", "check"), cases)


def _as_trials(X):
    """Fixed noise in each channel, whose amplitude rises with the feature. Anything but a table stays."""
    if issparse(X) or (table := np.asarray(X)).ndim != 2:
        return X
    noise = np.random.default_rng(0).normal(size=(table.shape[1], N_TIMES))
    trials = np.exp(np.arcsinh(table.astype(np.result_type(table, float))))[..., np.newaxis] * noise
    trials = trials.astype(np.float32) if table.dtype == np.float32 else trials
    trials.flags.writeable = table.flags.writeable
    return trials


@cache
def _taking_tables(cls):
    def adapted(name):
        @available_if(lambda self: hasattr(super(subclass, self), name))
        @wraps(getattr(cls, name))
        def method(self, X, *args, **kwargs):
            trials = _as_trials(X)
            out = getattr(super(subclass, self), name)(trials, *args, **kwargs)
            return np.asarray(out).reshape(len(out), -1) if trials is not X and np.ndim(out) == 3 else out

        return method

    def tags(self):
        tags = cls.__sklearn_tags__(self)
        tags.input_tags.two_d_array, tags.input_tags.three_d_array = True, False
        return tags

    name = f"{cls.__name__}OnTables"
    methods = {method: adapted(method) for method in _METHODS if hasattr(cls, method)}
    members = {"__module__": __name__, "__sklearn_tags__": tags, **methods}
    # No wrapper for set_output: it would replace the descriptors above.
    options = {"auto_wrap_output_keys": None} if "transform" in methods else {}
    subclass = globals()[name] = type(cls)(name, (cls,), members, **options)  # where pickle looks for it
    return subclass
