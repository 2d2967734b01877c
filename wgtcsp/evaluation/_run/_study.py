"""Running analyses over subjects: in parallel, resumably, and past the failure of any one."""

import math
import time
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

import pandas as pd

from wgtcsp.datasets import Subject
from wgtcsp.evaluation._audit import conclude, shared_trials
from wgtcsp.evaluation._duplicate_subjects import kin_of
from wgtcsp.evaluation._failure import Failure
from wgtcsp.evaluation._options import Settings, Span
from wgtcsp.evaluation._results import to_csv
from wgtcsp.evaluation._run._cautions import Caution, warn_once
from wgtcsp.evaluation._run._folder import Folder
from wgtcsp.evaluation._run._parts import Part
from wgtcsp.evaluation._run._resuming import Finished, as_json, check_replacement, keep_superseded, resume
from wgtcsp.evaluation._run._source import Source
from wgtcsp.evaluation._run._tasks import Analysis, Assignment, Task, analyse_subject, survey_subject
from wgtcsp.evaluation._run._versions import current_versions
from wgtcsp.evaluation._runner import Shared, Workers, run_tasks

Progress = Callable[[str], None]
_Donors = dict[str, dict[str, dict[str, Shared[Any]]]]  # summaries, by subject, analysis and donor


@dataclass(frozen=True)
class FinishedStudy:
    """The parts, in the order of subjects and analyses, whoever computed them and when."""

    parts: list[Part]
    audit: pd.DataFrame
    failures: list[Failure]
    settings: dict[str, Any]
    is_frozen: bool  # other code finished it, so its folder stays as that left it

    def publish(
        self,
        folder: Folder,
        tables: Mapping[str, pd.DataFrame],
        settings: Mapping[str, Any],
        others: Mapping[str, str],
    ) -> None:
        """Write the tables, and any other files."""
        texts = {f"{name}.csv": to_csv(table) for name, table in tables.items()} | dict(others)
        if self.is_frozen:
            folder.mend(texts)
        else:
            folder.publish(texts, self.parts, settings, self.failures)


