"""Temporary: import these from ``_audit``."""

from wgtcsp.evaluation._audit import SubjectSignature, find_duplicate_subjects, subject_signature

Traits = SubjectSignature
traits_of = subject_signature
kin_of = find_duplicate_subjects
