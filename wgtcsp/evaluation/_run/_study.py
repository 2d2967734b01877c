"""Running analyses over subjects: in parallel, resumably, and past the failure of any one."""

import json
import math
import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from importlib.metadata import version
from typing import Any

import pandas as pd

from wgtcsp._version import __version__
from wgtcsp.datasets._subject import Subject
from wgtcsp.evaluation._protocol._settings import Settings
from wgtcsp.evaluation._results._failure import Failure
from wgtcsp.evaluation._results._folder import Folder, differences
from wgtcsp.evaluation._results._parts import Part
from wgtcsp.evaluation._run._tasks import Analysis, Donor, Plan, analyse_subject, summarise_subject
from wgtcsp.evaluation._run._workers import Shared, Workers, run_tasks

Progress = Callable[[str], None]
_LIBRARIES = ("numpy", "scipy", "scikit-learn", "mne", "pyriemann")


@dataclass(frozen=True)
class Outcome:
    """The finished parts, in the order of subjects and analyses, whoever computed them and when."""

    parts: list[Part]
    failures: list[Failure]
    settings: dict[str, Any]
    changed: bool

    def table(self, name: str) -> pd.DataFrame:
        """One table's rows from every part."""
        return pd.DataFrame(
            {"subject": part.subject, "pipeline": part.pipeline, **row}
            for part in self.parts
            for row in part.tables[name]
        )

    def publish(self, folder: Folder | None, tables: Mapping[str, pd.DataFrame]) -> None:
        """Write the final tables, with the settings and failures beside them."""
        if folder is not None:
            record = {"settings": self.settings, "failures": [each._asdict() for each in self.failures]}
            folder.publish(tables, record, changed=self.changed)


