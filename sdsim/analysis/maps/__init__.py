"""A map of a measure over a space of designs: a surface fitted to a few replications of each."""

MAP = "map.json"
