"""Which of a folder's results belong to this run."""

import json
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from typing import Any

from wgtcsp.datasets import ReadOptions
from wgtcsp.evaluation._failure import Failure
from wgtcsp.evaluation._options import Settings
from wgtcsp.evaluation._run._folder import EARLIER, Folder
from wgtcsp.evaluation._run._parts import Part
from wgtcsp.evaluation._run._tasks import AUDIT, Assignment


class Finished:
    """A run's parts so far, whoever computed them and when."""

    def __init__(self) -> None:
        self.results: dict[tuple[str, str], Part] = {}  # by subject and analysis
        self.audits: dict[tuple[str, str], Part] = {}  # likewise; one part may cover several analyses
        self.descriptions: dict[str, Part] = {}  # by subject
        self.unverified: list[Part] = []  # earlier results of the user's own code, which may have changed

    def add(self, part: Part) -> None:
        """Keep a part, unless it comes second, or audits results that are to be computed again."""
        audited = [(part.subject, name) for name in part.audited]
        if part.pipeline:
            self.results.setdefault((part.subject, part.pipeline), part)
        elif not audited:
            self.descriptions.setdefault(part.subject, part)
        elif all(key in self.results and key not in self.audits for key in audited):
            self.audits |= dict.fromkeys(audited, part)

    def forget(self, subject: str, name: str) -> None:
        """Drop a result, and the audit that covers it."""
        del self.results[subject, name]
        audit = self.audits.get((subject, name))
        self.audits = {key: part for key, part in self.audits.items() if part is not audit}


def resume(folder: Folder, job: Assignment, *, overwrite: bool) -> tuple[Finished, str | None]:
    """The parts that need not be computed, and how the code that made them differs from this, if it does."""
    binding, unfinished = folder.kept_parts(overwrite=overwrite)
    other = _other_code(binding, job.versions)
    if reason := next((reason for part in binding for reason in _differences(part, job)), None):
        raise folder.refusal(f"{other}, and by today's code it {reason}" if other else reason)
    for subject, name in [] if overwrite else folder.manifest().get("parts", {}).values():
        if name and (name not in job.analyses or subject not in job.fingerprints):  # its part is lost
            raise folder.refusal(f"holds {name} results for subject {subject}, which this run leaves out")
    usable = [] if other else [part for part in unfinished if not _other_code([part], job.versions)]
    usable = [*binding, *(part for part in usable if not any(_differences(part, job)))]
    finished = Finished()
    for part in sorted(usable, key=lambda part: not part.pipeline):
        identity = job.identify(part.pipeline)
        if part.digest == identity.digest and (identity.complete or other):
            finished.add(part)
        elif part.pipeline and part in binding:
            finished.unverified.append(part)
    return finished, other


def keep_superseded(folder: Folder, finished: Finished) -> None:
    """If the user's own code now predicts otherwise, the scores that it gave before are not lost."""

    def labels(part: Part) -> list[str]:
        return [row["predicted"] for row in part.tables["predictions"]]

    pairs = (
        (part, finished.results.get((part.subject, part.pipeline), part)) for part in finished.unverified
    )
    changed = dict.fromkeys(old.pipeline for old, new in pairs if labels(old) != labels(new))
    if changed and folder.manifest():
        folder.copy_scores()
        warnings.warn(
            f"The predictions of {', '.join(changed)} differ from the last run's, so its code has changed or "
            f"is not seeded. The last run's scores are in {folder.path / EARLIER}.",
            stacklevel=1,
        )


def check_replacement(folder: Folder, failures: Iterable[Failure], *, overwrite: bool) -> None:
    """Refuse to put a run with new failures in the place of results that did not have them."""
    if not (earlier := folder.manifest()):
        return
    known = {(each["subject"], each["pipeline"]) for each in earlier["failures"]}
    subjects, pipelines = (earlier["settings"].get(key, ()) for key in ("subjects", "pipelines"))
    for failure in failures:
        replaces = overwrite or (failure.subject in subjects and failure.pipeline in ("", *pipelines))
        is_new = not known & {(failure.subject, ""), (failure.subject, failure.pipeline)}
        if replaces and is_new and failure.pipeline != AUDIT:
            raise ValueError(
                f"{folder.path} keeps its earlier results, because this run is not whole. {failure} Mend "
                "that, leave it out with `subjects` or `pipelines`, or choose another `out`."
            )


def as_json(value: Any) -> Any:
    """The value as it reads back from a file."""
    return json.loads(json.dumps(value, default=str))


def _differences(part: Part, job: Assignment) -> Iterator[str]:
    """The reasons why a kept part does not belong to this run."""
    # A setting that a later release added was, in effect, at its default.
    defaults = as_json(Settings().as_dict() | {"reading": asdict(ReadOptions())})
    for name, now, then in _changes(job.identity, part.settings, defaults):
        yield f"holds results for {name}={json.dumps(then)}, not {json.dumps(now)}"
    if part.pipeline:
        if part.pipeline not in job.analyses:
            yield f"holds results for pipeline {part.pipeline}, which this run leaves out"
        elif part.digest != job.identify(part.pipeline).digest:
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


def _other_code(parts: Iterable[Part], versions: Mapping[str, str]) -> str | None:
    for part in parts:
        for name, now in versions.items():
            if (then := part.versions.get(name)) != now:
                if name == "code":
                    return "was begun with other wgtcsp code"
                return f"was begun with {name} {then}, not {now}"
    return None
