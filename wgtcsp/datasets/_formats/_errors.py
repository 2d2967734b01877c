"""One clear error, whatever a library raises on a damaged file."""

from collections.abc import Iterator
from contextlib import contextmanager

from wgtcsp.datasets._recording import printable


class NoChosenRows(ValueError):
    """`where` leaves nothing of a table, which is no fault if another file has such rows."""


class FileError(ValueError):
    """An error of ours that already names its file, which may be a sidecar of the one being read."""


@contextmanager
def reading(source: object) -> Iterator[None]:
    """Turn any failure into a ``ValueError`` that names ``source``."""
    try:
        yield
    except Exception as error:
        text = " ".join(str(error).split())
        if isinstance(error, FileError | NoChosenRows):
            raise
        if type(error) is ValueError and text.startswith(str(source)):  # one of ours
            raise FileError(str(error)) from error
        raise FileError(
            f"{source} cannot be read; it may be damaged, incomplete or of another format "
            f"({type(error).__name__}: {printable(text[:300])})."
        ) from error
