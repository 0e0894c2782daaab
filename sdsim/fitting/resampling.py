"""Bootstrap draws as weights on a sample's distinct rows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.compiled import leaf_kernel
from sdsim.data.sample import Rows, Sample
from sdsim.fitting.clusters import cluster_labels, of_whole_periods

_ROWS_INSPECTED_FOR_TIES = 400


class Clusters(NamedTuple):
    codes: Ints
    """0, 1, ... for each original row."""
    size: int
    stream: int

    def copies(self, keys: Ints) -> Floats:
        """(draws, clusters). Drawing one fewer than there are leaves the variance unbiased."""
        # Another generator than the units', since a panel's rows may need both at once.
        chances = np.full(self.size, 1 / self.size)
        drawn = [np.random.default_rng(key).multinomial(self.size - 1, chances) for key in keys]
        return np.array(drawn, dtype=float) * (self.size / (self.size - 1))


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
    clusters: Clusters | None = None

    def weights(self, keys: Ints) -> Floats:
        """(draws, distinct rows): each unit's count, times the survey weights, for each key."""
        original = self.original
        if self.clusters is not None:
            return self._cluster_weights(self.clusters, keys)
        plain = original.unit is None and original.weight is None
        return self._unit_weights(
            keys, self.merged_into, len(self.rows), plain and len(self.rows) == len(original)
        )

    def _unit_weights(self, keys: Ints, merged_into: Ints, size: int, plain: bool) -> Floats:
        own = np.ascontiguousarray(keys[:, self.stream])
        units, result = self.units, np.empty((len(keys), size))
        buffers = np.empty(units + units % 2, np.uint32), np.empty(units, np.int32)
        _weights(own, *self._unit_and_weight, merged_into, plain, *buffers, result)
        return result

    def _cluster_weights(self, clusters: Clusters, keys: Ints) -> Floats:
        rows = len(self.original)
        weights = np.broadcast_to(self.original.weights, (len(keys), rows))
        if self._units_cross_clusters:
            weights = self._unit_weights(keys, np.arange(rows, dtype=np.uint32), rows, False)
        return np.array(
            [
                np.bincount(self.merged_into, own * copies[clusters.codes], len(self.rows))
                for own, copies in zip(
                    weights, clusters.copies(keys[:, clusters.stream]), strict=True
                )
            ]
        )

    @cached_property
    def _units_cross_clusters(self) -> bool:
        """As a panel's units cross its periods. Both are then resampled."""
        unit = self.original.unit
        if unit is None or self.clusters is None:
            return False
        home = np.zeros(self.units, dtype=int)
        home[unit] = self.clusters.codes
        return bool((home[unit] != self.clusters.codes).any())

    @cached_property
    def _unit_and_weight(self) -> tuple[Ints, Floats]:
        rows = self.original
        unit = np.arange(len(rows)) if rows.unit is None else rows.unit
        return np.ascontiguousarray(unit, np.uint32), np.ascontiguousarray(rows.weights, float)


def split_into_blocks(sample: Sample, cluster_by: str | None = None) -> tuple[Block, ...]:
    """The target, each source, and last the population."""
    regions = (sample.target, *sample.sources)
    blocks = [_block(rows, stream) for stream, rows in enumerate(regions)]
    population = _block(sample.population, len(regions), sample.new_x)
    if sample.target.unit is not None and sample.population.unit is not None:
        units = max(blocks[0].units, population.units)
        blocks[0] = replace(blocks[0], units=units)
        population = replace(population, units=units, stream=0)
    blocks.append(population)
    return tuple(blocks if cluster_by is None else _clustered(blocks, sample, cluster_by))


def _clustered(blocks: list[Block], sample: Sample, cluster_by: str) -> list[Block]:
    """A village is drawn with its rows of the population too. That one period is never left out."""
    groups = [[k] for k in range(len(blocks) - 1)]
    if sample.population.cluster is not None and not of_whole_periods(sample, cluster_by):
        groups[0].append(-1)
    for stream, group in enumerate(groups):
        labels: list[Any] = [cluster_labels(blocks[k].original, cluster_by) for k in group]
        distinct = np.unique(np.concatenate(labels))
        for k, own in zip(group, labels, strict=True):
            clusters = Clusters(np.searchsorted(distinct, own), len(distinct), stream)
            blocks[k] = replace(blocks[k], clusters=clusters)
    return blocks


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
    merged = replace(distinct, weight=weight, unit=None, cluster=None)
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


@leaf_kernel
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


@leaf_kernel
def _weights(
    keys: Ints,
    unit: Ints,
    weight: Floats,
    merged_into: Ints,
    plain: bool,
    picks: Ints,
    counts: Ints,
    result: Floats,
) -> None:
    for draw in range(len(keys)):
        _count(keys[draw], picks, counts)
        total = result[draw]
        for row in range(len(total)):
            total[row] = counts[row] if plain else 0.0
        if not plain:
            for row in range(len(unit)):
                total[merged_into[row]] += counts[unit[row]] * weight[row]
