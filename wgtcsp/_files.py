"""Writing files so that a crash leaves no half of one, two runs never mix, and no user's file is lost."""

import errno
import hashlib
import json
import os
import shutil
import uuid
import warnings
from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path, PurePath
from typing import BinaryIO

from wgtcsp._text import listing

_LOCK = ".wgtcsp.lock"
_CHECKSUMS = ".wgtcsp-checksums.json"  # of a folder's files as wgtcsp wrote them
_SWAP = ".wgtcsp-swap"  # holds new/, old/ and the journal while files are being swapped
_JOURNAL = "journal.json"  # names the files that move out and those that move in


@contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """Yield a binary file that takes the place of ``path`` only once it is complete."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        if error.errno and error.filename in (None, str(partial)):  # a full disk, say, names no file
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: str | os.PathLike[str], text: str) -> None:
    """Write UTF-8 text atomically."""
    with atomic_write(path) as file:
        file.write(text.encode())


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Keep other runs out of ``folder``, and undo a swap that was killed there.

    The operating system holds the lock, and frees it if this process dies.
    """
    import filelock  # saving a model should not pay for this import

    folder.mkdir(parents=True, exist_ok=True)
    if not os.access(folder, os.W_OK):  # nothing can be mixed in it, and it can still be read
        yield
        return
    lock = filelock.FileLock(folder / _LOCK, timeout=0)
    try:
        lock.acquire()
    except filelock.Timeout:
        raise OSError(f"{folder} is in use by another run. Wait for it, or choose another `out`.") from None
    try:
        _end_swap(folder)
        yield
    finally:
        with suppress(OSError):  # Windows deletes no open file, and filelock does it there
            (folder / _LOCK).unlink()
        lock.release()


def checksum(content: bytes) -> str:
    """Return the SHA-256 of a text. Git and Windows may change its line ends, so those do not count."""
    return hashlib.sha256(content.replace(b"\r\n", b"\n")).hexdigest()


def has_checksum(path: Path, expected: str | None) -> bool:
    """Return whether the file exists and has this checksum."""
    return path.is_file() and checksum(path.read_bytes()) == expected


def written_checksums(folder: Path) -> dict[str, str]:
    """Return the checksums of a folder's files as wgtcsp wrote them, by relative path."""
    try:
        return dict(json.loads((folder / _CHECKSUMS).read_bytes()))
    except (OSError, TypeError, ValueError):  # then every file counts as the user's
        return {}


def record_checksum(path: Path, folder: Path) -> None:
    """Record a file that has just been written in ``folder``, so that a later swap may delete it."""
    with locked(folder):
        added = {path.relative_to(folder).as_posix(): checksum(path.read_bytes())}
        write_text(folder / _CHECKSUMS, json.dumps(written_checksums(folder) | added, indent=2))


def swap_files(folder: Path, texts: Mapping[str, str], stale: Iterable[str]) -> None:
    """Put a set of files into a locked folder and take another out: all of them, or none.

    The folder itself is not renamed, since it may be the working directory or hold the user's other files.
    The new files are written whole in a hidden folder inside it. Then the old ones move out and the new ones
    move in, and one last rename makes that final. Until then an error or the next :func:`locked` undoes the
    moves, and :func:`committed_path` finds the old files.

    An old file is deleted only if it is still as wgtcsp wrote it. The others end up in ``replaced-N/``, with
    a warning.

    Parameters
    ----------
    folder : pathlib.Path
    texts : dict
        The content of each new file, by its relative path.
    stale : list of str
        The files to take out, besides those that are in the way. They need not exist.
    """
    swap, written = folder / _SWAP, written_checksums(folder)
    stale = [name for name in dict.fromkeys(stale) if (folder / name).is_file()]
    staying = {name: written[name] for name in written if name not in stale and (folder / name).exists()}
    incoming = {name: checksum(text.encode()) for name, text in texts.items()}
    # The files move out backwards and in forwards, so the last of `texts` is there only with all the others.
    outgoing = [*reversed(incoming), *(name for name in stale if name not in texts), _CHECKSUMS]
    try:
        for name, text in texts.items():
            write_text(swap / "new" / name, text)
        write_text(swap / "new" / _CHECKSUMS, json.dumps(staying | incoming, indent=2))
        write_text(swap / _JOURNAL, json.dumps({"outgoing": outgoing, "incoming": incoming}))
        (swap / "old").mkdir()
        _move_files(outgoing, folder, swap / "old")
        _move_files([*incoming, _CHECKSUMS], swap / "new", folder)
        _set_aside(swap / "old", folder, written)
    finally:
        _end_swap(folder)


def committed_path(folder: Path, name: str) -> Path:
    """Return the path at which to read a file, which an unfinished swap may have moved out."""
    moved = folder / _SWAP / "old" / name
    return moved if moved.exists() else folder / name


def next_replaced_folder(folder: Path) -> Path:
    """Return the first path ``replaced-N`` in the folder that does not exist yet."""
    paths = (folder / f"replaced-{number}" for number in count(1))
    return next(path for path in paths if not os.path.lexists(path))


def _end_swap(folder: Path) -> None:
    """Undo an unfinished swap, and remove its hidden folder. If interrupted, this can be called again."""
    swap = folder / _SWAP
    old, new = swap / "old", swap / "new"
    if old.is_dir() and new.is_dir():  # finishing takes old/ away, and undoing takes new/ away
        journal = json.loads((swap / _JOURNAL).read_bytes())
        moved_in = [name for name in [*journal["incoming"], _CHECKSUMS] if not os.path.lexists(new / name)]
        moved_out = [name for name in journal["outgoing"] if os.path.lexists(old / name)]
        # After a kill, the user may have edited a new file, or made one where an old one belongs.
        _move_files([*reversed(moved_in), *moved_out], folder, new)
        _move_files(reversed(moved_out), old, folder)
        _set_aside(new, folder, journal["incoming"])
    if swap.exists():
        shutil.rmtree(swap)


def _move_files(names: Iterable[str], source: Path, target: Path) -> None:
    """Move those of the files that exist."""
    for name in names:
        leads_outside = PurePath(name).anchor or ".." in PurePath(name).parts  # names are read from files
        if leads_outside or not os.path.lexists(source / name):
            continue
        (target / name).parent.mkdir(parents=True, exist_ok=True)
        try:
            (source / name).replace(target / name)
        except OSError as error:
            if error.errno != errno.EXDEV:  # a subfolder may be a link to another disk
                raise
            with atomic_write(target / name) as file:
                file.write((source / name).read_bytes())
            (source / name).unlink()


def _set_aside(hidden: Path, folder: Path, checksums: Mapping[str, str]) -> None:
    """Rename a hidden folder to ``replaced-N``, and delete what is in it that has these checksums."""
    replaced = hidden.rename(next_replaced_folder(folder))
    kept = []
    for path in [*sorted(replaced.rglob("*"), reverse=True), replaced]:  # each folder after its contents
        name = path.relative_to(replaced).as_posix()
        if path.is_dir() and not path.is_symlink():
            with suppress(OSError):  # it is not empty
                path.rmdir()
        elif name == _CHECKSUMS or has_checksum(path, checksums.get(name)):
            path.unlink()
        else:
            kept.append(name)
    if kept:
        warnings.warn(
            f"Some of the replaced files may hold your own work. Moved to {replaced}: "
            f"{listing(sorted(kept))}.",
            stacklevel=1,
        )
