"""Studies, random streams, the runner, the store and clusters."""
