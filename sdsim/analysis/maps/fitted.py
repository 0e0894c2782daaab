"""A map: its designs, what they gave, and a surface for each estimator and measure."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from sdsim.analysis.maps.axes import SIZE, Axis, Columns, columns_of, features, sizes_of, taken
from sdsim.analysis.maps.surface import Estimate, Surface
from sdsim.analysis.maps.tallies import LENGTH, Tally, Target
from sdsim.arrays import Floats, Ints
from sdsim.errors import InputError, suggest
from sdsim.saving import write_text

FILE = "map.json"
HELD_OUT, EVEN = 0, 1
"""The round that no surface sees, and the one that is spread evenly over the space."""
_FORMAT = 1
_AVERAGED_OVER = 96


@dataclass(eq=False, repr=False)
class Map:
    """Each estimator's coverage, size and length, as smooth functions of the design's fields."""

    axes: Sequence[Axis]
    usual_n: float
    points: Sequence[Mapping[str, Any]]
    rounds: Ints
    """In which each design was run."""
    depths: Ints
    """How many replications each had."""
    tallies: Mapping[Target, Tally]
    alphas: Mapping[str, float]
    tuned: Mapping[Target, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.columns = columns_of(self.axes, self.points)
        self.x = self.features(self.columns)
        self._surfaces: dict[Target, Surface] = {}

    def __repr__(self) -> str:
        return f"<A map of {len(self.points):,} designs: {'; '.join(map(str, self.axes))}>"

    def predict(self, **fields: Any) -> pd.DataFrame:
        """Every surface at one design, with its standard `error` and 95% limits."""
        names = [axis.name for axis in self.axes]
        if unknown := fields.keys() - set(names):
            raise InputError(f"The map has no field {min(unknown)!r}. {suggest(min(unknown), names)}")
        if lacking := [name for name in names if name not in fields]:
            raise InputError(f"Give a value for every field of the map. {lacking[0]} has none.")
        x = self.features(columns_of(self.axes, [fields]))
        rows = [(*target, *np.ravel(self.at(target, x))) for target in self.tallies]
        return pd.DataFrame(rows, columns=["estimator", "measure", *Estimate._fields])

    def features(self, columns: Columns) -> Floats:
        return features(self.axes, columns, self.usual_n)

    def surface(self, target: Target) -> Surface:
        """Of the rate of faults, which for a coverage is one minus the measure."""
        if target not in self._surfaces:
            seen = self.rounds != HELD_OUT
            tally, is_rate = self.tallies[target].of(seen), target[1] != LENGTH
            self._surfaces[target] = Surface(self.x[seen], tally, is_rate, self.tuned.get(target))
        return self._surfaces[target]

    def at(self, target: Target, x: Floats) -> Estimate:
        return as_measured(target[1], self.surface(target).at(x))

    def nominal(self, target: Target) -> float:
        label, measure = target
        return np.nan if measure == LENGTH else measured(measure, self.alphas[label])

    def fields(self) -> dict[str, Axis]:
        """What a surface can be drawn against, which includes the number of weights."""
        found = {}
        for axis in self.axes:
            if axis.varies_in_size:
                sizes = list(range(axis.values[0], axis.values[1] + 1))
                name = axis.name + SIZE
                found[name] = Axis(name, f"number of {axis.label}", "choice", sizes)
            found[axis.name] = axis
        return found

    def even(self, count: int | None = None) -> Columns:
        """Designs that stand for the whole space."""
        return taken(self.columns, np.flatnonzero(self.rounds == EVEN)[:count])

    def holding(self, values: Mapping[str, Any], count: int = _AVERAGED_OVER) -> Floats:
        """The features of even designs, with some of their fields set to these values."""
        columns, fields = self.even(count), self.fields()
        count = len(next(iter(columns.values())))
        for name, value in values.items():
            if name in columns:
                columns[name] = np.repeat(fields[name].column([value]), count, axis=0)
            else:
                weights = self.columns[simplex := name.removesuffix(SIZE)]
                alike = np.flatnonzero(sizes_of(weights) == value)
                columns[simplex] = weights[np.resize(alike, count)]
        return self.features(columns)

    def average(self, target: Target, settings: Sequence[Mapping[str, Any]]) -> Estimate:
        """For each setting of some fields, the measure's mean over the other fields."""
        found = [self.surface(target).average(self.holding(values)) for values in settings]
        return as_measured(target[1], Estimate(*np.array(found).T))

    def save(self, folder: Path) -> None:
        surfaces = [
            [*target, np.array(tally).tolist(), self.surface(target).tuned.tolist()]
            for target, tally in self.tallies.items()
        ]
        content = {
            "format": _FORMAT,
            "axes": [asdict(axis) for axis in self.axes],
            "usual_n": self.usual_n,
            "points": self.points,
            "rounds": self.rounds.tolist(),
            "depths": self.depths.tolist(),
            "alphas": self.alphas,
            "surfaces": surfaces,
        }
        write_text(folder / FILE, json.dumps(content))

    @classmethod
    def load(cls, folder: Path) -> Self:
        remedy = "Run `sdsim stress` with map = true in that folder."
        try:
            saved = json.loads((folder / FILE).read_bytes())
            if saved["format"] > _FORMAT:
                raise InputError(f"{folder / FILE} is from a later sdsim. Upgrade sdsim.")
            surfaces = {(label, measure): rest for label, measure, *rest in saved["surfaces"]}
            return cls(
                axes=[Axis(**axis) for axis in saved["axes"]],
                usual_n=saved["usual_n"],
                points=saved["points"],
                rounds=np.array(saved["rounds"]),
                depths=np.array(saved["depths"]),
                tallies={key: Tally(*np.array(own[0])) for key, own in surfaces.items()},
                alphas=saved["alphas"],
                tuned={key: own[1] for key, own in surfaces.items()},
            )
        except InputError:
            raise
        except OSError:
            raise InputError(f"{folder} has no {FILE} that can be read. {remedy}") from None
        except (ValueError, KeyError, TypeError, IndexError):
            raise InputError(f"{folder / FILE} is damaged. {remedy}") from None


def measured(measure: str, faults: Any) -> Any:
    return 1 - faults if measure.endswith("coverage") else faults


def as_measured(measure: str, faults: Estimate) -> Estimate:
    if not measure.endswith("coverage"):
        return faults
    return Estimate(1 - faults.value, faults.error, 1 - faults.upper, 1 - faults.lower)
