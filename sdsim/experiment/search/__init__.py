"""Searching a design's fields for the least favourable case."""
