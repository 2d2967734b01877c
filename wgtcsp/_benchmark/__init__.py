"""Comparing optimizers on test functions."""

from wgtcsp._benchmark._compare import benchmark_optimizers

__all__ = ["benchmark_optimizers"]
