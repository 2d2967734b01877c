"""A study's one verdict, and the few sentences that give it."""

from collections.abc import Iterable

import pandas as pd

from wgtcsp.datasets import listing
from wgtcsp.evaluation._audit._verdicts import SEVERITY

QUESTIONS = {
    "order": "Do the labels follow time, run, file or session, or each other?",
    "baseline": "Can the labels be decoded from before the cue?",
    "duplicates": "Are some trials copies of others, or known to the model already?",
    "artefact": "Can the labels be read from eye or muscle activity alone?",
}
_FAULTS = {
    "order": "the labels follow the order of recording",
    "baseline": "the labels can be decoded before the cue",
    "duplicates": "the model has learned from its test trials",
    "artefact": "a pipeline leans on eye or muscle activity",
}
_CAUTIONS = {
    "order": "the order of the cues may give the labels away",
    "baseline": "the stretch before the cue hints at the labels",
    "duplicates": "some trials may count more than once",
    "artefact": "eye or muscle activity may give the labels away",
}


def overall_verdict(audit: pd.DataFrame, subjects: Iterable[str] = ()) -> str:
    """The worst verdict. It is "pass" only if every check ran and passed, on each of the ``subjects`` too."""
    if audit.empty:
        return "untested"
    verdicts = {*audit["verdict"], "untested" if _unaudited(audit, subjects) else "pass"}
    return max(verdicts, key=SEVERITY.__getitem__)


def headline(audit: pd.DataFrame, subjects: Iterable[str] = ()) -> list[str]:
    """The conclusion, then a passage for each check that failed or warned, then what was left untested."""
    if audit.empty:
        return []
    n_subjects, missing = audit["subject"].nunique(), _unaudited(audit, subjects)
    lines = [_conclusion(audit, overall_verdict(audit, missing))]
    for verdict, verb, claims in (("fail", "fails", _FAULTS), ("warn", "warns", _CAUTIONS)):
        for check, rows in audit[audit["verdict"] == verdict].groupby("check", sort=False):
            subject, detail = rows.iloc[0][["subject", "detail"]]
            example = f"{listing([subject])}: " if n_subjects > 1 else ""
            claim = claims.get(str(check), "see the table")
            lines.append(f"The {check} check {verb}{_among(rows, n_subjects)}: {claim}. {example}{detail}")
    gaps: dict[str, list[str]] = {}
    for check, rows in audit[audit["verdict"] == "untested"].groupby("check", sort=False):
        whose = _among(rows, n_subjects) * (len(rows) < n_subjects)
        gaps.setdefault(rows["detail"].iloc[0], []).append(f"{check}{whose}")
    if missing:
        gaps["Their audit did not finish, so nothing vouches for their scores. Run the study again."] = [
            listing(missing)
        ]
    return lines + [f"Not tested: {', '.join(checks)}. {why}" for why, checks in gaps.items()]


def _conclusion(audit: pd.DataFrame, verdict: str) -> str:
    if verdict == "fail":
        failed = audit.loc[audit["verdict"] == "fail", "subject"].unique()
        whose = "" if len(failed) == audit["subject"].nunique() else f" of {listing(failed, 6)}"
        return (
            f"The audit failed: the accuracy{whose} is not evidence of speech decoding, or of decoding "
            "any other imagery."
        )
    return {
        "warn": "The audit has warnings: the scores may stand, but read these before you report them.",
        "untested": "The audit is incomplete: it found nothing wrong, but could not run every check.",
        "pass": "The audit found nothing wrong.",
    }[verdict]


def _unaudited(audit: pd.DataFrame, subjects: Iterable[str]) -> list[str]:
    audited = set(audit["subject"])
    return [subject for subject in dict.fromkeys(subjects) if subject not in audited]


def _among(rows: pd.DataFrame, n_subjects: int) -> str:
    return f" in {len(rows)} of {n_subjects} subjects" if n_subjects > 1 else ""
