"""A subject: where one person's recordings are, and how to read them."""

import hashlib
import json
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import asdict, dataclass, field, replace

import mne
import numpy as np

from wgtcsp.datasets._continuous import ContinuousRun, read_runs
from wgtcsp.datasets._inspection import Inspection, inspect
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import Recording, listing
from wgtcsp.datasets._resample import resampled
from wgtcsp.datasets._trials._cut import Prefilter
from wgtcsp.datasets._trials._plan import TrialPlan, plan_trials
from wgtcsp.datasets._trials._tasks import of_chosen_task
from wgtcsp.preprocessing import same_rate

# The fingerprints in stored results lack the options that came later.
_ONLY_IF_SET = ("task", "resample", "mask", "min_duration", "encoding")


@dataclass(frozen=True)
class Subject(ABC):
    """One person's recordings, as :func:`find_subjects` lists them. Nothing is read until it is asked for.

    Attributes
    ----------
    name : str
    options : ReadOptions
    synthetic : bool
        Whether the signals are simulated.

    See Also
    --------
    find_subjects, load_subjects
    """

    name: str
    options: ReadOptions
    synthetic: bool = field(default=False, kw_only=True)

    def load(self, prefilter: Prefilter | None = None) -> mne.Epochs:
        """Read the trials.

        Parameters
        ----------
        prefilter : callable, optional
            As in :func:`load_subjects`.

        Returns
        -------
        mne.Epochs
            As from :func:`load_subjects`.
        """
        return self.plan().load(prefilter)

    def plan(self) -> TrialPlan:
        """Open the files and choose the trials, so that they can be loaded more than once.

        Returns
        -------
        plan
            ``plan.load(prefilter, window)`` gives the same trials in any window, and
            ``plan.with_eog()`` a plan that adds the EOG channels. ``plan.dropped``
            counts the trials left out, by reason. ``plan.baseline`` is a window before the cue that
            holds no task, or None. ``plan.order`` is ``"recorded"``, ``"stored"`` (as in the file,
            which has no clock) or ``"by class"`` (regrouped, so that it says nothing of time).
        """
        return plan_trials(self.name, self.recordings(), self.options)

    def continuous_runs(self) -> Iterator[ContinuousRun]:
        """Read each run whole. Trials that are already cut are refused.

        Yields
        ------
        run
            With ``source``, ``samples`` of shape (n_channels, n_times), ``sfreq``, ``ch_names``,
            ``bads``, ``breaks`` (samples that do not follow on from the one before), ``bad_spans``
            (in seconds) and ``cues`` (a DataFrame of ``onset``, ``duration`` and ``label``).
        """
        return read_runs(self.name, self.recordings(), self.options)

    def inspect(self) -> Inspection:
        """Read the subject, and say what was understood. A fault in the files is reported, not raised.

        Returns
        -------
        inspection
            Printing it shows runs, rates, gaps, channels, events, and the trials kept and dropped. It has
            ``facts`` (those lines as pairs of heading and text), ``counts`` (trials per class), ``sfreq``,
            ``suggestion`` (options that were missing, and the guess that was made at each) and ``failed``.
        """

        def plan(recordings: list[Recording], options: ReadOptions) -> TrialPlan:
            trials = plan_trials(self.name, of_chosen_task(self.name, recordings, options), options)
            if not self.synthetic:
                trials.load()  # a missing value shows only in the samples
            return trials

        return inspect(self.name, self.options, self.recordings, plan)

    def recordings(self) -> list[Recording]:
        """The chosen runs, whose events all have a session and a run."""
        recordings = of_chosen_task(self.name, list(self._recordings()), self.options)
        chosen = []
        for recording in recordings:
            if self.options.sfreq and not same_rate(self.options.sfreq, recording.sfreq):
                raise ValueError(
                    f"{recording.source} says that it is sampled at {recording.sfreq:g} Hz, not "
                    f"{self.options.sfreq:g} Hz. Leave out `sfreq`; to change the rate, use `resample`."
                )
            events = recording.events
            keep = [self._wants(*pair) for pair in zip(events["session"], events["run"], strict=True)]
            if any(keep) or not keep:
                chosen.append(replace(recording, events=events.loc[keep]))
        if not chosen:
            tables = [recording.events[["session", "run"]].to_numpy() for recording in recordings]
            pairs = dict.fromkeys(f"session {session} run {run}" for session, run in np.concatenate(tables))
            raise ValueError(f"`sessions` and `runs` match nothing of {self.name}: {listing(pairs)}.")
        has_triggers = any("on_line" in recording.events for recording in chosen)
        if (self.options.mask or self.options.min_duration) and not has_triggers:
            raise ValueError(f"{self.name} has no trigger channel for `mask` or `min_duration` to apply to.")
        rate = self.options.resample
        return [resampled(recording, rate) for recording in chosen] if rate else chosen

    def fingerprint(self) -> str:
        """A digest that changes whenever ``load`` would give other trials."""
        options = asdict(replace(self.options, subjects=()))
        options = {name: value for name, value in options.items() if value or name not in _ONLY_IF_SET}
        return hashlib.sha256(json.dumps([options, self._content()], sort_keys=True).encode()).hexdigest()

    def _wants(self, session: str, run: str) -> bool:
        return is_chosen(session, self.options.sessions) and is_chosen(run, self.options.runs)

    @abstractmethod
    def _recordings(self) -> Iterable[Recording]: ...

    def _content(self) -> object:
        """JSON values that stand for the samples and events."""
        content: list[object] = []
        with suppress(ValueError):  # load() reports it
            for run in self._recordings():
                samples = np.ascontiguousarray(run.read(list(range(len(run.ch_names)))))
                positions = {name: xyz.tolist() for name, xyz in run.positions.items()}
                content += [
                    hashlib.sha256(samples.data).hexdigest(),
                    run.events.to_csv(),
                    [run.ch_names, run.ch_types, run.left_out, positions],
                    [run.sfreq, run.tmin, run.band, *run.breaks, *run.bad_spans],
                ]
        return content


def in_run(recording: Recording, session: str, run: str) -> Recording:
    """Give the events a session and a run, where the file itself names none."""
    events = recording.events
    events = events.assign(session=events.get("session", session), run=events.get("run", run))
    return replace(recording, events=events)


def is_chosen(name: str, wanted: Sequence[str]) -> bool:
    """Whether ``wanted`` is empty or has ``name``; the number 4 stands for ``04``, ``S004`` and ``4test``."""
    number = re.fullmatch(r"[a-z_ -]*(\d{1,18})[a-z_ -]*", name, re.IGNORECASE)
    return not wanted or any(
        item.casefold() in (name.casefold(), name.casefold().removeprefix("sub-"))
        or (item.isdecimal() and number is not None and int(item) == int(number[1]))
        for item in wanted
    )
