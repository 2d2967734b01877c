"""Subjects whose trials are ``mne.Epochs`` in memory."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import mne
import numpy as np

from wgtcsp.datasets._formats._mne import from_epochs
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import Recording, as_text, listing
from wgtcsp.datasets._subject import Subject, in_run

_UNNAMED = "subject"


@dataclass(frozen=True)
class EpochsSubject(Subject):
    """Reads the user's Epochs, and never changes them."""

    epochs: mne.BaseEpochs = field(compare=False, repr=False)

    def _recordings(self) -> Iterator[Recording]:
        recording = from_epochs(self.epochs, _source(self.name), labels_in_metadata=True)
        events = recording.events
        if "file" not in events:
            events = events.assign(file="")
        yield in_run(replace(recording, events=events), "1", "1")

    def _content(self) -> object:
        (recording,) = self._recordings()
        samples = np.ascontiguousarray(self.epochs.get_data(copy=False, verbose="error"))
        positions = {name: xyz.tolist() for name, xyz in recording.positions.items()}
        return [
            hashlib.sha256(samples.data).hexdigest(),
            recording.events.to_csv(),
            [recording.ch_names, recording.ch_types, recording.left_out, positions],
            [recording.sfreq, recording.tmin, recording.band],
        ]


def epochs_subjects(data: Any, options: ReadOptions) -> list[EpochsSubject]:
    """The subjects of ``{name: Epochs}``, or of one Epochs, whose metadata may name several."""
    named = list(data.items()) if isinstance(data, Mapping) else list(_by_subject(_loaded("data", data)))
    names = [as_text(name) for name, _ in named]
    if not names or not all(names) or len(set(names)) < len(names):
        raise ValueError(
            f"`data` needs a different name for each subject, but has: {listing(map(repr, names))}."
        )
    pairs = zip(names, named, strict=True)
    return [EpochsSubject(name, options, _loaded(_source(name), epochs)) for name, (_, epochs) in pairs]


def _source(name: str) -> str:
    return "data" if name == _UNNAMED else f"subject {name}"


def _loaded(source: str, epochs: Any) -> mne.BaseEpochs:
    if not isinstance(epochs, mne.BaseEpochs):
        raise ValueError(f"{source} must be mne.Epochs, not {type(epochs).__name__}.")
    if not epochs.preload:  # reading them would drop the rejected trials from the user's own object
        with mne.use_log_level("error"):
            epochs = epochs.copy().load_data()
    if not len(epochs):
        raise ValueError(f"The Epochs of {source} hold no trials. See their drop_log.")
    return epochs


def _by_subject(epochs: mne.BaseEpochs) -> Iterator[tuple[str, mne.BaseEpochs]]:
    if epochs.metadata is None or "subject" not in epochs.metadata:
        yield _UNNAMED, epochs
        return
    people = np.array([as_text(name) for name in epochs.metadata["subject"]])
    names = list(dict.fromkeys(people.tolist()))
    for name in names:
        yield name, epochs if len(names) == 1 else epochs[people == name]
