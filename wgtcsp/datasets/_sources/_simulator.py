"""Synthetic imagery EEG with known spoilt trials."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict, dataclass
from numbers import Integral
from typing import Any

import mne
import numpy as np
import pandas as pd

from wgtcsp._types import Array
from wgtcsp._validation import check_positive
from wgtcsp.datasets._options import ReadOptions
from wgtcsp.datasets._recording import Recording, check_size, event_table
from wgtcsp.datasets._sources import _head
from wgtcsp.datasets._subject import Subject

VOWELS = ("a", "e", "i", "o", "u")
_SIGNALS_VERSION = "0.1.0"  # in the fingerprint; raise it whenever the signals change
_MAX_CHANNELS = 256
_N_BACKGROUND = 60  # sources of 1/f noise
_N_IDLE = 6  # rhythms that have nothing to do with the task
_BACKGROUND_VOLTS = 10e-6
_RHYTHM_VOLTS = 3.5e-6
_SENSOR_VOLTS = 2e-6
_PAUSE = 2.0  # seconds between trials


@dataclass(frozen=True)
class Simulation:
    """The parameters of :func:`simulate`."""

    n_subjects: int = 6
    n_trials: int = 180
    n_channels: int = 16
    sfreq: float = 512.0
    duration: float = 4.0
    classes: Sequence[Any] | int = VOWELS
    spoilt: float = 0.1
    n_sessions: int = 1
    n_runs: int = 3
    seed: int = 0

    def __post_init__(self) -> None:
        least = {"n_subjects": 1, "n_trials": 1, "n_channels": 2, "n_sessions": 1, "n_runs": 1, "seed": 0}
        for name, minimum in least.items():
            if not isinstance(value := getattr(self, name), Integral) or value < minimum:
                raise ValueError(f"{name} must be an integer of at least {minimum}, not {value!r}.")
        if self.n_channels > _MAX_CHANNELS:
            raise ValueError(f"n_channels must be at most {_MAX_CHANNELS}, not {self.n_channels}.")
        if check_positive("sfreq", self.sfreq) < 50 or check_positive("duration", self.duration) < 0.1:
            raise ValueError("The simulated rhythms need an sfreq of 50 Hz and a duration of 0.1 s or more.")
        if not 0 <= self.spoilt <= 1:
            raise ValueError(f"spoilt is a share of the trials, from 0 to 1, not {self.spoilt!r}.")
        if not 2 <= len(set(self.labels)) == len(self.labels):
            raise ValueError(f"classes must be two or more different labels, not {self.classes!r}.")
        check_size("The simulation", self.n_trials, self.n_channels, self.n_times)

    @property
    def labels(self) -> list[str]:
        if not isinstance(self.classes, int | np.integer):
            return [str(label) for label in self.classes]
        return [VOWELS[k] if k < len(VOWELS) else f"class{k + 1}" for k in range(self.classes)]

    @property
    def n_times(self) -> int:
        return round(self.duration * self.sfreq)


def simulate(
    n_subjects: int = 6,
    *,
    n_trials: int = 180,
    n_channels: int = 16,
    sfreq: float = 512.0,
    duration: float = 4.0,
    classes: Sequence[Any] | int = VOWELS,
    spoilt: float = 0.1,
    n_sessions: int = 1,
    n_runs: int = 3,
    seed: int = 0,
) -> dict[str, mne.Epochs]:
    """Make synthetic imagery EEG, by default shaped like the weighted-CSP paper's recordings.

    Each class weakens the alpha and beta rhythm of its own cortical source, among idle rhythms and
    1/f noise. Subjects share the layout of the sources, and differ in their exact place and tilt, in
    peak frequency and in aptitude. The cap sits differently in every session. Accuracy on this data
    says nothing about accuracy on real EEG.

    Parameters
    ----------
    n_subjects, n_trials, n_channels : int
        ``n_trials`` is per subject, shared evenly among classes, sessions and runs.
    sfreq, duration : float
        In Hz and seconds.
    classes : sequence or int
        The labels, or how many.
    spoilt : float
        Share of trials with a muscle burst, a loose electrode or a movement, whatever their class.
    n_sessions, n_runs : int
        ``n_runs`` is per session.
    seed : int

    Returns
    -------
    dict of str to mne.Epochs
        In volts. ``metadata`` has the columns ``label``, ``session``, ``run``, ``onset`` and
        ``spoilt``, among those that :func:`load_subjects` gives.

    Examples
    --------
    >>> epochs = simulate(1, n_trials=20, sfreq=128, duration=2, classes=2)["sim01"]
    >>> epochs.get_data().shape, int(epochs.metadata["spoilt"].sum())
    ((20, 16, 256), 2)
    """
    simulation = Simulation(
        n_subjects, n_trials, n_channels, sfreq, duration, classes, spoilt, n_sessions, n_runs, seed
    )
    return {subject.name: subject.load() for subject in simulated_subjects(simulation, ReadOptions())}


def simulated_subjects(simulation: Simulation, options: ReadOptions) -> list[Subject]:
    """Subjects that make their samples when they are loaded."""
    numbers = range(1, simulation.n_subjects + 1)
    return [SimulatedSubject(f"sim{n:02d}", options, simulation, n, synthetic=True) for n in numbers]


@dataclass(frozen=True)
class SimulatedSubject(Subject):
    """One synthetic person, who is the same however many others are simulated."""

    simulation: Simulation
    number: int

    def _content(self) -> object:
        shape = asdict(self.simulation) | {"n_subjects": None, "classes": self.simulation.labels}
        return [str(shape), self.number, _SIGNALS_VERSION]

    def _recordings(self) -> Iterator[Recording]:
        trials = self._schedule()
        names = _head.electrode_names(self.simulation.n_channels)
        yield Recording(
            source=f"synthetic subject {self.name}",
            ch_names=names,
            sfreq=float(self.simulation.sfreq),
            n_times=self.simulation.n_times,
            events=trials,
            read=lambda picks: self._signals(trials, names)[:, picks],
            tmin=0.0,
        )

    def _schedule(self) -> pd.DataFrame:
        sim = self.simulation
        rng = np.random.default_rng([sim.seed, self.number, 1])
        order = np.arange(sim.n_trials)
        block = order * sim.n_sessions * sim.n_runs // sim.n_trials
        codes = (order % len(sim.labels))[np.lexsort((rng.random(sim.n_trials), block))]
        return event_table(
            np.array(sim.labels)[codes],
            (order - np.searchsorted(block, block)) * (sim.duration + _PAUSE),
            session=(block // sim.n_runs + 1).astype(str),
            run=(block % sim.n_runs + 1).astype(str),
            spoilt=rng.permutation(order < round(sim.spoilt * sim.n_trials)),
            code=codes,
            file="",
        )

    def _signals(self, trials: pd.DataFrame, names: list[str]) -> Array:
        sim = self.simulation
        n_rhythms = len(sim.labels) + _N_IDLE
        everyone = _head.random_dipoles(np.random.default_rng([sim.seed, 0]), n_rhythms + _N_BACKGROUND)
        rng = np.random.default_rng([sim.seed, self.number, 2])
        dipoles = _head.refold(rng, everyone)
        caps = {session: _head.lead_field(rng, dipoles, names) for session in trials["session"].unique()}
        freqs = np.fft.rfftfreq(sim.n_times, 1 / sim.sfreq)
        rhythm = _rhythm_spectra(rng, freqs, n_rhythms)
        pink = 1 / np.sqrt(np.maximum(freqs, 1.0))
        strengths = _RHYTHM_VOLTS * _rhythm_strengths(rng, trials["code"].to_numpy(), n_rhythms)
        # So many sources of one spectrum are as good as one per channel, mixed to the same covariance.
        mixers = {session: np.linalg.qr(cap[:, n_rhythms:].T).R.T for session, cap in caps.items()}

        data = _SENSOR_VOLTS * rng.standard_normal((sim.n_trials, sim.n_channels, sim.n_times))
        for trial, strength, session in zip(data, strengths, trials["session"], strict=True):
            sources = _head.coloured_noise(rng, (n_rhythms, sim.n_times), rhythm)
            trial += (caps[session][:, :n_rhythms] * strength) @ sources
            noise = _head.coloured_noise(rng, (mixers[session].shape[1], sim.n_times), pink)
            level = _BACKGROUND_VOLTS / np.sqrt(_N_BACKGROUND) * rng.lognormal(0, 0.1)
            trial += level * mixers[session] @ noise
        for index in np.flatnonzero(trials["spoilt"]):
            size = _BACKGROUND_VOLTS * np.exp(rng.uniform(np.log(2), np.log(10)))  # faint to gross
            data[index] += size * _head.artefact(rng, sim.n_channels, freqs, sim.n_times)
        return data


def _rhythm_spectra(rng: np.random.Generator, freqs: Array, count: int) -> Array:
    """A peak near the subject's own alpha frequency, and a weaker one at twice that."""
    peaks = rng.uniform(9, 12) + rng.normal(0, 0.4, (count, 1))
    return 1 / np.hypot(1, (freqs - peaks) / 1.0) ** 2 + 0.4 / np.hypot(1, (freqs - 2 * peaks) / 2.5) ** 2


def _rhythm_strengths(rng: np.random.Generator, codes: Array, count: int) -> Array:
    """``(trials, sources)`` amplitudes: they wander, and the class's own source is damped."""
    strengths = rng.lognormal(0, 0.2, count) * rng.lognormal(0, 0.2, (len(codes), count))
    aptitude = rng.uniform(0.35, 0.7)
    effort = rng.beta(4, 1, len(codes))
    strengths[np.arange(len(codes)), codes] *= 1 - aptitude * effort
    return strengths
