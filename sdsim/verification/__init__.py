"""Checking a folder of results, whichever command made it."""
