"""Why a subject has no result."""

import os
from typing import NamedTuple


class Failure(NamedTuple):
    """``pipeline`` is empty if the subject could not be read at all."""

    subject: str
    pipeline: str
    message: str

    @classmethod
    def of(cls, error: Exception, subject: str, pipeline: str = "") -> "Failure":
        """Record an error, so that the other subjects can go on."""
        if os.environ.get("WGTCSP_DEBUG"):
            raise error
        message = " ".join(str(error).split())
        expected = isinstance(error, ValueError | OSError) and message
        return cls(subject, pipeline, message if expected else f"{type(error).__name__}: {message}")

    def __str__(self) -> str:
        return f"{self.subject}{f' ({self.pipeline})' if self.pipeline else ''}: {self.message}"
