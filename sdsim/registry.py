"""Designs and estimators by name, through entry points: the built-in ones and users' alike."""

from importlib.metadata import entry_points
from typing import Any, Literal

from sdsim.errors import InputError, suggest

Group = Literal["designs", "estimators"]


def names(group: Group) -> list[str]:
    return sorted(entry_points(group=f"sdsim.{group}").names)


def load(group: Group, name: str) -> Any:
    """The class registered under a name."""
    points = entry_points(group=f"sdsim.{group}")
    if name not in points.names:
        raise InputError(f"There is no {group[:-1]} called {name!r}. {suggest(name, points.names)}")
    return points[name].load()
