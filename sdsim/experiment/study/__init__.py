"""Stating a study: its file, cells, estimators and random streams, and one replication of it."""
