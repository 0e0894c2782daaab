"""Each assumption of a fit: whether it passed, failed or could not be tested, and what to do."""
