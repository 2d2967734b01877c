"""What a path says of its file: the subject, session and run, and the class if the file is one trial.

Files are joined into one subject only on evidence. Splitting a person costs some trials per subject, but
merging two people would give scores that mean nothing.
"""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

from wgtcsp._text import listing
from wgtcsp.datasets._events import spelling_key
from wgtcsp.datasets._formats import split_suffix
from wgtcsp.datasets._formats._common import RecordingFile
from wgtcsp.datasets._formats._sidecars import read_labels
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._paths import Unpacker, folder_parts
from wgtcsp.datasets._recording import as_text

_WORD_START = r"(?<![a-z])"
_SESSION = re.compile(rf"{_WORD_START}(?:ses-([a-z0-9]+)|(?:session|sess|ses|day|visit)[-_ ]?(\d+))", re.I)
_RUN = re.compile(rf"(?:(?:run|block)[-_ ]?|{_WORD_START}r)(\d+)", re.I)
_SUBJECT = re.compile(
    rf"{_WORD_START}(?:sub-[a-z0-9]+|(?:subject|subj|sub|participant|patient|vp)[-_ ]?\d+|[sp]\d\d+)", re.I
)
# As a whole folder name these are people too; inside a file name they could be anything.
_SUBJECT_FOLDER = re.compile(r"[a-z]{0,2}\d{2,3}|[sp]\d|(subject|subj|sub|participant)[-_ ]\w+", re.I)
_FILLER = re.compile(rf"{_WORD_START}(raw|i?eeg|meg|epo|epochs|data|recordings?)(?![a-z0-9])", re.I)
_TASK = re.compile(rf"{_WORD_START}task-([a-z0-9]+)", re.I)
# The sets into which a competition or a script has split each person's trials.
_SPLIT = r"(train(?:ing)?|val(?:id(?:ation)?)?|test(?:ing)?|eval(?:uation)?)"
_SPLIT_FOLDER = re.compile(rf"{_SPLIT}(?:[-_ ]?(?:set|data))?", re.I)
_SPLIT_NAMES = {"tra": "train", "val": "validation", "tes": "test", "eva": "test"}
SPLIT_ORDER = {"T": -2, "train": -2, "validation": -1}  # before any other session
# Graz's names: A01T and A01E are one person's days of training and evaluation, B0102T is day 2 of B01.
_GRAZ_NAME = re.compile(r"(?:.*[A-Z]\d\d|B\d\d(\d\d))([TE])")
_ARRAY_WORD = rf"(?i){_WORD_START}(x|{_SPLIT}|trials|signals?|samples)(?![a-z0-9])|^x{_SPLIT}$|^{_SPLIT}x$"
_OPENBCI_FILE = re.compile(r"OpenBCI-(RAW|BDF)-\d{4}-|BrainFlow-RAW_")
_PATTERN_FIELDS = ("subject", "session", "run", "label", "trial")

