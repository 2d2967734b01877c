"""Finding the recordings in a folder, among sidecars, notes and results."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from wgtcsp.datasets._formats import NATIVE_SUFFIXES, SUFFIXES, split_suffix
from wgtcsp.datasets._formats._bci2000 import is_bci2000
from wgtcsp.datasets._formats._bids import inherited_sidecars

_SKIPPED_FOLDERS = {"derivatives", "sourcedata", "code", "stimuli", "phenotype", "__macosx", "__pycache__"}
_SIDECAR = re.compile(
    r"(^|[_.-])(participants|subjects|demographics|events|channels|electrodes|scans|sessions|chanlocs|montage"
    r"|beh|readme|licen[cs]e|notes|scores|predictions)$",
    re.IGNORECASE,
)
_OTHER_FIF = re.compile(r"[_-](ica|ave|cov|fwd|inv|trans|eve|proj|annot|src|bem|sol|fiducials)$")
_LATER_SPLIT = re.compile(r"(.*(?:raw|eeg|meg|epo))-\d+$|(.*_split-)(?!0*1_)\d+(_.*)")


def walk(root: Path) -> Iterator[Path]:
    """Every file under ``root`` that is not hidden, derived or one of our results."""
    visited = set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        real = os.path.realpath(folder)
        if real in visited or (Path(folder) != root and "scores.csv" in names):  # a loop, or our results
            subfolders.clear()
            continue
        visited.add(real)
        bundles = [name for name in subfolders if split_suffix(name)[1] in NATIVE_SUFFIXES]  # .mff, .ds
        subfolders[:] = sorted(name for name in subfolders if name not in bundles and not is_skipped(name))
        yield from (Path(folder, name) for name in names + bundles if not is_hidden(name))


def is_skipped(folder: str) -> bool:
    """Whether a folder of this name holds no recordings."""
    return is_hidden(folder) or folder.casefold() in _SKIPPED_FOLDERS


def is_hidden(name: str) -> bool:
    """Whether the system or an office program made this file for itself."""
    return name.startswith((".", "~$"))


def recordings_among(paths: Iterable[Path], also: str = "") -> list[Path]:
    """Those that are named like recordings or end in ``also``, in natural order."""
    folders = defaultdict(list)
    for path in paths:
        folders[path.parent].append(path.name)
    found = [folder / name for folder, names in folders.items() for name in _in_one_folder(names, also)]
    found = [path for path in found if path.suffix != ".dat" or not path.is_file() or is_bci2000(path)]
    return sorted(found, key=lambda path: natural_order(str(path)))


def natural_order(text: str) -> list[tuple[int, str]]:
    """A sort key that puts ``run2`` before ``run10``."""
    parts = re.split(r"(\d{1,18})", text.casefold())
    return [(int(part), "") if index % 2 else (-1, part) for index, part in enumerate(parts)]


def companions(path: Path) -> list[Path]:
    """The file and those that its reader may open: samples, markers, later parts, BIDS sidecars."""
    if path.is_dir():
        return sorted(file for file in path.rglob("*") if file.is_file())
    stem, suffix = split_suffix(path.name)
    if suffix not in NATIVE_SUFFIXES:
        return [path]
    stem = re.sub(r"(_split-\d+)?_(i?eeg|meg)$", "", stem)
    related = rf"{re.escape(stem)}(\.|-\d+\.fif|_(split-|events|channels|i?eeg|meg))|.*_electrodes\."
    names = [name for name in os.listdir(path.parent) if re.match(related, name)]
    if suffix == ".vhdr":
        names += map(os.fsdecode, re.findall(rb"(?:Data|Marker)File=(.+)", path.read_bytes()))
    siblings = {path.parent / name.strip() for name in names}
    return sorted({path, *inherited_sidecars(path)} | {file for file in siblings if file.is_file()})


def _in_one_folder(names: Sequence[str], also: str) -> Iterator[str]:
    split = {name: split_suffix(name) for name in names}
    native = {stem for stem, suffix in split.values() if suffix in NATIVE_SUFFIXES and suffix != ".dat"}
    has_openbci = any(name.startswith("OpenBCI-RAW") for name in names)
    for name, (stem, suffix) in split.items():
        if suffix.startswith(".fif"):
            wanted = not _OTHER_FIF.search(stem) and _first_part(stem) not in native
        elif suffix == ".dat":  # which may be the samples of a header beside it
            wanted = stem not in native
        elif suffix in NATIVE_SUFFIXES or (also and suffix == also and suffix not in SUFFIXES):
            wanted = True
        elif suffix == ".txt":  # too common an ending to search for unasked
            wanted = (also == suffix and not _SIDECAR.search(stem)) or name.startswith("OpenBCI-RAW")
        elif has_openbci and name.startswith("BrainFlow-RAW"):  # OpenBCI's program saves each recording twice
            wanted = also == suffix
        else:
            wanted = suffix in SUFFIXES and stem not in native and not _SIDECAR.search(stem)
        if wanted:
            yield name


def _first_part(stem: str) -> str | None:
    """For a later part of a split FIF file, the part from which MNE reads them all."""
    match = _LATER_SPLIT.fullmatch(stem)
    return match and (match[1] or f"{match[2]}01{match[3]}")
