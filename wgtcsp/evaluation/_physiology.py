"""Where channels lie on the scalp, and which places the classes' names point to."""

import math
import re
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from mne.time_frequency import psd_array_welch
from scipy.ndimage import uniform_filter1d
from scipy.spatial.distance import cdist

from wgtcsp._types import Array
from wgtcsp.datasets import TrialPlan
from wgtcsp.evaluation._options import Span
from wgtcsp.preprocessing import Trials, standard_name, standard_positions
from wgtcsp.spatial import peak_values

# Patterns of 10-05 names. T5 and T6 are the old names of P7 and P8.
_REGIONS = {
    "frontal": r"(Fp|AFp|AF|AFF|F|FFC)(z|\d+h?)",
    "central": r"(FC|FCC|C|CCP|CP)(z|\d+h?)",
    "temporal": r"(?!T[56]$)(FFT|FT|FTT|T|TTP|TP|TPP)\d+h?",
    "posterior": r"(CPP|P|PPO|PO|POO|O|OI|I)(z|\d+h?)|T[56]",
}
_HEMISPHERES = {"left": r"[^AM].*[13579]h?|AF.*[13579]h?", "right": r"[^AM].*[02468]h?|AF.*[02468]h?"}
_OVER_THE_HANDS = (("C3", "C4"), ("CP3", "CP4"), ("FC3", "FC4"), ("C1", "C2"), ("C5", "C6"), ("CP5", "CP6"))
_MOTOR_WORDS = re.compile(r"left|right|hands?|fists?|arms?|foot|feet|legs?|tongue|grasp|rest|idle")
_FARTHEST = 0.03  # metres from a 10-05 site at which an electrode still counts as being there


def scalp_regions(trials: Trials) -> dict[str, Array]:
    """The channels of each region that has any. Unless the classes are all movements, the hemispheres too."""
    sites = _sites(trials.ch_names, trials.positions)
    is_motor = all(any(map(_MOTOR_WORDS.fullmatch, _words(label))) for label in np.unique(trials.labels))
    patterns = _REGIONS if is_motor else _REGIONS | _HEMISPHERES
    picks = {
        region: np.flatnonzero([re.fullmatch(pattern, site) is not None for site in sites])
        for region, pattern in patterns.items()
    }
    if not any(sites):
        warnings.warn(
            "`regions=True` needs to know where the channels lie, and so scored no region. Give the channels "
            "their 10-05 names, such as C3, or give the data a montage.",
            stacklevel=2,
        )
    return {region: channels for region, channels in picks.items() if len(channels)}


def channel_regions(ch_names: Sequence[str], positions: Array) -> list[str]:
    """Each channel's region; empty where it is not known."""
    return [
        next((region for region, pattern in _REGIONS.items() if re.fullmatch(pattern, site)), "")
        for site in _sites(ch_names, positions)
    ]


def _sites(ch_names: Sequence[str], positions: Array) -> list[str]:
    """Each channel's 10-05 site, by its name or else by its position; empty where there is neither."""
    known = standard_positions()
    names = [standard_name(name) for name in ch_names]
    if 2 * sum(name in known for name in names) > len(names):  # in BioSemi's A1 to D32, C3 is not C3
        return [name if name in known else "" for name in names]
    distances = np.nan_to_num(cdist(positions, list(known.values())), nan=np.inf)
    return [list(known)[row.argmin()] if row.min() < _FARTHEST else "" for row in distances]


def _words(label: str) -> list[str]:
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+", str(label))]


def left_right_classes(labels: Iterable[str]) -> tuple[str, str] | None:
    """The class of the left side and that of the right, if the names tell them; hands, if there are more."""
    words = {str(label): set(_words(label)) for label in labels}
    left, right = ([label for label in words if side in words[label]] for side in ("left", "right"))
    if len(left) > 1:
        left, right = ([label for label in side if "hand" in words[label]] for side in (left, right))
    return (left[0], right[0]) if len(left) == len(right) == 1 and left != right else None


def hand_channels(ch_names: Iterable[str]) -> tuple[str, str] | None:
    """The channels over the left and the right hemisphere's hand area: C3 and C4, or the nearest pair."""
    ch_names = list(ch_names)
    named = dict(zip(_sites(ch_names, np.full((len(ch_names), 3), np.nan)), ch_names, strict=True))
    pairs = ((named[left], named[right]) for left, right in _OVER_THE_HANDS if {left, right} <= named.keys())
    return next(pairs, None)


