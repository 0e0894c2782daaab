"""A map: its designs, a surface for each estimator and measure, what these show, and its file."""

import json
import math
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy.special import bdtrc

from sdsim.analysis.judgement import upper_limit
from sdsim.analysis.maps import MAP
from sdsim.analysis.maps.axes import SIZE, Axis, Columns, columns_of, features, sizes_of, taken
from sdsim.analysis.maps.surface import Estimate, Surface, Z, excess_squares
from sdsim.analysis.maps.tallies import LENGTH, Tally, Target
from sdsim.arrays import Bools, Floats, Ints
from sdsim.errors import InputError, suggest
from sdsim.saving import write_text

HELD_OUT, EVEN = 0, 1
"""The round that no surface sees, and the one that is spread evenly over the space."""
POOR, GRAVE = 1.5, 4.0
"""Rates of faults, in multiples of the nominal one. The first is Bradley's liberal criterion."""
_RESAMPLED = 1000
_FORMAT = 1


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

    @cached_property
    def summary(self) -> pd.DataFrame:
        """By estimator and measure: its mean, its worst value, and the surface's own error."""
        return _summary(self)

    @cached_property
    def influences(self) -> pd.DataFrame:
        """By estimator, measure and field: how far the surface moves as that field varies."""
        return _influences(self)

    def __repr__(self) -> str:
        return f"<A map of {len(self.points):,} designs: {'; '.join(map(str, self.axes))}>"

    def predict(self, **fields: Any) -> pd.DataFrame:
        """Every surface at one design, with its standard `error` and 95% limits.

        Parameters
        ----------
        **fields
            A value for every field of the map.

        Returns
        -------
        pandas.DataFrame
            A row for each `estimator` and `measure`, with `value`, `error`, `lower` and `upper`.

        See Also
        --------
        sdsim.analysis.example_map : Its example predicts from a map.
        """
        names = [axis.name for axis in self.axes]
        if unknown := fields.keys() - set(names):
            raise InputError(
                f"The map has no field {min(unknown)!r}. {suggest(min(unknown), names)}"
            )
        if lacking := [name for name in names if name not in fields]:
            raise InputError(f"Give a value for every field of the map. {lacking[0]} has none.")
        x = self.features(columns_of(self.axes, [fields]))
        rows = [(*target, *np.ravel(self.at(target, x))) for target in self.tallies]
        return pd.DataFrame(rows, columns=["estimator", "measure", *Estimate._fields])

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
            "failed": self.failed,
            "unbounded": self.unbounded,
            "surfaces": surfaces,
        }
        write_text(folder / MAP, json.dumps(content))

    @classmethod
    def load(cls, folder: Path) -> Self:
        remedy = "Run `sdsim stress` with map = true in that folder."
        try:
            saved = json.loads((folder / MAP).read_bytes())
            if saved["format"] > _FORMAT:
                raise InputError(f"{folder / MAP} is from a later sdsim. Upgrade sdsim.")
            surfaces = {(label, measure): rest for label, measure, *rest in saved["surfaces"]}
            if any(label not in saved["alphas"] for label, _ in surfaces):
                raise ValueError
            return cls(
                axes=[Axis(**axis) for axis in saved["axes"]],
                usual_n=saved["usual_n"],
                points=saved["points"],
                rounds=np.array(saved["rounds"]),
                depths=np.array(saved["depths"]),
                tallies={key: Tally(*np.array(own[0])) for key, own in surfaces.items()},
                alphas=saved["alphas"],
                tuned={key: own[1] for key, own in surfaces.items()},
                failed=dict(saved.get("failed", {})),
                unbounded=list(saved.get("unbounded", ())),
            )
        except InputError:
            raise
        except OSError:
            raise InputError(f"{folder} has no {MAP} that can be read. {remedy}") from None
        except (ValueError, KeyError, TypeError, IndexError):
            raise InputError(f"{folder / MAP} is damaged. {remedy}") from None


def measured(measure: str, faults: Any) -> Any:
    return 1 - faults if measure.endswith("coverage") else faults


def as_measured(measure: str, faults: Estimate) -> Estimate:
    if not measure.endswith("coverage"):
        return faults
    return Estimate(1 - faults.value, faults.error, 1 - faults.upper, 1 - faults.lower)


