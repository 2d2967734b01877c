"""Trials that were saved in another unit than the rest."""

import warnings

import numpy as np

from wgtcsp._types import Array

_FEWEST = 5  # trials: fewer are taken for artefacts
_REFUSED_SHARE = 0.25  # more than the weights should be asked to dismiss


def check_one_unit(power: Array) -> None:
    """Refuse, or warn of, trials whose amplitude is a power of 1000 off. ``power`` is the channels'."""
    typical = np.sort(power, axis=1)[:, power.shape[1] // 2]
    thousands = np.log10(typical[typical > 0]) / 6
    if len(thousands) < 2 * _FEWEST or np.ptp(thousands) < 0.75:
        return
    thousands -= np.sort(thousands)[len(thousands) // 2]
    steps = np.where(np.abs(thousands - thousands.round()) < 0.2, thousands.round(), 0)
    values, counts = np.unique(steps[steps != 0], return_counts=True)
    if counts.max(initial=0) < _FEWEST:
        return
    step, count = values[counts.argmax()], counts.max()
    first = np.flatnonzero(typical > 0)[(steps == step).argmax()]
    found = (
        f"{count} trials of X, from trial {first} on, are about {1000 ** abs(step):,.0f} times "
        f"{'larger' if step > 0 else 'smaller'} than the rest"
    )
    advice = "Convert them, or give each session to `subjects` or `donors`, which align them one by one."
    if count >= _REFUSED_SHARE * len(power):
        raise ValueError(f"{found}, as if in another unit. {advice}")
    warnings.warn(f"{found}, and count as artefacts. Are they in another unit? {advice}", stacklevel=2)
