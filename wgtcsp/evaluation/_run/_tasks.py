"""What a worker does with one subject. It holds no other subject's recordings meanwhile."""

import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from wgtcsp.datasets import Subject
from wgtcsp.evaluation._audit import trial_digests
from wgtcsp.evaluation._diagnostics import Diagnostics
from wgtcsp.evaluation._duplicate_subjects import Traits, traits_of
from wgtcsp.evaluation._failure import Failure
from wgtcsp.evaluation._options import Settings, Span
from wgtcsp.evaluation._physiology import describe_subject
from wgtcsp.evaluation._pipelines import Identity, Recipe
from wgtcsp.evaluation._preparation import (
    PreparedSubject,
    Summarise,
    clean_trials,
    prepare_subject,
    rereference,
    without_eog,
)
from wgtcsp.evaluation._run import _versions
from wgtcsp.evaluation._run._auditing import Scored, audit_subject
from wgtcsp.evaluation._run._cautions import Caution, collecting
from wgtcsp.evaluation._run._parts import Part, Tables, save_part
from wgtcsp.evaluation._runner import Shared
from wgtcsp.preprocessing import Trials

AUDIT = "audit"  # in place of a pipeline's name, in a failure of the audit


class Analysis(NamedTuple):
    """``run(trials, settings, donors)`` gets other subjects' summaries, if there is a ``summarise``."""

    run: Callable[[Trials, Settings, list[Any]], tuple[Tables, Diagnostics | None]]
    summarise: Summarise | None
    recipe: Recipe | None = None  # the pipeline that the audit fits again; None if it is not to be audited
    pooled: bool = False  # it trains on every other subject, and not on at most ``max_donors``


@dataclass(frozen=True, kw_only=True)
class Assignment:
    """What every task of a run shares."""

    analyses: Mapping[str, Analysis]
    settings: Settings
    audit: bool
    baseline: Span | None
    identity: dict[str, Any]  # every setting that a score depends on, as JSON values
    versions: dict[str, str]
    fingerprints: dict[str, str]
    out: Path | None

    def identify(self, name: str) -> Identity:
        """What a kept part must also agree in. Audits and descriptions have no ``name``."""
        if not name:
            return Identity(repr(self.baseline))
        return recipe.identity if (recipe := self.analyses[name].recipe) else Identity()


class Surveyed(NamedTuple):
    """A subject as the others see it."""

    name: str
    traits: Traits
    summaries: dict[str, Shared[Any]]  # by the name of the analysis that wants each


class Task(NamedTuple):
    """Some of the work on one subject."""

    subject: Subject
    wanted: dict[str, Part | None]  # analyses by name; one that has its part lacks only the audit
    describe: bool  # whether the ERD and the facts of the recording are wanted too
    donors: Mapping[str, dict[str, Shared[Any]]]  # summaries, by analysis and subject


def survey_subject(job: Assignment, subject: Subject, names: Sequence[str]) -> Surveyed | Failure:
    """Summarise a subject as a donor; analyses with the same ``summarise`` share one summary."""
    try:
        trials, plan, unfiltered = prepare_subject(subject, job.settings)
        cleaned, kept = clean_trials(trials, job.settings)
        cleaned = cleaned.take(kept) if len(kept) < len(trials.labels) else cleaned
        wanted = {name: summarise for name in names if (summarise := job.analyses[name].summarise)}
        summaries = {name: Shared(cleaned.cached(each, job.settings)) for name, each in wanted.items()}
        recorded = without_eog(replace(trials, data=unfiltered)).data
        return Surveyed(subject.name, traits_of(without_eog(trials), recorded, plan.sfreq), summaries)
    except Exception as error:
        return Failure.from_error(error, subject.name)


def analyse_subject(job: Assignment, task: Task) -> list[Part | Failure | Caution]:
    """Run the wanted analyses that have no part yet, and audit them all; each is kept as it ends."""
    if job.versions["code"] != _versions.CODE:
        raise ValueError("A worker runs other wgtcsp code than this process. Restart them on the same code.")
    try:
        opened = prepare_subject(task.subject, job.settings)
    except Exception as error:
        return [Failure.from_error(error, task.subject.name)]
    return [
        save_part(outcome, job.out) if job.out and isinstance(outcome, Part) else outcome
        for outcome in _analyse(job, opened, task)
    ]


def _analyse(job: Assignment, opened: PreparedSubject, task: Task) -> Iterator[Part | Failure | Caution]:
    trials, scored = opened.trials, {}
    for name, part in task.wanted.items():
        analysis, donors = job.analyses[name], task.donors.get(name, {})
        summaries = [summary.value for summary in donors.values()]
        try:
            if analysis.summarise and not donors:
                raise ValueError(
                    "It learns from other subjects, and every other is unreadable, shares its trials or "
                    "seems to be the same person."
                )
            with collecting(trials.name, name) as cautions:
                found = None if part else analysis.run(trials, job.settings, summaries)
        except Exception as error:
            yield Failure.from_error(error, trials.name, name)
            continue
        yield from cautions
        if found:
            dropped = [{"reason": reason, "n_trials": count} for reason, count in trials.dropped.items()]
            yield (
                part := _part(job, [trials.name, *donors], name, found[0] | {"dropped": dropped}, found[1])
            )
        if part and analysis.recipe:
            scored[name] = Scored(analysis.recipe, summaries, part.tables.get("predictions"))
    if task.describe and (scored or not task.wanted):  # a run that scores nothing leaves nothing behind
        yield _part(job, [trials.name], "", _description(job, opened))
    if job.audit and scored:
        try:
            findings = audit_subject(opened, job.settings, job.baseline, scored)
        except Exception as error:
            yield Failure.from_error(error, trials.name, AUDIT)
            return
        tables = {"findings": findings, "audited": [{"pipeline": name} for name in scored]}
        tables["trials"] = [{"digest": digest} for digest in sorted(trial_digests(trials))]
        yield _part(job, [trials.name], "", tables)


def _description(job: Assignment, opened: PreparedSubject) -> Tables:
    trials = opened.trials
    try:
        referenced = partial(rereference, trials, job.settings)
        return describe_subject(opened.plan, without_eog(trials), job.baseline, referenced)
    except Exception as error:  # the scores stand without it
        warnings.warn(f"No ERD for {Failure.from_error(error, trials.name)}", stacklevel=1)
        return {}


def _part(
    job: Assignment, used: Sequence[str], name: str, tables: Tables, diagnostics: Diagnostics | None = None
) -> Part:
    return Part(
        subject=used[0],
        pipeline=name,
        settings=job.identity,
        versions=job.versions,
        fingerprints={subject: job.fingerprints[subject] for subject in used},
        tables=tables,
        diagnostics=diagnostics,
        digest=job.identify(name).digest,
    )
