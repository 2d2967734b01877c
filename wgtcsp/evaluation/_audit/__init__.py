"""Whether a score is evidence of decoding, or could come from how the trials were recorded."""

from wgtcsp.evaluation._audit._case import AuditCase, AuditedPipeline
from wgtcsp.evaluation._audit._duplicates import shared_trials, trial_digests
from wgtcsp.evaluation._audit._examine import CHECKS, examine
from wgtcsp.evaluation._audit._headline import QUESTIONS, headline, overall
from wgtcsp.evaluation._audit._verdicts import conclude

__all__ = [
    "CHECKS",
    "QUESTIONS",
    "AuditCase",
    "AuditedPipeline",
    "conclude",
    "examine",
    "headline",
    "overall",
    "shared_trials",
    "trial_digests",
]
