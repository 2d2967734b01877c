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
_Families = dict[object, list[zipfile.ZipInfo]]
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
        info.filename = info.filename.replace("\\", "/")  # as some of Windows's programs write it
        name = PurePosixPath(info.filename)
        if name.is_absolute() or ".." in name.parts or re.search(r"(^|/)[a-zA-Z]:", str(name)):
            raise ValueError(f"{archive} has a path that leads out of it: {listing([name])}. Pack it again.")
        if name.parts and not is_hidden(name.name) and not any(map(is_skipped, name.parts[:-1])):
            found[archive.joinpath(*name.parts)] = info
    return found


def is_unpacked(archive: Path, inside: Iterable[Path]) -> bool:
    """Whether the archive's recordings also lie beside it, so that reading both would double them."""
    names = [path.relative_to(archive) for path in recordings_among(inside)]
    folders = (archive.parent, archive.with_suffix("")) if names else ()
    return any(all((folder / name).exists() for name in names) for folder in folders)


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


def checksums(archive: Path, paths: list[Path]) -> list[str]:
    """What stands for the content of some members and their companions."""
    return [f"{info.CRC:08x}:{info.file_size}" for info in _around(_families(archive), paths)]


def _family(path: Path) -> tuple[Path, str]:
    """What a header shares with its files of samples and markers, and a FIF file with its later parts."""
    return path.parent, re.sub(r"(-\d+|_split-\d+.*)(?=\.fif)", "", path.name).partition(".")[0]


def _families(archive: Path) -> _Families:
    families: _Families = defaultdict(list)
    for path, info in sorted(members(archive).items()):
        families[_family(path)].append(info)
        families["BIDS"] += [info] * (path.suffix in (".json", ".tsv"))
    return families


def _around(families: _Families, paths: list[Path]) -> list[zipfile.ZipInfo]:
    """The members at ``paths``, and those that a reader may open with them."""
    keys = [*map(_family, paths), *("BIDS" for path in paths if path.name.startswith("sub-"))]
    return [info for key in dict.fromkeys(keys) for info in families[key]]


class Unpacker:
    """Extracts members into a temporary folder, which lasts as long as any recording read from it."""

    def __init__(self) -> None:
        self._opened: dict[Path, tuple[zipfile.ZipFile, _Families, Path]] = {}

    def call(self, function: Callable[[RecordingFile], _Result], file: RecordingFile) -> _Result:
        """``function`` of the file, wherever it is. Errors name the file by its path in the archive."""
        if not any(map(archive_of, file.paths)):
            return function(file)
        labels, events = (path and self._unpacked(path) for path in (file.labels, file.events))
        path, *variables = map(self._unpacked, (file.path, *file.variables))
        try:
            return function(RecordingFile(path, labels, events, tuple(variables), file.one_trial))
        except ValueError as error:
            raise type(error)(self._in_archives(str(error))) from error

    def holding(self, recording: Recording) -> Recording:
        """The recording under its path in the archive; it keeps the folder for as long as it can be read."""
        source = self._in_archives(recording.source)
        return replace(recording, source=source, read=partial(self._read, recording))

    def _read(self, recording: Recording, picks: list[int]) -> Array:
        return recording.read(picks)

    def _in_archives(self, text: str) -> str:
        for archive, (_, _, folder) in self._opened.items():
            text = text.replace(str(folder), str(archive))
        return text

    def _unpacked(self, path: Path) -> Path:
        if not (archive := archive_of(path)):
            return path
        if archive not in self._opened:
            families, temporary = _families(archive), tempfile.mkdtemp(prefix="wgtcsp-")
            self._opened[archive] = zipfile.ZipFile(archive), families, Path(temporary, archive.name)
            weakref.finalize(self, shutil.rmtree, temporary, ignore_errors=True)
            weakref.finalize(self, self._opened[archive][0].close)
        opened, families, folder = self._opened[archive]
        for info in _around(families, [path]):
            if not (folder / info.filename).exists():
                with reading(archive / info.filename):  # zipfile stops at the stated size, and makes no links
                    opened.extract(info, folder)
        return folder / path.relative_to(archive)
