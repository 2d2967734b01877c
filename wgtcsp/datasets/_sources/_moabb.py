"""Subjects of a MOABB imagery dataset."""

import difflib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from importlib.metadata import version
from typing import Any

import numpy as np

from wgtcsp.datasets._formats._errors import reading
from wgtcsp.datasets._formats._mne import annotations_of, from_raw
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import Recording, listing, plain, stretches
from wgtcsp.datasets._subject import Subject, in_run

# MOABB cuts each of these datasets' trials into so many overlapping windows, which follow each other.
_WINDOWS_PER_TRIAL = {"Nguyen2017": 3}
_SHORTEST_PADDING = 10  # samples that are zero in every channel


@dataclass(frozen=True)
class MoabbSubject(Subject):
    """MOABB downloads the subject's files when they are first read."""

    dataset: Any
    number: Any

    def _recordings(self) -> Iterator[Recording]:
        dataset = self.dataset
        with reading(f"subject {self.name} of {dataset.code}"):
            sessions = dataset.get_data([self.number])[self.number]
        for session, runs in sessions.items():
            for run, raw in runs.items():
                # get_data has turned the triggers into annotations at the start of the task.
                source = f"{dataset.code} subject {self.name} session {session} run {run}"
                recording = _as_trials(
                    from_raw(raw, source, self.options, annotations_of(raw), None), dataset
                )
                yield in_run(recording, session, run)

    def _content(self) -> object:
        dataset = self.dataset
        return [dataset.code, self.name, str(dataset.event_id), str(dataset.interval), version("moabb")]


class FakeMoabbSubject(MoabbSubject):
    """A subject of MOABB's ``FakeDataset``, which is noise."""

    synthetic = True


def moabb_subjects(data: Any, options: ReadOptions) -> list[MoabbSubject]:
    """The subjects of ``"moabb:NAME"`` or of a dataset object. Nothing is downloaded yet."""
    from moabb.datasets.base import BaseDataset
    from moabb.datasets.fake import FakeDataset

    dataset = _by_name(str(data).removeprefix("moabb:")) if str(data).startswith("moabb:") else data
    if not isinstance(dataset, BaseDataset):
        raise ValueError(
            "`data` must be a path, 'moabb:NAME', a MOABB dataset, mne.io.Raw, mne.Epochs, or a list or "
            f"dict of these, not {type(data).__name__}."
        )
    if dataset.paradigm != "imagery":
        raise ValueError(f"{dataset.code} is a {dataset.paradigm} dataset; CSP needs an imagery one.")
    kind = FakeMoabbSubject if isinstance(dataset, FakeDataset) else MoabbSubject
    return [kind(str(number), options, dataset, number) for number in dataset.subject_list]


def _as_trials(recording: Recording, dataset: Any) -> Recording:
    """Add what MOABB's way of joining stored trials into one signal hides."""
    events = recording.events[recording.events["label"].isin(list(dataset.event_id))].assign(file="")
    for code, n_windows in _WINDOWS_PER_TRIAL.items():
        if dataset.code.startswith(code):
            events = events.assign(group=np.arange(len(events)) // n_windows)
    picks = [pick for pick, name in enumerate(recording.ch_names) if name not in recording.left_out][:4]
    is_blank = np.asarray(~recording.read(picks or [0]).any(axis=0))
    starts, lengths = stretches(is_blank)
    seams = (starts + lengths)[is_blank[starts] & (lengths >= _SHORTEST_PADDING)]
    order = "recorded"
    if (
        len(events)
        and ((events["onset"].min() * recording.sfreq + 1 < seams) & (seams < len(is_blank))).any()
    ):
        labels = events["label"].to_numpy()
        order = "by class" if len(stretches(labels)[0]) == len(set(labels)) > 1 else "stored"
    start, end = map(float, dataset.interval)
    return replace(
        recording,
        events=events,
        task_length=end - start,
        cue_lead=max(start, 0.0),
        seams=seams.tolist(),
        order=order,
    )


def _by_name(name: str) -> Any:
    from moabb.datasets.fake import FakeDataset
    from moabb.datasets.utils import dataset_list

    classes = {plain(dataset.__name__): dataset for dataset in (*dataset_list, FakeDataset)}
    if plain(name) not in classes:
        close = [classes[key].__name__ for key in difflib.get_close_matches(plain(name), classes)]
        hint = f"Did you mean {listing(close)}?" if close else "Use a class name from moabb.datasets."
        raise ValueError(f"MOABB has no dataset {name!r}. {hint}")
    dataset = classes[plain(name)]
    with reading(f"moabb:{name}"):
        return dataset(seed=0) if dataset is FakeDataset else dataset()
