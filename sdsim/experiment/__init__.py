"""Studies, random streams, the runner, the store and clusters."""

from sdsim.experiment.study.bundled import bundled_studies

__all__ = ["bundled_studies"]
