"""The designs of a stress test over worlds. A world's number has no order, but its features do."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from sdsim.activity import activity
from sdsim.analysis.maps.axes import Axis
from sdsim.analysis.worlds import WORLD, OverWorlds, analysed, has_worlds, world_table
from sdsim.arrays import Floats
from sdsim.errors import InputError
from sdsim.experiment.search.plan import MAP_ROUNDS, Stress
from sdsim.experiment.search.space import Point, Space, Starts
from sdsim.experiment.store.manifest import field_titles
from sdsim.experiment.study.statement import Study

_FEWEST_MAPPED = 20


def space_of(study: Study, plan: Stress) -> Space:
    is_over_worlds = plan.names_worlds and has_worlds(study.grid[0].design)
    return (Worlds if is_over_worlds else Space)(study, plan)


class Worlds(Space):
    """The first worlds of the range that the study accepts, as many as the budget allows.

    A row holds a world's position in the range, and then a point of the other fields' unit cube.
    """

    def __init__(self, study: Study, plan: Stress) -> None:
        others = {
            key: {name: given for name, given in getattr(plan, key).items() if name != WORLD}
            for key in ("ranges", "choices")
        }
        self._others = Space(study, plan.model_copy(update=others))
        self.study, self.plan, self.usual_n = study, plan, self._others.usual_n
        self._numbers = plan.worlds
        self._features: dict[str, Point] = {}

    @property
    def starts(self) -> int:
        return len(self._pool.points)

    @property
    def first_share(self) -> float:
        """The first round gives the means and the features, so it gets half the budget."""
        return 0.5

    def point(self, row: Floats) -> Point:
        world = self._numbers[int(row[0]) % len(self._numbers)]
        return {WORLD: world} | self._others.point(row[1:])

    def flat(self, point: Point) -> Point:
        """The world's features, and any other fields that the search varies."""
        if repr(point) not in self._features:
            design: Any = self.study.replace(cells=[point]).grid[0].design
            self._features[repr(point)] = design.features() | self._others.flat(point)
        return self._features[repr(point)]

    def axes(self) -> list[Axis]:
        """The features that vary, each over the values that these worlds have."""
        own = {axis.name: axis for axis in self._others.axes()}
        table = pd.DataFrame(map(self.flat, self._pool.points)).drop(columns=list(own))
        titles = field_titles([self.study.grid[0].design], list(table))
        for name, values in table.items():
            if values.nunique() > 1:
                is_range = pd.api.types.is_numeric_dtype(values) and values.dtype != bool
                known = sorted(str(v).lower() if isinstance(v, bool) else v for v in set(values))
                span = ("range", [known[0], known[-1]]) if is_range else ("choice", known)
                own[name] = Axis(name, titles.get(name, name), *span)  # type: ignore[arg-type]
        if not own:
            raise InputError("stress: no feature varies among these worlds, so there is no map.")
        return list(own.values())

    def evenly(self, count: int, seed: int) -> Starts:
        pool = self._pool
        kept = min(count, self._seen)
        return Starts(pool.points[:kept], pool.shares[:kept], pool.refusals, pool.outside)

    def held_out(self, count: int, seed: int) -> Starts:
        return Starts(self._pool.points[self._seen :], self._pool.shares[self._seen :])

    def at_random(self, count: int, rng: np.random.Generator) -> Floats:
        return np.array(self._pool.shares)[rng.integers(self._seen, size=count)]

    def near(self, shares: Floats, rng: np.random.Generator) -> Floats:
        """A world has no neighbours, so it is run again."""
        return shares

    def findings(self, even: pd.DataFrame, points: Sequence[Point]) -> OverWorlds:
        """From the round in which no world was chosen for its results."""
        frame = even.reset_index()
        chosen = [points[point] for point in frame["point"]]
        features = [
            {name: value for name, value in self.flat(point).items() if np.isscalar(value)}
            for point in chosen
        ]
        frame[WORLD] = [point[WORLD] for point in chosen]
        measures = [name for name in self.plan.measures if name != "length"]
        return analysed(world_table(frame, features, measures), measures)

    @property
    def _seen(self) -> int:
        """A map holds out the last worlds."""
        count = len(self._pool.points)
        return count - self.plan.map * min(self.plan.held_out, max(count // 10, 2))

    @cached_property
    @activity("Choosing worlds")
    def _pool(self) -> Starts:
        plan = self.plan
        count = sum(MAP_ROUNDS) * plan.tenth[0] + plan.held_out if plan.map else plan.most_worlds
        cube = self._others.sequence(count, self.study.seed)
        places = range(len(self._numbers)) if not self._others.dimensions else range(2**62)
        rows = (np.append(place, row) for place, row in zip(places, cube, strict=False))
        pool = self.some_of(rows, count)
        if plan.map and len(pool.points) < _FEWEST_MAPPED:
            raise InputError(
                f"stress: a map needs at least {_FEWEST_MAPPED} worlds, and {len(pool.points)} can "
                "be run. Widen the range of `world`."
            )
        return pool
