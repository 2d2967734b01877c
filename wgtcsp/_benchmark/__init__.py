"""Comparing optimizers on test functions."""

from wgtcsp._benchmark._compare import SOLVED, BenchmarkOptions, benchmark_optimizers

# The public names. The other imports above are for the layers that build on this one.
__all__ = ["benchmark_optimizers"]
