"""The designs of a stress test, each made from a point of the unit cube."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import islice, repeat
from typing import Any

import numpy as np

from sdsim.activity import activity
from sdsim.analysis.maps.axes import Axis
from sdsim.arrays import Floats
from sdsim.design.base import DGP
from sdsim.errors import InputError
from sdsim.experiment.search.plan import Stress, is_vector, pairs_of
from sdsim.experiment.search.simplex import shares_needed, weights_from
from sdsim.experiment.store.manifest import field_titles
from sdsim.experiment.study.identity import label, plain
from sdsim.experiment.study.statement import Study

Point = dict[str, Any]

# The worst case often lies on a boundary, so this share of the draws goes to each end of a range.
_SHARE_AT_EACH_END = 0.1
_DRAWS_PER_POINT = 32
_USUAL_N = 400.0
# How far a design's neighbours lie from it, in shares of each range.
_STEPS = (0.01, 0.03, 0.1)


@dataclass
class Starts:
    points: list[Point] = field(default_factory=list)
    shares: list[Floats] = field(default_factory=list)
    """Each point's place in the unit cube."""
    refusals: list[str] = field(default_factory=list)
    """Why the design or an estimator refused each point that it did."""
    outside: int = 0
    """The points that `within` left out."""

    def extend(self, more: "Starts") -> None:
        self.points += more.points
        self.shares += more.shares
        self.refusals += more.refusals
        self.outside += more.outside


class Space:
    def __init__(self, study: Study, plan: Stress) -> None:
        self.study, self.plan = study, plan
        self.whole = {name: _is_whole(study, name, given) for name, given in plan.ranges.items()}
        self.sizes = {
            name: (given, given) if isinstance(given, int) else tuple(given)
            for name, given in plan.simplex.items()
        }
        """The fewest and the most weights of each simplex."""
        self.dimensions = (
            sum(len(pairs_of(given)) for given in plan.ranges.values())
            + len(plan.choices)
            + sum(shares_needed(most) for _, most in self.sizes.values())
        )
        n = getattr(study.grid[0].design, "n", None)
        self.usual_n = float(np.min(n)) if isinstance(n, int | tuple) else _USUAL_N
        """Sets the width of a face's neighbourhood, unless a point has its own."""

    @property
    def starts(self) -> int:
        """How many designs a search starts from."""
        return self.plan.starts

    @property
    def first_share(self) -> float:
        """The least share of a search's budget that its first round gets."""
        return 0.0

    def point(self, row: Floats) -> Point:
        plan, shares, point = self.plan, iter(row.tolist()), {}
        for name, given in plan.ranges.items():
            values = [
                _value(next(shares), low, high, name in plan.logarithmic, self.whole[name])
                for low, high in pairs_of(given)
            ]
            point[name] = values if is_vector(given) else values[0]
        for name, values in plan.choices.items():
            point[name] = values[int(next(shares) * len(values))]
        for name, (fewest, most) in self.sizes.items():
            own = list(islice(shares, shares_needed(most)))
            point[name] = weights_from(own, fewest, most, point.get("n", self.usual_n))
        return point

    def flat(self, point: Point) -> Point:
        """By the names of `axes`, with values that JSON can hold."""
        flat = {name: point[name] for name in self.sizes}
        for name, given in self.plan.ranges.items():
            values = point[name] if is_vector(given) else [point[name]]
            flat |= dict(zip(_names(name, given), values, strict=True))
        return flat | {name: _shown(point[name]) for name in self.plan.choices}

    def axes(self) -> list[Axis]:
        plan = self.plan
        found: list[tuple[str, Any, list[Any], bool]] = [
            *((name, "simplex", list(sizes), False) for name, sizes in self.sizes.items()),
            *(
                (own, "range", list(pair), name in plan.logarithmic)
                for name, given in plan.ranges.items()
                for own, pair in zip(_names(name, given), pairs_of(given), strict=True)
            ),
            *(
                (name, "choice", list(dict.fromkeys(map(_shown, values))), False)
                for name, values in plan.choices.items()
            ),
        ]
        titles = field_titles([self.study.grid[0].design], [name for name, *_ in found])
        return [Axis(one[0], titles.get(one[0], one[0]), *one[1:]) for one in found]

    @activity("Choosing designs")
    def evenly(self, count: int, seed: int) -> Starts:
        """The first points of a scrambled Sobol' sequence that the study accepts."""
        return self.some_of(self.sequence(count, seed), count)

    def held_out(self, count: int, seed: int) -> Starts:
        """The designs on which a map is checked."""
        return self.evenly(count, seed)

    def sequence(self, count: int, seed: int) -> Iterator[Floats]:
        """Enough rows of the unit cube to give `count` designs, even if most are refused."""
        if not self.dimensions:
            return repeat(np.empty(0), _DRAWS_PER_POINT * count)
        return _sobol(self.dimensions, _DRAWS_PER_POINT * count, seed)

    def at_random(self, count: int, rng: np.random.Generator) -> Floats:
        return rng.random((count, self.dimensions))

    def near(self, shares: Floats, rng: np.random.Generator) -> Floats:
        steps = rng.choice(_STEPS, (len(shares), 1)) * rng.standard_normal(shares.shape)
        return np.clip(shares + steps, 0, 1 - 1e-9)

    def some_of(self, rows: Iterable[Floats], count: int) -> Starts:
        """As `accepted`, but an error if there are none."""
        starts = self.accepted(rows, count)
        if starts.points:
            return starts
        cause = (
            f"all {starts.outside:,} are excluded by within = {self.plan.within!r}. Change the "
            "ranges and choices, or `within`."
            if starts.outside
            else f"the first was refused for this reason. {starts.refusals[0]}"
        )
        raise InputError(f"stress: no point drawn from the ranges and choices can be run: {cause}")

    def accepted(self, rows: Iterable[Floats], count: int) -> Starts:
        """The first of these that are distinct designs, and that the study accepts."""
        starts, seen = Starts(), set()
        for row in rows:
            point = self.point(row)
            if repr(point) in seen:
                continue
            seen.add(repr(point))
            try:
                cell = self.study.replace(cells=[point]).grid[0]
            except InputError as error:
                starts.refusals.append(str(error).removeprefix("Study: "))
                continue
            if cell.key in seen:
                continue
            seen.add(cell.key)
            if not _is_within(cell.design, self.plan.within):
                starts.outside += 1
                continue
            starts.points.append(point)
            starts.shares.append(row)
            if len(starts.points) == count:
                break
        return starts


