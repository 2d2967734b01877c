"""One subject's trials, filtered as the protocol says and ready to be split."""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import mne
import numpy as np

from wgtcsp._types import Array
from wgtcsp.datasets import Subject
from wgtcsp.datasets._trials._plan import TrialPlan
from wgtcsp.evaluation._protocol._settings import Settings, Span
from wgtcsp.preprocessing import ChebyshevBandpass, Decimate, Notch
from wgtcsp.preprocessing._trials import check_finite

# Turns trials into a pipeline's input. It must treat each trial on its own and ignore the labels,
# because it runs once, before the trials are split.
Inputs = Callable[["SubjectTrials", Settings], Any]
# Turns a subject into what other subjects' models may learn from.
Summarise = Callable[["SubjectTrials", Settings], Any]

_PER_TRIAL = ("signals", "labels", "sessions", "runs", "files", "onsets", "groups")


@dataclass(frozen=True, eq=False)
class SubjectTrials:
    """Signals of shape ``(n_trials, n_channels, n_times)``, in time order, and what is known of them."""

    name: str
    signals: Array
    labels: Array
    sfreq: float
    window: list[float]  # seconds after the event
    ch_names: list[str]
    positions: Array
    sessions: Array
    runs: Array
    onsets: Array
    files: Array
    groups: Array  # trials that are equal or overlap share a number, and are never parted
    band: Span | None = None  # the pass band, where it is known
    dropped: dict[str, int] = field(default_factory=dict)  # trials that the reader left out, by reason
    by_class: bool = False  # known to be regrouped by class, so that their order says nothing of time
    eog: tuple[str, ...] = ()  # the channels that are regressed out inside each fold
    _cache: dict[object, Any] = field(default_factory=dict, init=False, repr=False)

    @property
    def n_eeg(self) -> int:
        """The number of channels that a model sees."""
        return len(self.ch_names) - len(self.eog)

    def inputs(self, function: Inputs, settings: Settings) -> Any:
        """``function``'s result for these trials, computed once for all folds and pipelines."""
        if function not in self._cache:
            self._cache[function] = function(self, settings)
        return self._cache[function]

    def take(self, indices: Array) -> "SubjectTrials":
        """A copy with some of the trials."""
        return replace(self, **{name: getattr(self, name)[indices] for name in _PER_TRIAL})

    def pick(self, ch_names: Sequence[str]) -> "SubjectTrials":
        """A copy with some of the EEG channels."""
        picks = [self.ch_names.index(name) for name in ch_names]
        signals, positions = self.signals[:, picks], self.positions[picks]
        return replace(self, signals=signals, ch_names=list(ch_names), positions=positions, eog=())

    def relabel(self, labels: Array) -> "SubjectTrials":
        """The same trials under other labels. They share the inputs, which ignore labels."""
        relabelled = replace(self, labels=labels)
        object.__setattr__(relabelled, "_cache", self._cache)
        return relabelled

    def timeline(self) -> Array:
        """The trials' numbers in recorded order: as they are, unless their onsets show them reordered."""
        order, clocks = np.arange(len(self.labels)), number(self.sessions, self.runs, self.files)
        for clock in np.unique(clocks):
            slots = np.flatnonzero(clocks == clock)
            by_onset = slots[np.argsort(self.onsets[slots], kind="stable")]
            # Stacked runs that are not marked as such have several clocks, on which their trials collide.
            apart = np.diff(self.onsets[by_onset]) >= self.window[1] - self.window[0]
            if np.all(apart | (np.diff(self.groups[by_onset]) == 0)):
                order[slots] = by_onset
        return order

    def rng(self, *purpose: object) -> np.random.Generator:
        """A generator that depends only on the subject's name and ``purpose``, not on who runs first."""
        digest = hashlib.sha256(repr((self.name, *purpose)).encode()).digest()
        return np.random.default_rng(int.from_bytes(digest))


def load_trials(subject: Subject, settings: Settings, plan: TrialPlan | None = None) -> SubjectTrials:
    """Read and filter a subject. Nothing here is learned from the data, so it can precede the split."""
    filters_runs = settings.notch or (settings.band and settings.protocol != "paper")
    plan = plan or subject.plan().with_eog(settings.eog)
    trials = _from_epochs(subject.name, plan.load(partial(_filter, settings) if filters_runs else None))
    trials = replace(trials, dropped=dict(plan.dropped), by_class=plan.order == "by class")
    trials = trials if settings.eog else replace(trials, eog=())  # `channels` may name them as features
    check_finite(trials.signals, trials.ch_names)
    if len(classes := np.unique(trials.labels)) < 2:
        raise ValueError(f"Only class {str(classes[0])!r} was found; `events` must select two or more.")
    trials = _finish(settings, trials)
    if settings.shuffle_labels:
        trials = replace(trials, labels=trials.rng(settings.seed, "labels").permutation(trials.labels))
    return trials


def filter_trials(settings: Settings, trials: SubjectTrials) -> SubjectTrials:
    """What ``load_trials`` does to recordings, for unfiltered trials that are cut already."""
    return _finish(settings, replace(trials, signals=_filter(settings, trials.signals, trials.sfreq)))


def _filter(settings: Settings, samples: Array, sfreq: float) -> Array:
    if settings.notch:
        samples = Notch(settings.notch).filter(samples, sfreq)
    if settings.band and settings.protocol != "paper":
        samples = ChebyshevBandpass(*settings.band).filter(samples, sfreq)
    return samples


def _finish(settings: Settings, trials: SubjectTrials) -> SubjectTrials:
    """Record the pass band. The paper's protocol filters only now, after decimating each trial."""
    trials = replace(trials, band=settings.band or trials.band)
    if settings.protocol != "paper":
        return trials
    bandpass = ChebyshevBandpass(*settings.band)
    decimate = Decimate(sfreq=trials.sfreq, high=bandpass.high).fit(trials.signals)
    sfreq = trials.sfreq / decimate.factor_
    return replace(trials, signals=bandpass.filter(decimate.transform(trials.signals), sfreq), sfreq=sfreq)


def _from_epochs(name: str, epochs: mne.BaseEpochs) -> SubjectTrials:
    info, metadata = epochs.info, epochs.metadata
    positions = np.array([channel["loc"][:3] for channel in info["chs"]])
    positions[~positions.any(axis=1)] = np.nan
    band_passed = info["highpass"] > 0 and info["lowpass"] < info["sfreq"] / 2
    return SubjectTrials(
        name=name,
        signals=epochs.get_data(copy=False),
        labels=metadata["label"].to_numpy(str),
        sfreq=float(info["sfreq"]),
        window=[float(epochs.tmin), float(epochs.tmax)],
        ch_names=list(epochs.ch_names),
        positions=positions,
        sessions=metadata["session"].to_numpy(str),
        runs=metadata["run"].to_numpy(str),
        onsets=metadata["onset"].to_numpy(float),
        files=metadata["file"].to_numpy(str),
        groups=number(metadata["group"]),
        eog=tuple(
            name
            for name, kind in zip(epochs.ch_names, epochs.get_channel_types(), strict=True)
            if kind == "eog"
        ),
        band=(float(info["highpass"]), float(info["lowpass"])) if band_passed else None,
    )


def number(*columns: Any) -> Array:
    """A number for each row of the columns, from 0 in the order of first appearance."""
    numbers: dict[Any, int] = {}
    return np.array([numbers.setdefault(row, len(numbers)) for row in zip(*columns, strict=True)])
