"""The container: an uncompressed zip of ``manifest.json`` and numbered ``.npy`` arrays."""

import json
import math
import os
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib import metadata
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from wgtcsp._files import atomic_write
from wgtcsp._limits import check_limits
from wgtcsp._types import Array
from wgtcsp._version import __version__

FORMAT = "wgtcsp-model"
FORMAT_VERSION = 3
PLAIN_KINDS = "biufUS"  # numpy's codes for booleans, numbers and fixed-width text
MAX_MANIFEST_BYTES = 64 * 2**20
_LIBRARIES = ("numpy", "scipy", "scikit-learn", "mne")
_MANIFEST = "manifest.json"
_ZIP_MAGIC = b"PK\x03\x04"
_ZIP_HEADER_BYTES = 30  # before the first member's name


def write_archive(path: Path, content: dict[str, Any], arrays: Sequence[Array]) -> None:
    """Write ``content`` and ``arrays``; the same input gives the same bytes."""
    header = {"format": FORMAT, "version": FORMAT_VERSION, "written_by": f"wgtcsp {__version__}"}
    libraries = {name: metadata.version(name) for name in _LIBRARIES}
    manifest = json.dumps(header | {"libraries": libraries} | content, allow_nan=False).encode()
    _check_sizes(path, len(manifest), sum(array.nbytes for array in arrays))
    with atomic_write(path) as file, zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), manifest)
        for index, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(f"{index}.npy"), "w", force_zip64=True) as member:
                npy.write_array(member, array, version=(1, 0), allow_pickle=False)


def is_model_file(path: str | os.PathLike[str]) -> bool:
    """Tell a file of :func:`save_model` from anything else, whatever its name and even if it is cut short.

    Parameters
    ----------
    path : path-like

    Returns
    -------
    bool
    """
    path = Path(path)
    if not path.is_file():
        return False
    with path.open("rb") as file:
        start = file.read(_ZIP_HEADER_BYTES + len(_MANIFEST))
    return start.startswith(_ZIP_MAGIC) and start.endswith(_MANIFEST.encode())


def read_archive(path: Path) -> tuple[dict[str, Any], list[Array]]:
    """Return the manifest and the arrays."""
    with path.open("rb") as file:
        if not _ZIP_MAGIC.startswith(file.read(len(_ZIP_MAGIC))):
            raise _foreign(path)
        with reporting_damage(path):
            archive = zipfile.ZipFile(file)
        manifest = _read_manifest(path, archive)
        with reporting_damage(path):
            members = [archive.getinfo(f"{index}.npy") for index in range(len(archive.infolist()) - 1)]
            arrays = [_read_array(archive, member) for member in members]
    return manifest, arrays


@contextmanager
def reporting_damage(path: Path) -> Iterator[None]:
    """Turn whatever a mangled file makes the zip, JSON or array readers raise into one clear error."""
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"{path} is truncated or damaged ({str(error)[:200] or type(error).__name__}); "
            "copy it again, or fit and save the model again."
        ) from error


def _foreign(path: Path) -> ValueError:
    return ValueError(
        f"{path} is not a wgtcsp model or donor file; those come from save_model or 'wgtcsp fit'. "
        "Pickle and joblib files are never opened."
    )


def _check_sizes(path: Path, manifest_bytes: int, array_bytes: int) -> None:
    check_limits(str(path), n_bytes=array_bytes)
    if manifest_bytes > MAX_MANIFEST_BYTES:
        raise ValueError(
            f"{path} has a manifest of {manifest_bytes // 2**20:,} MiB; "
            f"the limit is {MAX_MANIFEST_BYTES // 2**20} MiB. Keep large values in arrays."
        )


def _read_manifest(path: Path, archive: zipfile.ZipFile) -> dict[str, Any]:
    if _MANIFEST not in archive.namelist():
        raise _foreign(path)
    total = sum(member.file_size for member in archive.infolist())
    _check_sizes(path, archive.getinfo(_MANIFEST).file_size, total)
    with reporting_damage(path), archive.open(_MANIFEST) as member:
        manifest = json.loads(member.read(MAX_MANIFEST_BYTES))
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise _foreign(path)
    version = manifest.get("version")
    if type(version) is int and version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, from a newer wgtcsp; wgtcsp {__version__} reads up to "
            f"version {FORMAT_VERSION}. Upgrade wgtcsp."
        )
    with reporting_damage(path):
        if type(version) is not int or version < 1:
            raise ValueError("no valid format version")
        # Nothing is compressed, so loading never takes more memory than the file takes on disk.
        if total > path.stat().st_size:
            raise ValueError("its contents are larger than the file")
    return manifest


def _read_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> Array:
    with archive.open(member) as stream:
        _check_header(stream, member)
        stream.seek(0)
        return npy.read_array(stream, allow_pickle=False)


def _check_header(stream: IO[bytes], member: zipfile.ZipInfo) -> None:
    """numpy allocates what a header promises before it reads, so the promise is checked first."""
    npy.read_magic(stream)
    shape, _, dtype = npy.read_array_header_1_0(stream)
    if dtype.kind not in PLAIN_KINDS or not dtype.itemsize:
        raise ValueError(f"{member.filename} holds {np.dtype(dtype)} values")
    if math.prod(shape) * dtype.itemsize != member.file_size - stream.tell():
        raise ValueError(f"{member.filename} is not as long as its header says")
