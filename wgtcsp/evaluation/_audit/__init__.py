"""Whether a score is evidence of decoding, or could come from how the trials were recorded."""

from typing import Any

from wgtcsp.evaluation._audit._case import AuditedPipeline, AuditedSubject
from wgtcsp.evaluation._audit._duplicates import shared_trials, trial_digests
from wgtcsp.evaluation._audit._examine import CHECKS, run_checks
from wgtcsp.evaluation._audit._headline import QUESTIONS, headline, overall_verdict
from wgtcsp.evaluation._audit._verdicts import audit_table

# temporary aliases
examine = run_checks
conclude = audit_table
overall = overall_verdict


def AuditCase(*, decoders: Any, **fields: Any) -> AuditedSubject:
    return AuditedSubject(pipelines=decoders, **fields)
