"""Subjects of a MOABB imagery dataset."""

import difflib
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from wgtcsp.datasets._formats._marks import matching
from wgtcsp.datasets._formats._mne import annotations_of, from_raw
from wgtcsp.datasets._formats._reader import reading
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import Recording, listing, plain, stretches
from wgtcsp.datasets._subject import Subject, in_run

_SHORTEST_PADDING = 3  # samples that are zero in every channel
# What MOABB's loaders do not say, by the start of a dataset's code.
_WINDOWS_PER_TRIAL = {"Nguyen2017": 3}  # they overlap, and follow each other
_JOINED_AT = {"Beetl2021": 0, "Cho2017": -2, "Stieger2021": -2}  # a stored trial's start, in seconds
_CUE_LEADS = {  # seconds for which the class is shown before the task
    **{"Gao2026": 4, "HefmiIch2025": 2, "Kumar2024": 1.5, "Liu2024": 2, "Liu2025": 1},
    **{"Shin2017": 2, "TrianaGuzman2024": 3, "Yi2025": 2},
}
_TASK_OF_SESSION = {
    "AguileraRodriguez2025": {"1": "traditional", "2": "gamified"},
    "Ofner2017": {"0execution": "execution", "1imagination": "imagination"},
    "Pressel2016": {"0": "imagined", "1": "pronounced"},
}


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
                notes = annotations_of(raw)
                notes = notes[~matching(notes, re.compile("BAD_OVTK"))]  # beeps, which a loader calls bad
                recording = from_raw(raw, source, self.options, notes, None)
                recording = replace(recording, task=_task(dataset, session, run))
                yield in_run(_as_trials(recording, dataset), session, run)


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
    is_noise = isinstance(dataset, FakeDataset)
    return [MoabbSubject(str(n), options, dataset, n, synthetic=is_noise) for n in dataset.subject_list]


def _of(table: Mapping[str, Any], dataset: Any, default: Any = None) -> Any:
    return next((value for code, value in table.items() if dataset.code.startswith(code)), default)


def _task(dataset: Any, session: str, run: str) -> str:
    """Where a dataset has the same classes done in several ways, which this run is."""
    if dataset.code == "PhysionetMotorImagery":
        is_imagined = (dataset.hand_runs + dataset.feet_runs)[int(run)] % 2 == 0
        return "imagined" if is_imagined else "executed"
    if dataset.code == "GuttmannFlury2025-MI":
        return "imagined" if dataset.imagined and run == "0" else "executed"
    return _of(_TASK_OF_SESSION, dataset, {}).get(session, "")


def _as_trials(recording: Recording, dataset: Any) -> Recording:
    """Add what MOABB's way of joining stored trials into one signal hides."""
    events = recording.events[recording.events["label"].isin(list(dataset.event_id))].assign(file="")
    if n_windows := _of(_WINDOWS_PER_TRIAL, dataset):
        events = events.assign(group=np.arange(len(events)) // n_windows)
    sfreq, (start, end) = recording.sfreq, map(float, dataset.interval)
    onsets = np.rint(events["onset"].to_numpy() * sfreq).astype(int)
    picks = [pick for pick, name in enumerate(recording.ch_names) if name not in recording.left_out][:8]
    is_blank = np.asarray(~recording.read(picks or [0]).any(axis=0))
    starts, lengths = stretches(is_blank)
    padding = np.c_[starts, starts + lengths][is_blank[starts] & (lengths >= _SHORTEST_PADDING)]
    joins = padding.ravel()
    if (lead := _of(_JOINED_AT, dataset)) is not None:
        joins = np.union1d(joins, onsets + round((lead - start) * sfreq))
    labels, order = events["label"].to_numpy(), "recorded"
    if len(events) and ((onsets.min() + 1 < joins) & (joins <= onsets.max())).any():
        order = "by class" if len(stretches(labels)[0]) == len(set(labels)) > 1 else "stored"
    # The interval includes its end, which is often a sample or more past that of the stored trial.
    stops = np.r_[joins, recording.n_times][np.searchsorted(joins, onsets, "right")]
    length = min(end - start, (np.median(stops - onsets) - 1) / sfreq if len(events) else np.inf)
    if recording.task == "gamified":
        length = min(length, 1.4)  # after which the word is spoken aloud
    # The cue of this set comes at 3 s, and the task lasts until 10 s (Scherer et al., 2015).
    cue = 3.0 if (dataset.code, start, end) == ("BNCI2015-004", 0, 4) else 0.0
    return replace(
        recording,
        events=events,
        task_length=length,
        cue_delay=cue,
        cue_lead=max(start, _of(_CUE_LEADS, dataset, 0.0)),
        breaks=sorted({*recording.breaks, *joins.tolist()}),
        bad_spans=[*recording.bad_spans, *map(tuple, (padding / sfreq).tolist())],
        order=order,
    )


def dataset_code(name: str) -> str:
    """What MOABB calls the dataset of this class in its results. Any other name is returned as it is."""
    try:
        return _by_name(name).code
    except ValueError:
        return name


def _by_name(name: str) -> Any:
    from moabb.datasets.utils import dataset_list

    classes = {plain(dataset.__name__): dataset for dataset in dataset_list}
    if not (dataset := classes.get(plain(name).replace("motorimagery", "mi").replace("alexandre", "alex"))):
        close = [classes[key].__name__ for key in difflib.get_close_matches(plain(name), classes)]
        hint = f"Did you mean {listing(close)}?" if close else "Use a class name from moabb.datasets."
        raise ValueError(f"MOABB has no dataset {name!r}. {hint}")
    with reading(f"moabb:{name}"):
        return dataset(seed=0) if dataset.__name__ == "FakeDataset" else dataset()
