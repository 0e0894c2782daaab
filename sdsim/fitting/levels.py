"""The parts of a sample that get weights of their own: all of it, or each level of a covariate."""

from dataclasses import dataclass, replace

import numpy as np

from sdsim.arrays import Bools, Floats, Ints
from sdsim.data.names import column_key
from sdsim.data.sample import Rows, Sample, dummy_names, level_label
from sdsim.errors import EstimationError, InputError, suggest
from sdsim.fitting.indices.base import IndexModel
from sdsim.fitting.resampling import Block

_MOST_LEVELS = 50


@dataclass(frozen=True, eq=False)
class Part:
    """A block's distinct rows that lie in one level."""

    rows: Rows
    size: int
    """The number of rows before merging."""
    effective_size: float
    """The number of equally weighted rows whose mean would be as precise as theirs (Kish)."""
    members: Ints | None = None
    """Which of the block's rows these are; None for all."""

    def select(self, weights: Floats) -> Floats:
        """This part's columns of the block's (draws, rows) weights."""
        return weights if self.members is None else weights.take(self.members, axis=1)

    def reordered(self, order: Ints) -> "Part":
        members = order if self.members is None else self.members[order]
        rows = self.rows.take(order)
        # By columns, as every batch reads them.
        return replace(self, rows=replace(rows, x=np.asfortranarray(rows.x)), members=members)


@dataclass(frozen=True, eq=False)
class Level:
    label: str | None
    """The covariate's value; None when the sample is not split."""
    covariates: tuple[str, ...]
    regions: tuple[Part, ...]
    """The target, then the sources."""
    population: Part
    new_x: Floats

    def with_population_in(self, order: Ints) -> "Level":
        return replace(self, population=self.population.reordered(order), new_x=self.new_x[order])


def split_into_levels(
    sample: Sample, blocks: tuple[Block, ...], by: str | None
) -> tuple[Level, ...]:
    new_x = sample.x_under_new_policy[blocks[-1].kept]
    if by is None:
        *regions, population = (Part(each.rows, *_sizes(each.original.weights)) for each in blocks)
        return (Level(None, sample.covariates, tuple(regions), population, new_x),)

    grouping = _Grouping.of(sample, by)
    others, values = grouping.other_names, grouping.values(new_x)
    levels = []
    for value in np.unique(values):
        label, inside = grouping.label(value), values == value
        parts = [grouping.part(each, grouping.values(each.rows.x) == value) for each in blocks[:-1]]
        for part in parts:
            if not part.size:
                raise EstimationError(
                    f"Region {part.rows.region!r} has no row with {by} = {label}, a level of the "
                    "target's population. Merge that level with another, or drop the region."
                )
        population = grouping.part(blocks[-1], inside)
        levels.append(Level(label, others, tuple(parts), population, grouping.rest(new_x[inside])))
    return tuple(levels)


def check_index(sample: Sample, model: IndexModel, by: str | None) -> None:
    """Raise `InputError` unless the model applies to the covariates that `by` leaves it."""
    regions = (sample.target, *sample.sources)
    if by is None:
        for rows in regions:
            model.check(rows, sample.covariates)
        return
    grouping = _Grouping.of(sample, by)
    try:
        for rows in regions:
            model.check(replace(rows, x=grouping.rest(rows.x)), grouping.other_names)
    except InputError as error:
        check_index(sample, model, None)
        raise InputError(
            f"Each level of {by!r} is fitted apart, so the index cannot use it. Choose another "
            f"`by`, or an index without it. {error}"
        ) from None


def check_levels_cover_sources(sample: Sample, by: str) -> None:
    """A source's mean over its own people needs a curve for each level that they have."""
    grouping = _Grouping.of(sample, by)
    fitted = grouping.values(sample.x_under_new_policy)
    for rows in sample.sources:
        own = grouping.values(rows.x[rows.period == rows.period.max()])
        if len(lacking := np.setdiff1d(own, fitted)):
            raise EstimationError(
                f"Region {rows.region!r} has rows with {by} = {grouping.label(lacking[0])}, and "
                "the target's population has none, so the composition term is not defined. Merge "
                "that level with another, or drop `decomposition`."
            )


@dataclass(frozen=True)
class _Grouping:
    """The covariate that makes the levels: a column of numbers, or the dummies of categories."""

    columns: list[int]
    categories: tuple[str, ...] | None
    other_names: tuple[str, ...]

    @classmethod
    def of(cls, sample: Sample, by: str) -> "_Grouping":
        known = [*sample.categories, *sample.covariates]
        name = by if by in known else {column_key(each): each for each in known}.get(column_key(by))
        if name is None:
            raise InputError(
                f"The weights cannot depend on {by!r}: it is not among the covariates. "
                + suggest(by, known)
            )
        categories = sample.categories.get(name)
        own = [name] if categories is None else dummy_names(name, categories)
        others = tuple(each for each in sample.covariates if each not in own)
        grouping = cls([sample.covariates.index(each) for each in own], categories, others)
        count = len(np.unique(grouping.values(sample.x_under_new_policy)))
        if count > _MOST_LEVELS:
            raise InputError(
                f"The weights cannot depend on {by!r}: it has {count} values, and at most "
                f"{_MOST_LEVELS} levels can have weights of their own. Group its values first."
            )
        return grouping

    def values(self, x: Floats) -> Floats:
        """Each row's number, or the position of its category."""
        return x[:, self.columns] @ np.arange(1.0, len(self.columns) + 1)

    def label(self, value: float) -> str:
        return level_label(value) if self.categories is None else self.categories[int(value)]

    def rest(self, x: Floats) -> Floats:
        return np.delete(x, self.columns, axis=1)

    def part(self, block: Block, inside: Bools) -> Part:
        rows = block.rows.take(inside)
        sizes = _sizes(block.original.weights[inside[block.merged_into]])
        return Part(replace(rows, x=self.rest(rows.x)), *sizes, np.flatnonzero(inside))


def _sizes(weights: Floats) -> tuple[int, float]:
    return len(weights), float(weights.sum() ** 2 / (weights @ weights)) if weights.any() else 0.0
