"""Cross-validation of named pipelines, its statistics and its stored results."""

from wgtcsp.evaluation._results._moabb import to_moabb

__all__ = ["to_moabb"]
