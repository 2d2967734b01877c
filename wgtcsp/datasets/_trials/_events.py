"""Which events are trials, and of which class."""

import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import Recording, listing

_NOT_A_TASK = re.compile(
    r"^t?0$|(?<![a-z])(rest|relax|idle|baseline|fix|cross|cue|start|begin|end(?![a-z])|stop|pause|break"
    r"|ready|beep|feedback|response|trial|block|blank)",
    re.IGNORECASE,
)
_BALANCED = 1.5  # the commonest class of a designed experiment over its rarest, at most


class EventError(ValueError):
    """The recordings can be read, but `events` is missing or does not fit them."""


def count_events(recordings: Sequence[Recording]) -> dict[str, int]:
    """How often each event occurs."""
    counts = Counter(label for recording in recordings for label in recording.events["label"])
    return dict(sorted(counts.items()))


def choose_events(subject: str, recordings: Sequence[Recording], options: ReadOptions) -> dict[str, str]:
    """Map the events that start a trial to their classes."""
    counts = count_events(recordings)
    named = {label: count for label, count in counts.items() if label}
    found = listing((f"{label} ({count})" for label, count in named.items()), limit=30)
    if options.events is not None:
        chosen = _match(options.events, list(named))
        missing = [name for name in dict.fromkeys(options.events.values()) if name not in chosen.values()]
        if missing and options.labelled:
            codes = [code for code, name in options.events.items() if name in missing]
            raise EventError(f"{subject} has no event {listing(codes)}. Its events are: {found}.")
        if unseen := [code for code in options.events if named and not _match({code: code}, list(named))]:
            warnings.warn(f"{subject} has no event {listing(unseen)}; its events are {found}.", stacklevel=2)
        if chosen:
            return chosen
    if not options.labelled and "" in counts:
        return {label: label for label in counts}
    if not named:
        raise EventError(
            f"{subject} has no events or labels in {listing(r.source for r in recordings)}. "
            "Say where they are with `stim_channel`, `label_column` or `y_var`."
        )
    if options.events is not None or not _are_classes(named, recordings, options):
        example = ",".join(f"{label}={name}" for label, name in zip(list(named)[-2:], "AB", strict=False))
        raise EventError(
            f"It is not clear which events of {subject} are the classes: {found}. "
            f"Choose them with `events`, as in `events` '{example}'."
        )
    return {label: label for label in named}


def as_classes(recording: Recording, classes: Mapping[str, str]) -> Recording:
    """Keep the events that start a trial, labelled with their classes."""
    if "" not in classes:
        recording = recording.without((recording.events["label"] == "").to_numpy(), "no label")
    events = recording.events[recording.events["label"].isin(list(classes))]
    events = events.assign(label=events["label"].map(classes))
    if not recording.is_epoched:  # an annotation and a trigger often mark the same trial
        events = events.sort_values("onset", kind="stable").reset_index(drop=True)
        events = events[~(events.groupby("label")["onset"].diff() < 1.5 / recording.sfreq)]
    return replace(recording, events=events)


def _are_classes(counts: Mapping[str, int], recordings: Sequence[Recording], options: ReadOptions) -> bool:
    """Labels of trials are classes. Markers in a continuous signal must look like them."""
    if all(recording.is_epoched or recording.task_length for recording in recordings):
        return True
    suspects = sum(bool(_NOT_A_TASK.search(label)) for label in counts)
    if len(counts) == 1:
        return not options.labelled
    if len(counts) == 2:  # a task against rest is fine; "start" against "end" is not
        return suspects < 2 and min(counts.values()) > (1 if options.labelled else 0)
    return not suspects and max(counts.values()) <= _BALANCED * min(counts.values())


def _match(wanted: Mapping[str, str], labels: Sequence[str]) -> dict[str, str]:
    chosen: dict[str, str] = {}
    for code, name in wanted.items():
        matches = [code] if code in labels else [x for x in labels if _squeeze(code) in _spellings(x)]
        for label in matches:
            if chosen.setdefault(label, name) != name:
                raise EventError(f"The event {label} fits both {chosen[label]} and {name} in `events`.")
    return chosen


def _squeeze(text: str) -> str:
    return "".join(text.split()).casefold()


def _spellings(label: str) -> set[str]:
    """``Stimulus/S  1`` is also ``S1`` and ``1``; MNE's ``left/loud`` is also ``left``."""
    parts = {_squeeze(part) for part in (label, *label.split("/"))}
    return parts | {part[1:] for part in parts if re.fullmatch(r"s\d+", part)}