def _names(name: str, given: list[Any]) -> list[str]:
    return [f"{name}.{entry}" for entry in range(len(given))] if is_vector(given) else [name]


def _shown(choice: Any) -> Any:
    value = plain(choice)
    return value if type(value) in (int, float) else label(value)


def _sobol(dimensions: int, count: int, seed: int) -> Iterator[Floats]:
    """At least `count` points, in blocks that double, since most are never asked for."""
    from scipy.stats import qmc

    sequence = qmc.Sobol(dimensions, seed=seed)
    while sequence.num_generated < count:
        yield from sequence.random(max(sequence.num_generated, 1))


def _is_within(design: DGP, within: str) -> bool:
    if within == "ranges":
        return True
    if within == "null" and "null_holds" in (estimands := design.estimands()):
        return estimands["null_holds"] == 1
    if within == "assumptions" and callable(truth := getattr(design, "truth", None)):
        return all(assumption.holds for assumption in truth().assumptions)
    raise InputError(
        f"stress.within: {type(design).__name__} does not state its {within}. Leave `within` out, "
        'or give the design the estimand `null_holds` and use within = "null".'
    )


def _value(share: float, low: float, high: float, logarithmic: bool, whole: bool) -> float:
    """A value in the range, with no more digits than it takes to tell points apart."""
    share = (share - _SHARE_AT_EACH_END) / (1 - 2 * _SHARE_AT_EACH_END)
    if not 0 < share < 1:
        return low if share <= 0 else high
    value = low * (high / low) ** share if logarithmic else low + share * (high - low)
    scale = min(value, high - low) if logarithmic else high - low
    value = round(value) if whole else round(value, 3 - math.floor(math.log10(scale)))
    return min(max(value, low), high)


def _is_whole(study: Study, name: str, given: list[Any]) -> bool:
    """Whether the design takes only whole numbers here. Bounds cannot say: [0, 1] may be shares."""

    def accepts(share: float, extra: float) -> bool:
        values = [low + int(share * (high - low - 1)) + extra for low, high in pairs_of(given)]
        try:
            study.replace(cells=[{name: values if is_vector(given) else values[0]}])
        except InputError:
            return False
        return True

    if not all(isinstance(bound, int) for pair in pairs_of(given) for bound in pair):
        return False
    shares = np.linspace(0, 1, 5)
    return any(accepts(s, 0) for s in shares) and not any(
        accepts(s, extra) for s in shares for extra in (0.001, 0.5)
    )
