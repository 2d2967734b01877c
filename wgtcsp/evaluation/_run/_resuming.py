"""Whether a kept result belongs to this run."""

import json
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from typing import Any

from wgtcsp.datasets import ReadOptions
from wgtcsp.evaluation._protocol._settings import Settings
from wgtcsp.evaluation._results._parts import AUDIT, Part
from wgtcsp.evaluation._run._tasks import Assignment


def as_json(value: Any) -> Any:
    """The value as it reads back from a file."""
    return json.loads(json.dumps(value, default=str))


def differences(part: Part, job: Assignment) -> Iterator[str]:
    """The reasons why a kept part does not belong to this run."""
    # A setting that a later release added was, in effect, at its default.
    defaults = as_json(Settings().as_dict() | {"reading": asdict(ReadOptions())})
    for name, now, then in _changes(job.identity, part.settings, defaults):
        yield f"holds results for {name}={json.dumps(then)}, not {json.dumps(now)}"
    if part.pipeline != AUDIT:
        if part.pipeline not in job.analyses:
            yield f"holds results for pipeline {part.pipeline}, which this run leaves out"
        elif part.digest != job.digest(part.pipeline):
            yield f"holds results for another {part.pipeline}: its estimator or parameters have changed"
    for name, fingerprint in part.fingerprints.items():
        if name not in job.fingerprints:
            yield f"holds results that used subject {name}, which is now missing"
        elif job.fingerprints[name] != fingerprint:
            yield f"holds results for other data: subject {name} has changed"


def _changes(
    now: Mapping[str, Any], then: Mapping[str, Any], defaults: Mapping[str, Any]
) -> Iterator[tuple[str, Any, Any]]:
    for name in {**then, **now}:
        default = defaults.get(name)
        new, old = now.get(name, default), then.get(name, default)
        if isinstance(default, dict):
            yield from _changes(new, old, default)
        elif new != old:
            yield name, new, old


def other_code(parts: Iterable[Part], versions: Mapping[str, str]) -> str | None:
    """How the code that made any of the parts differs from this, if it does."""
    for part in parts:
        for name, now in versions.items():
            if (then := part.versions.get(name)) != now:
                if name == "code":
                    return "was begun with other wgtcsp code, of the same version"
                return f"was begun with {name} {then}, not {now}"
    return None
