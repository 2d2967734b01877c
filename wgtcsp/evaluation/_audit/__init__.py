"""Whether a score is evidence of decoding, or could come from how the trials were recorded."""

from wgtcsp.evaluation._audit._duplicates import (
    SubjectSignature,
    find_duplicate_subjects,
    shared_trials,
    subject_signature,
    trial_digests,
)
from wgtcsp.evaluation._audit._subject import AuditedPipeline, AuditedSubject
from wgtcsp.evaluation._audit._verdicts import QUESTIONS, audit_table, headline, overall_verdict, run_checks