def _summary(found: Map) -> pd.DataFrame:
    """A row for each estimator and measure."""
    rows = [
        {"estimator": target[0], "measure": target[1], "nominal": found.nominal(target)}
        | _over_the_space(found, target)
        | _on_held_out(found, target)
        for target in found.tallies
    ]
    return pd.DataFrame(rows)


def _over_the_space(found: Map, target: Target) -> dict[str, Any]:
    label, measure = target
    tally = found.tallies[target]
    even = (found.rounds == EVEN) & (tally.trials > 0)
    means, surface = tally.mean[even], found.surface(target)
    x = found.x[(found.rounds != HELD_OUT) & (tally.trials > 0)]
    worst = found.at(target, x[[surface.value(x).argmax()]])
    row = {
        "mean": measured(measure, means.mean()) if even.any() else np.nan,
        "mean_mcse": means.std(ddof=1) / math.sqrt(len(means)) if len(means) > 1 else np.nan,
        "worst": worst.value[0],
        "worst_lower": worst.lower[0],
        "worst_upper": worst.upper[0],
    }
    if measure == LENGTH or not even.any():
        return row
    alpha = found.alphas[label]
    # A failed fit counts as a fault here, so that the bound holds whatever it would have given.
    counted = even | ((found.rounds == EVEN) & found.has_failed(label))
    faults = (tally.total + found.depths - tally.trials)[counted]
    return row | {
        "poor_share": np.mean(surface.value(found.x[even]) > POOR * alpha),
        "grave_share_limit": most_share_with(GRAVE * alpha, faults, found.depths[even].max()),
    }


def most_share_with(rate: float, faults: Floats, depth: int) -> float:
    """An upper limit for the share of the designs that have this rate or more. It needs no surface.

    Such a design shows more faults than that rate's mean with a known least chance. So their share
    is at most the share of the designs that show as many, over that chance.
    """
    if rate >= 1:
        return np.nan
    bar = math.floor(rate * depth + 1e-9)
    seen = upper_limit(int((faults > bar).sum()), len(faults))
    return min(seen / bdtrc(bar, depth, rate), 1.0)


def _on_held_out(found: Map, target: Target) -> dict[str, Any]:
    unseen = (found.rounds == HELD_OUT) & (found.tallies[target].trials > 1)
    if unseen.sum() < 2:
        return {"held_out": int(unseen.sum())}
    tally, surface = found.tallies[target].of(unseen), found.surface(target)
    predicted = surface.at(found.x[unseen])
    squares = excess_squares(predicted.value, tally)
    unexplained = squares - predicted.error**2
    allowed = Z * np.sqrt(predicted.error**2 + surface.noise(predicted.value) / tally.trials)
    margin = Z / math.sqrt(len(squares))
    return {
        "held_out": len(squares),
        "stated_error": math.sqrt(np.mean(predicted.error**2)),
        "held_out_error": math.sqrt(max(squares.mean(), 0)),
        "held_out_error_upper": math.sqrt(max(squares.mean() + margin * squares.std(ddof=1), 0)),
        "held_out_within": np.mean(abs(tally.mean - predicted.value) <= allowed),
        "understates_error": bool(unexplained.mean() > margin * unexplained.std(ddof=1)),
    }


def _influences(found: Map) -> pd.DataFrame:
    """How much each field matters: the surface's standard deviation as that field alone varies.

    It is the root of Sobol's total effect, so it includes the field's interactions.
    """
    # A few designs are repeated, since a shuffle of so few may change nothing.
    even = np.flatnonzero(found.rounds == EVEN)
    columns = taken(found.columns, np.resize(even, _RESAMPLED))
    x = found.features(columns)
    others = {name: found.features(_redrawn(columns, name)) for name in found.fields()}
    rows = []
    for target in found.tallies:
        surface = found.surface(target)
        usual = surface.value(x)
        for name, other in others.items():
            influence = math.sqrt(np.mean((surface.value(other) - usual) ** 2) / 2)
            rows.append((*target, name, influence))
    return pd.DataFrame(rows, columns=["estimator", "measure", "field", "influence"])


def _redrawn(columns: Columns, name: str) -> Columns:
    """With one field shuffled. Weights keep their number, unless the field is that number."""
    own = name if name in columns else name.removesuffix(SIZE)
    values, rng = columns[own].copy(), np.random.default_rng(0)
    groups = sizes_of(values) if values.ndim > 1 and own == name else np.zeros(len(values))
    for group in np.unique(groups):
        values[groups == group] = rng.permutation(values[groups == group])
    return columns | {own: values}
