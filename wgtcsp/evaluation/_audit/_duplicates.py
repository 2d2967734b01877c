"""The check ``duplicates``: trials that are one signal, or that a model has learned from before."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from wgtcsp.datasets import listing
from wgtcsp.evaluation._audit._case import AuditedSubject, Finding
from wgtcsp.evaluation._splits import Fold
from wgtcsp.preprocessing import Trials, channel_key, factorize, fingerprints

# PhysioNet's EEG Motor Movement/Imagery Dataset is known by its cap and rate, as we ship none of its signals.
_PHYSIONET_RATE = 160.0
_PHYSIONET_ROWS = {
    "FC C CP": "z123456",
    "Fp O": "z12",
    "AF PO": "z3478",
    "F P": "z12345678",
    "FT TP": "78",
    "I": "z",
}
_PHYSIONET_CAP = {
    channel_key(row + place)
    for rows, places in (_PHYSIONET_ROWS | {"T": ("7", "8", "9", "10")}).items()
    for row in rows.split()
    for place in places
}


def check_duplicates(case: AuditedSubject) -> Iterator[Finding]:
    """Report the groups, and make sure that the folds which were run keep them whole."""
    yield from _known_to_hands(case)
    groups = factorize(case.trials.groups)
    sizes = np.bincount(groups)
    if sizes.max() == 1:
        yield Finding("pass", "No trial is a copy of another, or overlaps it.")
        return
    fact = f"{sizes[sizes > 1].sum()} of {len(groups)} trials are copies of others or overlap them."
    if any(np.isin(groups[fold.test], groups[fold.train]).any() for fold in case.folds):
        if any(_shares_samples(case.trials, fold) for fold in case.folds):
            yield Finding(
                "fail",
                f"{fact} Some test trials share samples with training trials, which gives them away. "
                "Remove the copies, or cut trials that do not overlap (`window`).",
            )
        else:
            yield Finding(
                "warn",
                f"{fact} They form long chains, so each fold tests on an unbroken stretch. Trials that "
                "overlap are not independent: intervals and p-values are too confident. Shorten `window`.",
            )
        return
    mixed = "" if factorize(groups, case.codes).max() + 1 == len(sizes) else " Some differ in their label."
    yield Finding(
        "warn",
        f"{fact}{mixed} Each set was kept in one fold, so the score is not inflated, but it rests on "
        f"{len(sizes)} independent trials. Report that number, and remove any accidental copies.",
    )


def _known_to_hands(case: AuditedSubject) -> Iterator[Finding]:
    if not (names := [name for name, decoder in case.pipelines.items() if decoder.uses_hands]):
        return
    recording = case.plan.recordings[0]
    channels = {channel_key(name) for name in recording.ch_names}
    used = {channel_key(name) for name in case.trials.ch_names}
    at_rate = np.isclose(recording.sfreq, _PHYSIONET_RATE)
    if channels >= _PHYSIONET_CAP and (at_rate or len(channels) <= len(_PHYSIONET_CAP) + 1):  # and a trigger
        verdict, sign = "fail", "has the 64 channels"
    elif at_rate and used <= _PHYSIONET_CAP:
        verdict, sign = "warn", "has the rate of 160 Hz and some channels"
    else:
        return
    yield Finding(
        verdict,
        f"This recording {sign} of PhysioNet's EEG Motor Movement/Imagery Dataset, and {listing(names)} uses "
        '`donors="hands"`, which was learnt from that dataset. The model may have seen these very trials and '
        "their labels. Score it on other recordings, or give PhysioNet's other subjects as donors instead.",
    )


def trial_digests(trials: Trials) -> frozenset[str]:
    """What tells each trial from those of other subjects. Flat ones are dropouts, and nobody's own."""
    return frozenset(each.tobytes().hex() for each in fingerprints(trials.data) if each.any())


def shared_trials(digests: Mapping[str, Collection[str]]) -> Iterator[tuple[str, dict[str, Any]]]:
    """A finding for each subject whose trials another has too, from their :func:`trial_digests`."""
    owners = defaultdict(list)
    for subject, own in digests.items():
        for digest in own:
            owners[digest].append(subject)
    for subject, own in digests.items():
        if shared := [owners[digest] for digest in own if len(owners[digest]) > 1]:
            others = sorted({name for names in shared for name in names} - {subject})
            detail = (
                f"{len(shared)} trials are also those of {listing(others)}. Neither learns from the other, "
                "but the statistics over subjects count them twice. Remove the copy, or join the two."
            )
            yield subject, {"check": "duplicates", **Finding("warn", detail)._asdict()}


def _shares_samples(trials: Trials, fold: Fold) -> bool:
    """Within a group, only onsets on one clock can show that two trials lie apart."""
    clocks = factorize(trials.sessions, trials.runs, trials.files)
    duration = trials.window[1] - trials.window[0] - 0.5 / trials.sfreq
    for trial in fold.test:
        kin = fold.train[trials.groups[fold.train] == trials.groups[trial]]
        apart = np.abs(trials.onsets[kin] - trials.onsets[trial]) > duration
        if not np.all(apart & (clocks[kin] == clocks[trial])):
            return True
    return False
