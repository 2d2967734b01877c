"""The check ``duplicates``: trials that are equal or overlap."""

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from wgtcsp.datasets._recording import listing
from wgtcsp.evaluation._audit._case import AuditCase, Finding
from wgtcsp.evaluation._protocol._splits import Fold
from wgtcsp.evaluation._protocol._subject import SubjectTrials, number
from wgtcsp.preprocessing._copies import fingerprints


def check_duplicates(case: AuditCase) -> Iterator[Finding]:
    """Report the groups, and make sure that the folds which were run keep them whole."""
    groups = number(case.trials.groups)
    sizes = np.bincount(groups)
    if sizes.max() == 1:
        yield Finding("pass", "No two trials are equal or overlap.")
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
    mixed = "" if number(groups, case.codes).max() + 1 == len(sizes) else " Some differ in their label."
    yield Finding(
        "warn",
        f"{fact}{mixed} Each set was kept in one fold, so the score is not inflated, but it rests on "
        f"{len(sizes)} independent trials. Report that number, and remove any accidental copies.",
    )


def trial_digests(trials: SubjectTrials) -> frozenset[str]:
    """What tells each trial from those of other subjects. Flat ones are dropouts, and nobody's own."""
    return frozenset(each.tobytes().hex() for each in fingerprints(trials.signals) if each.any())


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


def _shares_samples(trials: SubjectTrials, fold: Fold) -> bool:
    """Within a group, only onsets on one clock can show that two trials lie apart."""
    clocks = number(trials.sessions, trials.runs, trials.files)
    duration = trials.window[1] - trials.window[0] - 0.5 / trials.sfreq
    for trial in fold.test:
        kin = fold.train[trials.groups[fold.train] == trials.groups[trial]]
        apart = np.abs(trials.onsets[kin] - trials.onsets[trial]) > duration
        if not np.all(apart & (clocks[kin] == clocks[trial])):
            return True
    return False
