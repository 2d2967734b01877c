"""One subject's trials, filtered as the protocol says and ready to be split."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise, product
from typing import Any

import mne
import numpy as np

from wgtcsp._types import Array
from wgtcsp.datasets import Subject, TrialPlan
from wgtcsp.evaluation._options import PROTOCOLS, Settings, Span
from wgtcsp.preprocessing import (
    ChannelScaler,
    ChebyshevBandpass,
    Decimate,
    Notch,
    Trials,
    apply_cleaning,
    check_finite,
    cleaning_steps,
    factorize,
    fit_cleaning,
)

# Turns trials into a pipeline's input. It must treat each trial on its own and ignore the labels,
# because it runs once, before the trials are split.
Inputs = Callable[[Trials, Settings], Any]
# Turns a subject into what other subjects' models may learn from.
Summarise = Callable[[Trials, Settings], Any]


def load_trials(subject: Subject, settings: Settings, plan: TrialPlan | None = None) -> Trials:
    """Read and filter a subject. Nothing here is learned from the data, so it can precede the split."""
    filters_runs = settings.notch or (settings.band and settings.protocol != "paper")
    plan = plan or subject.plan().with_eog(settings.eog)
    trials = _from_epochs(subject.name, plan.load(partial(_filter, settings) if filters_runs else None))
    trials = replace(trials, dropped=dict(plan.dropped), by_class=plan.order == "by class")
    trials = trials if settings.eog else replace(trials, eog=())  # `channels` may name them as features
    check_finite(trials.data, trials.ch_names)
    if len(classes := np.unique(trials.labels)) < 2:
        raise ValueError(f"Only class {str(classes[0])!r} was found; `events` must select two or more.")
    trials = _finish(settings, trials)
    if settings.shuffle_labels:
        trials = replace(trials, labels=trials.rng(settings.seed, "labels").permutation(trials.labels))
    return trials


def filter_trials(settings: Settings, trials: Trials) -> Trials:
    """What ``load_trials`` does to recordings, for unfiltered trials that are cut already."""
    return _finish(settings, replace(trials, data=_filter(settings, trials.data, trials.sfreq)))


def _filter(settings: Settings, samples: Array, sfreq: float) -> Array:
    if settings.notch:
        samples = Notch(settings.notch).filter(samples, sfreq)
    if settings.band and settings.protocol != "paper":
        samples = ChebyshevBandpass(*settings.band).filter(samples, sfreq)
    return samples


def _finish(settings: Settings, trials: Trials) -> Trials:
    """Record the pass band. The paper's protocol filters only now, after decimating each trial."""
    trials = replace(trials, band=settings.band or trials.band)
    if settings.protocol != "paper":
        return trials
    bandpass = ChebyshevBandpass(*settings.band)
    decimate = Decimate(sfreq=trials.sfreq, high=bandpass.high).fit(trials.data)
    sfreq = trials.sfreq / decimate.factor_
    return replace(trials, data=bandpass.filter(decimate.transform(trials.data), sfreq), sfreq=sfreq)


def _from_epochs(name: str, epochs: mne.BaseEpochs) -> Trials:
    info, metadata = epochs.info, epochs.metadata
    positions = np.array([channel["loc"][:3] for channel in info["chs"]])
    positions[~positions.any(axis=1)] = np.nan
    band_passed = info["highpass"] > 0 and info["lowpass"] < info["sfreq"] / 2
    return Trials(
        name=name,
        data=epochs.get_data(copy=False),
        labels=metadata["label"].to_numpy(str),
        sfreq=float(info["sfreq"]),
        window=[float(epochs.tmin), float(epochs.tmax)],
        ch_names=list(epochs.ch_names),
        positions=positions,
        sessions=metadata["session"].to_numpy(str),
        runs=metadata["run"].to_numpy(str),
        onsets=metadata["onset"].to_numpy(float),
        files=metadata["file"].to_numpy(str),
        groups=factorize(metadata["group"]),
        eog=tuple(
            name
            for name, kind in zip(epochs.ch_names, epochs.get_channel_types(), strict=True)
            if kind == "eog"
        ),
        band=(float(info["highpass"]), float(info["lowpass"])) if band_passed else None,
    )


def cleans(settings: Settings) -> bool:
    """Whether ``clean`` does anything."""
    return bool(settings.reference or settings.eog or settings.reject) or settings.protocol == "paper"


def clean(
    trials: Trials, settings: Settings, n_training: int | None = None, *, labelled: bool = True
) -> tuple[Trials, Array]:
    """The trials after steps that were fitted on the first ``n_training``, and which of those to fit on."""
    training = slice(n_training)
    kept = np.ones(len(trials.labels[training]), bool)
    if steps := cleaning_steps(settings.reference, trials.eog or None, settings.reject):
        labels = trials.labels[training] if labelled else None
        _, kept = fit_cleaning(steps, _named(trials, trials.data[training]), labels)
        cleaned, _ = apply_cleaning(steps, _named(trials, trials.data))
        trials = replace(without_eog(trials), data=np.asarray(cleaned))
    if settings.protocol == "paper":
        scaler = ChannelScaler().fit(trials.data[training][kept])
        trials = replace(trials, data=np.asarray(scaler.transform(trials.data)))
    return trials, np.flatnonzero(kept)


