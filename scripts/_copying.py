"""Ways in which a trial comes twice, and how often that is noticed, for the benchmark of the audit."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.signal import butter, resample_poly, sosfiltfilt

from wgtcsp._types import Array
from wgtcsp.preprocessing import CopyIndex, Trials, condensed, group_copies


def band_passed(trials: Trials, band: tuple[float, float] = (8, 30)) -> Trials:
    sos = butter(4, band, "bandpass", fs=trials.sfreq, output="sos")
    return trials.replace(data=sosfiltfilt(sos, trials.data))


def _laplacian(data: Array) -> Array:
    """Subtract the mean of the four most correlated channels, as not every cap has known positions."""
    count = min(4, data.shape[1] - 1)
    neighbours = np.argsort(-np.corrcoef(np.hstack(list(np.diff(data)))), axis=1)[:, 1 : count + 1]
    return data - data[:, neighbours].mean(axis=2)


def _noisy(fraction: float) -> Callable[[Trials], Array]:
    """Add white noise with this fraction of each channel's amplitude at 8-30 Hz."""
    return lambda trials: (
        trials.data
        + fraction
        * band_passed(trials).data.std(axis=2, keepdims=True)
        * (np.random.default_rng(0).standard_normal(trials.data.shape))
    )


def _margin(trials: Trials) -> int:
    return trials.data.shape[2] // 6


# Copies that can lie among the trials of one subject.
AUGMENTED: dict[str, Callable[[Trials], Array]] = {
    "sign-flipped": lambda trials: -trials.data,
    "time-reversed": lambda trials: trials.data[..., ::-1],
    "average reference": lambda trials: trials.data - trials.data.mean(axis=1, keepdims=True),
    "Laplacian": lambda trials: _laplacian(trials.data),
    "noise, 20%": _noisy(0.2),
    "noise, 50%": _noisy(0.5),
    "noise, 100%": _noisy(1.0),
}
# What a donor may hold of them.
PREPARED: dict[str, Callable[[Trials], Trials]] = {
    "another band": lambda trials: band_passed(trials, (1, 45)),
    "a narrow band": lambda trials: band_passed(trials, (8, 13)),
    "another window": lambda trials: trials.replace(
        data=band_passed(trials).data[..., 2 * _margin(trials) :]
    ),
    "another rate": lambda trials: band_passed(
        trials.replace(
            data=resample_poly(trials.data, 4, 5, axis=2, padtype="line"),
            sfreq=trials.sfreq and 0.8 * trials.sfreq,
        )
    ),
}


def found_in_folds(trials: Trials, kind: str) -> float:
    """Return the fraction of trials that are grouped with their copy, when all are shuffled."""
    n = len(trials.data)
    order = np.random.default_rng(0).permutation(2 * n)
    both = trials.replace(data=np.concatenate([trials.data, AUGMENTED[kind](trials)])[order])
    groups = group_copies(band_passed(both).data, both.data)[np.argsort(order)]
    return float(np.mean(groups[:n] == groups[n:]))


def found_in_donor(trials: Trials, kind: str) -> float:
    """Return the fraction of trials that are found in a donor which holds them, shuffled and altered."""
    donor = trials.replace(data=np.random.default_rng(0).permutation(trials.data))
    if kind in PREPARED:
        donor = PREPARED[kind](donor)
    else:
        donor = band_passed(donor.replace(data=AUGMENTED[kind](donor)))
    query = band_passed(trials).data
    query = query[..., : -_margin(trials)] if kind == "another window" else query
    return float(CopyIndex([condensed(donor)]).find(trials.replace(data=query)).mean())


def false_positives(people: Sequence[Trials]) -> tuple[int, int]:
    """Count the distinct trials that are grouped within their subject, and those found in another."""
    filtered = [band_passed(each) for each in people]
    within = sum(
        len(raw.data) - group_copies(each.data, raw.data).max() - 1
        for each, raw in zip(filtered, people, strict=True)
    )
    return int(within), int(CopyIndex(map(condensed, filtered)).shared().sum())
