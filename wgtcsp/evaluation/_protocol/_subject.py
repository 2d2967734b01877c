"""One subject's trials, filtered as the protocol says and ready to be split."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import mne
import numpy as np

from wgtcsp._types import Array
from wgtcsp.datasets import Subject, TrialPlan
from wgtcsp.evaluation._protocol._settings import Settings
from wgtcsp.preprocessing import ChebyshevBandpass, Decimate, Notch, Trials, check_finite, factorize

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