class Study:
    """One run. ``source`` says where the ``data`` is; its other keys (``reading``) count as settings."""

    def __init__(
        self,
        subjects: Sequence[Subject],
        analyses: Mapping[str, Analysis],
        settings: Settings,
        *,
        source: Mapping[str, Any] | None,
        folder: Folder | None,
        progress: Progress | None,
    ) -> None:
        _check_subjects(subjects, analyses)
        self._subjects, self._folder = subjects, folder
        details = {"data": "", "reading": {}} | dict(source or {})
        self._data = details.pop("data")  # recordings may move; their fingerprints identify them
        self._say: Progress = progress or (lambda line: None)
        self._parts: dict[tuple[str, str], Part] = {}
        self._failures: list[Failure] = []
        identity = settings.as_dict() | details
        self._plan = Plan(
            analyses=analyses,
            settings=settings,
            identity=json.loads(json.dumps(identity, default=str)),
            versions={"wgtcsp": __version__} | {name: version(name) for name in _LIBRARIES},
            fingerprints=self._fingerprints(),
            out=folder.path.resolve() if folder else None,
        )

    def run(self, workers: Workers, *, overwrite: bool) -> Outcome:
        """Compute whatever the folder does not hold yet."""
        if self._folder is not None:
            self._resume(self._folder, overwrite)
        n_kept = len(self._parts)
        if self._pending():
            with workers.connect() as n_workers:
                self._analyse(Shared(self._gather_donors()), n_workers)
        return self._outcome(changed=len(self._parts) > n_kept)

    def _fingerprints(self) -> dict[str, str]:
        fingerprints = {}
        for subject in self._subjects:
            try:
                fingerprints[subject.name] = subject.fingerprint()
            except (OSError, ValueError) as error:
                self._failures.append(Failure.of(error, subject.name))
        return fingerprints

    def _resume(self, folder: Folder, overwrite: bool) -> None:
        plan = self._plan
        for part in folder.kept_parts(overwrite=overwrite):
            if reason := next(differences(part, plan.identity, plan.analyses, plan.fingerprints), None):
                raise folder.refusal(reason)
            self._parts[part.subject, part.pipeline] = part
        if self._pending():  # a finished folder stays readable after an upgrade
            for part in self._parts.values():
                for name, then in part.versions.items():
                    if plan.versions.get(name) != then:
                        raise folder.refusal(f"was begun with {name} {then}, not {plan.versions.get(name)}")
        if self._parts:
            total = len(self._subjects) * len(plan.analyses)
            self._say(f"Keeping {len(self._parts)} of {total} results from {folder.path}")

    def _readable(self) -> list[Subject]:
        unreadable = {failure.subject for failure in self._failures if not failure.pipeline}
        return [subject for subject in self._subjects if subject.name not in unreadable]

    def _pending(self) -> list[tuple[Subject, list[str]]]:
        missing = [
            (subject, [name for name in self._plan.analyses if (subject.name, name) not in self._parts])
            for subject in self._readable()
        ]
        return [(subject, names) for subject, names in missing if names]

    def _gather_donors(self) -> list[Donor]:
        wanted = {name for _, names in self._pending() for name in names}
        names = [name for name, each in self._plan.analyses.items() if each.summarise and name in wanted]
        if not names:
            return []
        tasks = [(self._plan, subject, names) for subject in self._readable()]
        self._say(f"Summarising {len(tasks)} subjects as donors")
        found = {}
        for outcome in run_tasks(summarise_subject, tasks):
            if isinstance(outcome, Failure):
                self._failures.append(outcome)
            else:
                found[outcome.name] = outcome
        for part in self._parts.values():
            stale = self._plan.analyses[part.pipeline].summarise and part.fingerprints.keys() != found.keys()
            if stale and self._folder is not None:
                other = ", ".join(sorted(part.fingerprints.keys() ^ found.keys()))
                raise self._folder.refusal(f"holds {part.pipeline} results with other donors ({other})")
        return [found[subject.name] for subject in self._readable()]

    def _analyse(self, donors: Shared[list[Donor]], n_workers: int) -> None:
        pending = self._pending()
        # A subject is read once for all its analyses, unless that would leave workers idle.
        shares = math.ceil(n_workers / max(len(pending), 1))
        tasks = [
            (self._plan, subject, names[share::shares], donors)
            for subject, names in pending
            for share in range(min(shares, len(names)))
        ]
        start = time.monotonic()
        for count, outcomes in enumerate(run_tasks(analyse_subject, tasks), 1):
            failures = [each for each in outcomes if isinstance(each, Failure)]
            self._failures += failures
            self._parts |= {
                (each.subject, each.pipeline): each for each in outcomes if isinstance(each, Part)
            }
            state = "failed" if failures else "done"
            self._say(
                f"[{count}/{len(tasks)}] {outcomes[0].subject} {state}, {time.monotonic() - start:.0f} s"
            )

    def _outcome(self, *, changed: bool) -> Outcome:
        subjects, analyses = [subject.name for subject in self._subjects], list(self._plan.analyses)
        failures = sorted(set(self._failures), key=lambda each: (subjects.index(each.subject), each))
        parts = [self._parts[s, a] for s in subjects for a in analyses if (s, a) in self._parts]
        if not parts:
            raise ValueError(f"No subject could be evaluated. {failures[0]}")
        settings = self._plan.identity | {
            "data": self._data,
            "synthetic": any(subject.synthetic for subject in self._subjects),
            "subjects": subjects,
            "pipelines": analyses,
            "versions": parts[0].versions,
        }
        return Outcome(parts, failures, settings, changed)


def _check_subjects(subjects: Sequence[Subject], analyses: Mapping[str, Analysis]) -> None:
    if not subjects or len({subject.name for subject in subjects}) < len(subjects):
        raise ValueError("Give one or more subjects, each with a name of its own.")
    for name, analysis in analyses.items():
        if analysis.summarise is not None and len(subjects) < 2:
            raise ValueError(f"{name} learns from other subjects here, so DATA must hold two or more.")
