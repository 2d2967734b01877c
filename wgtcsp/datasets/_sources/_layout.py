"""Whose a file is, and which session and run, from its path.

Files are joined into one subject only on evidence. Splitting a person costs some trials per subject;
merging two people would give scores that mean nothing.
"""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

_START = r"(?<![a-z])"
_SESSION = re.compile(rf"{_START}(?:ses-([a-z0-9]+)|(?:session|sess|ses|day|visit)[-_ ]?(\d+))", re.I)
_RUN = re.compile(rf"(?:(?:run|block)[-_ ]?|{_START}r)(\d+)", re.I)
_SUBJECT = re.compile(
    rf"{_START}(?:sub-[a-z0-9]+|(?:subject|subj|sub|participant|patient|vp)[-_ ]?\d+|[sp]\d\d+)", re.I
)
# As a whole folder name these are people too; inside a file name they could be anything.
_SUBJECT_FOLDER = re.compile(r"[a-z]{0,2}\d{2,3}|[sp]\d|(subject|subj|sub|participant)[-_ ]\w+", re.I)
_FILLER = re.compile(rf"{_START}(raw|i?eeg|meg|epo|epochs|data|recordings?)(?![a-z0-9])", re.I)
_TASK = re.compile(rf"{_START}task-([a-z0-9]+)", re.I)
# The parts in which a competition or a script has split each person's trials.
_SPLIT = r"(train(?:ing)?|val(?:id(?:ation)?)?|test(?:ing)?|eval(?:uation)?)"
_SPLIT_FOLDER = re.compile(rf"{_SPLIT}(?:[-_ ]?(?:set|data))?", re.I)
_SPLIT_NAMES = {"tra": "train", "val": "validation", "tes": "test", "eva": "test"}
SPLIT_ORDER = {"T": -2, "train": -2, "validation": -1}  # before any other session
# Graz's names: A01T and A01E are one person's days of training and evaluation, B0102T is day 2 of B01.
_GRAZ = re.compile(r"(?:.*[A-Z]\d\d|B\d\d(\d\d))([TE])")
_ARRAY_WORD = rf"(?i){_START}(x|{_SPLIT}|trials|signals?|samples)(?![a-z0-9])|^x{_SPLIT}$|^{_SPLIT}x$"
_OPENBCI_FILE = re.compile(r"OpenBCI-(RAW|BDF)-\d{4}-|BrainFlow-RAW_")
_FIELDS = ("subject", "session", "run", "label", "trial")


class Place(NamedTuple):
    """``session`` and ``run`` are empty where the path does not say."""

    subject: str
    session: str = ""
    run: str = ""
    guessed_apart: bool = False  # taken for a person of its own only for want of evidence


def place_by_convention(top: Path, folders: Sequence[str], stem: str, suffix: str = "") -> Place:
    """Place the file ``top/folders.../stem.suffix``."""
    root = top.name.removesuffix(".zip")
    if suffix == ".dat" and (named := re.fullmatch(r"(.+)S(\d{3})R(\d{2,})", stem)):  # as BCI2000 does
        above = [name for name in folders if name != named[1] + named[2] and name != named[1]]
        return Place("_".join([*above, named[1]]), named[2], named[3])
    if suffix == ".npy":  # X_train.npy is named for what it holds, not for whom
        stem = re.sub(_ARRAY_WORD, "", stem)
    if [root, *folders][-1].startswith("OpenBCISession_") and _OPENBCI_FILE.match(stem):
        stem = ""  # its program begins a new file at each restart, in the folder of one sitting
    split = next((name for name in folders if _SPLIT_FOLDER.fullmatch(name)), None)
    if split is None or any(map(is_person, folders[: folders.index(split)])):
        return _place(root, folders, stem)
    place = _place(root, [name for name in folders if name != split], stem)
    return place._replace(session="_".join(filter(None, [_SPLIT_NAMES[split[:3].casefold()], place.session])))