BANDS = {"delta": (1, 4), "theta": (4, 8), "mu": (8, 13), "beta": (13, 30), "gamma": (30, 45)}  # Hz

_SEGMENT, _MAP_SEGMENT = 1.0, 0.5  # seconds in each of Welch's segments, for the table and for the maps
_SHORTEST = 0.25  # seconds; two cycles of the mu rhythm
_MARGIN = 0.1  # seconds left free before the cue, whose marker may come late
_FILTERED_OUT = 0.01  # of the density at 8-30 Hz; unfiltered EEG has ten times that even at 45 Hz
_MAP_HERTZ = (4, 40)
_MAP_CHANNELS, _MAP_COLUMNS, _SMOOTHED_COLUMNS = 3, 40, 3
_CHUNK_BYTES = 8e6  # beyond 10 MB, MNE transforms one row at a time

Rows = list[dict[str, Any]]


def describe_subject(
    plan: TrialPlan,
    trials: Trials,
    baseline: Span | None,
    rereference: Callable[[Array], Array] | None = None,
) -> dict[str, Rows]:
    """The rows of the table ``erd``, and the one row of ``Results.recordings``.

    Power is measured on the recording as it was read, since the decoder's band-pass would remove some bands
    and smear the task into the baseline.
    """
    classes, counts = np.unique(trials.labels, return_counts=True)
    recording: dict[str, Any] = {
        "sfreq": plan.sfreq,
        "ch_names": list(trials.ch_names),
        "positions": np.nan_to_num(trials.positions).round(5).tolist(),
        "window": list(trials.window),
        "n_trials": dict(zip(classes.tolist(), counts.tolist(), strict=True)),
        "n_sessions": len(set(trials.sessions)),
        "n_runs": len(set(zip(trials.sessions, trials.runs, strict=True))),
    }
    rows: Rows = []
    if stretches := _stretches(baseline or plan.baseline, trials.window):
        rest, task = stretches
        epochs = plan.load(window=(min(rest[0], task[0]), max(rest[1], task[1])))
        signals, labels = epochs.get_data(copy=False), trials.labels[epochs.selection]
        signals = rereference(signals) if rereference else signals
        before, during = (
            slice(first, last + 1) for first, last in epochs.time_as_index(stretches, use_rounding=True)
        )
        percent, power, contrast = _changes(signals[..., before], signals[..., during], labels, plan.sfreq)
        rows = [
            {"label": label, "channel": channel, "band": band, "percent": float(values[row, column])}
            for row, label in enumerate(np.unique(labels).tolist())
            for column, channel in enumerate(trials.ch_names)
            for band, values in percent.items()
        ]
        if percent:
            picks = _telling_channels(trials, contrast)
            hertz = max(BANDS[next(iter(percent))][0], _MAP_HERTZ[0]), BANDS[next(reversed(percent))][1]
            maps = _time_frequency(signals[:, picks], labels, epochs.times, before, hertz, plan.sfreq)
            maps["channels"] = [trials.ch_names[pick] for pick in picks]
            recording |= {"baseline": list(rest), "task": list(task), "power": power, "time_frequency": maps}
    return {"erd": rows, "recording": [recording]}


def _stretches(baseline: Span | None, window: list[float]) -> tuple[Span, Span] | None:
    """The baseline and the task. A window that begins before the cue holds both."""
    start, end = window
    baseline = baseline or (start, -_MARGIN)
    task = (max(start, baseline[1], 0.0), end) if start < baseline[1] and baseline[0] < end else (start, end)
    return (baseline, task) if min(baseline[1] - baseline[0], task[1] - task[0]) >= _SHORTEST else None


class _Changes(NamedTuple):
    percent: dict[str, Array]  # by band, (n_classes, n_channels)
    power: dict[str, list[float]]  # by band, each channel's in the baseline
    contrast: Array  # how well each channel's power tells the classes


