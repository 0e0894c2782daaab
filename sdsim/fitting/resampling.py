"""Bootstrap draws as weights on a sample's distinct rows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.compiled import kernel
from sdsim.data.sample import Rows, Sample

_ROWS_INSPECTED_FOR_TIES = 400


@dataclass(frozen=True, eq=False)
class Block:
    """Rows that are resampled together, with equal rows merged into one."""

    original: Rows
    rows: Rows
    """The distinct rows, each with the total weight of its copies."""
    kept: Ints
    """The original row that stands for each distinct row."""
    merged_into: Ints
    units: int
    stream: int
    """Blocks with one stream draw the same units."""

    def weights(self, keys: Ints) -> Floats:
        """(draws, distinct rows): each unit's count, times the survey weights, for each key."""
        original = self.original
        plain = original.unit is None and original.weight is None
        return _weights(
            np.ascontiguousarray(keys[:, self.stream]),
            self.units,
            *self._unit_and_weight,
            self.merged_into,
            len(self.rows),
            plain and len(self.rows) == len(original),
        )

    @cached_property
    def _unit_and_weight(self) -> tuple[Ints, Floats]:
        rows = self.original
        unit = np.arange(len(rows)) if rows.unit is None else rows.unit
        return np.ascontiguousarray(unit, np.uint32), np.ascontiguousarray(rows.weights, float)


def split_into_blocks(sample: Sample) -> tuple[Block, ...]:
    """The target, each source, and last the population."""
    regions = (sample.target, *sample.sources)
    blocks = [_block(rows, stream) for stream, rows in enumerate(regions)]
    population = _block(sample.population, len(regions), sample.new_x)
    if sample.target.unit is not None and sample.population.unit is not None:
        units = max(blocks[0].units, population.units)
        blocks[0] = replace(blocks[0], units=units)
        population = replace(population, units=units, stream=0)
    return (*blocks, population)


def draw_keys(seed: np.random.SeedSequence, draws: int, streams: int) -> Ints:
    """A key for each draw and stream, so a draw does not depend on the batch it is made in."""
    # A child of the seed, since the seed itself gives the estimators' other random numbers.
    child = np.random.SeedSequence(seed.entropy, spawn_key=(*seed.spawn_key, 0))
    return child.generate_state(draws * streams, np.uint64).reshape(draws, streams)


def _block(rows: Rows, stream: int, new_x: Floats | None = None) -> Block:
    columns = [*rows.x.T, rows.policy, rows.period, rows.outcome]
    if rows.wage is not None:
        columns.append(rows.wage)
    if new_x is not None:
        columns.extend(new_x.T)
    kept, merged_into = _distinct_rows(columns)
    weight = np.bincount(merged_into, rows.weights).astype(float)
    distinct = rows if len(kept) == len(rows) else rows.take(kept)
    units = len(rows) if rows.unit is None else int(rows.unit.max()) + 1
    merged = replace(distinct, weight=weight, unit=None)
    return Block(rows, merged, kept, merged_into.astype(np.uint32), units, stream)


def _distinct_rows(columns: list[np.ndarray]) -> tuple[Ints, Ints]:
    everyone = np.arange(len(columns[0]))
    stride = max(len(everyone) // _ROWS_INSPECTED_FOR_TIES, 1)
    # A continuous column leaves nothing worth merging, and the search would cost a sort.
    if any(np.all(np.diff(np.sort(column[::stride])) > 0) for column in columns):
        return everyone, everyone
    table = np.column_stack(columns).astype(float)
    whole_rows = table.view(np.dtype((np.void, table.itemsize * len(columns)))).ravel()
    _, kept, merged_into = np.unique(whole_rows, return_index=True, return_inverse=True)
    return (kept, merged_into) if len(kept) < len(everyone) else (everyone, everyone)


@kernel
def _count(key: np.uint64, picks: Ints, counts: Ints) -> None:
    """Draw as many units as there are, with replacement, by SplitMix64: two units a number."""
    units, half = np.uint64(len(counts)), len(picks) // 2
    for k in range(half):
        z = key + np.uint64(k + 1) * np.uint64(0x9E3779B97F4A7C15)
        z = (z ^ (z >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
        z = (z ^ (z >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
        z ^= z >> np.uint64(31)
        picks[2 * k] = ((z >> np.uint64(32)) * units) >> np.uint64(32)
        picks[2 * k + 1] = ((z & np.uint64(0xFFFFFFFF)) * units) >> np.uint64(32)
    for k in range(len(counts)):
        counts[k] = 0
    for k in range(len(counts)):
        counts[picks[k]] += 1


@kernel
def _weights(
    keys: Ints, units: int, unit: Ints, weight: Floats, merged_into: Ints, size: int, plain: bool
) -> Floats:
    result = np.empty((len(keys), size))
    picks, counts = np.empty(units + units % 2, np.uint32), np.empty(units, np.int32)
    for draw in range(len(keys)):
        _count(keys[draw], picks, counts)
        total = result[draw]
        for row in range(size):
            total[row] = counts[row] if plain else 0.0
        if not plain:
            for row in range(len(unit)):
                total[merged_into[row]] += counts[unit[row]] * weight[row]
    return result
