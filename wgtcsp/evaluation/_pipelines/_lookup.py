"""From the ``pipelines`` argument to recipes."""

import os
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from wgtcsp.evaluation._pipelines._identity import Identity
from wgtcsp.evaluation._pipelines._named import PIPELINES
from wgtcsp.evaluation._pipelines._own import estimator_spec
from wgtcsp.evaluation._pipelines._recipe import PipelineSpec
from wgtcsp.evaluation._pipelines._yaml import SUFFIXES, read_pipeline


def resolve_pipelines(pipelines: Any) -> dict[str, PipelineSpec]:
    """Recipes by name, in the order given, from names, YAML files, folders of them and estimators."""
    if isinstance(pipelines, Mapping):
        found = [(name, _only(name, each)) for name, each in pipelines.items()]
    else:
        several = isinstance(pipelines, Iterable) and not isinstance(pipelines, str)
        items = pipelines if several else [pipelines]
        unique = {each if isinstance(each, str | os.PathLike) else id(each): each for each in items}
        found = [pair for each in unique.values() for pair in _look_up(each)]
    names = [name for name, _ in found]
    if not names:
        raise ValueError(f"`pipelines` is empty; choose from {', '.join(PIPELINES)}.")
    for name in names:
        if not isinstance(name, str) or not name:
            raise ValueError(f"A pipeline's name must be text, not {name!r}.")
        if names.count(name) > 1:
            raise ValueError(
                f"Two of `pipelines` are called {name}; give each a name of its own, in a dict or its file."
            )
    return dict(found)


def _only(name: str, pipeline: Any) -> PipelineSpec:
    found = _look_up(pipeline, name)
    if len(found) != 1:
        raise ValueError(f"Pipeline {name} is a folder of {len(found)} files; name one of them.")
    return found[0][1]


def _look_up(pipeline: Any, name: str = "") -> list[tuple[str, PipelineSpec]]:
    if isinstance(pipeline, PipelineSpec):
        return [(name, pipeline)]
    if not isinstance(pipeline, str | os.PathLike):
        name = name or type(pipeline).__name__
        return [(name, estimator_spec(name, pipeline))]
    if isinstance(pipeline, str) and pipeline in PIPELINES:
        identity = Identity("" if name in ("", pipeline) else pipeline)  # under a name of the user's own
        return [(pipeline, replace(PIPELINES[pipeline], identity=identity, model=pipeline))]
    path = Path(pipeline).expanduser()
    files = sorted(path.iterdir()) if pipeline and path.is_dir() else [path]
    if not (files := [file for file in files if file.suffix.lower() in SUFFIXES]):
        raise ValueError(
            f"Unknown pipeline {str(pipeline)!r}; choose from {', '.join(PIPELINES)}, "
            "or name a MOABB .yml file."
        )
    return [(title, estimator_spec(title, model)) for title, model in map(read_pipeline, files)]
