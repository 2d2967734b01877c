"""Temporary: import this from ``_pipelines``."""

from wgtcsp.evaluation._pipelines._builtin import PIPELINES  # noqa: F401
