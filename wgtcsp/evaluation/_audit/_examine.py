"""Running the checks on one subject."""

import warnings
from typing import Any

from wgtcsp.datasets._recording import printable
from wgtcsp.evaluation._audit._artefact import check_artefact
from wgtcsp.evaluation._audit._baseline import check_baseline
from wgtcsp.evaluation._audit._case import Case, Finding
from wgtcsp.evaluation._audit._duplicates import check_duplicates
from wgtcsp.evaluation._audit._order import check_order

CHECKS = {
    "order": check_order,
    "baseline": check_baseline,
    "duplicates": check_duplicates,
    "artefact": check_artefact,
}


def examine(case: Case) -> list[dict[str, Any]]:
    """Every check's findings, as JSON values for :func:`conclude`. A check that breaks is ``untested``."""
    rows = []
    for name, check in CHECKS.items():
        findings = []
        try:
            with warnings.catch_warnings(action="ignore"):  # the run itself has given those that matter
                for finding in check(case):
                    findings.append(finding)
        except Exception as error:
            reason = printable(str(error) or type(error).__name__)
            findings.append(Finding("untested", f"The check could not be run: {reason}"))
        rows += [{"check": name, **finding._asdict()} for finding in findings]
    return rows
