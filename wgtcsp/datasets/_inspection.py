"""What was understood of some recordings, in words."""

from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

from wgtcsp.datasets._channels import left_out_channels
from wgtcsp.datasets._recording import Recording, listing, printable
from wgtcsp.datasets._subject import Subject
from wgtcsp.datasets._trials._events import EventError, count_events
from wgtcsp.datasets._trials._plan import TrialPlan, plan_trials

_MOST_EVENTS = 60


class Inspection(NamedTuple):
    """What :func:`inspect_subjects` found of one subject."""

    subject: str
    facts: list[tuple[str, str]]
    status: str


def inspect_subjects(subjects: list[Subject]) -> Iterator[Inspection]:
    """Describe each subject's runs, channels, events and trials."""
    for subject in subjects:
        facts, status = [], "ready"
        try:
            for heading, text in _describe(subject):
                facts.append((heading, printable(text)))
        except ValueError as error:
            status = "choose" if isinstance(error, EventError) and subject.options.events is None else "error"
            facts.append(("trials" if status == "choose" else "error", printable(str(error))))
        yield Inspection(printable(subject.name), facts, status)


def _describe(subject: Subject) -> Iterator[tuple[str, str]]:
    recordings = subject.recordings()
    for recording in recordings:
        yield "run", _describe_run(recording)
    left_out = left_out_channels(recordings, subject.options)
    names = [name for name in recordings[0].ch_names if name not in left_out]
    yield "channels", f"{len(names)}: {', '.join(names)}"
    for reason in dict.fromkeys(left_out.values()):
        yield "left out", f"{reason}: {listing(name for name in left_out if left_out[name] == reason)}"
    yield "events", _tally(count_events(recordings))
    yield "trials", _describe_trials(plan_trials(subject.name, recordings, subject.options))


def _describe_run(recording: Recording) -> str:
    events = recording.events
    length = f"{recording.n_times / recording.sfreq:.4g} s"
    facts = [
        f"{recording.sfreq:g} Hz",
        f"{_count(len(events), 'trial')} of {length}" if recording.is_epoched else length,
    ]
    if len(events):
        facts[:0] = [
            f"{group} {listing(events[group].unique()).replace(', ', '+')}" for group in ("session", "run")
        ]
    if not recording.is_epoched:
        facts.append(_count(len(events), "event"))
    return f"{Path(recording.source).name}: {', '.join(facts)}"


def _describe_trials(plan: TrialPlan) -> str:
    sfreq, window = plan.recordings[0].sfreq, plan.window
    counts = dict(sorted(Counter(plan.trials["label"]).items()))
    return f"{_tally(counts)}; {window[0] / sfreq:.4g} to {window[-1] / sfreq:.4g} s, {len(window)} samples"


def _tally(counts: Mapping[str, int]) -> str:
    items = [f"{label or 'unlabelled'} ({count})" for label, count in counts.items()]
    return listing(items, _MOST_EVENTS)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
