"""Which file holds the labels or events of which recording, from their names."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from pathlib import Path

from wgtcsp.datasets._formats import NATIVE_SUFFIXES, split_suffix
from wgtcsp.datasets._formats._arrays._variables import variable_of
from wgtcsp.datasets._formats._reader import RecordingFile

_TEXT = (".csv", ".tsv", ".txt")
_SAMPLE_WORDS = {"x", "s", "data", "eeg", "epochs", "trials", "signal", "signals", "samples", "raw", "csv"}
_SAMPLE_WORDS |= {"cnt"}  # BBCI's
_BBCI_WORDS = {"mrk", "mnt"}  # the markers and the montage of a cnt
_BIOSIG_HEADER = re.compile(r"(?<![a-zA-Z])(h|hdr|HDR|header)(?![a-zA-Z])")  # h1.mat is that of s1.mat
_EMOTIV_STREAMS = re.compile(r"(\.(md|mc|pm|fe|bp))+$")  # what an export holds beside the EEG
_LABEL_WORDS = {"y", "label", "labels", "target", "targets", "classlabel", "classlabels", "classes"}
_EVENT_WORDS = {"events", "event", "markers", "marker", "triggers", "annotations", "stims", "cues"}
_EVENT_WORDS |= {"intervalmarker"}  # Emotiv's
_ROLES = ("events", "labels", "variable")
_LABEL_FOLDERS = ("true_labels", "labels")
_GLUED = re.compile(r"^([xy])(train|test|val\w*)$|^(train|test|val)([xy])$|^([xy])(\d+)$")

Key = tuple[Path, tuple[str, ...]]  # a folder, and the words of a name that say which recording it is about


def pair_files(recordings: Sequence[Path], others: Sequence[Path]) -> list[RecordingFile]:
    """Give each recording its sidecars, and leave out the ``recordings`` that are only sidecars."""
    sidecars: dict[Key, dict[Path, str]] = defaultdict(dict)
    for path in sorted({*recordings, *others}):
        role, key = _role_and_key(path)
        if role:
            sidecars[key][path] = role
    roles = {path: (role, key) for key, found in sidecars.items() for path, role in found.items()}
    keys = {path: _role_and_key(path)[1] for path in recordings if path not in roles}
    taken, in_folder = set(keys.values()), Counter(path.parent for path in keys)
    everything = set(others)
    files = []
    for path in recordings:
        if path in keys:
            only = sidecars.get((path.parent, ()), {}) if in_folder[path.parent] == 1 else {}
            files.append(_with_sidecars(path, sidecars.get(keys[path], {}) | only, everything))
        elif (key := roles[path][1]) not in taken and (key[1] or not in_folder[path.parent]):
            files.append(RecordingFile(path))  # named like a sidecar, but of nothing
    apart = {file.labels for file in files}
    return [file for file in files if file.path not in apart]


def _role_and_key(path: Path) -> tuple[str, Key]:
    stem, suffix = split_suffix(path.name)
    stem = _EMOTIV_STREAMS.sub("", stem.casefold())
    words = re.split(r"[-_ .]+", _GLUED.sub(lambda m: "_".join(filter(None, m.groups())), stem))
    role, telling = "", _SAMPLE_WORDS
    if suffix == ".npy" and (name := variable_of(stem)):
        role, words = "variable", words[: -len(name.split("_"))]
    elif suffix == ".mat" and _BBCI_WORDS.intersection(words) and "cnt" not in words:
        role, telling = "variable", telling | _BBCI_WORDS
    elif suffix == ".mat" and (signal := _BIOSIG_HEADER.sub("s", split_suffix(path.name)[0])) != path.stem:
        return "variable", _role_and_key(path.with_name(signal + suffix))[1]
    elif suffix in (*_TEXT, ".npy") and _EVENT_WORDS.intersection(words):
        role, telling = "events", telling | _EVENT_WORDS
    elif suffix in (*_TEXT, ".npy", ".npz", ".mat") and _LABEL_WORDS.intersection(words):
        role, telling = "labels", telling | _LABEL_WORDS | {"true"}
    return role, (path.parent, tuple(word for word in words if word not in telling))


def _with_sidecars(path: Path, roles: dict[Path, str], everything: set[Path]) -> RecordingFile:
    events, labels, variables = ([p for p in roles if roles[p] == role] for role in _ROLES)
    stem, suffix = split_suffix(path.name)
    folders = [up / name for up in (path.parent, path.parent.parent) for name in _LABEL_FOLDERS]
    # The competitions offer their recordings and their true labels as two archives.
    beside = [up.parent for up in path.parents if up.suffix.casefold() == ".zip"] or list(path.parents[:2])
    folders += [up / "true_labels.zip" / inner for up in beside for inner in ("", "true_labels")]
    namesakes = [folder / f"{stem}{ending}" for folder in folders for ending in (".mat", ".npy", *_TEXT)]
    if suffix in NATIVE_SUFFIXES:
        namesakes.append(path.with_name(f"{stem}.mat"))
    # The competitions' folder of true labels is a download of its own, and may lie outside the one searched.
    labels += [p for p in namesakes if p != path and (p in everything or (suffix == ".gdf" and p.is_file()))]
    alike = tuple(other for other in variables if other.suffix.casefold() == suffix)
    return RecordingFile(path, next(iter(labels), None), next(iter(events), None), alike)
