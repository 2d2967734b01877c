"""Which events are trials, and of which class."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import pandas as pd

from wgtcsp.datasets import _graz
from wgtcsp.datasets._labels import EventError, count_events, match_events, near_misses, spelling_key
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import ACROSS_GAP, CONTRADICTORY, Recording, listing, printable
from wgtcsp.datasets._trials._tasks import check_one_task

_NOT_A_TASK = re.compile(
    r"^t?0$|(?<![a-z])(rest|relax|idle|baseline|fix|cross|cue|start|begin|end(?![a-z])|stop|pause|break"
    r"|ready|beep|feedback|response|trial|block|blank)",
    re.IGNORECASE,
)
_ANY_CUE = {_graz.UNKNOWN_CUE, *_graz.CUES}
_BALANCED = 1.5  # the commonest class of a designed experiment over its rarest, at most


def choose_events(subject: str, recordings: Sequence[Recording], options: ReadOptions) -> dict[str, str]:
    """Map the events that start a trial to their classes."""
    counts = count_events(recordings)
    named = {label: count for label, count in counts.items() if label}
    found = listing((f"{label} ({count})" for label, count in named.items()), limit=30)
    if options.events is not None and named and (chosen := _asked_for(subject, recordings, options, found)):
        check_one_task(subject, recordings, chosen, options)
        _warn_of_spellings(subject, chosen, options.events)
        return chosen
    check_one_task(subject, recordings, None, options)
    if not options.labelled and "" in counts:
        return {label: label for label in counts}
    if not named:
        files = listing((Path(recording.source).name for recording in recordings), limit=3)
        raise EventError(
            f"{subject} has no events or labels in {files}. Say where they are with `stim_channel`, "
            "`label_column` or `y_var`, or list them in NAME_events.csv beside the recording. "
            "If each file is a trial, give a `pattern` such as '{label}/*' or '{subject}/{label}_*'."
        )
    if options.events is None and options.labelled and named.keys() & _ANY_CUE == {_graz.UNKNOWN_CUE}:
        raise EventError(
            f"The cues of {subject} have no class (event 783). Put the competition's folder true_labels "
            "beside the recordings."
        )
    chosen = _one_spelling(named)
    totals = Counter(chosen[label] for label in Counter(named).elements())
    if options.events is None:
        if not recordings[0].is_epoched and len(cues := [cue for cue in _graz.CUES if cue in named]) > 1:
            return {cue: cue for cue in cues}
        if _are_classes(totals, recordings, options):
            _warn_of_spellings(subject, chosen, {})
            return chosen
    likely = ",".join(_likeliest_classes(totals))
    example = printable(likely[:200]) or "T1=left,T2=right"
    raise EventError(
        f"It is not clear which events of {subject} are the classes: {found}. "
        f"Choose them with `events` '{example}', for example.",
        {"events": likely} if likely else None,
    )


def as_classes(recording: Recording, classes: Mapping[str, str]) -> Recording:
    """Keep the events that start a trial, labelled with their classes, and count the unusable ones."""
    unlabelled = ({"", _graz.UNKNOWN_CUE} if classes.keys() & _graz.CUES else {""}) - classes.keys()
    recording = recording.without(recording.events["label"].isin(unlabelled).to_numpy(), "no label")
    events = recording.events[recording.events["label"].isin(list(classes))]
    events = events.assign(label=events["label"].map(classes))
    if not recording.is_epoched:  # an annotation and a trigger often mark the same trial
        events = events.sort_values("onset", kind="stable").reset_index(drop=True)
        placed = events[events["lost"] != ACROSS_GAP] if "lost" in events else events
        twice = placed.groupby("label")["onset"].diff() < 1.5 / recording.sfreq
        events, onsets = events.drop(placed.index[twice]), placed["onset"][~twice]
        follows = onsets.diff() < 1.5 / recording.sfreq
        if follows.any():  # one trial, whose class is unknown
            lost = events.get("lost", pd.Series("", events.index))
            is_first = events.index.isin(onsets.index[follows.shift(-1, fill_value=False)])
            events = events.assign(lost=lost.mask(is_first, CONTRADICTORY)).drop(onsets.index[follows])
    recording = replace(recording, events=events).without(events["onset"].isna().to_numpy(), "no onset")
    for reason in sorted(set(events["lost"].dropna()) - {""}) if "lost" in events else ():
        recording = recording.without((recording.events["lost"] == reason).to_numpy(), reason)
    return recording


def _asked_for(
    subject: str, recordings: Sequence[Recording], options: ReadOptions, found: str
) -> dict[str, str]:
    wanted = options.events or {}
    chosen = match_events(wanted, recordings)
    missing = [code for code, name in wanted.items() if name not in chosen.values()]
    if missing and options.labelled:
        raise EventError(f"{subject} has no event {listing(missing)}. Its events are: {found}.")
    if unseen := [code for code in wanted if not match_events({code: code}, recordings)]:
        warnings.warn(f"{subject} has no event {listing(unseen)}; its events are {found}.", stacklevel=2)
    if alike := near_misses(count_events(recordings), chosen):
        warnings.warn(
            f"{subject}: left out the events {listing(alike)}, which resemble those asked for. "
            "If they are misspelt trials, add them to `events`.",
            stacklevel=2,
        )
    return chosen


def _one_spelling(counts: Mapping[str, int]) -> dict[str, str]:
    """Map each label to the plainest of its spellings, or else the commonest."""
    spellings = defaultdict(list)
    for label in counts:
        spellings[spelling_key(label)].append(label)
    return {
        label: max(labels, key=lambda spelt: (spelt == key, counts[spelt]))
        for key, labels in spellings.items()
        for label in labels
    }


def _warn_of_spellings(subject: str, chosen: Mapping[str, str], named: Mapping[str, str]) -> None:
    spellings = defaultdict(list)
    for label, name in chosen.items():
        spellings[spelling_key(label), name].append(label)
    if merged := [" = ".join(same) for same in spellings.values() if same[1:] and set(same) - set(named)]:
        warnings.warn(
            f"{subject}: took labels that differ only in spelling for one: {listing(merged)}. "
            "To keep them apart, name each in `events`.",
            stacklevel=2,
        )


def _is_suspect(label: str) -> bool:
    return label in _graz.OTHER_CODES or bool(_NOT_A_TASK.search(label))


def _are_classes(counts: Mapping[str, int], recordings: Sequence[Recording], options: ReadOptions) -> bool:
    """Labels of trials are classes. Markers in a continuous signal must look like them."""
    if all(run.is_epoched or run.task_length or run.names_classes for run in recordings):
        return True
    suspects = sum(map(_is_suspect, counts))
    if len(counts) == 1:
        return not options.labelled
    if len(counts) == 2:  # a task against rest is fine; "start" against "end" is not
        is_graz_mark = any(label in _graz.OTHER_CODES for label in counts)
        return suspects < 2 and not is_graz_mark and min(counts.values()) > (1 if options.labelled else 0)
    return not suspects and max(counts.values()) <= _BALANCED * min(counts.values())


def _likeliest_classes(counts: Mapping[str, int]) -> list[str]:
    """The largest set of about equally frequent events, as a first guess for the user to check."""
    usable = {label: n for label, n in counts.items() if n > 1 and not re.search("[,=]", label)}
    plausible = {label: n for label, n in usable.items() if not _is_suspect(label)}
    sets = ([x for x, n in plausible.items() if low <= n <= _BALANCED * low] for low in plausible.values())
    best = max(sets, key=len, default=[])
    return next((labels for labels in (best, list(plausible)) if len(labels) > 1), [])
