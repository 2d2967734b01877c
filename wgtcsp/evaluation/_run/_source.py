"""The subjects of a run, and the record of where they came from."""

import os
from collections.abc import Mapping
from dataclasses import asdict, fields
from difflib import get_close_matches
from typing import Any, NamedTuple

import mne

from wgtcsp.datasets import MoabbSubject, ReadOptions, Subject, find_subjects
from wgtcsp.evaluation._options import Settings

# What scikit-learn, MNE and MOABB call our arguments.
_USUAL_NAMES = {
    "cv": "folds",
    "n_splits": "folds",
    "n_jobs": "jobs",
    "random_state": "seed",
    "picks": "channels",
    "verbose": "progress",
    **dict.fromkeys(("tmin", "tmax"), "window"),
    **dict.fromkeys(("fmin", "fmax", "l_freq", "h_freq"), "band"),
}
_OTHERS = (*(field.name for field in fields(Settings)), "pipelines", "audit", "baseline", "out", "overwrite")


class Source(NamedTuple):
    subjects: list[Subject]
    name: str
    reading: dict[str, Any]
    code: str | None  # by which MOABB knows the dataset
    naming: str  # where the subjects' names come from: "paths", "pattern", or "given" with the data

    @classmethod
    def of(cls, data: Any, reading: Mapping[str, Any]) -> "Source":
        """Find the subjects of the ``data`` argument."""
        known = [field.name for field in fields(ReadOptions)]
        for name in (name for name in reading if name not in known):
            near = _USUAL_NAMES.get(name) or next(iter(get_close_matches(name, [*known, *_OTHERS], 1)), None)
            raise TypeError(
                f"There is no argument `{name}`{f'; did you mean `{near}`?' if near else '.'} "
                f"The options for reading are: {', '.join(known)}."
            )
        subjects = find_subjects(data, check_events=True, **reading)
        options = asdict(subjects[0].options)
        del options["subjects"]  # a run may gain subjects and keep its results
        from_files = isinstance(data, str | os.PathLike) and not str(data).startswith("moabb:")
        naming = "pattern" if options["pattern"] else "paths" if from_files else "given"
        code = subjects[0].dataset.code if isinstance(subjects[0], MoabbSubject) else None
        return cls(subjects, _name(data), options, code, naming)


def _name(data: Any) -> str:
    if data is None:
        return "simulator"
    while isinstance(data, Mapping | list | tuple):
        data = next(iter(data.values() if isinstance(data, Mapping) else data))
    if isinstance(data, mne.BaseEpochs | mne.io.BaseRaw):
        return "Epochs" if isinstance(data, mne.BaseEpochs) else "Raw"
    return os.fspath(data) if isinstance(data, str | os.PathLike) else f"moabb:{type(data).__name__}"
