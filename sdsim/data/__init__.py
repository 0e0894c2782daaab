"""The sample's types, and the reading of users' tables."""
