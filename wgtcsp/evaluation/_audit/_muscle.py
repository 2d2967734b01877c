"""Jaw, tongue, face and neck: power above the brain's rhythms."""

from functools import partial

import numpy as np

from wgtcsp._types import Array
from wgtcsp.datasets import listing
from wgtcsp.evaluation._audit._case import AuditedSubject
from wgtcsp.evaluation._audit._sites import ON_RIM, OVER_JAW, Sensors, at_sites
from wgtcsp.evaluation._audit._spectrum import below, tapered_fft
from wgtcsp.evaluation._audit._trace import Trace, most_telling

_RHYTHMS = (8.0, 20.0)  # Hz; where muscle is weak beside the brain
_FAST = 30.0  # Hz; above this, scalp power that follows the labels is taken for muscle
_RISING = 1.5  # times by which muscle changes fast power more than that of the rhythms, at least
_ADVICE = "Ask for a relaxed jaw, tongue and face, and record EMG."


def muscle_trace(case: AuditedSubject, emg: Sensors | None) -> Trace | str:
    """What the muscles give away, or why that cannot be told."""
    bins = case.spectrum.muscle_bins
    if not bins.any():
        return "the data holds too little above 40 Hz"
    names = case.trials.ch_names
    coefficients = tapered_fft(case.unfiltered)
    fast = coefficients[..., bins]
    power = _log_power(fast)
    # Beside the mean of all channels, a channel's own change stands out from the tension of the whole head.
    overall = power.mean(axis=1)
    features = {name: np.c_[each, overall] for name, each in zip(names, power.T, strict=True)}
    if emg is not None:
        features |= dict(
            zip(emg.names, _log_power(tapered_fft(emg.samples)[..., bins]).T[..., None], strict=True)
        )
    name, p, count = most_telling(case, features)
    changes = _changes(case, power)
    if emg is not None and name in emg.names:
        certain = True
    else:
        rhythms = _log_power(coefficients[..., case.spectrum.between(*_RHYTHMS)])
        name, certain = names[changes.argmax()], _looks_like_muscle(case, changes, _changes(case, rhythms))
    measure = f"Power above 40 Hz around {listing([name])}"
    doubt = "By its place or its spectrum it may also be the brain's."
    advice = _ADVICE + " Keep `band` below 30 Hz." * (case.band is None or case.band[1] > _FAST)
    return Trace(measure, p, count, advice, partial(_cleaned, case, fast) if certain else doubt)


def _log_power(coefficients: Array) -> Array:
    power = np.square(np.abs(coefficients), dtype=float).sum(axis=-1)
    return np.log(power + np.finfo(float).tiny)


def _changes(case: AuditedSubject, power: Array) -> Array:
    """For each channel, the range of the classes' median log power."""
    return np.ptp([np.median(power[case.codes == code], axis=0) for code in np.unique(case.codes)], axis=0)


def _looks_like_muscle(case: AuditedSubject, fast: Array, slow: Array) -> bool:
    """Muscle is strongest at the rim of the cap and grows with frequency, unlike most brain sources."""
    peak = fast.argmax()
    rim, jaw = (at_sites(case.trials.ch_names, sites) for sites in (ON_RIM, OVER_JAW))
    if rim is not None and fast[rim].max(initial=0) < fast[peak] / 2:
        return False
    only_fast = case.band is not None and case.band[0] >= _FAST
    return bool(only_fast or fast[peak] > _RISING * slow[peak] or (jaw is not None and jaw[peak]))


def _cleaned(case: AuditedSubject, fast: Array) -> Array:
    """The signals less their fast part, and less the sources whose fast power follows the labels."""
    trials = case.trials
    parts = np.concatenate([fast.real, fast.imag], axis=2).astype(float)
    covariances = parts @ parts.swapaxes(1, 2)
    means = np.array([covariances[case.codes == code].mean(axis=0) for code in np.unique(case.codes)])
    variances, axes = np.linalg.eigh(means.mean(axis=0))
    live = variances > 1e-6 * variances[-1]
    axes, scales = axes[:, live], np.sqrt(variances[live])
    contrasts = (axes / scales).T @ means @ (axes / scales) - np.eye(len(scales))
    strengths, sources = np.linalg.eigh(np.sum(contrasts @ contrasts, axis=0))
    # At most half of them, so that a pipeline which reads the brain keeps something to read.
    sources = sources[:, (strengths > strengths[-1] / 5) & (np.arange(len(scales)) >= len(scales) / 2)]
    brain = trials.data - (axes * scales) @ sources @ ((axes / scales) @ sources).T @ trials.data
    if case.band is None or case.band[1] > _FAST:
        brain = below(brain, trials.sfreq, _FAST) * (case.band is None or case.band[0] < _FAST)
    return brain