def _changes(rest: Array, task: Array, labels: Array, sfreq: float) -> _Changes:
    """A class's power is averaged over its trials before the ratio (Pfurtscheller and Lopes da Silva, 1999).

    Both stretches are cut into segments of one length, so that they leak alike.
    """
    length = min(round(_SEGMENT * sfreq), rest.shape[2], task.shape[2])
    (before, freqs), (during, _) = (_welch(each, sfreq, length) for each in (rest, task))
    percent, power, contrast = {}, {}, np.zeros(rest.shape[1])
    for band in _bands_held((before + during).mean(axis=0), freqs, sfreq):
        low, high = BANDS[band]
        # The share of each bin that lies in the band, so that neighbouring bands share the bin on their edge.
        shares = (np.minimum(freqs + freqs[1] / 2, high) - np.maximum(freqs - freqs[1] / 2, low)).clip(0)
        percent[band] = _change(*(_class_means(each @ shares, labels) for each in (before, during)))
        power[band] = (before @ shares).mean(axis=0).tolist()
        if band in ("mu", "beta"):
            contrast += _explained_by_class(during @ shares, labels)
    return _Changes(percent, power, contrast)


def _welch(signals: Array, sfreq: float, length: int) -> tuple[Array, Array]:
    """Flat-topped segments that reach the stretch's end, so that all of its time counts about alike."""
    spare = signals.shape[2] - length
    step = spare // math.ceil(2 * spare / length) if spare else length
    chunks = np.array_split(signals, min(len(signals), int(signals.nbytes / _CHUNK_BYTES) + 1))
    options = {"fmax": 50, "n_fft": length, "n_overlap": length - step, "window": ("tukey", 0.5)}
    spectra = [psd_array_welch(chunk, sfreq, **options, verbose="error") for chunk in chunks]
    return np.concatenate([power for power, _ in spectra]), spectra[0][1]


def _bands_held(power: Array, freqs: Array, sfreq: float) -> list[str]:
    """The bands that the segments resolve, and no filter has removed. Files seldom name their filters."""
    typical = np.median(power, axis=0)

    def density(low: float, high: float, quantile: float) -> float:
        inside = typical[(low <= freqs) & (freqs <= high)]
        return float(np.quantile(inside, quantile)) if inside.size else 0.0

    return [
        band
        for band, (low, high) in BANDS.items()
        if freqs[1] <= 1.01 * low
        and (low + high) / 2 < sfreq / 2
        # Mu and beta are the reference, and a strong rhythm in one must not hide the other.
        and (band in ("mu", "beta") or density(low, high, 0.25) > _FILTERED_OUT * density(8, 30, 0.5))
    ]


def _class_means(power: Array, labels: Array) -> Array:
    return np.array([power[labels == label].mean(axis=0) for label in np.unique(labels)])


def _change(before: Array, during: Array) -> Array:
    """NaN where there was no power, as on a flat channel."""
    return 100 * (during / np.where(before > 0, before, np.nan) - 1)


def _explained_by_class(power: Array, labels: Array) -> Array:
    """The share of each channel's variance in log power that lies between the classes."""
    logs = np.log(power + np.finfo(float).tiny)
    between = _class_means(logs, labels)[np.unique(labels, return_inverse=True)[1]].var(axis=0)
    return between / np.maximum(logs.var(axis=0), 1e-12)


def _telling_channels(trials: Trials, contrast: Array) -> list[int]:
    """For left and right, the hand areas; then the channels at which the classes differ most."""
    expected = hand_channels(trials.ch_names) if left_right_classes(np.unique(trials.labels)) else None
    picks = [*map(trials.ch_names.index, expected or ()), *np.argsort(-contrast, kind="stable").tolist()]
    return list(dict.fromkeys(picks))[:_MAP_CHANNELS]


def _time_frequency(
    signals: Array, labels: Array, times: Array, baseline: slice, hertz: Span, sfreq: float
) -> dict[str, Any]:
    """``percent`` is (n_classes, n_channels, n_freqs, n_times). Every segment lies wholly in the data."""
    length = min(round(_MAP_SEGMENT * sfreq), len(times[baseline]))
    step = min(length, max(1, round((len(times) - length) / _MAP_COLUMNS)))
    options: dict[str, Any] = {"fmin": hertz[0], "fmax": min(hertz[1], _MAP_HERTZ[1]), "average": None}
    options |= {"n_fft": round(sfreq), "window": "hann", "verbose": "error"}
    options |= {"n_per_seg": length, "n_overlap": length - step}
    (before, freqs), (during, _) = (
        psd_array_welch(each, sfreq, **options) for each in (signals[..., baseline], signals)
    )
    power = uniform_filter1d(_class_means(during, labels), _SMOOTHED_COLUMNS, mode="nearest")
    percent = _change(_class_means(before, labels).mean(axis=-1, keepdims=True), power)
    return {
        "labels": np.unique(labels).tolist(),
        "freqs": freqs.round(2).tolist(),
        "times": (times[0] + (step * np.arange(during.shape[-1]) + length / 2) / sfreq).round(3).tolist(),
        "percent": np.nan_to_num(percent).clip(max=1e6).round().astype(int).tolist(),
    }


