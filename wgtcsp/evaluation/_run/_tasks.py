"""What a worker does with one subject. It holds no other subject's recordings meanwhile."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

from wgtcsp.datasets._subject import Subject
from wgtcsp.evaluation._protocol._settings import Settings
from wgtcsp.evaluation._protocol._subject import SubjectTrials, load_trials, standardise
from wgtcsp.evaluation._results._diagnostics import Diagnostics
from wgtcsp.evaluation._results._failure import Failure
from wgtcsp.evaluation._results._parts import Part, Tables, save_part
from wgtcsp.evaluation._run._workers import Shared

Summarise = Callable[[SubjectTrials, Settings], Any]


class Analysis(NamedTuple):
    """``run(trials, settings, donors)`` gets the other subjects' summaries, if there is a ``summarise``."""

    run: Callable[[SubjectTrials, Settings, list[Any]], tuple[Tables, Diagnostics | None]]
    summarise: Summarise | None


class Donor(NamedTuple):
    """A subject's summaries for the other subjects, by the name of the analysis that wants each."""

    name: str
    signature: str
    summaries: dict[str, Any]


@dataclass(frozen=True, kw_only=True)
class Plan:
    """What every task of a run shares."""

    analyses: Mapping[str, Analysis]
    settings: Settings
    identity: dict[str, Any]  # every setting that a score depends on, as JSON values
    versions: dict[str, str]
    fingerprints: dict[str, str]
    out: Path | None


def summarise_subject(plan: Plan, subject: Subject, names: Sequence[str]) -> Donor | Failure:
    """Summarise a subject as a donor; analyses with the same ``summarise`` share one summary."""
    try:
        trials = load_trials(subject, plan.settings)
        (scaled,) = standardise(plan.settings, trials)
        wanted = {name: summarise for name in names if (summarise := plan.analyses[name].summarise)}
        made = {summarise: summarise(scaled, plan.settings) for summarise in set(wanted.values())}
    except Exception as error:
        return Failure.of(error, subject.name)
    return Donor(subject.name, _signature(trials), {name: made[wanted[name]] for name in wanted})


def analyse_subject(
    plan: Plan, subject: Subject, names: Sequence[str], donors: Shared[list[Donor]]
) -> list[Part | Failure]:
    """Run the named analyses on a subject, keeping each result as soon as it ends."""
    try:
        trials = load_trials(subject, plan.settings)
    except Exception as error:
        return [Failure.of(error, subject.name)]
    outcomes: list[Part | Failure] = []
    for name in names:
        try:
            part = _analyse(plan, trials, name, donors.value)
        except Exception as error:
            outcomes.append(Failure.of(error, subject.name, name))
            continue
        if plan.out is not None:
            save_part(part, plan.out)
        outcomes.append(part)
    return outcomes


def _analyse(plan: Plan, trials: SubjectTrials, name: str, donors: Sequence[Donor]) -> Part:
    analysis = plan.analyses[name]
    used, summaries = [trials.name], []
    if analysis.summarise is not None:
        used = [donor.name for donor in donors]
        # Leaves out the subject, and any copy of its recordings under another name.
        own = _signature(trials)
        summaries = [d.summaries[name] for d in donors if d.name != trials.name and d.signature != own]
        if not summaries:
            raise ValueError("It learns from other subjects, and no other could be used.")
    tables, diagnostics = analysis.run(trials, plan.settings, summaries)
    return Part(
        subject=trials.name,
        pipeline=name,
        settings=plan.identity,
        versions=plan.versions,
        fingerprints={subject: plan.fingerprints[subject] for subject in used},
        tables=tables,
        diagnostics=diagnostics,
    )


def _signature(trials: SubjectTrials) -> str:
    return hashlib.sha256(trials.signals[:, :, ::16].tobytes()).hexdigest()
