"""A run's folder as a replication package: what is copied there, and running a study from it."""
