"""Which subjects may be one person, and so must not learn from each other."""

from collections.abc import Mapping

from wgtcsp.evaluation._audit import trial_digests
from wgtcsp.evaluation._protocol._subject import SubjectTrials

Traits = frozenset[str]


def traits_of(trials: SubjectTrials) -> Traits:
    return trial_digests(trials)


def kin_of(subjects: Mapping[str, Traits], naming: str) -> dict[str, set[str]]:
    return {name: {other for other in subjects if own & subjects[other]} for name, own in subjects.items()}
