"""One subject's trials, filtered as the protocol says and ready to be split."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import mne
import numpy as np

from wgtcsp._types import Array
from wgtcsp.datasets._subject import Subject
from wgtcsp.evaluation._protocol._settings import Settings
from wgtcsp.preprocessing import ChannelScaler, ChebyshevBandpass, Decimate
from wgtcsp.preprocessing._trials import check_finite

# Turns trials into a pipeline's input. It must treat each trial on its own and ignore the labels,
# because it runs once, before the trials are split.
Inputs = Callable[["SubjectTrials", Settings], Array]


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
    _inputs: dict[Inputs, Array] = field(default_factory=dict, init=False, repr=False)

    def inputs(self, function: Inputs, settings: Settings) -> Array:
        """``function``'s result for these trials, computed once for all folds and pipelines."""
        if function not in self._inputs:
            self._inputs[function] = function(self, settings)
        return self._inputs[function]

    def take(self, indices: Array) -> "SubjectTrials":
        """A copy with some of the trials."""
        per_trial = ("signals", "labels", "sessions", "runs", "onsets")
        return replace(self, **{name: getattr(self, name)[indices] for name in per_trial})

    def rng(self, *purpose: object) -> np.random.Generator:
        """A generator that depends only on the subject's name and ``purpose``, not on who runs first."""
        digest = hashlib.sha256(repr((self.name, *purpose)).encode()).digest()
        return np.random.default_rng(int.from_bytes(digest))


def load_trials(subject: Subject, settings: Settings) -> SubjectTrials:
    """Read and filter a subject. Nothing here is learned from the data, so it can precede the split."""
    paper = settings.protocol == "paper"
    bandpass = ChebyshevBandpass(*settings.band)
    trials = _from_epochs(subject.name, subject.load(None if paper else bandpass.filter))
    check_finite(trials.signals, trials.ch_names)
    if len(classes := np.unique(trials.labels)) < 2:
        raise ValueError(f"Only class {str(classes[0])!r} was found; --events must select two or more.")
    if paper:
        trials = _decimate_then_filter(trials, bandpass)
    if settings.shuffle_labels:
        trials = replace(trials, labels=trials.rng(settings.seed, "labels").permutation(trials.labels))
    return trials


def _from_epochs(name: str, epochs: mne.BaseEpochs) -> SubjectTrials:
    positions = np.array([channel["loc"][:3] for channel in epochs.info["chs"]])
    positions[~positions.any(axis=1)] = np.nan
    labels, sessions, runs = (epochs.metadata[key].to_numpy(str) for key in ("label", "session", "run"))
    return SubjectTrials(
        name=name,
        signals=epochs.get_data(copy=False),
        labels=labels,
        sfreq=float(epochs.info["sfreq"]),
        window=[float(epochs.tmin), float(epochs.tmax)],
        ch_names=list(epochs.ch_names),
        positions=positions,
        sessions=sessions,
        runs=runs,
        onsets=epochs.metadata["onset"].to_numpy(float),
    )


def _decimate_then_filter(trials: SubjectTrials, bandpass: ChebyshevBandpass) -> SubjectTrials:
    decimate = Decimate(sfreq=trials.sfreq, high=bandpass.high).fit(trials.signals)
    sfreq = trials.sfreq / decimate.factor_
    return replace(trials, signals=bandpass.filter(decimate.transform(trials.signals), sfreq), sfreq=sfreq)


def standardise(settings: Settings, training: SubjectTrials, *others: SubjectTrials) -> list[SubjectTrials]:
    """The paper protocol's channel scaling, learned from ``training`` alone. Other protocols have none."""
    if settings.protocol != "paper":
        return [training, *others]
    scaler = ChannelScaler().fit(training.signals)
    return [replace(trials, signals=scaler.transform(trials.signals)) for trials in (training, *others)]
