"""What a stress test searches, and the designs that it starts from."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from sdsim.design.base import DGP
from sdsim.errors import InputError, suggest
from sdsim.experiment.study.cells import value_lists
from sdsim.experiment.study.statement import Study
from sdsim.spec import Spec

Point = dict[str, Any]

# The worst case often lies on a boundary, so this share of the draws goes to each end of a range.
_SHARE_AT_EACH_END = 0.1
_DRAWS_PER_POINT = 32
_LEAST_FIRST_ROUND = 10
_USUAL_FIRST_ROUND = 40
_MOST_POINTS = 4096


class Stress(Spec):
    """The `[stress]` table of a study file."""

    kind = "stress"

    ranges: dict[str, Any] = Field(default_factory=dict)
    """By field of the design: [low, high], or a list of such pairs for a vector."""
    choices: dict[str, Any] = Field(default_factory=dict)
    """By field of the design: the values to choose among."""
    logarithmic: tuple[str, ...] = ()
    """The ranges to fill evenly in their logarithms."""
    measures: tuple[str, ...] = Field(default=("coverage",), min_length=1)
    """The coverages to make lowest, and the rejection rates to make highest under the null."""
    within: Literal["ranges", "null", "assumptions"] = "ranges"
    """Which designs count: all, those whose null holds, or those that meet every assumption."""
    budget: Annotated[int, Field(gt=0)]
    """The most replications that the search may take, before the confirmation."""
    points: Annotated[int, Field(gt=0, le=_MOST_POINTS)] | None = None
    """The designs to start from. By default, a number that gives each about 40 replications."""
    finalists: Annotated[int, Field(gt=0)] = 3
    """How many of the worst, for each estimator and measure, are measured on fresh seeds."""

    @field_validator("ranges", "choices")
    @classmethod
    def _flatten(cls, table: dict[str, Any]) -> dict[str, Any]:
        return value_lists(table, "stress")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.ranges and not self.choices:
            raise ValueError("there is nothing to search. Give `ranges` or `choices`.")
        if twice := self.ranges.keys() & self.choices.keys():
            raise ValueError(f"{min(twice)} has both a range and choices. Keep one of the two.")
        for name in self.logarithmic:
            if name not in self.ranges:
                raise ValueError(f"logarithmic: {name} has no range. {suggest(name, self.ranges)}")
        for name, given in self.ranges.items():
            for pair in _pairs(given):
                if not _is_range(pair):
                    raise ValueError(
                        f"ranges.{name} must be [low, high] with low < high, or a list of such "
                        f"pairs, not {given!r}. Separate values belong in `choices`."
                    )
                if name in self.logarithmic and pair[0] <= 0:
                    raise ValueError(f"ranges.{name} is logarithmic, so it must lie above 0.")
        for measure in self.measures:
            if not (measure.endswith("coverage") or measure.startswith("rejection")):
                raise ValueError(
                    f"measures: {measure!r} is neither a coverage nor a rejection rate. "
                    + suggest(measure, ["coverage", "rejection", "weight_set_coverage"])
                )
        least = _LEAST_FIRST_ROUND * self.starts * self.rounds(self.starts)
        if self.budget < least:
            raise ValueError(
                f"a budget of {self.budget:,} is too small to rank {self.starts} points. "
                f"Raise it to {least:,} or more, or lower `points` and `finalists`."
            )
        return self

    @property
    def starts(self) -> int:
        if self.points:
            return self.points
        count = 2 * self.finalists
        while 2 * count <= _MOST_POINTS and (
            2 * count * self.rounds(2 * count) * _USUAL_FIRST_ROUND <= self.budget
        ):
            count *= 2
        return count

    def rounds(self, points: int) -> int:
        """The halvings that leave the finalists."""
        return max(math.ceil(math.log2(points / self.finalists)), 1)


@dataclass
class Starts:
    points: list[Point] = field(default_factory=list)
    refusals: list[str] = field(default_factory=list)
    """Why the design or an estimator refused each point that it did."""
    outside: int = 0
    """The points that `within` left out."""


def starting_points(study: Study, stress: Stress) -> Starts:
    """The first distinct points of a scrambled Sobol' sequence that the study accepts."""
    starts, seen = Starts(), set()
    for point in _candidates(study, stress):
        if repr(point) in seen:
            continue
        seen.add(repr(point))
        try:
            cell = study.replace(cells=[point]).grid[0]
        except InputError as error:
            starts.refusals.append(str(error).removeprefix("Study: "))
            continue
        if cell.key in seen:
            continue
        seen.add(cell.key)
        if not _is_within(cell.design, stress.within):
            starts.outside += 1
            continue
        starts.points.append(point)
        if len(starts.points) == stress.starts:
            break
    if not starts.points:
        cause = (
            f"{starts.outside:,} lie outside the design's {stress.within}. Change them or `within`."
            if starts.outside
            else f"the first was refused thus. {starts.refusals[0]}"
        )
        raise InputError(f"stress: no point drawn from the ranges and choices can be run: {cause}")
    return starts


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


def _candidates(study: Study, stress: Stress) -> Iterator[Point]:
    from scipy.stats import qmc

    whole = {name: _is_whole(study, name, given) for name, given in stress.ranges.items()}
    size = len(stress.choices) + sum(len(_pairs(given)) for given in stress.ranges.values())
    sequence = qmc.Sobol(size, seed=study.seed)
    for row in sequence.random_base2(math.ceil(math.log2(_DRAWS_PER_POINT * stress.starts))):
        shares, point = iter(row.tolist()), {}
        for name, given in stress.ranges.items():
            values = [
                _value(next(shares), low, high, name in stress.logarithmic, whole[name])
                for low, high in _pairs(given)
            ]
            point[name] = values if _is_vector(given) else values[0]
        for name, values in stress.choices.items():
            point[name] = values[int(next(shares) * len(values))]
        yield point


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
        values = [low + int(share * (high - low - 1)) + extra for low, high in _pairs(given)]
        try:
            study.replace(cells=[{name: values if _is_vector(given) else values[0]}])
        except InputError:
            return False
        return True

    if not all(isinstance(bound, int) for pair in _pairs(given) for bound in pair):
        return False
    shares = np.linspace(0, 1, 5)
    return any(accepts(s, 0) for s in shares) and not any(
        accepts(s, extra) for s in shares for extra in (0.001, 0.5)
    )


def _is_vector(given: list[Any]) -> bool:
    return isinstance(given[0], list | tuple)


def _pairs(given: list[Any]) -> list[Any]:
    return given if _is_vector(given) else [given]


def _is_range(pair: Any) -> bool:
    return (
        isinstance(pair, list | tuple)
        and len(pair) == 2
        and all(isinstance(bound, int | float) and math.isfinite(bound) for bound in pair)
        and pair[0] < pair[1]
    )
