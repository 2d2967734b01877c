"""Temporary: import ``Failure`` from ``_runner``."""

from wgtcsp.evaluation._runner import Failure  # noqa: F401
