"""Loading a calibration: its filters, its trials and its timeline."""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import mne
import numpy as np

from wgtcsp.datasets import Subject, TrialPlan, listing
from wgtcsp.online._commands._layout import lay_out, with_rest
from wgtcsp.online._commands._timeline import Timeline
from wgtcsp.online._reading import RunFilter
from wgtcsp.preprocessing import ChebyshevBandpass, Notch, Trials, as_trials, eog_channels, parse_eog

Band = tuple[float, float] | None


class Loaded(NamedTuple):
    """A subject's filtered trials."""

    subject: Subject
    plan: TrialPlan
    epochs: mne.Epochs
    trials: Trials  # with the EOG channels that are to be regressed out


def filters_for(band: Band, notch: float | None, causal: bool) -> dict[str, Any]:
    """The steps that run over whole runs, by name."""
    if band is not None and np.shape(band) != (2,):
        raise ValueError(f"`band` must be (low, high) in Hz, or None; got {band!r}.")
    bandpass = {} if band is None else {"bandpass": ChebyshevBandpass(*band, causal=causal)}
    return bandpass | ({} if notch is None else {"notch": Notch(notch, causal=causal)})


def load(subject: Subject, filters: Sequence[Any], eog: Any) -> Loaded:
    """Filter the runs and cut the trials."""
    plan = subject.plan().with_eog(parse_eog(eog))
    epochs = plan.load(RunFilter(filters))
    if marked := epochs.info["bads"]:
        warnings.warn(f"{subject.name}: using {listing(marked)}, marked bad but in `channels`.", stacklevel=2)
        epochs.info["bads"] = []
    return Loaded(
        subject, plan, epochs, as_trials(epochs, also=eog_channels(epochs, bool(eog)) if eog else None)
    )


def load_timeline(subject: Subject, filters: Sequence[Any], eog: Any, rest: Any) -> tuple[Loaded, Timeline]:
    """The same, and the whole signal with its tasks and its rest."""
    subject, events = with_rest(subject, rest)
    loaded = load(subject, filters, eog)
    return loaded, lay_out(subject, events, loaded.plan, loaded.epochs, loaded.trials, RunFilter(filters))
