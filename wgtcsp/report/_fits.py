"""Telling apart fits that differ in what is drawn; pipelines that differ only in the classifier do not."""

from collections.abc import Mapping

import numpy as np

from wgtcsp.evaluation import Diagnostics, Results


def _content(fit: Diagnostics, field: str) -> bytes:
    value = getattr(fit, field)
    return b"" if value is None else np.asarray(value).tobytes()


def distinct_fits(fits: Mapping[str, Diagnostics], field: str) -> list[list[str]]:
    """The names of the fits that have ``field``, grouped by its value."""
    groups: dict[bytes, list[str]] = {}
    for name, fit in fits.items():
        if content := _content(fit, field):
            groups.setdefault(content, []).append(name)
    return list(groups.values())


def distinct_pipelines(results: Results, field: str) -> list[tuple[list[str], dict[str, Diagnostics]]]:
    """Pipelines whose ``field`` is equal in every subject, with the first one's fits by subject."""
    by_pipeline: dict[str, dict[str, Diagnostics]] = {}
    for (subject, pipeline), fit in results.diagnostics.items():
        if _content(fit, field):
            by_pipeline.setdefault(pipeline, {})[subject] = fit
    groups: dict[tuple[bytes, ...], list[str]] = {}
    for pipeline, fits in by_pipeline.items():
        groups.setdefault(tuple(_content(fit, field) for fit in fits.values()), []).append(pipeline)
    return [(names, by_pipeline[names[0]]) for names in groups.values()]
