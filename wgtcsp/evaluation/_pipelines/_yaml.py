"""MOABB's pipeline files. Unlike MOABB's own reader, this one builds nothing but estimators."""

import importlib
from pathlib import Path
from typing import Any

import yaml
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline

SUFFIXES = (".yml", ".yaml")
_MAX_BYTES = 2**20
_MAX_ALIASES = 20  # aliases of aliases can stand for billions of values
_GRID_FOLDS = 3  # as in MOABB's evaluations


def pipeline_folder() -> Path:
    """The folder of the MOABB YAML pipelines that come with wgtcsp.

    Returns
    -------
    pathlib.Path
        Its files are pipelines for :func:`evaluate`, and ``str`` of it is ``pipelines`` for
        ``moabb.benchmark``. MOABB writes a lock file beside each, so copy a read-only installation's.
    """
    return Path(__file__).parent / "yaml"


def read_pipeline(path: Path) -> tuple[str, Any]:
    """The name and the estimator in a file; with a ``param_grid``, a search inside the training fold."""
    if path.stat().st_size > _MAX_BYTES:
        raise ValueError(f"{path} is too large to be a MOABB pipeline; the limit is 1 MiB.")
    try:
        content = path.read_bytes()
        if sum(isinstance(event, yaml.AliasEvent) for event in yaml.parse(content, _Loader)) > _MAX_ALIASES:
            raise ValueError(f"{path} has over {_MAX_ALIASES} YAML aliases; write the values out.")
        config = yaml.load(content, _Loader)
    except (yaml.YAMLError, RecursionError) as error:
        raise ValueError(f"{path} is not plain YAML: {error}") from error
    steps = config.get("pipeline") if isinstance(config, dict) else None
    if not isinstance(steps, list) or not steps:
        raise ValueError(f"{path} is not a MOABB pipeline: it needs a list of steps under 'pipeline'.")
    model = make_pipeline(*(_step(path, step) for step in steps))
    if config.get("param_grid"):
        model = GridSearchCV(model, config["param_grid"], cv=_GRID_FOLDS, error_score="raise")
    return str(config.get("name") or path.stem), model


class _Loader(yaml.SafeLoader):
    """Plain values, and tuples, which some parameters must be."""


_Loader.add_constructor(
    "tag:yaml.org,2002:python/tuple", lambda loader, node: tuple(loader.construct_sequence(node))
)


def _step(path: Path, step: Any) -> Any:
    if not isinstance(step, dict) or not all(isinstance(step.get(key), str) for key in ("name", "from")):
        raise ValueError(f"{path}: each step needs a 'name' and the module that it comes 'from'.")
    name, module = step["name"], step["from"]
    try:
        # Importing a package's __main__ would run it.
        kind = None if "__main__" in module else getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, TypeError, ValueError) as error:
        raise ValueError(f"{path}: cannot import {name} from {module} ({error}).") from error
    if not (isinstance(kind, type) and hasattr(kind, "fit") and hasattr(kind, "get_params")):
        raise ValueError(f"{path}: {module}.{name} is not a scikit-learn estimator, so it is not run.")
    try:
        return kind(**(step.get("parameters") or {}))
    except TypeError as error:
        raise ValueError(f"{path}: {name} does not take these parameters ({error}).") from error
