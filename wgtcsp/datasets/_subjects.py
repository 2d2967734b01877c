"""The way in: from a path, a MOABB name or nothing, to subjects."""

import os
import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import mne

from wgtcsp.datasets._labels import EventError
from wgtcsp.datasets._options import ReadOptions, refuse_unused
from wgtcsp.datasets._recording import listing
from wgtcsp.datasets._sources._files import file_subjects
from wgtcsp.datasets._sources._memory import memory_subjects
from wgtcsp.datasets._sources._moabb import moabb_subjects
from wgtcsp.datasets._sources._simulator import Simulation, simulated_subjects
from wgtcsp.datasets._subject import Subject, is_chosen
from wgtcsp.datasets._trials._cut import Prefilter
from wgtcsp.datasets._trials._events import choose_events


def load_subjects(
    data: Any, *, prefilter: Prefilter | None = None, eog: bool | Sequence[str] = False, **options: Any
) -> Iterator[tuple[str, mne.Epochs]]:
    """Read recordings as the ``wgtcsp`` commands do, one subject at a time.

    Parameters
    ----------
    data : path, str, MOABB dataset, mne.io.Raw, mne.Epochs, list or dict
        A file, a folder, ``"moabb:NAME"`` or an instance of a MOABB imagery dataset. One subject may also
        be a Raw, an Epochs or a list of such runs, and several a dict of these by name; they are not changed.
        A Raw's events are its annotations and triggers. Its bad channels and ``BAD`` spans are left out, and
        its projectors are applied. The labels of Epochs are ``metadata["label"]``, or else the names of
        their events; ``subject``, ``session``, ``run`` and ``onset`` are read from there too.
    prefilter : callable, optional
        ``prefilter(samples, sfreq)`` is applied to each run before it is cut into trials;
        for example ``ChebyshevBandpass(8, 30).filter``. If it, or the object whose method it is, has
        ``low`` and ``high``, these are recorded as the band limits in ``epochs.info``.
    eog : bool or list of str, default False
        Add the EOG channels, or the channels named, after the features. They have the type ``eog``, so
        estimators do not take them for features.
    **options
        The fields of :class:`ReadOptions`, such as ``events={"T1": "left", "T2": "right"}``,
        ``window=(0.5, 3.5)`` or ``subjects=[1, 2]``.

    Yields
    ------
    name : str
    epochs : mne.Epochs
        The feature channels. ``epochs.metadata`` has the columns ``label``, ``session``,
        ``run``, ``onset`` (seconds into the run), ``file`` and ``group`` (equal for trials that
        overlap or were cut from one trial).

    See Also
    --------
    find_subjects
    """
    subjects = find_subjects(data, **options)
    return ((subject.name, subject.plan().with_eog(eog).load(prefilter)) for subject in subjects)


def find_subjects(
    data: Any, options: ReadOptions | None = None, *, check_events: bool = False, **changes: Any
) -> list[Subject]:
    """List the subjects without loading them.

    Parameters
    ----------
    data
        As in :func:`load_subjects`. None stands for the synthetic subjects of :func:`simulate`.
    options : ReadOptions, optional
    check_events : bool, default False
        Open recordings until one has the events; if none has, raise now, and not once per subject.
    **changes
        Fields of :class:`ReadOptions`, which take the place of those in ``options``.

    Returns
    -------
    list of Subject
    """
    known = [field.name for field in fields(ReadOptions)]
    if unknown := [name for name in changes if name not in known]:
        raise TypeError(f"There is no option {listing(unknown)}. Those for reading are: {', '.join(known)}.")
    options = replace(options or ReadOptions(), **changes)
    subjects = _chosen(_all_subjects(data, options), options.subjects)
    if check_events:
        _check_events(subjects)
    return subjects


def _all_subjects(data: Any, options: ReadOptions) -> Sequence[Subject]:
    if isinstance(data, str | os.PathLike) and not str(data).startswith("moabb:"):
        if not str(data):
            raise ValueError("The path of the recordings is empty.")
        return file_subjects(Path(data).expanduser(), options)
    if options.pattern:
        raise ValueError("`pattern` applies only to files. Leave it out.")
    if isinstance(data, Mapping | list | tuple | mne.BaseEpochs | mne.io.BaseRaw):
        return memory_subjects(data, options)
    refuse_unused(options, (), "synthetic data" if data is None else "a MOABB dataset")
    if data is None:
        return simulated_subjects(Simulation(sfreq=128.0), options)  # a first try should be quick
    return moabb_subjects(data, options)


def _chosen(subjects: Sequence[Subject], wanted: Sequence[str]) -> list[Subject]:
    names = [subject.name for subject in subjects]
    chosen: set[str] = set()
    for item in wanted:
        matches = [item] if item in names else [name for name in names if is_chosen(name, [item])]
        if not matches:
            raise ValueError(f"There is no subject {item}. The subjects are: {listing(names)}.")
        chosen.update(matches)
    return [subject for subject in subjects if not chosen or subject.name in chosen]


def _check_events(subjects: Sequence[Subject]) -> None:
    first_error = None
    for subject in subjects:
        try:
            with warnings.catch_warnings(action="ignore"):  # loading will give them
                choose_events(subject.name, subject.recordings(), subject.options)
        except EventError as error:
            first_error = first_error or error
        except ValueError:
            continue  # unreadable: that is reported with the subject's results
        else:
            return
    if first_error:
        raise first_error
