"""The subjects of a run, and the record of where they came from."""

import os
from collections.abc import Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import mne

from wgtcsp.datasets import Subject, find_subjects


class Source(NamedTuple):
    subjects: list[Subject]
    name: str
    reading: dict[str, Any]

    @classmethod
    def of(cls, data: Any, reading: Mapping[str, Any]) -> "Source":
        """Find the subjects of the ``data`` argument."""
        subjects = find_subjects(data, check_events=True, **reading)
        options = asdict(subjects[0].options)
        del options["subjects"]  # a run may gain subjects and keep its results
        return cls(subjects, _name(data), options)


def _name(data: Any) -> str:
    if data is None:
        return "simulator"
    if isinstance(data, Mapping | mne.BaseEpochs):
        return "Epochs"
    return os.fspath(data) if isinstance(data, str | os.PathLike) else f"moabb:{type(data).__name__}"
