"""One clear error, whatever a library raises on a damaged file."""

from collections.abc import Iterator
from contextlib import contextmanager

from wgtcsp.datasets._recording import printable


class NoChosenRows(ValueError):
    """`where` leaves nothing of a table, which is no fault if another file has such rows."""


@contextmanager
def reading(source: object) -> Iterator[None]:
    """Turn any failure into a ``ValueError`` that names ``source``."""
    try:
        yield
    except Exception as error:
        text = " ".join(str(error).split())
        if type(error) in (ValueError, NoChosenRows) and text.startswith(str(source)):
            raise  # one of ours
        raise ValueError(
            f"{source} cannot be read; it may be damaged, incomplete or of another format "
            f"({type(error).__name__}: {printable(text[:300])})."
        ) from error
