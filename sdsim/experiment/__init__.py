"""Studies, random streams, the runner, the store and clusters."""

from sdsim.experiment.bundled import bundled_studies

__all__ = ["bundled_studies"]
