"""Which trials, samples and channels of a subject's recordings are used."""

import warnings
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import mne
import numpy as np
import pandas as pd

from wgtcsp.datasets._channels import feature_channels, left_out_channels, standard_names
from wgtcsp.datasets._options import ReadOptions, as_names, as_window
from wgtcsp.datasets._recording import ORDERS, Recording, check_size, listing
from wgtcsp.datasets._resample import at_lowest_rate
from wgtcsp.datasets._trials._cut import Prefilter, build_epochs, with_usable_events
from wgtcsp.datasets._trials._events import as_classes, choose_events
from wgtcsp.datasets._trials._tasks import warn_of_mixed_stages
from wgtcsp.datasets._trials._window import choose_window, find_baseline, window_samples
from wgtcsp.preprocessing import match_channels


@dataclass(frozen=True)
class TrialPlan:
    """All that is decided before a sample is read. The recordings' events are their trials."""

    subject: str
    recordings: list[Recording]
    picks: list[list[int]]
    window: range
    dropped: dict[str, int]  # reason -> how many trials it left out
    baseline: tuple[float, float] | None  # a stretch before the cue that holds no task, in seconds

    @property
    def sfreq(self) -> float:
        return self.recordings[0].sfreq

    @property
    def ch_names(self) -> list[str]:
        return [self.recordings[0].ch_names[pick] for pick in self.picks[0]]

    @property
    def trials(self) -> pd.DataFrame:
        return pd.concat([recording.events for recording in self.recordings], ignore_index=True)

    @property
    def order(self) -> str:
        """What is known of the trials' order: the least that is known of any run's."""
        return max((recording.order for recording in self.recordings), key=ORDERS.index)

    def with_eog(self, eog: bool | Sequence[str] = True) -> "TrialPlan":
        """The same trials with the EOG channels, or those named, after the features and typed ``eog``."""
        if not eog:
            return self
        names = self._channels_of("EOG") if eog is True else standard_names(as_names(eog))
        if not names:
            raise ValueError(f"{self.subject} has no EOG channel in every run. Name the channels with `eog`.")
        added = [match_channels(run.ch_names, names, run.source) for run in self.recordings]
        picks = [[p for p in own if p not in new] + new for own, new in zip(self.picks, added, strict=True)]
        if len(picks[0]) == len(names):
            raise ValueError(f"`eog` leaves {self.subject} no channel of EEG.")
        types = {self.recordings[0].ch_names[pick]: "eog" for pick in added[0]}
        runs = [replace(run, ch_types={**run.ch_types, **types}) for run in self.recordings]
        return replace(self, recordings=runs, picks=picks)

    def eyes_and_muscles(self) -> "TrialPlan | None":
        """The same trials in the channels of EOG and EMG that every run has, if there are any."""
        types = {name: kind.lower() for kind in ("EOG", "EMG") for name in self._channels_of(kind)}
        own = self.recordings[0].ch_types
        names = [name for name in types if name not in self.ch_names or own.get(name) == "eog"]
        runs = [replace(run, ch_types=types) for run in self.recordings]
        picks = [[run.ch_names.index(name) for name in names] for run in runs]
        return replace(self, recordings=runs, picks=picks) if names else None

    def _channels_of(self, kind: str) -> list[str]:
        kinds = left_out_channels(self.recordings, ReadOptions())
        names = (name for name in kinds if kinds[name] == kind)
        return [name for name in names if all(name in run.ch_names for run in self.recordings)]

    def load(self, prefilter: Prefilter | None = None, window: Sequence[float] | None = None) -> mne.Epochs:
        """The trials; or those of them that have another ``window``, as ``Epochs.selection`` tells."""
        if window is None:
            return build_epochs(self.recordings, self.picks, self.window, prefilter)
        samples = window_samples(self.subject, self.recordings, as_window(window))
        runs = [with_usable_events(run, samples) for run in self.recordings]
        pairs = zip(self.recordings, runs, strict=True)
        kept = np.concatenate([whole.events.index.isin(part.events.index) for whole, part in pairs])
        if not kept.any():
            raise ValueError(f"No trial of {self.subject} has samples from {window[0]:g} to {window[1]:g} s.")
        check_size(self.subject, kept.sum(), len(self.ch_names), len(samples))
        # Filtered with what follows it, a stretch before the cue would hold the ringing of the task.
        alone = samples[-1] <= 0
        return build_epochs(runs, self.picks, samples, prefilter, np.flatnonzero(kept), filter_alone=alone)


def plan_trials(subject: str, recordings: Sequence[Recording], options: ReadOptions) -> TrialPlan:
    """Choose events, window and channels, and check that the runs fit together."""
    classes = choose_events(subject, recordings, options)
    chosen = [as_classes(run, classes) for run in recordings]
    if runs := [run for run in chosen if len(run.events)]:
        if unlike := [run.source for run in runs if run.is_epoched != runs[0].is_epoched]:
            raise ValueError(
                f"Of {runs[0].source} and {unlike[0]}, one is continuous and one is cut into trials, "
                "perhaps the same trials. Choose one kind with `pattern`."
            )
        warn_of_mixed_stages(subject, runs)
        runs = at_lowest_rate(subject, runs)
        window = choose_window(subject, runs, options.window)
        baseline = find_baseline(runs, window)
        runs = [with_usable_events(run, window) for run in runs]
    dropped = _count_dropped([*runs, *(run for run in chosen if not len(run.events))])
    if not (runs := [run for run in runs if len(run.events)]):
        reasons = listing(f"{reason} ({count})" for reason, count in dropped.items())
        raise ValueError(f"No trial of {subject} is left: {reasons}. Check `window` and the recordings.")
    picks = feature_channels(runs, options)
    check_size(subject, sum(len(run.events) for run in runs), len(picks[0]), len(window))
    return TrialPlan(subject, runs, picks, window, dropped, baseline)


def _count_dropped(recordings: Sequence[Recording]) -> dict[str, int]:
    """Warn of each recording's lost trials, and add them up."""
    total: Counter[str] = Counter()
    for recording in recordings:
        found = len(recording.events) + sum(recording.dropped.values())
        for reason, count in recording.dropped.items():
            warnings.warn(f"{recording.source}: left out {count} of {found} trials: {reason}.", stacklevel=2)
        total.update(recording.dropped)
    return dict(total)
