"""Gaze and blinks: slow voltage near the eyes."""

from dataclasses import replace
from functools import partial

import numpy as np

from wgtcsp._types import Array
from wgtcsp.datasets import listing
from wgtcsp.evaluation._audit._case import AuditedSubject
from wgtcsp.evaluation._audit._sites import NEAR_EYES, Sensors, at_sites
from wgtcsp.evaluation._audit._spectrum import below
from wgtcsp.evaluation._audit._trace import Trace, most_telling

_EYE_BAND = 8.0  # Hz; little of a gaze shift or a blink is faster
_N_STEPS = 5  # mean voltages a trial, which follow the gaze out and back


def eye_trace(case: AuditedSubject, eog: Sensors | None) -> Trace | str:
    """What the eyes give away, or why that cannot be told."""
    names = case.trials.ch_names
    near = at_sites(names, NEAR_EYES)
    in_band = case.band is None or case.band[0] < _EYE_BAND
    advice = "Show the cues at one spot, and ask for a steady gaze." + " Keep `band` above 8 Hz." * in_band
    if eog is None and near is not None and not near.any():
        return "no channel is near the eyes"
    if eog is None and not case.spectrum.has_slow:
        return "slow voltage was filtered out before the data was saved"
    if eog is None and near is None:
        doubt = "The channels' places are unknown, so it may also be the brain's."
        return Trace(*most_telling(case, _strongest_waves(case.unfiltered)), advice, doubt)

    picks = np.flatnonzero(near) if near is not None else np.empty(0, int)
    measures = _frontal_measures(Sensors([names[pick] for pick in picks], case.unfiltered[:, picks]))
    if eog is not None:
        for name, wave in zip(eog.names, eog.samples.swapaxes(0, 1), strict=True):
            measures |= _measures(wave, f"in {listing([name])}")
    if not in_band:
        return Trace(*most_telling(case, measures), advice, "The pipelines' band leaves such slow waves out.")
    return Trace(*most_telling(case, measures), advice, partial(_cleaned, case, picks, eog))


def _steps(samples: Array, count: int) -> Array:
    parts = np.array_split(samples, min(count, samples.shape[-1]), axis=-1)
    return np.stack([part.mean(axis=-1) for part in parts], axis=-1)


def _measures(wave: Array, where: str) -> dict[str, Array]:
    """A wave's course, and its size, since blinks come at any time."""
    course = _steps(wave, _N_STEPS)
    level = course.mean(axis=1, keepdims=True)
    size = _steps(wave, 4 * _N_STEPS).std(axis=1, keepdims=True)
    return {
        f"Slow voltage {where}": np.hstack([level, (course - level)[:, :-1]]),
        f"The size of slow waves {where}": np.log(size + np.finfo(float).tiny),
    }


def _frontal_measures(frontal: Sensors) -> dict[str, Array]:
    if not frontal.names:
        return {}
    measures = _measures(frontal.samples.mean(axis=1), "above the eyes")
    left, right = (at_sites(frontal.names, rf".*[{digits}]") for digits in ("13579", "02468"))
    if left is not None and right is not None and left.any() and right.any():
        sideways = frontal.samples[:, left].mean(axis=1) - frontal.samples[:, right].mean(axis=1)
        measures |= _measures(sideways, "between the left and right of the forehead")
    return measures


def _strongest_waves(samples: Array) -> dict[str, Array]:
    """Wherever the channels lie, the eyes make the largest slow waves."""
    slow = _steps(samples, 4 * _N_STEPS)
    waves = slow - slow.mean(axis=2, keepdims=True)
    directions = np.linalg.eigh(np.einsum("nct,ndt->cd", waves, waves))[1].T[::-1]
    measures: dict[str, Array] = {}
    for rank, direction in zip(("strongest", "second strongest"), directions, strict=False):
        measures |= _measures(direction @ slow, f"in the {rank} slow component")
    return measures


def _cleaned(case: AuditedSubject, picks: Array, eog: Sensors | None) -> Array:
    """The signals less what the channels near the eyes predict of them, as their slow waves spread."""
    trials = case.trials
    eyes = trials.data[:, picks]
    if eog is not None:
        unfiltered = replace(trials, data=eog.samples, ch_names=eog.names, sfreq=case.plan.sfreq)
        eyes = np.hstack([eyes, case.prepare(unfiltered).data])
    slow = below(eyes, trials.sfreq, _EYE_BAND)
    gram, shared = (np.sum(slow @ each.swapaxes(1, 2), axis=0) for each in (slow, trials.data))
    return trials.data - np.linalg.lstsq(gram, shared, rcond=1e-10)[0].T @ eyes
