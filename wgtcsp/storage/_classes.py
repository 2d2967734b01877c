"""The only classes that a model file can hold. A name in a file is looked up here, and never imported."""

from types import ModuleType
from typing import Any

from wgtcsp._state import declared_state, load_fields
from wgtcsp.optimize import CMAES, METHODS
from wgtcsp.preprocessing import (
    AmplitudeLimit,
    ChannelScaler,
    ChebyshevBandpass,
    Decimate,
    EOGRegression,
    Notch,
    Rereference,
)
from wgtcsp.spatial import DevlaminckCSP, Donors, LotteGuanCSP, WeightedCSP, WeightedCSPClassifier
from wgtcsp.storage import _sklearn, _version1, _version2
from wgtcsp.storage._archive import FORMAT_VERSION
from wgtcsp.storage._calibrated import CalibratedPipeline

ESTIMATORS: tuple[type, ...] = (
    *(ChebyshevBandpass, Notch, Decimate, ChannelScaler, Rereference, EOGRegression, AmplitudeLimit),
    *(WeightedCSP, WeightedCSPClassifier, LotteGuanCSP, DevlaminckCSP),
)
OPTIMIZERS: tuple[type, ...] = (CMAES, *dict.fromkeys(type(make()) for make in METHODS.values()))
# Version -> the module whose `upgrade` and `upgrade_calibration` bring it to the next version.
MIGRATIONS: dict[int, ModuleType] = {1: _version1, 2: _version2}
_BY_NAME: dict[str, Any] = {cls.__name__: cls for cls in (Donors, *ESTIMATORS, *OPTIMIZERS, *_sklearn.STEPS)}


def is_allowed(cls: type) -> bool:
    """Subclasses are not: they would come back as their parent."""
    return _BY_NAME.get(cls.__name__) is cls or cls is CalibratedPipeline


def stored_name(cls: type) -> str:
    """What a file calls the class. The calibration is stored beside its pipeline."""
    return "Pipeline" if cls is CalibratedPipeline else cls.__name__


def take_apart(model: Any) -> tuple[dict[str, Any], dict[str, Any]]:
    """The constructor's arguments, and the state that the class declares; none if ``model`` is not fitted."""
    cls = type(model)
    if issubclass(cls, _sklearn.STEPS):
        return _sklearn.take_apart(model)
    params = {} if cls is Donors else model.get_params(deep=False)
    fields = declared_state(cls).items()
    state = {name: kind.dump(getattr(model, name)) for name, kind in fields if hasattr(model, name)}
    try:
        _build(cls, params, state)  # never write what could not be read
    except ValueError as error:
        raise ValueError(f"Cannot save this {cls.__name__}: {error}. Fit it again.") from error
    return params, state


def rebuild(name: str, params: dict[str, Any], state: dict[str, Any], version: int) -> Any:
    """Undo :func:`take_apart` for the class called ``name``, as a file of that format ``version`` has it."""
    if name not in _BY_NAME:
        raise ValueError(f"it names the class {name!r}, which a model file cannot hold")
    cls = _BY_NAME[name]
    if cls in _sklearn.STEPS:
        return _sklearn.check(_attach(_sklearn.construct(cls, params), state))
    undeclared: dict[str, Any] = {}
    for older in range(version, FORMAT_VERSION):
        undeclared |= MIGRATIONS[older].upgrade(name, params, state)
    return _attach(_build(cls, params, state), undeclared)


def _build(cls: Any, params: dict[str, Any], state: dict[str, Any]) -> Any:
    model = object.__new__(cls) if cls is Donors else cls(**params)
    if state or cls is Donors:
        vars(model).update(load_fields(declared_state(cls), state, cls.__name__, {}))
        if hasattr(model, "_check_stored"):
            model._check_stored()
    return model


def _attach(model: Any, attributes: dict[str, Any]) -> Any:
    for key, value in attributes.items():
        if key in dir(type(model)) or key in model.get_params(deep=False):  # a method must not be replaced
            raise ValueError(f"{key!r} is not part of {type(model).__name__}")
        vars(model)[key] = value
    return model
