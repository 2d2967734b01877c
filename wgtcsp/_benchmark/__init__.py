"""Comparing optimizers on test functions."""
