"""Which subjects may be one person, and so must not learn from each other."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.signal import windows
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from wgtcsp._types import Array
from wgtcsp.datasets import listing
from wgtcsp.preprocessing import CopyIndex, Signals, Trials, channel_key, condensed

_DATE = re.compile(r"(?<!\d)(?:19|20)\d\d([-_.]?)[01]\d\1[0-3]\d(?:[-_t ]\d\d(?:[-_.]?\d\d){1,2})?(?!\d)")
_OCCASION = re.compile(
    r"(?<![a-z])(?:(?:part|take|week|day|visit|ses|sess|session|run|block)[-_ ]?\d+|"
    r"(?:pre|post|before|after|(?:re)?test|train(?:ing)?|calib(?:ration)?|eval|offline|online|"
    r"morning|evening|first|second|third|copy)(?![a-z]))"
)
# A number after one of these words counts people; after a cohort's word and its own number, likewise.
_COHORT = re.compile(r"group|grp|cohort|site|lab|exp|experiment|study|set|dataset|cond|condition")
_PERSON = re.compile(
    r"ss|sbj|sub|subj|subject|participant|pp|vp|id|no|nr|user|person|volunteer|pilot|sim|"
    r"pat|patient|pt|control|ctrl|ctl|hc|healthy|stroke|young|old|male|female|eeg|data|rec|recording|file"
)
_CODE = re.compile(r"sub-[^\W_]+|[A-Z]+[-_]?\d\d+")  # one person's, as BIDS and clinics write it
_MOST_OF_ONE = 3  # files; more under one stem are numbered people, if they are most of the study

_RHYTHMS = (8, 30)  # Hz; below, the eyes and drifts make strangers look alike
_HALVES_APART = 2  # two recordings are near within so many times the distance between the halves of each ...
_PART_OF_USUAL = 0.25  # ... or within this part of their median distance to the others
_STANDS_OUT = 0.7  # one person's are also within this part of the distance to the nearest stranger ...
_COINCIDENCE = 1e-4  # ... and within this one's root by the number of channels, as on few anybody comes close
_FLOOR = 1e-4  # of the mean power, so that a reference or a flat channel has a logarithm


class SubjectSignature(NamedTuple):
    """What a subject is known by."""

    signals: Signals
    halves: Array  # the mean covariance of the earlier and of the later trials


def subject_signature(trials: Trials, unfiltered: Array, sfreq: float) -> SubjectSignature:
    """The same trials as they were recorded give the covariances, so that the run's band plays no part."""
    hertz, taper = fft.rfftfreq(unfiltered.shape[2], 1 / sfreq), windows.hann(unfiltered.shape[2])
    bins = (_RHYTHMS[0] <= hertz) & (hertz <= _RHYTHMS[1])

    def covariance(trial: Array) -> Array:
        spectra = fft.rfft(np.diff(trial, prepend=trial[:, :1]) * taper)[:, bins]  # steps have no drift
        return _unit_power((spectra @ spectra.conj().T).real)

    means = [sum(map(covariance, half)) / len(half) for half in np.array_split(unfiltered, 2)]
    return SubjectSignature(condensed(Signals(trials.data, trials.sfreq, trials.ch_names)), np.array(means))


def find_duplicate_subjects(subjects: Mapping[str, SubjectSignature], naming: str) -> dict[str, set[str]]:
    """For each subject, those that it must not learn from, itself among them.

    Where the names were only guessed from paths, files that seem to be one person stop the study.
    """
    names, traits = list(subjects), list(subjects.values())
    if len(names) < 2:
        return {name: {name} for name in names}
    share = CopyIndex(each.signals for each in traits).shared() > 0
    if groups := _groups(share, names):
        warnings.warn(
            f"{_described(groups, 'share trials')}, so neither learns from the other. Remove the copies, "
            "or join them as one subject.",
            stacklevel=1,
        )
    related = _together(share)
    evidence = {"names": similar_names(names) & (naming != "pattern"), "signals": similar_signatures(traits)}
    for kind, links in evidence.items():
        if groups := _groups(links & ~related, names):
            seen = f"By their {kind}, {_described(groups, 'seem to be one person')}"
            if naming == "paths":
                raise ValueError(
                    f"{seen}, who would then be on both sides of the score. Say whose each file is with "
                    "`pattern`: '{subject}_{session}.*' joins such files, and '{subject}.*' declares each "
                    "a person."
                )
            warnings.warn(
                f"{seen}, so neither learns from the other. If they are, join them as one subject's sessions"
                + ("; if not, give them unlike names." if kind == "names" else "."),
                stacklevel=1,
            )
            related = _together(related | links)
    return {name: {names[index] for index in np.flatnonzero(related[row])} for row, name in enumerate(names)}


def _together(links: Array) -> Array:
    """Which subjects any chain of links joins."""
    return _equal(connected_components(links, directed=False)[1])


