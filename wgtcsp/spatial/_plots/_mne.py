"""The base class by which MNE's plotting knows a spatial filter."""

from typing import Any, NoReturn

from mne.decoding.base import _GEDTransformer
from sklearn.base import BaseEstimator, TransformerMixin
from sklearn.utils import Tags


class KnownToMNE(_GEDTransformer):
    """A scikit-learn transformer that ``mne.decoding.get_spatial_filter_from_estimator`` accepts.

    That function reads ``filters_``, ``patterns_`` and ``evals_``, but at its defaults only of MNE's own
    classes. Nothing else is wanted of MNE's base, so what it changes in scikit-learn's is changed back.
    """

    def __getstate__(self) -> Any:
        return BaseEstimator.__getstate__(self)

    def __setstate__(self, state: Any) -> None:
        BaseEstimator.__setstate__(self, state)

    def __sklearn_tags__(self) -> Tags:
        return TransformerMixin.__sklearn_tags__(self)

    @property
    def save(self) -> NoReturn:
        raise AttributeError(f"{type(self).__name__} has no save; use wgtcsp.save_model(model, path).")
