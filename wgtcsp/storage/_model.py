"""Saving and loading models and donors."""

import os
import warnings
from pathlib import Path
from typing import Any

import sklearn
from sklearn.pipeline import Pipeline

from wgtcsp._types import Array
from wgtcsp.spatial import Donors
from wgtcsp.storage import _sklearn
from wgtcsp.storage._archive import FORMAT_VERSION, read_archive, reporting_damage, write_archive
from wgtcsp.storage._calibrated import CalibratedPipeline
from wgtcsp.storage._calibration import STORED_CALIBRATION, Calibration
from wgtcsp.storage._classes import MIGRATIONS, is_allowed
from wgtcsp.storage._codec import decode, encode
from wgtcsp.storage._steps import steps_of


def save_model(model: Any, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Save an estimator, a pipeline or ``Donors`` in one file, without pickle.

    Parameters
    ----------
    model : estimator or Donors
        A wgtcsp estimator, ``Donors``, or a scikit-learn ``Pipeline`` of wgtcsp estimators,
        ``StandardScaler``, ``LinearDiscriminantAnalysis``, ``LogisticRegression``, ``LinearSVC``
        and ``SVC``. An estimator's donors are saved with it; attributes that you added to it are not.
    path : path-like
        The file to write, under exactly this name; ``.wgtcsp`` is the usual suffix.
    overwrite : bool, default False
        Whether to replace an existing file.

    See Also
    --------
    load_model
    """
    if isinstance(model, str | os.PathLike):
        raise ValueError("save_model takes the model first and the path second.")
    if Path(path).exists() and not overwrite:
        raise FileExistsError(f"{path} exists; pass overwrite=True to replace it.")
    calibration = (
        getattr(model, "calibration_", None) if type(model) in (CalibratedPipeline, Donors) else None
    )
    arrays: list[Array] = []
    content = {
        "model": encode(model, arrays),
        "calibration": encode(STORED_CALIBRATION.dump(calibration), arrays),
    }
    if not is_allowed(type(model)):
        raise ValueError(f"Cannot save a {type(model).__name__}; give one estimator, Pipeline or Donors.")
    write_archive(Path(path), content, arrays)


def load_model(path: str | os.PathLike[str]) -> Any:
    """Load what :func:`save_model` or ``wgtcsp fit`` saved.

    Loading runs no code from the file, and checks each value against what its class declares.

    Parameters
    ----------
    path : path-like

    Returns
    -------
    estimator or Donors
        For a model from ``wgtcsp fit``, a :class:`CalibratedPipeline`.

    Raises
    ------
    ValueError
        If the file is truncated, foreign, inconsistent, too large or from a newer version of wgtcsp.

    See Also
    --------
    save_model, describe_model
    """
    path = Path(path)
    manifest, arrays = read_archive(path)
    with reporting_damage(path):
        model = decode(manifest["model"], arrays, manifest["version"])
        if not is_allowed(type(model)):
            raise ValueError("it holds no model")
        fields = decode(manifest["calibration"], arrays, manifest["version"])
        for older in range(manifest["version"], FORMAT_VERSION):
            fields = MIGRATIONS[older].upgrade_calibration(fields)
        if calibration := STORED_CALIBRATION.load(fields, "calibration", {}):
            model = with_calibration(model, calibration)
        _compare_sklearn(path, model, manifest.get("libraries", {}).get("scikit-learn"))
    return model


def with_calibration(model: Any, calibration: Calibration) -> Any:
    """A ``Pipeline`` or ``Donors`` that carries ``calibration``, into its file too."""
    if isinstance(model, Donors):
        vars(model)["calibration_"] = calibration  # its trials stay immutable
        return model
    if not isinstance(model, Pipeline):
        raise ValueError(f"a {type(model).__name__} cannot have a calibration")
    return CalibratedPipeline._of(model, calibration)


def _compare_sklearn(path: Path, model: Any, written_with: str | None) -> None:
    other_release = written_with and written_with.split(".")[:2] != sklearn.__version__.split(".")[:2]
    if other_release and (steps := [step for step in steps_of(model) if type(step) in _sklearn.STEPS]):
        warnings.warn(
            f"{path} holds a {type(steps[0]).__name__} from scikit-learn {written_with}, "
            f"but this is {sklearn.__version__}. Check its predictions, or fit it again.",
            stacklevel=3,
        )
