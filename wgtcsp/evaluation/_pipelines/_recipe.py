"""Temporary: import this from ``_pipelines``."""

from wgtcsp.evaluation._pipelines._base import PipelineSpec

Recipe = PipelineSpec
