"""Subjects that the user has in memory, as ``mne.Epochs`` or as runs of ``mne.io.Raw``."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import mne
import numpy as np

from wgtcsp.datasets._formats._mne import annotations_of, from_epochs, from_raw
from wgtcsp.datasets._options import ReadOptions, refuse_unused
from wgtcsp.datasets._recording import Recording, as_text, listing
from wgtcsp.datasets._subject import Subject, in_run

_UNNAMED = "subject"


@dataclass(frozen=True)
class MemorySubject(Subject):
    """Reads the user's objects, and never changes them."""

    runs: tuple[Any, ...] = field(compare=False, repr=False)

    def _recordings(self) -> Iterator[Recording]:
        for number, run in enumerate(self.runs, 1):
            source = _source(self.name) + f" run {number}" * (len(self.runs) > 1)
            if isinstance(run, mne.BaseEpochs):
                recording = from_epochs(run, source, labels_in_metadata=True)
            else:
                recording = from_raw(run, source, self.options, annotations_of(run))
            events = recording.events.assign(file=recording.events.get("file", ""))
            yield in_run(replace(recording, events=events), "1", str(number))


def memory_subjects(data: Any, options: ReadOptions) -> list[MemorySubject]:
    """The subjects of a mapping, or of one Epochs whose metadata names several; otherwise one subject."""
    if isinstance(data, mne.BaseEpochs):
        data = _by_subject(_loaded("data", data))
    named = data if isinstance(data, Mapping) else {_UNNAMED: data}
    names = [as_text(name) for name in named]
    if not names or not all(names) or len(set(names)) < len(names):
        raise ValueError(f"`data` needs a different name for each subject, not {listing(map(repr, names))}.")
    lists = (runs if isinstance(runs, list | tuple) and runs else [runs] for runs in named.values())
    subjects = [
        MemorySubject(name, options, tuple(_loaded(_source(name), run) for run in runs))
        for name, runs in zip(names, lists, strict=True)
    ]
    has_raw = any(isinstance(run, mne.io.BaseRaw) for subject in subjects for run in subject.runs)
    refuse_unused(options, ["stim_channel"] * has_raw, "MNE's objects")
    return subjects


def _source(name: str) -> str:
    return "data" if name == _UNNAMED else f"subject {name}"


def _loaded(source: str, epochs: Any) -> Any:
    if isinstance(epochs, mne.io.BaseRaw):
        return epochs
    if not isinstance(epochs, mne.BaseEpochs):
        raise ValueError(f"{source} must be mne.io.Raw, mne.Epochs or a list, not {type(epochs).__name__}.")
    if not epochs.preload:  # reading them would drop the rejected trials from the user's own object
        with mne.use_log_level("error"):
            epochs = epochs.copy().load_data()
    if not len(epochs):
        raise ValueError(f"The Epochs of {source} hold no trials. See their drop_log.")
    return epochs


def _by_subject(epochs: mne.BaseEpochs) -> dict[str, mne.BaseEpochs]:
    if epochs.metadata is None or "subject" not in epochs.metadata:
        return {_UNNAMED: epochs}
    people = np.array([as_text(name) for name in epochs.metadata["subject"]])
    names = dict.fromkeys(people.tolist())
    return {name: epochs if len(names) == 1 else epochs[people == name] for name in names}
