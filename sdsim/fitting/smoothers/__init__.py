"""Kernel regressions of the outcome on the index."""
