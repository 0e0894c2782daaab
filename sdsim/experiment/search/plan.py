"""What a stress test searches, and how it spends its budget."""

import math
import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import islice
from typing import Annotated, Any, Literal, Self

from pydantic import Field, field_validator, model_validator

from sdsim.activity import activity
from sdsim.errors import InputError, suggest
from sdsim.experiment.study.cells import value_lists
from sdsim.experiment.study.file import find_study, load_study, read_toml, study_in
from sdsim.experiment.study.statement import Study
from sdsim.spec import Spec

_LEAST_FIRST_ROUND = 10
_USUAL_FIRST_ROUND = 40
_MOST_POINTS = 4096
_MOST_WEIGHTS = 200
_WORLDS_TRIED = 32

# A map's budget goes in tenths: one to the held-out designs, and the rest to these rounds.
MAP_ROUNDS = (5, 1, 1, 1, 1)
_USUAL_DEPTH, _HELD_OUT_DEPTH = 10, 8
"""The replications of a map's design, and how many times as many a held-out one gets."""
_FEWEST_MAPPED, _USUAL_MOST_MAPPED, _MOST_MAPPED = 90, 18_000, 90_000


class Stress(Spec):
    """The `[stress]` table of a study file."""

    kind = "stress"

    ranges: dict[str, Any] = Field(default_factory=dict)
    """By field of the design: [low, high], or a list of such pairs for a vector."""
    choices: dict[str, Any] = Field(default_factory=dict)
    """By field of the design: the values to choose among."""
    simplex: dict[str, Any] = Field(default_factory=dict)
    """By field that holds weights: how many there are, or [fewest, most]."""
    logarithmic: tuple[str, ...] = ()
    """The ranges to fill evenly in their logarithms."""
    measures: tuple[str, ...] = Field(default=("coverage",), min_length=1)
    """The coverages and tests whose worst case to find: the lowest coverage, or the highest size. A
    map also takes "length"."""
    map: bool = False
    """Fit a surface to many designs of a few replications each, in place of ranking a few."""
    within: Literal["ranges", "null", "assumptions"] = "ranges"
    """Which designs count: all, those in which the test's null hypothesis is true, or those that
    meet every assumption."""
    budget: Annotated[int, Field(gt=0)]
    """The most replications that the search may take, before the confirmation."""
    points: Annotated[int, Field(gt=0, le=_MOST_MAPPED)] | None = None
    """The designs that a search starts from, or that a map is fitted to. By default, a number
    that gives each about 40 replications in a search, and 10 in a map."""
    finalists: Annotated[int, Field(gt=0)] = 3
    """How many of the worst designs to confirm on new samples, for each estimator and measure."""

    @field_validator("ranges", "choices")
    @classmethod
    def _flatten(cls, table: dict[str, Any]) -> dict[str, Any]:
        return value_lists(table, "stress")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not (self.ranges or self.choices or self.simplex):
            raise ValueError("there is nothing to search. Give `ranges`, `choices` or `simplex`.")
        for name, given in self.simplex.items():
            if name in self.ranges | self.choices:
                raise ValueError(f"{name} has a simplex, so it takes no range or choices.")
            sizes = given if _is_range(given) else [given]
            if not all(type(size) is int and 2 <= size <= _MOST_WEIGHTS for size in sizes):
                raise ValueError(
                    f"simplex.{name} must be the number of weights, from 2 to {_MOST_WEIGHTS}, or "
                    f"[fewest, most], not {given!r}."
                )
        if twice := self.ranges.keys() & self.choices.keys():
            raise ValueError(f"{min(twice)} has both a range and choices. Keep one of the two.")
        for name in self.logarithmic:
            if name not in self.ranges:
                raise ValueError(f"logarithmic: {name} has no range. {suggest(name, self.ranges)}")
        for name, given in self.ranges.items():
            for pair in pairs_of(given):
                if not _is_range(pair):
                    raise ValueError(
                        f"ranges.{name} must be [low, high] with low < high, or a list of such "
                        f"pairs, not {given!r}. Separate values belong in `choices`."
                    )
                if name in self.logarithmic and pair[0] <= 0:
                    raise ValueError(f"ranges.{name} is logarithmic, so it must lie above 0.")
        for measure in self.measures:
            if measure == "length" and not self.map:
                raise ValueError('measures: only a map takes "length". Set map = true.')
            if measure != "length" and not (
                measure.endswith("coverage") or measure.startswith("rejection")
            ):
                raise ValueError(
                    f"measures: {measure!r} is neither a coverage nor a rejection rate. "
                    + suggest(measure, ["coverage", "rejection", "weight_set_coverage"])
                )
        if self.map:
            self._check_map()
            return self
        if self.starts > _MOST_POINTS:
            raise ValueError(f"a search takes at most {_MOST_POINTS:,} points. A map takes more.")
        shares = 2 if self.names_worlds and self.points else self.rounds(self.starts)
        least = _LEAST_FIRST_ROUND * self.starts * shares
        if self.budget < least:
            raise ValueError(
                f"a budget of {self.budget:,} is too small to rank {self.starts} points. "
                f"Raise it to {least:,} or more, or lower `points` and `finalists`."
            )
        return self

    def _check_map(self) -> None:
        if self.points and self.points < _FEWEST_MAPPED:
            raise ValueError(f"a map needs at least {_FEWEST_MAPPED} points, not {self.points}.")
        # Two replications of a design tell its noise from the surface's error.
        least = 20 * math.ceil(self.points / 9) if self.points else 10 * _USUAL_DEPTH * 10
        if self.budget < least:
            raise ValueError(
                f"a budget of {self.budget:,} is too small for this map. Raise it to {least:,} or "
                f"more{', or lower `points`' * bool(self.points)}."
            )

    @property
    def names_worlds(self) -> bool:
        return "world" in self.ranges | self.choices

    @property
    def worlds(self) -> Sequence[Any]:
        if "world" in self.choices:
            return self.choices["world"]
        ends = self.ranges["world"]
        if not all(isinstance(end, int) for end in ends):
            raise InputError(f"stress: ranges.world needs two whole numbers, not {ends}.")
        return range(ends[0], ends[1] + 1)

    @property
    def most_worlds(self) -> int:
        """How many worlds a search can start from, with half its budget for the first round."""
        return self.points or min(self.budget // (2 * _LEAST_FIRST_ROUND), _MOST_POINTS)

    @property
    def tenth(self) -> tuple[int, int]:
        """The designs and the replications in a tenth of a map's budget."""
        usual = min(self.budget // (10 * _USUAL_DEPTH), _USUAL_MOST_MAPPED // sum(MAP_ROUNDS))
        return math.ceil(self.points / sum(MAP_ROUNDS)) if self.points else usual, self.budget // 10

    @property
    def held_out(self) -> int:
        return math.ceil(self.tenth[0] / _HELD_OUT_DEPTH)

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


@activity("Checking the study")
def load_stress(
    study: Study | str | os.PathLike[str],
    *,
    estimators: Mapping[str, Any] | None = None,
    worlds: Sequence[int] | None = None,
    **options: Any,
) -> tuple[Study, Stress]:
    """The study and what to search in it. The keywords come before the file's."""
    if worlds is not None and not _is_range(worlds):
        raise InputError(f"worlds must be the first and the last, such as 0,299, not {worlds!r}.")
    loaded, plan = _as_stated(study, worlds, options)
    if estimators:
        loaded = _with_estimators(loaded, plan, dict(estimators))
    # The file would no longer repeat this search, so the results get one that does.
    return loaded.replace().stated_in(None) if estimators or worlds else loaded, plan


def _with_estimators(study: Study, plan: Stress, estimators: dict[str, Any]) -> Study:
    """An estimator that refuses the study's own world, as a Tobit may, can still suit others."""
    try:
        return study.replace(estimators=estimators)
    except InputError:
        design = study.grid[0].design
        for world in islice(plan.worlds if plan.names_worlds else (), _WORLDS_TRIED):
            with suppress(InputError):
                return study.replace(estimators=estimators, dgp=design.replace(world=world))
        raise


def _as_stated(
    study: Study | str | os.PathLike[str], worlds: Sequence[int] | None, options: dict[str, Any]
) -> tuple[Study, Stress]:
    if not isinstance(study, str | os.PathLike):
        return _without_sweep(load_study(study)[0]), _plan(options, worlds)
    path = find_study(study)
    table = read_toml(path)
    stated = table.pop("stress", {} if options or worlds else None)
    if not isinstance(stated, dict):
        raise InputError(f"{path} has no [stress] table. Add one with `budget` and `ranges`.")
    estimators = table.get("estimators")
    for label, choice in estimators.items() if isinstance(estimators, dict) else ():
        if isinstance(choice, dict) and "only" in choice:
            raise InputError(
                f"{path}: estimators.{label}.only: a search runs every estimator on every design. "
                "Give this estimator a search of its own."
            )
    loaded = study_in(table, path)
    try:
        return _without_sweep(loaded), _plan(stated | options, worlds)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _plan(keys: dict[str, Any], worlds: Sequence[int] | None) -> Stress:
    if worlds is None:
        return Stress(**keys)
    ranges, choices = (value_lists(keys.get(key, {}), "stress") for key in ("ranges", "choices"))
    choices.pop("world", None)
    keys = keys | {"ranges": ranges | {"world": list(worlds)}, "choices": choices}
    return Stress(**keys)


def _without_sweep(study: Study) -> Study:
    if study.swept or study.listed:
        raise InputError(
            "A search chooses the parameters itself. Move the sweep to stress.choices."
        )
    return study


def is_vector(given: list[Any]) -> bool:
    return isinstance(given[0], list | tuple)


def pairs_of(given: list[Any]) -> list[Any]:
    return given if is_vector(given) else [given]


def _is_range(pair: Any) -> bool:
    return (
        isinstance(pair, list | tuple)
        and len(pair) == 2
        and all(isinstance(bound, int | float) and math.isfinite(bound) for bound in pair)
        and pair[0] < pair[1]
    )
