"""An amplifier to try things on: a recording, or a synthetic person, played as an LSL stream."""

import math
import time
from collections.abc import Generator, Iterable
from dataclasses import replace
from itertools import count
from typing import Any

import mne
import numpy as np
from scipy import signal

from wgtcsp._validation import check_positive
from wgtcsp.datasets import ContinuousRun, ReadOptions, find_subjects
from wgtcsp.online._live._lsl import import_lsl, marker_outlet

_CHUNK = 0.04  # seconds
# A synthetic head: each channel's place from left to right, and from back to front.
_PLACES = {"FC3": (-1, 1), "FC4": (1, 1), "C3": (-1, 0), "Cz": (0, 0), "C4": (1, 0)}
_PLACES |= {"CP3": (-1, -1), "CP4": (1, -1), "Pz": (0, -2)}
_RHYTHMS = {"right": (-1, 0), "left": (1, 0), "": (0, -2.5)}  # each hand's is on the other side
_SFREQ, _N_CUES, _TASK, _PAUSE = 128, 24, 4.0, 5.0


def simulate_run(seed: int = 0) -> mne.io.RawArray:
    """Make a synthetic continuous run of imagined left and right hand, to try live decoding on.

    Each of 24 cues weakens the mu rhythm over the opposite hemisphere for 4 s, and 5 s of rest follow.
    It is far easier to decode than a real person.

    Parameters
    ----------
    seed : int, default 0
        Every seed gives another run of the same person.

    Returns
    -------
    mne.io.Raw
        Eight channels at 128 Hz, with the annotations "left" and "right".
    """
    rng = np.random.default_rng(seed)
    onsets = _PAUSE + (_TASK + _PAUSE) * np.arange(_N_CUES)
    labels = rng.permutation(["left", "right"] * (_N_CUES // 2))
    times = np.arange(round((onsets[-1] + _TASK + _PAUSE) * _SFREQ)) / _SFREQ
    mu = signal.butter(2, (9, 13), "bandpass", fs=_SFREQ, output="sos")
    data = signal.lfilter([1], [1, -0.8], rng.normal(size=(len(_PLACES), len(times))))
    for hand, place in _RHYTHMS.items():
        rhythm = 12 * signal.sosfilt(mu, rng.normal(size=len(times)))
        for onset in onsets[labels == hand]:
            rhythm[(times > onset + 0.3) & (times < onset + _TASK)] *= 0.3
        data += np.outer(np.exp(-np.square(np.subtract([*_PLACES.values()], place)).sum(axis=1)), rhythm)
    raw = mne.io.RawArray(3e-6 * data, mne.create_info([*_PLACES], _SFREQ, "eeg"), verbose="error")
    return raw.set_annotations(mne.Annotations(onsets, _TASK, labels))


def play(
    data: Any = None, *, name: str = "wgtcsp-play", duration: float | None = None, **reading: Any
) -> Generator[str, None, None]:
    """Publish continuous recordings as a Lab Streaming Layer stream in real time, as ``wgtcsp play`` does.

    It needs the ``live`` extra, and plays while you iterate.

    Parameters
    ----------
    data : path, str, mne.io.Raw or a list of runs, optional
        One subject's runs, which follow each other after a gap. By default :func:`simulate_run`'s synthetic
        person, without end, in other runs than that of seed 0.
    name : str, default "wgtcsp-play"
        The stream of EEG. The cues go to a stream of markers, of this name followed by "-cues".
    duration : float, optional
        Seconds to play for. By default, to the end of the recordings.
    **reading
        The fields of :class:`wgtcsp.datasets.ReadOptions`.

    Yields
    ------
    str
        Each cue's label, as it is played.

    See Also
    --------
    LiveDecoder.stream
    """
    seconds = math.inf if duration is None else check_positive("`duration`", duration)
    if not name:
        raise ValueError("The stream needs a `name`.")
    sources = map(simulate_run, count(1)) if data is None else [data]
    return _play(import_lsl(), (run for each in sources for run in _runs(each, reading)), name, seconds)


def _runs(data: Any, reading: dict[str, Any]) -> Iterable[ContinuousRun]:
    subject, *others = find_subjects(data, replace(ReadOptions(**reading), labelled=False))
    if others:
        raise ValueError(
            f"A stream is one subject's, but the data has {1 + len(others)}. Choose with `subjects`."
        )
    return subject.continuous_runs()


def _play(lsl: Any, runs: Iterable[ContinuousRun], name: str, seconds: float) -> Generator[str, None, None]:
    outlets: dict[str, Any] = {}
    deadline, sfreq = math.inf, 0.0
    try:
        for run in runs:
            if not outlets:  # the EEG last, since a search on one machine may reach only the newest outlet
                outlets = {"cues": marker_outlet(lsl, f"{name}-cues"), "eeg": _eeg_outlet(lsl, name, run)}
                deadline, sfreq = lsl.local_clock() + seconds, run.sfreq
            if run.sfreq != sfreq:
                raise ValueError(f"{run.source} has another rate than the first run. Give `resample`.")
            start, indices = lsl.local_clock() + 0.5, np.arange(run.samples.shape[1])
            stamps = start + indices / sfreq + 0.5 * np.searchsorted(run.breaks, indices, "right")
            cues = sorted(
                zip(np.interp(run.cues["onset"] * sfreq, indices, stamps), run.cues["label"], strict=True)
            )
            size = max(1, round(_CHUNK * sfreq))
            for chunk in np.split(indices, range(size, len(indices), size)):
                if (due := stamps[chunk[-1]]) > deadline:
                    return
                time.sleep(max(0.0, due - lsl.local_clock()))
                _send(outlets["eeg"], np.ascontiguousarray(run.samples[:, chunk].T), stamps[chunk])
                while cues and cues[0][0] <= due:
                    stamp, label = cues.pop(0)
                    outlets["cues"].push_sample([label], stamp)
                    yield label
    finally:
        outlets.clear()


def _send(outlet: Any, samples: Any, stamps: Any) -> None:
    if len(stamps) > 1:
        outlet.push_chunk(samples, stamps)
    else:  # mne-lsl warns of a chunk of one
        outlet.push_sample(samples[0], stamps[0])


def _eeg_outlet(lsl: Any, name: str, run: ContinuousRun) -> Any:
    """It declares no unit, so that a decoder takes the numbers as a replay would."""
    info = lsl.StreamInfo(name, "EEG", len(run.ch_names), run.sfreq, "float64", f"wgtcsp:{name}")
    info.set_channel_names(run.ch_names)
    return lsl.StreamOutlet(info)
