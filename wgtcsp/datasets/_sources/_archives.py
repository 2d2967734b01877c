"""ZIP archives, taken for folders: ``S01.zip/run1.edf`` is a path like any other."""

import re
import shutil
import tempfile
import weakref
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path, PurePosixPath
from typing import TypeVar

from wgtcsp._limits import check_limits
from wgtcsp._types import Array
from wgtcsp.datasets._formats._reader import RecordingFile, reading
from wgtcsp.datasets._recording import Recording, listing
from wgtcsp.datasets._sources._discover import is_hidden, is_skipped, recordings_among

MAX_MEMBERS = 200_000
_BIDS_SIDECARS = (".json", ".tsv")
_Result = TypeVar("_Result")


def is_archive(path: Path) -> bool:
    """Whether the path is a ZIP file."""
    return path.suffix.casefold() == ".zip" and path.is_file()


def archive_of(path: Path) -> Path | None:
    """The archive that a path leads into, if any."""
    return next(filter(is_archive, path.parents), None) if ".zip" in str(path).casefold() else None


def members(archive: Path) -> dict[Path, zipfile.ZipInfo]:
    """The files in an archive by their paths, after a check of their names and stated sizes."""
    with reading(archive), zipfile.ZipFile(archive) as opened:
        infos = [info for info in opened.infolist() if not info.is_dir()]
    if len(infos) > MAX_MEMBERS:
        raise ValueError(f"{archive} has {len(infos):,} files; the limit is {MAX_MEMBERS:,}. Split it.")
    check_limits(str(archive), n_bytes=sum(info.file_size for info in infos))
    found = {}
    for info in infos:
        name = PurePosixPath(info.filename.replace("\\", "/"))
        if name.is_absolute() or ".." in name.parts or re.search(r"(^|/)[a-zA-Z]:", str(name)):
            raise ValueError(
                f"{archive} has a file whose path leads out of it: {listing([name])}. Pack it again."
            )
        if name.parts and not is_hidden(name.name) and not any(map(is_skipped, name.parts[:-1])):
            found[archive.joinpath(*name.parts)] = info
    return found


def is_unpacked(archive: Path, inside: Iterable[Path]) -> bool:
    """Whether the archive's recordings also lie beside it, so that reading both would double them."""
    names = [path.relative_to(archive) for path in recordings_among(inside)]
    return bool(names) and any(
        all((folder / name).exists() for name in names)
        for folder in (archive.parent, archive.with_suffix(""))
    )


def folder_parts(path: Path, root: Path) -> tuple[str, ...]:
    """The folders from ``root`` to a file. An archive is one, unless its content repeats its name."""
    parts = path.relative_to(root).parts
    names = []
    for part, inner in pairwise(parts):
        if not part.casefold().endswith(".zip"):
            names.append(part)
        elif part[:-4] not in (inner, inner.partition(".")[0]):
            names.append(part[:-4])
    return tuple(names)


def checksums(archive: Path, paths: Iterable[Path]) -> list[str]:
    """What stands for the content of some members and their companions."""
    return [f"{info.CRC:08x}:{info.file_size}" for info in _Listing(archive).around(paths).values()]


def _family(path: Path) -> tuple[Path, str]:
    """What a header shares with its files of samples and markers, and a FIF file with its later parts."""
    return path.parent, re.sub(r"(-\d+|_split-\d+.*)(?=\.fif)", "", path.name).partition(".")[0]


class _Listing:
    def __init__(self, archive: Path) -> None:
        self._members = members(archive)
        self._families = defaultdict(list)
        for path in self._members:
            self._families[_family(path)].append(path)

    def around(self, paths: Iterable[Path]) -> dict[Path, zipfile.ZipInfo]:
        """The members at ``paths``, and those that a reader may open with them."""
        found = {member for path in paths for member in self._families[_family(path)]}
        if any(path.name.startswith("sub-") for path in found):
            found |= {path for path in self._members if path.suffix in _BIDS_SIDECARS}
        return {path: self._members[path] for path in sorted(found)}


class Unpacker:
    """Copies members into a temporary folder, which lasts as long as any recording that was read from it."""

    def __init__(self) -> None:
        self._listings: dict[Path, _Listing] = {}
        self._folders: dict[Path, Path] = {}
        self._opened: dict[Path, zipfile.ZipFile] = {}

    def call(self, function: Callable[[RecordingFile], _Result], file: RecordingFile) -> _Result:
        """``function`` of the file, wherever it is. Errors name the file by its path in the archive."""
        archives = {path: archive for path in file.paths if (archive := archive_of(path))}
        if not archives:
            return function(file)
        for archive in set(archives.values()):
            self._unpack(archive, file.paths)

        def moved(path: Path) -> Path:
            return (
                self._folders[archives[path]] / path.relative_to(archives[path]) if path in archives else path
            )

        labels, events = (path and moved(path) for path in (file.labels, file.events))
        try:
            variables = tuple(map(moved, file.variables))
            return function(RecordingFile(moved(file.path), labels, events, variables, file.one_trial))
        except ValueError as error:
            raise type(error)(self._in_archives(str(error))) from error

    def holding(self, recording: Recording) -> Recording:
        """The recording under its path in the archive; it keeps the folder for as long as it can be read."""
        if not self._folders:
            return recording
        return replace(
            recording, source=self._in_archives(recording.source), read=partial(self._read, recording)
        )

    def _read(self, recording: Recording, picks: list[int]) -> Array:
        return recording.read(picks)

    def _in_archives(self, text: str) -> str:
        for archive, folder in self._folders.items():
            text = text.replace(str(folder), str(archive))
        return text

    def _unpack(self, archive: Path, paths: list[Path]) -> None:
        if archive not in self._listings:
            self._listings[archive] = _Listing(archive)
            temporary = tempfile.mkdtemp(prefix="wgtcsp-")
            weakref.finalize(self, shutil.rmtree, temporary, ignore_errors=True)
            self._folders[archive] = Path(temporary, archive.name)
            with reading(archive):
                self._opened[archive] = zipfile.ZipFile(archive)
            weakref.finalize(self, self._opened[archive].close)
        for path, info in self._listings[archive].around(paths).items():
            target = self._folders[archive] / path.relative_to(archive)
            if not target.exists():
                # zipfile stops at the stated size. Links come out as ordinary files.
                with reading(path), self._opened[archive].open(info) as packed:
                    target.parent.mkdir(parents=True, exist_ok=True)
                    with target.open("wb") as copy:
                        shutil.copyfileobj(packed, copy)