_COLUMNS = ["subject", "band", "channels", "contralateral", "ipsilateral", "index"]
_FEWEST_CHANNELS = 3  # any two correlate perfectly


def lateralisation(erd: pd.DataFrame) -> pd.DataFrame:
    """Per subject and rhythm, the change over the hemisphere opposite the class's side and over its own."""
    rows = []
    for subject, own in erd.groupby("subject", sort=False) if len(erd) else ():
        live = own.dropna(subset="percent")["channel"].unique()  # a flat channel has no change
        classes, channels = left_right_classes(own["label"].unique()), hand_channels(live)
        for band, changes in own[own["band"].isin(["mu", "beta"])].groupby("band", sort=False):
            if classes and channels:
                table = changes.pivot(index="label", columns="channel", values="percent")
                square = table.loc[list(classes), list(channels)].to_numpy()  # left first, both ways
                opposite, same = np.trace(square[::-1]) / 2, np.trace(square) / 2
                rows.append((subject, band, " and ".join(channels), opposite, same, same - opposite))
    return pd.DataFrame(rows, columns=_COLUMNS if rows else None)


class PatternAgreement(NamedTuple):
    """The correlation over channels, and the channel at which either map is strongest."""

    r: float
    pattern_peak: str
    erd_peak: str


def pattern_agreement(
    erd: pd.DataFrame,
    power: Mapping[str, Sequence[float]],
    patterns: Array,
    classes: Sequence[str],
    bands: Array,
    ch_names: Sequence[str],
) -> PatternAgreement | None:
    """Compare a subject's ERD with the leading patterns; None if they have too little in common.

    A source adds power to a channel in proportion to its pattern's square. So with two classes, the squares
    of their first patterns should differ as their ERD does. With more, the class in which a source is
    strongest does not say in which it weakens, so only the places are compared at which the classes differ.

    The ERD is taken in the patterns' ``bands`` (low and high in Hz, a row per pattern), and times each
    channel's baseline ``power``: in percent, it is equally large wherever the source outweighs the others.
    """
    labels = erd["label"].unique().tolist()
    signs = {
        classes.index(label): sign for label, sign in zip(labels, (1, -1), strict=False) if label in classes
    }
    if len(labels) > 2:
        signs = dict.fromkeys(range(min(len(labels), len(patterns))), 1)
    hertz = np.array(list(BANDS.values()), float)
    edges = bands[list(signs), :, np.newaxis]
    covered = (np.minimum(edges[:, 1], hertz[:, 1]) - np.maximum(edges[:, 0], hertz[:, 0])).clip(0)
    shares = dict(zip(BANDS, covered.sum(axis=0) / np.diff(hertz)[:, 0], strict=True))
    observed = np.zeros((len(labels), len(ch_names)))
    for band, rows in erd.groupby("band"):
        percent = rows.pivot(index="label", columns="channel", values="percent").loc[labels, ch_names]
        observed += shares[band] * percent.fillna(0).to_numpy() * power[band]
    observed = observed[0] - observed[1] if len(labels) == 2 else observed.std(axis=0)
    expected = np.array([*signs.values()]) @ (patterns / peak_values(patterns))[list(signs)] ** 2
    if len(ch_names) < _FEWEST_CHANNELS or not (np.ptp(observed) and np.ptp(expected)):
        return None
    peaks = (ch_names[np.abs(each).argmax()] for each in (expected, observed))
    return PatternAgreement(float(np.corrcoef(observed, expected)[0, 1]), *peaks)


# temporary aliases
Agreement = PatternAgreement
sided_classes = left_right_classes