def without_eog(trials: Trials) -> Trials:
    """The channels that a model sees."""
    return (
        trials.pick_channels([name for name in trials.ch_names if name not in trials.eog])
        if trials.eog
        else trials
    )


def rereference(trials: Trials, settings: Settings, signals: Array) -> Array:
    """Other ``signals`` of the same recording, less the EOG channels and with the run's reference."""
    eeg = without_eog(trials)
    steps = cleaning_steps(settings.reference)
    signals = signals[:, [trials.ch_names.index(name) for name in eeg.ch_names]] if trials.eog else signals
    return np.asarray(fit_cleaning(steps, _named(eeg, signals))[0]) if steps else signals


def _named(trials: Trials, signals: Array) -> Trials:
    return Trials(signals, trials.ch_names, trials.sfreq, trials.positions)


_RHYTHM_EDGES = (4.0, 8.0, 13.0, 20.0, 30.0, 45.0, 70.0, 100.0, 150.0)  # theta to high gamma
N_EVEN_BANDS = 6  # as in MOABB's filter-bank paradigms
_NARROWEST_HZ = 2  # a narrower filter rings for much of a trial
_SUB_BAND_ORDER = 3  # these filters run on cut trials, where a steeper one leaves longer transients


@dataclass(frozen=True)
class Crop:
    """A band in Hz and a window in seconds after the event; ``None`` keeps all of either."""

    band: Span | None = None
    window: Span | None = None

    def __call__(self, trials: Trials, settings: Settings) -> Trials:
        if self.window is not None:  # filtered first, so that the transients stay at the trial's ends
            return _cut(trials.cached(Crop(self.band), settings), self.window)
        if self.band is None or self.band == settings.band:
            return replace(trials)
        bandpass = ChebyshevBandpass(*self.band, order=_SUB_BAND_ORDER)
        return replace(trials, data=bandpass.filter(trials.data, trials.sfreq), band=self.band)

    def describe(self, trials: Trials) -> dict[str, float]:
        """The columns ``low``, ``high``, ``start`` and ``stop``."""
        edges = (*(self.band or pass_band(trials)), *(self.window or trials.window))
        return dict(zip(("low", "high", "start", "stop"), edges, strict=True))


def _cut(trials: Trials, window: Span) -> Trials:
    first, last = trials.window
    start, stop = (round((edge - first) * trials.sfreq) for edge in window)
    if start < 0 or stop > trials.data.shape[2] + 1 or stop - start < 2:
        raise ValueError(
            f"The trials run from {first:.4g} to {last:.4g} s, so `search_windows` cannot take "
            f"{window[0]:g} to {window[1]:g} s of them. Change it or `window`."
        )
    return replace(trials, data=trials.data[:, :, start:stop], window=list(window))


def pass_band(trials: Trials) -> Span:
    """What the trials may hold: everything up to the Nyquist frequency, if no filter is known."""
    return trials.band or (0.0, trials.sfreq / 2)


def candidates(settings: Settings) -> list[Crop]:
    """What a nested search chooses from; empty without one."""
    if not settings.search_bands and not settings.search_windows:
        return []
    return [
        Crop(*pair) for pair in product(settings.search_bands or [None], settings.search_windows or [None])
    ]


def grid(trials: Trials, settings: Settings) -> list[Crop]:
    """The cells of accuracy over time and frequency: those of the search, or rhythms by thirds of a trial."""
    sixths = np.linspace(trials.window[0], trials.window[1], 7).round(3).tolist()
    windows = settings.search_windows or tuple(zip(sixths, sixths[2:], strict=False))
    bands = settings.search_bands or settings.filter_bank or _rhythms(trials)
    return [Crop(*pair) for pair in product(bands, windows)]


def _rhythms(trials: Trials) -> tuple[Span, ...]:
    below_nyquist = [edge for edge in _RHYTHM_EDGES if edge < trials.sfreq / 2]
    low, high = trials.band or (below_nyquist[0], below_nyquist[-1])
    inner = [edge for edge in below_nyquist if low + _NARROWEST_HZ <= edge <= high - _NARROWEST_HZ]
    return tuple(pairwise([low, *inner, high]))


def even_bands(trials: Trials) -> tuple[Span, ...]:
    """The pass band in equal parts; 8-32 Hz gives MOABB's bank of 4 Hz bands."""
    edges = np.linspace(*(trials.band or PROTOCOLS["standard"][0]), N_EVEN_BANDS + 1)
    return tuple(pairwise(edges.round(6).tolist()))


def three_bands(trials: Trials) -> tuple[Span, ...]:
    """8-13, 13-20 and 20-30 Hz; another pass band is cut in the same proportions of log frequency."""
    usual = PROTOCOLS["standard"][0]
    edges = np.interp(np.log([usual[0], 13, 20, usual[1]]), np.log(usual), np.log(trials.band or usual))
    return tuple(pairwise(np.exp(edges).round(6).tolist()))
