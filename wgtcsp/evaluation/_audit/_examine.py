"""Running the checks on one subject."""

import warnings
from collections.abc import Iterator
from typing import Any

from wgtcsp.evaluation._audit._artefact import check_artefact
from wgtcsp.evaluation._audit._baseline import check_baseline
from wgtcsp.evaluation._audit._case import AuditedSubject, Finding, guarded
from wgtcsp.evaluation._audit._duplicates import check_duplicates
from wgtcsp.evaluation._audit._order import check_order

CHECKS = {
    "order": check_order,
    "baseline": check_baseline,
    "duplicates": check_duplicates,
    "artefact": check_artefact,
}


def _hidden(case: AuditedSubject) -> Iterator[Finding]:
    yield Finding(
        "untested",
        "Shuffled labels hide every confound, so they clear no study. Run without `shuffle_labels` too.",
    )


def run_checks(case: AuditedSubject, *, shuffled: bool) -> list[dict[str, Any]]:
    """Every check's findings, as JSON values for :func:`conclude`. A check that breaks is ``untested``."""
    checks = dict.fromkeys(CHECKS, _hidden) | {"duplicates": check_duplicates} if shuffled else CHECKS
    # Last check first: `artefact` seldom needs fits, and `baseline` may use all that are left.
    with warnings.catch_warnings(action="ignore"):  # the run itself has given those that matter
        return [
            {"check": name, **each._asdict()}
            for name, check in reversed(checks.items())
            for each in guarded(check(case))
        ]
