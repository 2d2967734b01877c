"""What is learned about the signals inside a fold: EOG regression, reference, amplitude limit and scaling."""

from dataclasses import replace

import numpy as np

from wgtcsp._types import Array
from wgtcsp.evaluation._protocol._settings import Settings
from wgtcsp.preprocessing import ChannelScaler, Trials, apply_cleaning, cleaning_steps, fit_cleaning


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
