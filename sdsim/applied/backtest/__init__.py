"""Predictions of policy changes that really happened, against what was observed."""