_MAX_TRIAL_DURATION = 60.0  # seconds; a longer file without events is a run whose events were not found
_NUMBERED_CLASS = re.compile(
    r"(?<![a-z])(?:class|label)[-_ ]?(\d+)|(?<![a-z])(?:word|vowel|digit|cond)(?:\d+(?=[-_ .])|_\d+_$)", re.I
)
_MONTH = r"(jan|febr?|mar|apr|may|jun|jul|aug|sept?|oct|nov|dec)(uary|ch|il|e|y|ust|[eo]m?ber)?(?![a-z])"
# What counts, dates or identifies a file, and so is not a class.
_NOT_A_LABEL = re.compile(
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


class Origin(NamedTuple):
    """The subject, session and run that a file comes from. The last two may be unknown, and empty."""

    subject: str
    session: str = ""
    run: str = ""
    is_uncertain: bool = False  # it is a subject of its own only because nothing joins it to others


class TrialName(NamedTuple):
    """What a path says of the one trial in its file."""

    origin: Origin
    label: str


def origin_of(root: Path, path: Path) -> Origin:
    """Infer where a file under ``root`` comes from, by the usual naming conventions."""
    return _infer_origin(root, folder_parts(path, root), *split_suffix(path.name))


def _infer_origin(top: Path, folders: Sequence[str], stem: str, suffix: str = "") -> Origin:
    """Infer the origin of ``top/folders.../stem.suffix``. A folder such as ``train`` becomes a session."""
    root = top.name.removesuffix(".zip")
    if suffix == ".dat" and (named := re.fullmatch(r"(.+)S(\d{3})R(\d{2,})", stem)):  # as BCI2000 does
        above = [name for name in folders if name != named[1] + named[2] and name != named[1]]
        return Origin("_".join([*above, named[1]]), named[2], named[3])
    if suffix == ".npy":  # X_train.npy is named for what it holds, not for whom
        stem = re.sub(_ARRAY_WORD, "", stem)
    if [root, *folders][-1].startswith("OpenBCISession_") and _OPENBCI_FILE.match(stem):
        stem = ""  # its program begins a new file at each restart, in the folder of one sitting
    split = next((name for name in folders if _SPLIT_FOLDER.fullmatch(name)), None)
    if split is None or any(map(_is_person, folders[: folders.index(split)])):
        return _origin_from_names(root, folders, stem)
    origin = _origin_from_names(root, [name for name in folders if name != split], stem)
    session = "_".join(filter(None, [_SPLIT_NAMES[split[:3].casefold()], origin.session]))
    return origin._replace(session=session)


def _origin_from_names(root: str, folders: Sequence[str], stem: str) -> Origin:
    """Take the subject from a folder named for a person, from the stem, from ``root``, or from all names."""
    session = _last_number(_SESSION, [*folders, stem])
    run = _last_number(_RUN, [*folders, stem])
    names = [name for folder in folders if (name := _subject_part(folder))]
    in_stem = _SUBJECT.search(stem)
    person_folders = [index for index, name in enumerate(names) if _is_person(name)]
    if person_folders:
        # The deepest, because in "study01/S01" the people are the inner folders.
        subject, below = names[: person_folders[-1] + 1], names[person_folders[-1] + 1 :]
        if in_stem and _number_or_name(in_stem[0]) != _number_or_name(subject[-1]):
            subject.append(in_stem[0])
        return Origin("_".join(subject), "_".join(filter(None, [*below, session])), run)
    if in_stem:
        return Origin("_".join([*names, _subject_part(stem[: in_stem.end()])]), session, run)

    rest = _subject_part(stem)
    if not names and _is_person(_subject_part(root)) and not _SUBJECT_FOLDER.fullmatch(rest):
        return Origin(_subject_part(root), session, run)
    if not rest or (names and rest.casefold() == names[-1].casefold()):
        return Origin("_".join(names) or _subject_part(root) or root or stem, session, run)
    return Origin("_".join([*names, rest]), session, run, is_uncertain=bool(names))


def join_graz_sessions(origins: Mapping[Path, Origin], requested: Sequence[str]) -> dict[Path, Origin]:
    """Join the files that are named as one person's days, unless one is ``requested`` as a subject."""
    joined = {}
    for path, origin in origins.items():
        name = _GRAZ_NAME.fullmatch(path.stem)
        if name and origin.subject not in requested:
            day = name[1] or ""
            ending = day + name[2] if origin.subject.endswith(path.stem) else ""
            joined[path] = Origin(origin.subject.removesuffix(ending), day or name[2], origin.run)
    is_evidence = len({origin.subject for origin in joined.values()}) < len(joined)
    return {**origins, **joined} if is_evidence else dict(origins)


def task_of(name: str) -> str:
    """Return the task in a BIDS name, or ""."""
    return task[1] if name.startswith("sub-") and (task := _TASK.search(name)) else ""


def _split_tags(stem: str) -> tuple[str, str]:
    """Split a name into its tags for subject, session and run, such as ``S01_run2``, and the rest."""
    tags = []
    for pattern in (_SUBJECT, _SESSION, _RUN):
        tags += [match[0] for match in pattern.finditer(stem)]
        stem = pattern.sub("", stem)
    return "_".join(tags), _FILLER.sub("", _TASK.sub("", stem))


def _is_person(folder: str) -> bool:
    """Return whether a folder is named like a participant."""
    return bool(_SUBJECT.match(folder) or _SUBJECT_FOLDER.fullmatch(folder))


def _last_number(pattern: re.Pattern[str], parts: Sequence[str]) -> str:
    """Return the session or run in the last match of ``pattern`` among ``parts``, or ""."""
    matches = [match for part in parts for match in pattern.finditer(part)]
    return matches[-1][matches[-1].lastindex or 0] if matches else ""


def _subject_part(name: str) -> str:
    """Return a name without its session, its run and words such as ``raw``, which identify nobody."""
    for pattern in (_SESSION, _RUN, _FILLER):
        name = pattern.sub("", name)
    return re.sub(r"([-_ .])[-_ .]+", r"\1", name).strip("-_ .")


def _number_or_name(name: str) -> object:
    number = re.search(r"\d+", name)
    return int(number[0]) if number else name.casefold()


# The user's `pattern`


def match_pattern(
    root: Path, paths: Sequence[Path], pattern: str
) -> tuple[dict[Path, Origin], dict[Path, TrialName]]:
    """Return the origins of the files that match ``pattern``, and those of the files that it makes trials."""
    expression = _compile_pattern(pattern)
    origins, trials = {}, {}
    for path in paths:
        # An archive may be named with its ending or as a folder, or stand for what is in it.
        relative = path.relative_to(root).as_posix()
        as_folders = "/".join([*folder_parts(path, root), path.name])
        spellings = relative, as_folders, "".join(relative.partition(".zip")[:2])
        if match := next(filter(None, map(expression.fullmatch, spellings)), None):
            fields: dict[str, Any] = match.groupdict()
            is_trial = "label" in fields or "trial" in fields
            origin = _origin_without_label(root, match) if is_trial else origin_of(root, path)
            stated = {name: fields[name] for name in Origin._fields if name in fields}
            origins[path] = origin._replace(**stated)
            if is_trial:
                trials[path] = TrialName(origins[path], fields.get("label", ""))
    if not origins:
        found = listing((path.relative_to(root).as_posix() for path in paths), limit=3)
        raise ValueError(f"`pattern` {pattern} matches no recording in {root}, which has: {found}.")
    return origins, trials


def _compile_pattern(pattern: str) -> re.Pattern[str]:
    """Turn ``{subject}/day{session}/*.edf`` into a regular expression for relative paths."""
    pieces, seen = [], set()
    for piece in re.split(r"(\{[^{}]*\}|\*\*/|\*)", pattern.replace("\\", "/").removeprefix("./")):
        field = piece[1:-1] if piece.startswith("{") and piece.endswith("}") else None
        if field is None:
            pieces.append({"*": "[^/]*", "**/": "(?:.*/)?"}.get(piece, re.escape(piece)))
        elif field in _PATTERN_FIELDS:
            pieces.append(f"(?P={field})" if field in seen else f"(?P<{field}>[^/]+?)")
            seen.add(field)
        else:
            raise ValueError(f"`pattern` knows {{{'}, {'.join(_PATTERN_FIELDS)}}} and *, but not {piece}.")
    return re.compile("".join(pieces))


def _origin_without_label(root: Path, match: re.Match[str]) -> Origin:
    """Infer the origin of a trial's file from the rest of its path, once the label is cut out."""
    start, end = match.span("label") if "label" in match.groupdict() else (0, 0)
    *folders, name = f"{match.string[:start]}{match.string[end:]}".replace(".zip/", "/").split("/")
    tags, _ = _split_tags(split_suffix(name)[0])
    return _infer_origin(root, list(filter(None, folders)), tags)


# Files that each hold one trial


def trials_by_name(root: Path, paths: Sequence[Path]) -> dict[Path, TrialName]:
    """Label the files by their names or their folders, if these could be two or more classes."""
    suffixes = Counter(split_suffix(path.name)[1] for path in paths)
    paths = [path for path in paths if split_suffix(path.name)[1] == suffixes.most_common(1)[0][0]]
    folders = {path: list(folder_parts(path, root)) for path in paths}
    tags, words = {}, {}
    for path in paths:
        stem = _informative_name(path, root)
        tags[path], rest = _split_tags(stem)
        words[path] = _label_in(rest)
        if stem != split_suffix(path.name)[0]:  # the last folder has served as the name
            folders[path] = folders[path][:-1]
    labels = _labels_from_stems(words, folders)
    inner = {path: "".join(folders[path][-1:]) for path in labels}
    if _are_usual_classes(inner.values()) and not _are_usual_classes(labels.values()):
        labels = inner  # left/ann_1.csv
        folders |= {path: [*folders[path][:-1], words[path]] for path in labels}
    labels = labels or _shared_labels(_pop_class_folders(folders))
    origins = {path: _infer_origin(root, folders[path], tags[path]) for path in paths}
    if not labels and suffixes.keys() == {".npy"}:  # S01/left.npy: an array for each class
        one_person = len({origin.subject for origin in origins.values()}) < len(paths)
        named = all(tags[path] or folders[path] or _is_person(root.name) for path in paths)
        if one_person and named and all(words.values()) and len(set(words.values())) > 1:
            labels = words
    # In left/run1.csv, the runs count the trials.
    if not any(words[path] or trial_numbers_in(path) for path in paths):
        origins = {path: origin._replace(run="") for path, origin in origins.items()}
    return {path: TrialName(origins[path], label) for path, label in labels.items()}


def trials_by_label_file(
    root: Path, files: Sequence[RecordingFile], options: ReadOptions, unpacker: Unpacker
) -> dict[Path, TrialName]:
    """Label the files, if each is in a folder of its own beside a file that holds one label."""
    names = {}
    for file in files:
        if root == file.path.parent:
            return {}
        with unpacker.extracted(file) as on_disk:
            labels = read_labels(on_disk.labels, options) if on_disk.labels else None
        if labels is None or len(labels) != 1:
            return {}
        tags = _split_tags(file.path.parent.name)[0]
        origin = _infer_origin(root, folder_parts(file.path, root)[:-1], tags)
        names[file.path] = TrialName(origin, as_text(labels[0]))
    return names


def are_trials(names: Mapping[Path, TrialName], options: ReadOptions, unpacker: Unpacker) -> bool:
    """Open some files of each class, and return whether they are single trials: short and without cues."""
    of_class = defaultdict(list)
    for path, name in names.items():
        of_class[name.label].append(path)
    other_labels = set()
    for label, paths in list(of_class.items())[:_CLASSES_CHECKED]:
        for path in {paths[0], paths[-1]}:
            try:
                with warnings.catch_warnings(action="ignore"):
                    recording, *others = unpacker.read(RecordingFile(path, one_trial=True), options)
            except ValueError:
                continue  # as when the rate is missing, which loading will report
            events = recording.events[recording.events["label"] != ""]
            if others or events["onset"].any() or recording.n_times > _MAX_TRIAL_DURATION * recording.sfreq:
                return False
            other_labels |= {found for found in events["label"] if spelling_key(found) != spelling_key(label)}
    return bool(names) and len(other_labels) < 2  # one marker at the start of every file is not a class


def warn_compound_labels(labels: Collection[str]) -> None:
    """Warn about labels such as ann_left, ann_right, bob_left and bob_right, which may be two people."""
    parts = [re.split(r"[-_ .]", label, maxsplit=1) for label in labels]
    if len(labels) > 3 and all(len(pair) == 2 for pair in parts):
        firsts, rests = map(set, zip(*parts, strict=True))
        if len(firsts) > 1 and len(rests) > 1 and len(firsts) * len(rests) == len(labels):
            warnings.warn(
                f"Took {listing(sorted(labels))} for classes. If a part of these names is a person, "
                "say so with a `pattern` such as '{subject}_{label}_*'.",
                stacklevel=2,
            )


def trial_numbers_in(path: Path) -> list[int]:
    """Return the numbers in a file's name that may count trials or give the time."""
    rest = _NUMBERED_CLASS.sub("", _split_tags(_informative_name(path))[1])
    return [int(digits) for digits in re.findall(r"\d{1,18}", rest)]


def _informative_name(path: Path, root: Path | None = None) -> str:
    """Return the file's stem, or its folder's name if each trial has a numbered folder and one file name."""
    stem, folder = split_suffix(path.name)[0], path.parent.name
    is_bare = stem in "xX" or not (re.search(r"\d", stem) or _label_in(_split_tags(stem)[1]))
    return folder if is_bare and path.parent != root and re.search(r"\d", folder) else stem


def _label_in(text: str) -> str:
    """Return what is left of a name without its counts, dates and serial numbers."""
    if numbered := _NUMBERED_CLASS.search(text):
        return numbered[1] or numbered[0]
    return re.sub(r"([-_ .])[-_ .()]+", r"\1", _NOT_A_LABEL.sub("", text)).strip("-_ .()")


def _are_usual_classes(names: Iterable[str]) -> bool:
    """Return whether at least half of two or more names are common classes, such as left and right."""
    is_usual = [bool(_USUAL_CLASS.search(name)) for name in set(names)]
    return 1 < len(is_usual) <= 2 * sum(is_usual)


def _shared_labels(labels: Mapping[Path, str]) -> dict[Path, str]:
    """Return the labels that several files share, if there are several and nearly all files have one."""
    counts = Counter(labels.values())
    shared = {path: label for path, label in labels.items() if label and counts[label] > 1}
    return shared if len(set(shared.values())) > 1 and len(shared) > 0.8 * len(labels) else {}


def _labels_from_stems(words: Mapping[Path, str], folders: Mapping[Path, list[str]]) -> dict[Path, str]:
    """Return labels from names that are numbered, and that differ among the files of a folder."""
    labels = _shared_labels({path: word if trial_numbers_in(path) else "" for path, word in words.items()})
    pairs = {(tuple(folders[path]), label) for path, label in labels.items()}
    return labels if len(pairs) > len({folder for folder, _ in pairs}) else {}


def _pop_class_folders(folders: dict[Path, list[str]]) -> dict[Path, str]:
    """Return each path's deepest folder that could be a class, and remove it from ``folders``."""
    candidates = {path: [name for name in names if _could_be_class(name)] for path, names in folders.items()}
    for depth in range(1, 1 + max(map(len, candidates.values()), default=0)):
        labels = {path: names[-depth] if len(names) >= depth else "" for path, names in candidates.items()}
        if len(found := set(labels.values()) - {""}) > 1:
            if len({_label_in(_DAY_OR_SERIAL.sub("", name) + "_") for name in found} - {""}) < len(found):
                return {}  # they differ only in a date or a number
            for path in _shared_labels(labels):
                folders[path].remove(labels[path])
            return labels
    return {}


def _could_be_class(folder: str) -> bool:
    """Return whether a folder is not named for a person, a session, a run or a set such as ``train``."""
    name = _subject_part(folder)
    return bool(name) and not _is_person(name) and not _SPLIT_FOLDER.fullmatch(folder)
