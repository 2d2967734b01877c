"""Running the checks on one subject."""

import warnings
from typing import Any

from wgtcsp.evaluation._audit._artefact import check_artefact
from wgtcsp.evaluation._audit._baseline import check_baseline
from wgtcsp.evaluation._audit._case import AuditCase, guarded
from wgtcsp.evaluation._audit._duplicates import check_duplicates
from wgtcsp.evaluation._audit._order import check_order

CHECKS = {
    "order": check_order,
    "baseline": check_baseline,
    "duplicates": check_duplicates,
    "artefact": check_artefact,
}


def examine(case: AuditCase) -> list[dict[str, Any]]:
    """Every check's findings, as JSON values for :func:`conclude`. A check that breaks is ``untested``."""
    # Last check first: `artefact` seldom needs fits, and `baseline` may use all that are left.
    with warnings.catch_warnings(action="ignore"):  # the run itself has given those that matter
        return [
            {"check": name, **each._asdict()}
            for name, check in reversed(CHECKS.items())
            for each in guarded(check(case))
        ]