def join_graz_sessions(places: Mapping[Path, Place], asked_for: Sequence[str]) -> dict[Path, Place]:
    """Join the files that are named as one person's days, unless one is ``asked_for`` as a subject."""
    joined = {}
    for path, place in places.items():
        name = _GRAZ.fullmatch(path.stem)
        if name and place.subject not in asked_for:
            day = name[1] or ""
            ending = day + name[2] if place.subject.endswith(path.stem) else ""
            joined[path] = Place(place.subject.removesuffix(ending), day or name[2], place.run)
    is_evidence = len({place.subject for place in joined.values()}) < len(joined)
    return {**places, **joined} if is_evidence else dict(places)


def task_of(name: str) -> str:
    """The task in a BIDS name."""
    return task[1] if name.startswith("sub-") and (task := _TASK.search(name)) else ""


def split_placing(stem: str) -> tuple[str, str]:
    """What a name says of subject, session and run, and the rest of it."""
    placing = []
    for pattern in (_SUBJECT, _SESSION, _RUN):
        placing += [match[0] for match in pattern.finditer(stem)]
        stem = pattern.sub("", stem)
    return "_".join(placing), _FILLER.sub("", _TASK.sub("", stem))


def names_no_class(folder: str) -> bool:
    """Whether a folder is named for a person, a session, a run or a split."""
    return not _bare(folder) or is_person(_bare(folder)) or bool(_SPLIT_FOLDER.fullmatch(folder))


def _place(root: str, folders: Sequence[str], stem: str) -> Place:
    session = _last_number(_SESSION, [*folders, stem])
    run = _last_number(_RUN, [*folders, stem])
    names = [name for folder in folders if (name := _bare(folder))]
    own = _SUBJECT.search(stem)
    person = [index for index, name in enumerate(names) if is_person(name)]
    if person:
        # The deepest, because in "study01/S01" the people are the inner folders.
        subject, below = names[: person[-1] + 1], names[person[-1] + 1 :]
        if own and _digits(own[0]) != _digits(subject[-1]):
            subject.append(own[0])
        return Place("_".join(subject), "_".join(filter(None, [*below, session])), run)
    if own:
        return Place("_".join([*names, _bare(stem[: own.end()])]), session, run)

    rest = _bare(stem)
    if not names and is_person(_bare(root)) and not _SUBJECT_FOLDER.fullmatch(rest):
        return Place(_bare(root), session, run)
    if not rest or (names and rest.casefold() == names[-1].casefold()):
        return Place("_".join(names) or _bare(root) or root or stem, session, run)
    return Place("_".join([*names, rest]), session, run, guessed_apart=bool(names))


def compile_pattern(pattern: str) -> re.Pattern[str]:
    """Turn ``{subject}/day{session}/*.edf`` into a regular expression for relative paths."""
    pieces, seen = [], set()
    for piece in re.split(r"(\{[^{}]*\}|\*\*/|\*)", pattern.replace("\\", "/").removeprefix("./")):
        field = piece[1:-1] if piece.startswith("{") and piece.endswith("}") else None
        if field is None:
            pieces.append({"*": "[^/]*", "**/": "(?:.*/)?"}.get(piece, re.escape(piece)))
        elif field in _FIELDS:
            pieces.append(f"(?P={field})" if field in seen else f"(?P<{field}>[^/]+?)")
            seen.add(field)
        else:
            raise ValueError(f"`pattern` knows {{{'}, {'.join(_FIELDS)}}} and *, but not {piece}.")
    return re.compile("".join(pieces))


def _last_number(pattern: re.Pattern[str], parts: Sequence[str]) -> str:
    matches = [match for part in parts for match in pattern.finditer(part)]
    return matches[-1][matches[-1].lastindex or 0] if matches else ""


def _bare(name: str) -> str:
    """The name without what says nothing about the person."""
    for pattern in (_SESSION, _RUN, _FILLER):
        name = pattern.sub("", name)
    return re.sub(r"([-_ .])[-_ .]+", r"\1", name).strip("-_ .")


def is_person(folder: str) -> bool:
    """Whether a folder is named like a participant."""
    return bool(_SUBJECT.match(folder) or _SUBJECT_FOLDER.fullmatch(folder))


def _digits(name: str) -> object:
    number = re.search(r"\d+", name)
    return int(number[0]) if number else name.casefold()
