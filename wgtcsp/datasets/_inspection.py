"""What was understood of a subject's recordings, in words."""

from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

from wgtcsp.datasets import _graz
from wgtcsp.datasets._channels import left_out_channels
from wgtcsp.datasets._labels import EventError, count_events
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import Recording, listing, printable
from wgtcsp.datasets._trials._plan import TrialPlan
from wgtcsp.datasets._trials._window import DEFAULT_WINDOW, epoch_samples

_MOST_EVENTS = 60


@dataclass
class Inspection:
    """What :meth:`Subject.inspect` returns."""

    subject: str
    facts: list[tuple[str, str]] = field(default_factory=list)
    counts: dict[str, int] = field(default_factory=dict)
    sfreq: float | None = None
    suggestion: dict[str, str] = field(default_factory=dict)
    failed: bool = False

    def __str__(self) -> str:
        return "\n".join([self.subject, *(f"  {heading:<10}{text}" for heading, text in self.facts)])

    def add(self, heading: str, text: object) -> None:
        self.facts.append((heading, printable(str(text))))


def inspect(
    name: str,
    options: ReadOptions,
    recordings: Callable[[], list[Recording]],
    plan: Callable[[list[Recording], ReadOptions], TrialPlan],
) -> Inspection:
    """Describe the recordings and their trials; where a choice is missing, go on with the likeliest."""
    found = Inspection(printable(name))
    runs: list[Recording] = []
    try:
        runs = recordings()
        for heading, text in _describe(runs, options):
            found.add(heading, text)
        if options.window is None and (window := _after_the_cue(runs)):
            found.suggestion["window"] = ",".join(f"{time:g}" for time in window)
        while True:
            try:
                chosen = plan(runs, replace(options, **found.suggestion))  # type: ignore[arg-type]
                break
            except EventError as error:
                if not error.suggestion.keys() - found.suggestion.keys():
                    raise
                found.add("choose", error)
                found.suggestion |= error.suggestion
        found.counts, found.sfreq = dict(sorted(Counter(chosen.trials["label"]).items())), chosen.sfreq
        for heading, text in _describe_trials(chosen, found.counts):
            found.add(heading, text)
    except ValueError as error:
        found.failed = not isinstance(error, EventError) or options.events is not None or bool(options.task)
        found.failed |= len(count_events(runs).keys() - {"", *_graz.OTHER_CODES}) < 2  # no choice would do
        found.add("error" if found.failed else "choose", error)
    return found


def _after_the_cue(runs: Sequence[Recording]) -> tuple[float, ...]:
    """A window, where trials begin before their cue."""
    if all(run.is_epoched for run in runs):
        end = min(epoch_samples(run)[-1] / run.sfreq for run in runs)
        return (0.0, end) if max(epoch_samples(run).start for run in runs) < 0 < end else ()
    delay = min(0 if run.task_length else run.cue_delay for run in runs)
    return tuple(delay + time for time in DEFAULT_WINDOW if delay)


def _describe(recordings: Sequence[Recording], options: ReadOptions) -> Iterator[tuple[str, str]]:
    for run in recordings:
        yield "run", _describe_run(run)
        if not run.is_epoched and (gaps := [at / run.sfreq for at in run.breaks if 0 < at < run.n_times]):
            yield "gaps", f"{len(gaps)}, at {listing(f'{time:.5g} s' for time in gaps)}"
    left_out = left_out_channels(recordings, options)
    names = [name for name in recordings[0].ch_names if name not in left_out]
    yield "channels", f"{len(names)}: {', '.join(names)}"
    for reason in dict.fromkeys(left_out.values()):
        yield "left out", f"{reason}: {listing(name for name in left_out if left_out[name] == reason)}"
    yield "events", _tally(count_events(recordings))


def _describe_run(recording: Recording) -> str:
    events = recording.events
    length = f"{recording.n_times / recording.sfreq:.4g} s"
    facts = [f"task {recording.task}"] if recording.task else []
    for group in ("session", "run") if len(events) else ():
        facts.append(f"{group} {listing(events[group].unique()).replace(', ', '+')}")
    facts.append(f"{recording.sfreq:g} Hz")
    if recording.is_epoched:
        facts.append(f"{_count(len(events), 'trial')} of {length}")
    else:
        facts += [length, _count(len(events), "event")]
    return f"{Path(recording.source).name}: {', '.join(facts)}"


def _describe_trials(plan: TrialPlan, counts: Mapping[str, int]) -> Iterator[tuple[str, str]]:
    start, end = plan.window[0] / plan.sfreq, plan.window[-1] / plan.sfreq
    yield "trials", f"{_tally(counts)}; {start:.4g} to {end:.4g} s, {len(plan.window)} samples"
    if plan.dropped:
        yield "dropped", _tally(plan.dropped)
    if plan.order == "by class":
        yield "order", "by class, not as recorded"


def _tally(counts: Mapping[str, int]) -> str:
    return listing([f"{label or 'unlabelled'} ({count})" for label, count in counts.items()], _MOST_EVENTS)


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"
