"""What a worker does with one subject. It holds no other subject's recordings meanwhile."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from wgtcsp.datasets import Subject
from wgtcsp.evaluation._audit import trial_digests
from wgtcsp.evaluation._pipelines._recipe import Recipe
from wgtcsp.evaluation._protocol._settings import Settings, Span
from wgtcsp.evaluation._protocol._subject import SubjectTrials, Summarise, load_trials, standardise
from wgtcsp.evaluation._results._diagnostics import Diagnostics
from wgtcsp.evaluation._results._failure import Failure
from wgtcsp.evaluation._results._parts import AUDIT, Part, Tables, save_part
from wgtcsp.evaluation._run import _versions
from wgtcsp.evaluation._run._auditing import Opened, Scored, audit_subject, open_subject
from wgtcsp.evaluation._run._cautions import Caution, collecting
from wgtcsp.evaluation._run._workers import Shared


class Analysis(NamedTuple):
    """``run(trials, settings, donors)`` gets the other subjects' summaries, if there is a ``summarise``."""

    run: Callable[[SubjectTrials, Settings, list[Any]], tuple[Tables, Diagnostics | None]]
    summarise: Summarise | None
    recipe: Recipe | None = None  # the pipeline that the audit fits again; None if it is not to be audited


class DonorSummaries(NamedTuple):
    """A subject's summaries for the other subjects, by the name of the analysis that wants each."""

    name: str
    digests: frozenset[str]  # of its trials
    summaries: dict[str, Any]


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

    def digest(self, name: str) -> str:
        """What a kept part of the analysis ``name``, or of the audit, must also agree in."""
        if name == AUDIT:
            return repr(self.baseline)
        return recipe.digest if (recipe := self.analyses[name].recipe) else ""


def summarise_subject(job: Assignment, subject: Subject, names: Sequence[str]) -> DonorSummaries | Failure:
    """Summarise a subject as a donor; analyses with the same ``summarise`` share one summary."""
    try:
        trials = load_trials(subject, job.settings)
        (scaled,) = standardise(job.settings, trials)
        wanted = {name: summarise for name in names if (summarise := job.analyses[name].summarise)}
        summaries = {name: scaled.inputs(summarise, job.settings) for name, summarise in wanted.items()}
    except Exception as error:
        return Failure.of(error, subject.name)
    return DonorSummaries(subject.name, trial_digests(trials), summaries)


def analyse_subject(
    job: Assignment, subject: Subject, wanted: Mapping[str, Part | None], donors: Shared[list[DonorSummaries]]
) -> list[Part | Failure | Caution]:
    """Run the ``wanted`` analyses that have no part yet, and audit them all; each is kept as it ends."""
    if job.versions["code"] != _versions.CODE:
        raise ValueError("A worker runs other wgtcsp code than this process. Restart them on the same code.")
    try:
        opened = open_subject(subject, job.settings)
    except Exception as error:
        return [Failure.of(error, subject.name)]
    outcomes = []
    for outcome in _analyse(job, opened, wanted, donors.value):
        if job.out is not None and isinstance(outcome, Part):
            save_part(outcome, job.out)
        outcomes.append(outcome)
    return outcomes


def _analyse(
    job: Assignment,
    opened: Opened,
    wanted: Mapping[str, Part | None],
    donors: Sequence[DonorSummaries],
) -> Iterator[Part | Failure | Caution]:
    trials, scored = opened.trials, {}
    for name, part in wanted.items():
        analysis = job.analyses[name]
        try:
            summaries = _summaries(trials, name, donors) if analysis.summarise else []
            with collecting(trials.name, name) as cautions:
                found = None if part else analysis.run(trials, job.settings, summaries)
        except Exception as error:
            yield Failure.of(error, trials.name, name)
            continue
        yield from cautions
        if found:
            used = [donor.name for donor in donors] if analysis.summarise else [trials.name]
            dropped = [{"reason": reason, "n_trials": count} for reason, count in trials.dropped.items()]
            yield (part := _part(job, trials, name, used, found[0] | {"dropped": dropped}, found[1]))
        if part and analysis.recipe:
            scored[name] = Scored(analysis.recipe, summaries, part.tables.get("predictions"))
    if job.audit and scored:
        try:
            findings = audit_subject(opened, job.settings, job.baseline, scored)
        except Exception as error:
            yield Failure.of(error, trials.name, "audit")
            return
        tables = {"findings": findings, "audited": [{"pipeline": name} for name in scored]}
        tables["trials"] = [{"digest": digest} for digest in sorted(trial_digests(trials))]
        yield _part(job, trials, AUDIT, [trials.name], tables, None)


def _summaries(trials: SubjectTrials, name: str, donors: Sequence[DonorSummaries]) -> list[Any]:
    """Leaves out the subject, and any other that has some of its trials."""
    own = trial_digests(trials)
    summaries = [
        each.summaries[name] for each in donors if each.name != trials.name and own.isdisjoint(each.digests)
    ]
    if not summaries:
        raise ValueError("It learns from other subjects, and every other is unreadable or shares its trials.")
    return summaries


def _part(
    job: Assignment,
    trials: SubjectTrials,
    name: str,
    used: Sequence[str],
    tables: Tables,
    diagnostics: Diagnostics | None,
) -> Part:
    return Part(
        subject=trials.name,
        pipeline=name,
        settings=job.identity,
        versions=job.versions,
        fingerprints={subject: job.fingerprints[subject] for subject in used},
        tables=tables,
        diagnostics=diagnostics,
        digest=job.digest(name),
    )
