"""Weight sets, intervals and tests."""
