"""A design with a known truth that mimics a user's table."""
