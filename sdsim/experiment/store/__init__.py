"""Keeping records: a folder of results, what it says of itself, and its Dataset."""
