"""Whether a score is evidence of decoding, or could come from how the trials were recorded."""

from wgtcsp.evaluation._audit._groups import trial_groups

__all__ = ["trial_groups"]
