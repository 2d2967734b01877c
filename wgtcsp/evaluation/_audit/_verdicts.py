"""From every subject's findings to verdicts, with few false alarms however large the study."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from wgtcsp.evaluation._audit._examine import CHECKS
from wgtcsp.evaluation._statistics import ALPHA

SEVERITY = {"pass": 0, "untested": 1, "warn": 2, "fail": 3}
# Chance of a false fail in a whole study by each of five routes: three checks on any one subject, and two
# on all subjects together. `duplicates` involves no chance.
_BUDGET = 0.01
_POOLED = ("baseline", "artefact")  # not `order`: subjects often share one sequence of cues


class _Row(NamedTuple):
    subject: str
    check: str
    verdict: str
    detail: str
    test: str = ""
    p: float | None = None


def audit_table(findings: Mapping[str, Sequence[Mapping[str, Any]]]) -> pd.DataFrame:
    """The audit's table, a row for each subject and check, from :func:`examine`'s findings by subject."""
    rows = [_Row(subject, **row) for subject, own in findings.items() for row in own]
    worst: dict[tuple[str, str], _Row] = {}
    for check in CHECKS:
        for row in _standing([row for row in rows if row.check == check], pooled=check in _POOLED):
            key = row.subject, check
            worst[key] = max(worst.get(key, row), row, key=lambda each: SEVERITY[each.verdict])
    keys = [(subject, check) for subject in findings for check in CHECKS]
    return pd.DataFrame([worst[key][:4] for key in keys if key in worst], columns=list(_Row._fields[:4]))


def _standing(rows: list[_Row], *, pooled: bool) -> list[_Row]:
    """One check's findings, without those that chance explains, and with doubtful fails made warnings."""
    tests: dict[tuple[str, str], tuple[float, str]] = {}
    for row in rows:
        if row.p is not None:
            tests.setdefault((row.subject, row.test), (row.p, row.verdict))
    names, counts = {test for _, test in tests}, Counter(subject for subject, _ in tests)
    widespread = set()
    for name in names if pooled else ():
        # Subjects that fail on their own are left out, so that one of them does not taint the others.
        own = [
            max(p, 1e-300)
            for (_, test), (p, verdict) in tests.items()
            if test == name and not (verdict == "fail" and p * len(tests) < _BUDGET)
        ]
        if len(own) > 1 and special.chdtrc(2 * len(own), -2 * np.log(own).sum()) * len(names) < _BUDGET:
            widespread.add(name)  # by Fisher's method
    certain, doubtful = [], []
    for row in rows:
        if row.p is None or row.p * len(tests) < _BUDGET or (row.test in widespread and row.p <= ALPHA):
            certain.append(row)
        elif row.p * counts[row.subject] < _BUDGET:  # it would stand in a study of this subject alone
            detail = f"{row.detail} Among this many subjects, one such finding may be chance."
            doubtful.append(row._replace(verdict="warn", detail=detail))
    return certain + doubtful
