"""From every subject's findings to verdicts, with few false alarms however large the study."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from wgtcsp.evaluation._audit._examine import CHECKS
from wgtcsp.evaluation._protocol._chance import ALPHA

_COLUMNS = ["subject", "check", "verdict", "detail"]
SEVERITY = {"pass": 0, "untested": 1, "warn": 2, "fail": 3}
# Chance of a false fail in a whole study by each of five routes: three checks on any one subject, and two
# on all subjects together. `duplicates` involves no chance.
_BUDGET = 0.01
_POOLED = ("baseline", "artefact")  # not `order`: subjects often share one sequence of cues


def conclude(findings: Mapping[str, Sequence[Mapping[str, Any]]]) -> pd.DataFrame:
    """The audit's table, a row for each subject and check, from :func:`examine`'s findings by subject."""
    table = pd.DataFrame(
        [{"subject": subject, **row} for subject, rows in findings.items() for row in rows],
        columns=[*_COLUMNS, "test", "p"],
    ).astype({"p": float})
    verdicts = {}
    for check in CHECKS:
        standing = _standing(table[table["check"] == check], pooled=check in _POOLED)
        for subject, rows in standing.groupby("subject", sort=False):
            worst = rows.loc[rows["verdict"].map(SEVERITY).idxmax()]
            verdicts[subject, check] = worst["verdict"], worst["detail"]
    keys = [(subject, check) for subject in findings for check in CHECKS]
    return pd.DataFrame([(*key, *verdicts[key]) for key in keys if key in verdicts], columns=_COLUMNS)


def _standing(rows: pd.DataFrame, *, pooled: bool) -> pd.DataFrame:
    """One check's findings, without those that chance explains, and with doubtful fails made warnings."""
    tests = rows[rows["p"].notna()].drop_duplicates(["subject", "test"])
    certain = rows["p"].isna() | (rows["p"] * len(tests) < _BUDGET)  # Bonferroni
    if pooled:
        for test, own in tests.groupby("test"):
            # Subjects that fail on their own are left out, so that one of them does not taint the others.
            p = own["p"][~(certain[own.index] & (own["verdict"] == "fail"))].clip(1e-300)
            fisher = special.chdtrc(2 * len(p), -2 * np.log(p).sum()) if len(p) > 1 else 1
            if fisher * tests["test"].nunique() < _BUDGET:
                certain |= (rows["test"] == test) & (rows["p"] <= ALPHA)
    doubtful = rows[~certain & (rows["p"] * rows["subject"].map(tests["subject"].value_counts()) < _BUDGET)]
    caveat = " Among this many subjects, one such finding may be chance."
    doubtful = doubtful.assign(verdict="warn", detail=doubtful["detail"].astype(object) + caveat)
    return pd.concat([rows[certain], doubtful])
