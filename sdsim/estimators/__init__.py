"""What a study can run: the synthetic method and its rivals."""
