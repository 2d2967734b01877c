"""Comparing optimizers on test functions."""

from wgtcsp._benchmark._compare import benchmark_optimizers
from wgtcsp._benchmark._ranks import SOLVED

# The public names. The other imports above are for the layers that build on this one.
__all__ = ["benchmark_optimizers"]
