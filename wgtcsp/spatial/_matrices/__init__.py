"""Covariances, bands, the CSP solve and linear models: pure functions of arrays."""