class Study:
    """One run. ``more`` holds what else the scores depend on, beside the settings and the data."""

    def __init__(
        self,
        source: Source,
        analyses: Mapping[str, Analysis],
        settings: Settings,
        *,
        audit: bool,
        describe: bool,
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
                    f"{name} learns from other subjects here, so the data must hold two or more. Add "
                    "subjects, or leave it out of `pipelines`."
                )
        self._source, self._folder, self._describe = source, folder, describe
        self._say: Progress = progress or (lambda line: None)
        self._done = Finished()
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
        if can_add and self._pending({}):
            with workers.connect() as n_workers:
                self._analyse(self._pending(self._choose_donors(overwrite)), n_workers)
        subjects = [subject.name for subject in self._source.subjects]
        failures = sorted(set(self._failures), key=lambda each: (subjects.index(each.subject), each))
        if not self._done.results:
            raise ValueError(f"No subject could be evaluated. {failures[0]}")
        if self._folder:
            check_replacement(self._folder, failures, overwrite=overwrite)
            keep_superseded(self._folder, self._done)
        warn_once(self._cautions)
        for failure in failures:
            warnings.warn(f"failed: {failure}", stacklevel=3)
        is_frozen = bool(not can_add and self._folder and self._folder.manifest())
        return self._finish(subjects, failures, is_frozen)

    def _fingerprints(self) -> dict[str, str]:
        fingerprints = {}
        for subject in self._source.subjects:
            try:
                fingerprints[subject.name] = subject.fingerprint() if self._folder else ""
            except (OSError, ValueError) as error:
                self._failures.append(Failure.from_error(error, subject.name))
        return fingerprints

    def _resume(self, folder: Folder, overwrite: bool) -> bool:
        """Take up the folder's parts, and say whether more may be added to them."""
        self._done, other = resume(folder, self._job, overwrite=overwrite)
        wanted = [part for task in self._pending({}) for part in task.wanted.values()]
        if other and None in wanted:
            raise folder.refusal(other)
        if other and wanted:  # a finished folder stays readable after an upgrade
            warnings.warn(
                f"{folder.path} {other}, so it is not audited; `overwrite=True` redoes it.", stacklevel=1
            )
        if self._done.results:
            total = len(self._source.subjects) * len(self._job.analyses)
            self._say(f"Keeping {len(self._done.results)} of {total} results from {folder.path}")
        if again := dict.fromkeys(part.pipeline for part in self._done.unverified):
            self._say(f"Computing {', '.join(again)} again, since your own code may have changed")
        return not other

    def _readable(self) -> list[Subject]:
        unreadable = {failure.subject for failure in self._failures if not failure.pipeline}
        return [subject for subject in self._source.subjects if subject.name not in unreadable]

    def _unaudited(self) -> set[tuple[str, str]]:
        return {key for key in self._done.results if self._job.analyses[key[1]].recipe} - set(
            self._done.audits
        )

    def _pending(self, donors: _Donors) -> list[Task]:
        results = self._done.results
        done = results.keys() - (self._unaudited() if self._job.audit else set())
        pending = []
        for subject in self._readable():
            keys = [(subject.name, name) for name in self._job.analyses]
            wanted = {key[1]: results.get(key) for key in keys if key not in done}
            describe = self._describe and subject.name not in self._done.descriptions
            if wanted or describe:
                pending.append(Task(subject, wanted, describe, donors.get(subject.name, {})))
        return pending

    def _choose_donors(self, overwrite: bool) -> _Donors:
        """Each subject learns from the next few, so time is linear in subjects and all give equally often."""
        job = self._job
        names = [name for name, analysis in job.analyses.items() if analysis.summarise]
        if not any(name in task.wanted for task in self._pending({}) for name in names):
            return {}
        self._say(f"Summarising {len(self._readable())} subjects as donors")
        found = {}
        for outcome in run_tasks(survey_subject, [(job, subject, names) for subject in self._readable()]):
            if isinstance(outcome, Failure):
                self._failures.append(outcome)
            else:
                found[outcome.name] = outcome
        order = [subject.name for subject in self._readable()]
        kin = kin_of({name: found[name].traits for name in order}, self._source.naming)
        donors: _Donors = {subject: {} for subject in order}
        for index, subject in enumerate(order):
            for name in names:
                others = (each for each in order[index + 1 :] + order[:index] if each not in kin[subject])
                chosen = set(islice(others, None if job.analyses[name].pooled else job.settings.max_donors))
                donors[subject][name] = {
                    each: found[each].summaries[name] for each in order if each in chosen
                }
                self._check_donors(subject, name, chosen, overwrite)
        return donors

    def _check_donors(self, subject: str, name: str, chosen: set[str], overwrite: bool) -> None:
        part = self._done.results.get((subject, name))
        if self._folder and part and (other := part.fingerprints.keys() ^ {subject, *chosen}):
            if not overwrite:
                raise self._folder.refusal(
                    f"holds {name} results with other donors ({', '.join(sorted(other))})"
                )
            self._done.forget(subject, name)

    def _analyse(self, pending: list[Task], n_workers: int) -> None:
        # A subject is read once for all its analyses, unless that would leave workers idle.
        shares = math.ceil(n_workers / max(len(pending), 1))
        tasks = [
            task._replace(
                wanted=dict(list(task.wanted.items())[share::shares]), describe=task.describe and not share
            )
            for task in pending
            for share in range(min(shares, len(task.wanted) or 1))
        ]
        start = time.monotonic()
        for count, outcomes in enumerate(
            run_tasks(analyse_subject, [(self._job, each) for each in tasks]), 1
        ):
            for outcome in outcomes:
                if isinstance(outcome, Failure):
                    self._failures.append(outcome)
                elif isinstance(outcome, Caution):
                    self._cautions.append(outcome)
                else:
                    self._done.add(outcome)
            state = "failed" if any(isinstance(each, Failure) for each in outcomes) else "done"
            self._say(
                f"[{count}/{len(tasks)}] {outcomes[0].subject} {state}, {time.monotonic() - start:.0f} s"
            )

    def _finish(self, subjects: list[str], failures: list[Failure], is_frozen: bool) -> FinishedStudy:
        job, done = self._job, self._done
        keys = [(subject, name) for subject in subjects for name in job.analyses]
        results = [done.results[key] for key in keys if key in done.results]
        audits = list(dict.fromkeys(done.audits[key] for key in keys if key in done.audits))
        descriptions = [done.descriptions[subject] for subject in subjects if subject in done.descriptions]
        audit = _conclusion(audits if job.audit or not self._unaudited() else [])  # half of one would mislead
        settings = results[0].settings | {
            "audit": not audit.empty,
            "baseline": as_json(job.baseline),
            "data": self._source.name,
            "dataset_code": self._source.code,
            "synthetic": any(subject.synthetic for subject in self._source.subjects),
            "subjects": subjects,
            "pipelines": list(job.analyses),
            "versions": results[0].versions,
        }
        return FinishedStudy([*results, *descriptions, *audits], audit, failures, settings, is_frozen)


def _conclusion(audits: list[Part]) -> pd.DataFrame:
    findings: dict[str, list[dict[str, Any]]] = {}
    for part in audits:
        findings.setdefault(part.subject, []).extend(part.tables["findings"])
    digests = {part.subject: [row["digest"] for row in part.tables.get("trials", [])] for part in audits}
    for subject, finding in shared_trials(digests):
        findings[subject].insert(0, finding)
    return conclude(findings)
