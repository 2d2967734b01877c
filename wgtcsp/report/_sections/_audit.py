"""The audit's findings, which open the report."""

import pandas as pd

from wgtcsp.evaluation import QUESTIONS, Results
from wgtcsp.report._markup import Html, folded, join, prose, table, tag

_VERDICTS = ("fail", "warn", "untested", "pass")  # worst first
_LOOKS = {"fail": "audit alarm", "warn": "audit caution", "untested": "audit", "pass": "audit clear"}


def audit_panel(results: Results) -> Html:
    """Every reason is in sight, unless the audit passed. Its verdict alone sets the colour."""
    audit = results.audit
    if audit.empty:
        text = "Nothing has checked whether these scores come from the brain or from the recording."
        return tag("aside", tag("strong", "Not audited."), " ", text, class_="notice plain", id="audit")
    conclusion, *reasons = results.findings
    checks = [_check(str(name), rows) for name, rows in audit.groupby("check", sort=False)]
    content = [tag("h2", conclusion), *map(_reason, reasons), *checks]
    if results.verdict == "pass":
        content = [folded(join(conclusion, tag("small", "Every subject passed every check.")), *checks)]
    return tag("aside", *content, class_=_LOOKS[results.verdict], id="audit")


def _reason(text: str) -> Html:
    claim, stop, evidence = text.partition(". ")
    return tag("p", tag("strong", claim, stop), prose(evidence))


def _badge(verdict: str, text: str) -> Html:
    return tag("span", text, class_=f"badge {verdict}")


def _check(name: str, rows: pd.DataFrame) -> Html:
    """The counts of a check's verdicts and, on a click, every finding, worst first."""
    counts = rows["verdict"].value_counts()
    badges = [_badge(verdict, f"{counts[verdict]} {verdict}") for verdict in _VERDICTS if verdict in counts]
    findings = [
        [_badge(verdict, verdict), ", ".join(map(str, same["subject"])), prose(str(detail))]
        for verdict in _VERDICTS
        for detail, same in rows[rows["verdict"] == verdict].fillna("").groupby("detail", sort=False)
    ]
    heading = join(name, tag("small", QUESTIONS.get(name, "")), tag("span", *badges, class_="badges"))
    rest = table(["Verdict", "Subjects", "Finding"], findings, numbers=False)
    return tag("div", folded(heading, rest), class_="check")
