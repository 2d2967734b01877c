"""Running analyses over subjects: in parallel, resumably, and past the failure of any one."""

import math
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from wgtcsp.datasets import Subject
from wgtcsp.evaluation._audit import conclude, shared_trials
from wgtcsp.evaluation._protocol._settings import Settings, Span
from wgtcsp.evaluation._results._failure import Failure
from wgtcsp.evaluation._results._folder import Folder
from wgtcsp.evaluation._results._parts import AUDIT, Part, table_of
from wgtcsp.evaluation._run._cautions import Caution, warn_once
from wgtcsp.evaluation._run._resuming import as_json, differences, other_code
from wgtcsp.evaluation._run._source import Source
from wgtcsp.evaluation._run._tasks import (
    Analysis,
    Assignment,
    DonorSummaries,
    analyse_subject,
    summarise_subject,
)
from wgtcsp.evaluation._run._versions import current_versions
from wgtcsp.evaluation._run._workers import Shared, Workers, run_tasks

Progress = Callable[[str], None]
_Wanted = dict[str, Part | None]  # analyses by name; one that has its part lacks only the audit


@dataclass(frozen=True)
class FinishedStudy:
    """The parts, in the order of subjects and analyses, whoever computed them and when."""

    parts: list[Part]
    audit: pd.DataFrame
    failures: list[Failure]
    settings: dict[str, Any]
    changed: bool

    def table(self, name: str) -> pd.DataFrame:
        """One table's rows from every part."""
        return table_of(self.parts, name)


