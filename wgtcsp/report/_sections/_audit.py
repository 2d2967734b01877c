"""The audit's findings, which open the report."""

import pandas as pd

from wgtcsp.evaluation._results._results import Results
from wgtcsp.report._markup import Html, folded, join, prose, table, tag

_VERDICTS = ("fail", "warn", "untested", "pass")  # worst first
_QUESTIONS = {
    "order": "Do the labels follow time, run, file or session?",
    "baseline": "Can the labels be decoded from before the cue?",
    "duplicates": "Are some trials equal, or do they overlap?",
    "artefact": "Can the labels be read from eye or muscle activity alone?",
}


def failed_checks(results: Results) -> list[str]:
    """The checks that any subject failed."""
    audit = results.audit
    return [] if audit.empty else list(audit["check"][audit["verdict"] == "fail"].unique())


def audit_panel(results: Results) -> Html:
    """An alarm with every reason if a check failed; otherwise a few lines, with the rest folded."""
    audit = results.audit
    if audit.empty:
        text = "Nothing has checked whether these scores come from the brain or from the recording."
        return tag("aside", tag("strong", "Not audited."), " ", text, class_="notice plain", id="audit")
    verdicts = set(audit["verdict"])
    conclusion, *reasons = results.findings
    checks = [_check(str(name), rows) for name, rows in audit.groupby("check", sort=False)]
    if verdicts & {"fail", "warn"}:
        kind = "audit alarm" if "fail" in verdicts else "audit caution"
        return tag("aside", tag("h2", conclusion), *map(_reason, reasons), *checks, class_=kind, id="audit")
    gaps = " ".join(reasons) or "Every subject passed every check."
    kind = "audit clear" if "pass" in verdicts and not results.settings.get("shuffle_labels") else "audit"
    return tag("aside", folded(join(conclusion, tag("small", prose(gaps))), *checks), class_=kind, id="audit")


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
    heading = join(name, tag("small", _QUESTIONS.get(name, "")), tag("span", *badges, class_="badges"))
    rest = table(["Verdict", "Subjects", "Finding"], findings, numbers=False)
    return tag("div", folded(heading, rest), class_="check")
