"""The parts of a sample that get weights of their own: all of it, or each level of a covariate."""

from dataclasses import dataclass, replace

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.data.sample import Rows, Sample
from sdsim.errors import EstimationError, InputError, suggest
from sdsim.fitting.resampling import Block

_MOST_LEVELS = 50


@dataclass(frozen=True, eq=False)
class Part:
    """A block's distinct rows that lie in one level."""

    rows: Rows
    size: int
    """The number of rows before merging."""
    members: Ints | None = None
    """Which of the block's rows these are; None for all."""

    def select(self, weights: Floats) -> Floats:
        """This part's columns of the block's (draws, rows) weights."""
        return weights if self.members is None else weights.take(self.members, axis=1)

    def reordered(self, order: Ints) -> "Part":
        members = order if self.members is None else self.members[order]
        return Part(self.rows.take(order), self.size, members)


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
        *regions, population = (Part(block.rows, len(block.original)) for block in blocks)
        return (Level(None, sample.covariates, tuple(regions), population, new_x),)

    column = _column_of(sample, by)
    others = tuple(name for name in sample.covariates if name != by)
    levels = []
    for value in np.unique(new_x[:, column]):
        parts = [_part(block, column, block.rows.x[:, column] == value) for block in blocks[:-1]]
        for part in parts:
            if not part.size:
                raise EstimationError(
                    f"Region {part.rows.region!r} has no row with {by} = {value:g}, a level of the "
                    "target's population. Merge that level with another, or drop the region."
                )
        inside = new_x[:, column] == value
        population = _part(blocks[-1], column, inside)
        moved = np.delete(new_x[inside], column, axis=1)
        levels.append(Level(f"{value:g}", others, tuple(parts), population, moved))
    return tuple(levels)


def check_levels(sample: Sample, by: str | None) -> None:
    """Raise `InputError` unless `by` is None or a discrete covariate of the sample."""
    if by is not None:
        _column_of(sample, by)


def _column_of(sample: Sample, by: str) -> int:
    if by not in sample.covariates:
        raise InputError(
            f"The weights cannot depend on {by!r}: it is not among the covariates. "
            + suggest(by, sample.covariates)
        )
    column = sample.covariates.index(by)
    count = len(np.unique(sample.x_under_new_policy[:, column]))
    if count > _MOST_LEVELS:
        raise InputError(
            f"The weights cannot depend on {by!r}: it has {count} values, and at most "
            f"{_MOST_LEVELS} levels can have weights of their own. Group its values first."
        )
    return column


def _part(block: Block, column: int, inside: np.ndarray) -> Part:
    rows = block.rows.take(inside)
    rows = replace(rows, x=np.delete(rows.x, column, axis=1))
    return Part(rows, int(inside[block.merged_into].sum()), np.flatnonzero(inside))
