"""A file for each trial, labelled by its name or its folder."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from wgtcsp._types import Array
from wgtcsp.datasets._formats import split_suffix
from wgtcsp.datasets._formats._reader import RecordingFile
from wgtcsp.datasets._labels import spelling_key
from wgtcsp.datasets._recording import ACROSS_GAP, MARKED_BAD, Recording, as_text, event_table, listing
from wgtcsp.datasets._resample import at_lowest_rate
from wgtcsp.datasets._sources import _layout
from wgtcsp.datasets._sources._archives import folder_parts
from wgtcsp.datasets._sources._layout import Place, place_by_convention, split_placing
from wgtcsp.datasets._trials._window import TOO_SHORT, shared_length
from wgtcsp.preprocessing import match_channels

LONGEST_TRIAL = 60.0  # seconds; a longer file without events is a run whose events were not found
_NUMBERED_CLASS = re.compile(
    r"(?<![a-z])(?:class|label)[-_ ]?(\d+)|(?<![a-z])(?:word|vowel|digit|cond)(?:\d+(?=[-_ .])|_\d+_$)", re.I
)
_MONTH = r"(jan|febr?|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)(uary|ch|il|e|y|ust|[eo]m?ber)?(?![a-z])"
# What counts, dates or identifies a file, and so is no class.
_FILLER = re.compile(
    r"(?<![a-z0-9])(?=[0-9a-f]{4})[0-9a-f]*\d[a-f][0-9a-f]*(?![a-z0-9])"
    rf"|\d+[-_ .]?{_MONTH}[-_ .]?\d+|(?<![a-z]){_MONTH}[-_ .]?\d+[-_ .,]+\d+"
    r"|(?<![a-z])((trial|epoch|rep|repetition|sample|take|rec|record|segment|seg|class|label|signal)s?(?![a-z])"
    r"|(mon|tues|wednes|thurs|fri|satur|sun)day|t(?=\d))|(?<=\d)[tz](?![a-z])|\d+",
    re.I,
)
_DAY = rf"\d[-_ .]?{_MONTH}|(?<![a-z])({_MONTH}[-_ .]?\d|(mon|tue|wed|thu|fri|sat|sun)(?=[-_ .,]+\d))"
_DAY_OR_SERIAL = re.compile(rf"[a-z]*\d{{3}}[a-z\d]*|{_DAY}", re.I)
_USUAL_CLASS = re.compile(r"(?<![a-z])(left|right|up|down|feet|foot|tongue|yes|no)(?![a-z])", re.I)
_CLASSES_CHECKED = 3
_SAME_RATE = 0.03  # a few seconds of jittering stamps give the rate no better than this


class TrialName(NamedTuple):
    """What a path says of the trial in it."""

    place: Place
    label: str


def name_trials(root: Path, paths: Sequence[Path]) -> dict[Path, TrialName]:
    """The files whose names or folders could be classes, if there are two or more such classes."""
    suffixes = Counter(split_suffix(path.name)[1] for path in paths)
    paths = [path for path in paths if split_suffix(path.name)[1] == suffixes.most_common(1)[0][0]]
    folders = {path: list(folder_parts(path, root)) for path in paths}
    placing, words = {}, {}
    for path in paths:
        placing[path], rest = split_placing(stem := _telling_name(path, root))
        words[path] = _label_in(rest)
        folders[path] = folders[path][: None if stem == split_suffix(path.name)[0] else -1]
    labels = _repeated_in_a_folder(words, folders)
    inner = {path: "".join(folders[path][-1:]) for path in labels}
    if _are_usual_classes(inner.values()) and not _are_usual_classes(labels.values()):
        labels = inner  # left/ann_1.csv
        folders |= {path: [*folders[path][:-1], words[path]] for path in labels}
    labels = labels or _repeated(_take_class_folders(folders))
    places = {path: place_by_convention(root, folders[path], placing[path]) for path in paths}
    if not labels and suffixes.keys() == {".npy"}:  # S01/left.npy: an array for each class
        one_person = len({place.subject for place in places.values()}) < len(paths)
        named = all(placing[path] or folders[path] or _layout.is_person(root.name) for path in paths)
        if one_person and named and all(words.values()) and len(set(words.values())) > 1:
            labels = words
    if not any(words[path] or trial_number(path) for path in paths):  # left/run1.csv: runs count the trials
        places = {path: place._replace(run="") for path, place in places.items()}
    return {path: TrialName(places[path], label) for path, label in labels.items()}


def label_trials(
    root: Path, files: Sequence[RecordingFile], read: Callable[..., Any]
) -> dict[Path, TrialName]:
    """The files, if each is in a folder of its own beside a file that holds one label."""
    names = {}
    for file in files:
        if root == file.path.parent or (labels := read(file)) is None or len(labels) != 1:
            return {}
        placing = split_placing(file.path.parent.name)[0]
        place = place_by_convention(root, folder_parts(file.path, root)[:-1], placing)
        names[file.path] = TrialName(place, as_text(labels[0]))
    return names


def are_trials(names: Mapping[Path, TrialName], read: Callable[[Path], list[Recording]]) -> bool:
    """Whether some files of each class bear the names out: they are short, and have no cues."""
    of_class = defaultdict(list)
    for path, name in names.items():
        of_class[name.label].append(path)
    own = set()
    for label, paths in list(of_class.items())[:_CLASSES_CHECKED]:
        for path in {paths[0], paths[-1]}:
            try:
                with warnings.catch_warnings(action="ignore"):
                    recording, *others = read(path)
            except ValueError:
                continue  # such as for want of a rate, which loading will say
            events = recording.events[recording.events["label"] != ""]
            if others or events["onset"].any() or recording.n_times > LONGEST_TRIAL * recording.sfreq:
                return False
            own |= {found for found in events["label"] if spelling_key(found) != spelling_key(label)}
    return bool(names) and len(own) < 2  # one mark at the start of them all says nothing


def warn_of_compound_labels(labels: Collection[str]) -> None:
    """ann_left, ann_right, bob_left and bob_right may be four classes, or two people."""
    parts = [re.split(r"[-_ .]", label, maxsplit=1) for label in labels]
    if len(labels) > 3 and all(len(pair) == 2 for pair in parts):
        firsts, rests = map(set, zip(*parts, strict=True))
        if len(firsts) > 1 and len(rests) > 1 and len(firsts) * len(rests) == len(labels):
            warnings.warn(
                f"Took {listing(sorted(labels))} for classes. If a part of these names is a person, "
                "say so with a `pattern` such as '{subject}_{label}_*'.",
                stacklevel=2,
            )


def trial_number(path: Path) -> list[int]:
    """The numbers in a name that may count trials or tell the time."""
    rest = _NUMBERED_CLASS.sub("", split_placing(_telling_name(path))[1])
    return [int(digits) for digits in re.findall(r"\d{1,18}", rest)]


def stack_trials(source: str, trials: Sequence[tuple[Path, str, Recording]]) -> Recording:
    """One run from the path, label and content of each of its files."""
    numbers = {path: tuple(trial_number(path)) for path, _, _ in trials}
    is_counted = len(set(numbers.values())) == len(trials)  # and not afresh for each class
    trials = sorted(trials, key=lambda trial: ("" if is_counted else trial[1], numbers[trial[0]]))
    parts = _at_one_rate(source, [recording for _, _, recording in trials])
    n_times = shared_length(source, np.array([part.n_times for part in parts]))
    reasons = [_fault(part, n_times) for part in parts]
    sizes = [len(part.events) if part.is_epoched else 1 for part in parts]
    first = parts[0]
    for part in parts:
        if extra := sorted(set(part.ch_names) - set(first.ch_names) - set(part.left_out)):
            raise ValueError(f"{first.source} lacks the channels {listing(extra)}, which {part.source} has.")

    def read(picks: list[int]) -> Array:
        names = [first.ch_names[pick] for pick in picks]
        data = np.zeros((sum(sizes), len(picks), n_times))
        for part, block in zip(parts, np.split(data, np.cumsum(sizes)[:-1]), strict=True):
            samples = part.read(match_channels(part.ch_names, names, part.source))
            block[..., : part.n_times] = samples[..., :n_times]
        return data

    events = event_table(
        np.repeat([label for _, label, _ in trials], sizes),
        np.arange(sum(sizes)) * n_times / first.sfreq,
        file=np.repeat([f"{path.parent.name}/{path.name}" for path, _, _ in trials], sizes),
        lost=np.repeat(reasons, sizes),
    )
    return replace(
        first,
        source=source,
        n_times=n_times,
        events=events,
        read=read,
        tmin=_shared_start(parts),
        left_out={name: why for part in parts for name, why in part.left_out.items()},
        breaks=(),
        bad_spans=(),
        order="stored" if is_counted else "by class",
    )


def _telling_name(path: Path, root: Path | None = None) -> str:
    """The file's name; or its folder's, where each trial has a numbered folder and every file one name."""
    stem, folder = split_suffix(path.name)[0], path.parent.name
    is_bare = stem in "xX" or not (re.search(r"\d", stem) or _label_in(split_placing(stem)[1]))
    return folder if is_bare and path.parent != root and re.search(r"\d", folder) else stem


def _label_in(text: str) -> str:
    if numbered := _NUMBERED_CLASS.search(text):
        return numbered[1] or numbered[0]
    return re.sub(r"([-_ .])[-_ .()]+", r"\1", _FILLER.sub("", text)).strip("-_ .()")


def _are_usual_classes(names: Iterable[str]) -> bool:
    is_usual = [bool(_USUAL_CLASS.search(name)) for name in set(names)]
    return 1 < len(is_usual) <= 2 * sum(is_usual)


def _repeated(labels: Mapping[Path, str]) -> dict[Path, str]:
    """The labels that several files share, if nearly all files have one and there are several."""
    counts = Counter(labels.values())
    shared = {path: label for path, label in labels.items() if label and counts[label] > 1}
    return shared if len(set(shared.values())) > 1 and len(shared) > 0.8 * len(labels) else {}


def _repeated_in_a_folder(words: Mapping[Path, str], folders: Mapping[Path, list[str]]) -> dict[Path, str]:
    """Labels from names that are numbered, and that differ among the files of a folder."""
    labels = _repeated({path: word if trial_number(path) else "" for path, word in words.items()})
    pairs = {(tuple(folders[path]), label) for path, label in labels.items()}
    return labels if len(pairs) > len({folder for folder, _ in pairs}) else {}


def _take_class_folders(folders: dict[Path, list[str]]) -> dict[Path, str]:
    """Remove from each path the deepest folder that could be a class and is not the same for all."""
    free = {
        path: [name for name in names if not _layout.names_no_class(name)] for path, names in folders.items()
    }
    for depth in range(1, 1 + max(map(len, free.values()), default=0)):
        labels = {path: names[-depth] if len(names) >= depth else "" for path, names in free.items()}
        if len(found := set(labels.values()) - {""}) > 1:
            if len({_label_in(_DAY_OR_SERIAL.sub("", name) + "_") for name in found} - {""}) < len(found):
                return {}  # they differ only in a date or a number
            for path in _repeated(labels):
                folders[path].remove(labels[path])
            return labels
    return {}


def _at_one_rate(source: str, parts: list[Recording]) -> list[Recording]:
    usual = Counter(part.sfreq for part in parts).most_common(1)[0][0]
    measured = [part.clock is not None and abs(part.sfreq / usual - 1) < _SAME_RATE for part in parts]
    parts = [replace(part, sfreq=usual) if near else part for part, near in zip(parts, measured, strict=True)]
    return at_lowest_rate(source, parts)


def _fault(part: Recording, n_times: int) -> str:
    if part.n_times < n_times:
        return TOO_SHORT
    if any(0 < sample < n_times for sample in part.breaks):
        return ACROSS_GAP
    return MARKED_BAD if any(start * part.sfreq < n_times for start, _ in part.bad_spans) else ""


def _shared_start(parts: Sequence[Recording]) -> float:
    """Where every file's clock starts at one time before 0, that is the time before the cue."""
    starts = np.array([part.clock.seconds[0] if part.clock else part.tmin or 0.0 for part in parts])
    return float(starts[0]) if starts[0] < 0 and np.ptp(starts) * parts[0].sfreq < 1 else 0.0
