"""The few sentences that sum an audit up."""

import pandas as pd

from wgtcsp.datasets._recording import listing

_FAULTS = {
    "order": "the labels follow the order of recording",
    "baseline": "the labels can be decoded before the cue",
    "duplicates": "test trials share samples with training trials",
    "artefact": "a pipeline leans on eye or muscle activity",
}
_CAUTIONS = {
    "order": "the labels may follow the order of recording",
    "baseline": "the stretch before the cue hints at the labels",
    "duplicates": "some trials are equal or overlap",
    "artefact": "eye or muscle activity may give the labels away",
}


def headline(audit: pd.DataFrame) -> list[str]:
    """The conclusion, then a line for each check that failed or warned, then what was left untested."""
    if audit.empty:
        return []
    n_subjects = audit["subject"].nunique()
    failed = audit.loc[audit["verdict"] == "fail", "subject"].unique()
    if len(failed):
        whose = "" if len(failed) == n_subjects else f" of {listing(failed, 6)}"
        lines = [
            f"The audit failed: the accuracy{whose} is not evidence of speech decoding, or of decoding "
            "any other imagery."
        ]
    elif (audit["verdict"] == "warn").any():
        lines = ["The audit found nothing that voids the scores, but has warnings."]
    elif (audit["verdict"] == "pass").any():
        lines = [
            f"The audit found nothing wrong{' in what it could test' * any(audit['verdict'] != 'pass')}."
        ]
    else:
        lines = ["No audit could run."]

    for verdict, claims in (("fail", _FAULTS), ("warn", _CAUTIONS)):
        for check, rows in audit[audit["verdict"] == verdict].groupby("check", sort=False):
            subject, detail = rows.iloc[0][["subject", "detail"]]
            example = f"{listing([subject])}: " if n_subjects > 1 else ""
            claim = claims.get(str(check), "see the table")
            lines.append(f"{check} ({verdict}{_among(rows, n_subjects)}): {claim}. {example}{detail}")
    gaps: dict[str, list[str]] = {}
    for check, rows in audit[audit["verdict"] == "untested"].groupby("check", sort=False):
        whose = _among(rows, n_subjects) * (len(rows) < n_subjects)
        gaps.setdefault(rows["detail"].iloc[0], []).append(f"{check}{whose}")
    return lines + [f"Not tested: {', '.join(checks)}. {why}" for why, checks in gaps.items()]


def _among(rows: pd.DataFrame, n_subjects: int) -> str:
    return f" in {len(rows)} of {n_subjects} subjects" if n_subjects > 1 else ""