def _equal(values: Array | Sequence[str]) -> Array:
    return np.asarray(values)[:, None] == np.asarray(values)


def _groups(links: Array, names: Sequence[str]) -> list[list[str]]:
    members = dict.fromkeys(tuple(np.flatnonzero(row).tolist()) for row in _together(links))
    return [[names[index] for index in each] for each in members if len(each) > 1]


def _described(groups: Sequence[Sequence[str]], fact: str) -> str:
    first, *others = (f"{listing(group[:-1], 4)} and {listing(group[-1:])}" for group in groups)
    more = f"; and {len(others) - 2} more" * (len(others) > 2)
    return f"{first} {fact}" + f" (likewise {'; '.join(others[:2])}{more})" * bool(others)


def similar_names(names: Sequence[str]) -> Array:
    """Which names differ only in an occasion, such as a date or "post", or in a closing number or letter."""
    words = [_without_occasions(name) for name in names]
    whole = [
        " ".join(each) if _names_somebody(each) else name for each, name in zip(words, names, strict=True)
    ]
    stems = [
        " ".join(each[:-1]) if _has_ending(each) and not _CODE.fullmatch(name) else joined
        for each, name, joined in zip(words, names, whole, strict=True)
    ]
    commonest, count = Counter(stems).most_common(1)[0]
    if count == len(names) or count > max(_MOST_OF_ONE, len(names) / 2):
        return _equal(whole) | (_equal(stems) & (np.array(stems) != commonest))
    return _equal(stems)


def _without_occasions(name: str) -> list[str]:
    """The name's other words and numbers."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).casefold()
    return re.findall(r"\d+|[^\W\d_]+", _OCCASION.sub(" ", _DATE.sub(" ", spaced)))


def _names_somebody(words: Sequence[str]) -> bool:
    """Whether the words end in a person's name or number."""
    if words and words[-1].isdecimal():
        return len(words) == 1 or not _COHORT.fullmatch(words[-2])
    return bool(words) and not (_PERSON.fullmatch(words[-1]) or _COHORT.fullmatch(words[-1]))


def _has_ending(words: Sequence[str]) -> bool:
    """One letter before a number, as in A01, is no name."""
    if not _names_somebody(words[:-1]) or (len(words[-2]) == 1 and words[-2].isalpha()):
        return False
    return words[-1].isdecimal() or len(words[-1]) == 1


def similar_signatures(subjects: Sequence[SubjectSignature]) -> Array:
    """Which subjects' covariances are about as near as the halves of one recording, and unlike others'."""
    keys = [[channel_key(name) for name in each.signals.ch_names or ()] for each in subjects]
    common = sorted(set(keys[0]).intersection(*keys))
    if len(common) < 2:
        return np.zeros((len(subjects),) * 2, bool)
    picks = ([own.index(key) for key in common] for own in keys)
    points = _log_euclidean(
        np.array([each.halves[:, at][:, :, at] for each, at in zip(subjects, picks, strict=True)])
    )
    distances = cdist(points.mean(axis=1), points.mean(axis=1))
    halves, usual = (
        np.linalg.norm(points[:, 0] - points[:, 1], axis=1),
        np.sort(distances)[:, len(points) // 2],
    )
    reach = np.maximum(_HALVES_APART * halves, _PART_OF_USUAL * usual)
    near = distances <= np.minimum.outer(reach, reach)
    # It takes two strangers to tell how far apart people are.
    stranger = np.where((~near).sum(axis=1) > 1, distances.min(axis=1, where=~near, initial=np.inf), 0)
    part = min(_STANDS_OUT, _COINCIDENCE ** (1 / len(common)))
    return near & (distances < part * np.minimum.outer(stranger, stranger))


def _log_euclidean(halves: Array) -> Array:
    """Covariances as points around their mean, whatever their units."""
    size = halves.shape[-1]
    halves = _unit_power(halves) + _FLOOR * np.eye(size)
    whitener = _of_eigenvalues(halves.mean(axis=(0, 1)), lambda values: values**-0.5)
    logs = _of_eigenvalues(
        whitener @ halves @ whitener, lambda values: np.log(values) - np.log(values).mean(-1, keepdims=True)
    )
    return logs.reshape(len(halves), 2, -1)


def _unit_power(covariances: Array) -> Array:
    power = np.einsum("...cc->...", covariances)[..., None, None] / covariances.shape[-1]
    return covariances / np.where(power > 0, power, 1)


def _of_eigenvalues(matrices: Array, function: Callable[[Array], Array]) -> Array:
    values, vectors = np.linalg.eigh(matrices)
    return vectors * function(values)[..., None, :] @ vectors.mT


# temporary aliases
Traits = SubjectSignature
traits_of = subject_signature
kin_of = find_duplicate_subjects
