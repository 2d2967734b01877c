"""Finding the recordings in a folder, among sidecars, notes and results."""

import os
import re
from pathlib import Path

from wgtcsp.datasets._formats import ARRAY_SUFFIXES, MNE_SUFFIXES, TABLE_SUFFIXES, split_suffix

_SKIPPED_FOLDERS = {"derivatives", "sourcedata", "code", "stimuli", "phenotype", "__macosx", "__pycache__"}
_SIDECAR = re.compile(
    r"(^|[_.-])(participants|subjects|demographics|events|channels|electrodes|scans|sessions|chanlocs|montage"
    r"|beh|readme|notes|scores|predictions)$",
    re.IGNORECASE,
)
_OTHER_FIF = re.compile(r"[_-](ica|ave|cov|fwd|inv|trans|eve|proj|annot|src|bem|sol|fiducials)$")
_LATER_SPLIT = re.compile(r"(.*(?:raw|eeg|meg|epo))-\d+$|(.*_split-)(?!0*1_)\d+(_.*)")


def find_files(root: Path, also: str = "") -> list[Path]:
    """Every recording under ``root``, and every file that ends in ``also``, in natural order."""
    found: list[Path] = []
    visited = set()
    for folder, subfolders, names in os.walk(root, followlinks=True):
        real = os.path.realpath(folder)
        if real in visited or (Path(folder) != root and "scores.csv" in names):  # a loop, or our results
            subfolders.clear()
            continue
        visited.add(real)
        bundles = [name for name in subfolders if split_suffix(name)[1] in MNE_SUFFIXES]  # .mff, .ds
        subfolders[:] = sorted(
            name
            for name in subfolders
            if name not in bundles and name[0] != "." and name.casefold() not in _SKIPPED_FOLDERS
        )
        found += [Path(folder, name) for name in _recordings_among(names + bundles, also)]
    return sorted(found, key=lambda path: natural_order(str(path)))


def natural_order(text: str) -> list[tuple[int, str]]:
    """A sort key that puts ``run2`` before ``run10``."""
    parts = re.split(r"(\d{1,18})", text.casefold())
    return [(int(part), "") if index % 2 else (-1, part) for index, part in enumerate(parts)]


def companions(path: Path) -> list[Path]:
    """The file and those that may be read with it: samples, markers, later parts, BIDS sidecars."""
    if path.is_dir():
        return sorted(file for file in path.rglob("*") if file.is_file())
    stem, suffix = split_suffix(path.name)
    if suffix not in MNE_SUFFIXES:
        return [path]
    stem = re.sub(r"(_split-\d+)?_(i?eeg|meg)$", "", stem)
    related = re.compile(
        rf"{re.escape(stem)}(\.|-\d+\.fif|_(split-|events|channels|i?eeg|meg))|.*_electrodes\."
    )
    named = []
    if suffix == ".vhdr":
        named = re.findall(r"(?:Data|Marker)File=(.+)", path.read_text("utf-8", "replace"))
    siblings = {file for file in path.parent.iterdir() if related.match(file.name)}
    siblings |= {path.parent / name.strip() for name in named}
    return sorted({path} | {file for file in siblings if file.is_file()})


def _recordings_among(names: list[str], also: str) -> list[str]:
    split = {name: split_suffix(name) for name in names if not name.startswith((".", "~$"))}
    native = {stem for stem, suffix in split.values() if suffix in MNE_SUFFIXES}
    kept = []
    for name, (stem, suffix) in split.items():
        if suffix in ARRAY_SUFFIXES + TABLE_SUFFIXES:
            wanted = stem not in native and not _SIDECAR.search(stem)
        elif suffix.startswith(".fif"):
            wanted = not _OTHER_FIF.search(stem) and _first_part(stem) not in native
        else:
            wanted = suffix in MNE_SUFFIXES or (bool(also) and suffix == also)
        if wanted:
            kept.append(name)
    return kept


def _first_part(stem: str) -> str | None:
    """For a later part of a split FIF file, the part from which MNE reads them all."""
    match = _LATER_SPLIT.fullmatch(stem)
    return match and (match[1] or f"{match[2]}01{match[3]}")
