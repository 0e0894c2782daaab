"""A map: its designs, what they gave, and a surface for each estimator and measure."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sdsim.analysis.maps.axes import SIZE, Axis, Columns, columns_of, features, sizes_of, taken
from sdsim.analysis.maps.surface import Estimate, Surface
from sdsim.analysis.maps.tallies import LENGTH, Tally, Target
from sdsim.arrays import Bools, Floats, Ints
from sdsim.errors import InputError

HELD_OUT, EVEN = 0, 1
"""The round that no surface sees, and the one that is spread evenly over the space."""


@dataclass(eq=False, repr=False)
class Surfaces:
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
    failed: Mapping[str, Sequence[int]] = field(default_factory=dict)
    """By estimator, the designs in which every fit failed. No surface sees them."""
    unbounded: Sequence[str] = ()
    """The estimators that gave an infinite interval. Their tallies hold only finite lengths."""

    def __post_init__(self) -> None:
        self.columns = columns_of(self.axes, self.points)
        self.x = self.features(self.columns)
        self._surfaces: dict[Target, Surface] = {}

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

    def has_failed(self, label: str) -> Bools:
        return np.isin(np.arange(len(self.points)), self.failed.get(label, ()))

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

    def holding(self, values: Mapping[str, Any], count: int) -> Floats:
        """The features of even designs, with some of their fields set to these values."""
        columns, fields = self.even(count), self.fields()
        count = len(next(iter(columns.values())))
        for name, value in values.items():
            if name in columns:
                columns[name] = np.repeat(fields[name].column([value]), count, axis=0)
            else:
                weights = self.columns[simplex := name.removesuffix(SIZE)]
                alike = np.flatnonzero(sizes_of(weights) == value)
                if not len(alike):
                    raise InputError(f"No design of the map has {value!r} weights.")
                columns[simplex] = weights[np.resize(alike, count)]
        return self.features(columns)

    def average(
        self, target: Target, settings: Sequence[Mapping[str, Any]], count: int
    ) -> Estimate:
        """For each setting of some fields, the mean over the others in `count` designs."""
        found = [self.surface(target).average(self.holding(values, count)) for values in settings]
        return as_measured(target[1], Estimate(*np.array(found).T))


def measured(measure: str, faults: Any) -> Any:
    return 1 - faults if measure.endswith("coverage") else faults


def as_measured(measure: str, faults: Estimate) -> Estimate:
    if not measure.endswith("coverage"):
        return faults
    return Estimate(1 - faults.value, faults.error, 1 - faults.upper, 1 - faults.lower)
