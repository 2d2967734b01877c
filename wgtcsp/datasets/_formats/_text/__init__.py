"""Delimited text: a row per sample, or per event."""