class Study:
    """One run. ``more`` holds what else the scores depend on, beside the settings and the data."""

    def __init__(
        self,
        source: Source,
        analyses: Mapping[str, Analysis],
        settings: Settings,
        *,
        audit: bool,
        baseline: Span | None,
        folder: Folder | None,
        progress: Progress | None,
        more: Mapping[str, Any] | None = None,
    ) -> None:
        if progress and not callable(progress):
            raise ValueError(f"`progress` takes a function of one line, such as print; not {progress!r}.")
        for name, analysis in analyses.items():
            if analysis.summarise is not None and len(source.subjects) < 2:
                raise ValueError(
                    f"{name} learns from other subjects here, so the data must hold two or more."
                )
        self._source, self._folder = source, folder
        self._say: Progress = progress or (lambda line: None)
        self._parts: dict[tuple[str, str], Part] = {}
        self._audits: list[Part] = []
        self._failures: list[Failure] = []
        self._cautions: list[Caution] = []
        self._job = Assignment(
            analyses=analyses,
            settings=settings,
            audit=audit,
            baseline=baseline,
            # Not where the recordings are: they may move, and their fingerprints identify them.
            identity=as_json({**settings.as_dict(), "reading": source.reading, **(more or {})}),
            versions=current_versions(),
            fingerprints=self._fingerprints(),
            out=folder.path.resolve() if folder else None,
        )

    def run(self, workers: Workers, *, overwrite: bool) -> FinishedStudy:
        """Compute whatever the folder does not hold yet."""
        can_add = self._folder is None or self._resume(self._folder, overwrite)
        n_kept = len(self._parts) + len(self._audits)
        if can_add and self._pending():
            with workers.connect() as n_workers:
                self._analyse(Shared(self._gather_donors()), n_workers)
        return self._finish(changed=len(self._parts) + len(self._audits) > n_kept)

    def _fingerprints(self) -> dict[str, str]:
        fingerprints = {}
        for subject in self._source.subjects:
            try:
                fingerprints[subject.name] = subject.fingerprint() if self._folder else ""
            except (OSError, ValueError) as error:
                self._failures.append(Failure.of(error, subject.name))
        return fingerprints

    def _resume(self, folder: Folder, overwrite: bool) -> bool:
        """Take up the folder's parts, and say whether more may be added to them."""
        kept = folder.kept_parts(overwrite=overwrite)
        for part in kept:
            if reason := next(differences(part, self._job), None):
                raise folder.refusal(reason)
            if part.digest == self._job.digest(part.pipeline):
                self._keep(part)
        other = other_code(kept, self._job.versions)
        if other and any(None in wanted.values() for _, wanted in self._pending()):
            raise folder.refusal(other)
        if other and self._pending():  # a finished folder stays readable after an upgrade
            warnings.warn(
                f"{folder.path} {other}, so it is not audited; `overwrite=True` redoes it.", stacklevel=1
            )
        if self._parts:
            total = len(self._source.subjects) * len(self._job.analyses)
            self._say(f"Keeping {len(self._parts)} of {total} results from {folder.path}")
        return not other

    def _keep(self, part: Part) -> None:
        if part.pipeline == AUDIT:
            self._audits.append(part)
        else:
            self._parts[part.subject, part.pipeline] = part

    def _readable(self) -> list[Subject]:
        unreadable = {failure.subject for failure in self._failures if not failure.pipeline}
        return [subject for subject in self._source.subjects if subject.name not in unreadable]

    def _unaudited(self) -> set[tuple[str, str]]:
        audited = {(part.subject, name) for part in self._audits for name in part.audited}
        return {key for key in self._parts if self._job.analyses[key[1]].recipe} - audited

    def _pending(self) -> list[tuple[Subject, _Wanted]]:
        done = self._parts.keys() - (self._unaudited() if self._job.audit else set())
        pending = []
        for subject in self._readable():
            keys = [(subject.name, name) for name in self._job.analyses]
            if wanted := {key[1]: self._parts.get(key) for key in keys if key not in done}:
                pending.append((subject, wanted))
        return pending

    def _gather_donors(self) -> list[DonorSummaries]:
        wanted = {name for _, names in self._pending() for name in names}
        names = [name for name, each in self._job.analyses.items() if each.summarise and name in wanted]
        if not names:
            return []
        tasks = [(self._job, subject, names) for subject in self._readable()]
        self._say(f"Summarising {len(tasks)} subjects as donors")
        found = {}
        for outcome in run_tasks(summarise_subject, tasks):
            if isinstance(outcome, Failure):
                self._failures.append(outcome)
            else:
                found[outcome.name] = outcome
        for part in self._parts.values():
            stale = self._job.analyses[part.pipeline].summarise and part.fingerprints.keys() != found.keys()
            if stale and self._folder is not None:
                other = ", ".join(sorted(part.fingerprints.keys() ^ found.keys()))
                raise self._folder.refusal(f"holds {part.pipeline} results with other donors ({other})")
        return [found[subject.name] for subject in self._readable()]

    def _analyse(self, donors: Shared[list[DonorSummaries]], n_workers: int) -> None:
        pending = self._pending()
        # A subject is read once for all its analyses, unless that would leave workers idle.
        shares = math.ceil(n_workers / max(len(pending), 1))
        tasks = [
            (self._job, subject, dict(list(wanted.items())[share::shares]), donors)
            for subject, wanted in pending
            for share in range(min(shares, len(wanted)))
        ]
        start = time.monotonic()
        for count, outcomes in enumerate(run_tasks(analyse_subject, tasks), 1):
            for outcome in outcomes:
                if isinstance(outcome, Failure):
                    self._failures.append(outcome)
                elif isinstance(outcome, Caution):
                    self._cautions.append(outcome)
                else:
                    self._keep(outcome)
            state = "failed" if any(isinstance(each, Failure) for each in outcomes) else "done"
            self._say(
                f"[{count}/{len(tasks)}] {outcomes[0].subject} {state}, {time.monotonic() - start:.0f} s"
            )

    def _finish(self, *, changed: bool) -> FinishedStudy:
        job = self._job
        subjects, analyses = [subject.name for subject in self._source.subjects], list(job.analyses)
        failures = sorted(set(self._failures), key=lambda each: (subjects.index(each.subject), each))
        parts = [self._parts[s, a] for s in subjects for a in analyses if (s, a) in self._parts]
        if not parts:
            raise ValueError(f"No subject could be evaluated. {failures[0]}")
        warn_once(self._cautions)
        for failure in failures:
            warnings.warn(f"failed: {failure}", stacklevel=4)
        audit = self._audit(subjects, analyses)
        settings = job.identity | {
            "audit": not audit.empty,
            "baseline": as_json(job.baseline),
            "data": self._source.name,
            "synthetic": any(subject.synthetic for subject in self._source.subjects),
            "subjects": subjects,
            "pipelines": analyses,
            "versions": parts[0].versions,
        }
        return FinishedStudy(parts, audit, failures, settings, changed)

    def _audit(self, subjects: list[str], analyses: list[str]) -> pd.DataFrame:
        findings: dict[str, list[dict[str, Any]]] = {}
        if self._job.audit or not self._unaudited():  # half of an earlier audit would mislead
            order = sorted(
                self._audits, key=lambda p: (subjects.index(p.subject), analyses.index(p.audited[0]))
            )
            for part in order:
                findings.setdefault(part.subject, []).extend(part.tables["findings"])
            digests = {p.subject: [row["digest"] for row in p.tables.get("trials", [])] for p in order}
            for subject, finding in shared_trials(digests):
                findings[subject].insert(0, finding)
        return conclude(findings)
