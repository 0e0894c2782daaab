"""Samples of a calibrated design: the table's rows drawn again, with new outcomes and wages."""

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.special import ndtr

from sdsim.applied.calibration import noise
from sdsim.applied.calibration.fitted import FittedRegion, has_binary_outcome, joined
from sdsim.applied.calibration.world import World
from sdsim.arrays import Floats, Ints
from sdsim.data.sample import Rows, Sample
from sdsim.data.table import with_dense_units
from sdsim.design.wages import SHOCK_CHANCES, SHOCKS
from sdsim.estimators.regression import dense


class Sampler:
    def __init__(self, world: World, fitted: list[FittedRegion]) -> None:
        """`fitted` has the target's own curve, from which its residuals are measured."""
        self._table = table = world.table
        population = table.population
        # A reference sample has no outcomes to mimic, and shares no units or clusters.
        self._together = population is not table.target and not np.isnan(population.outcome).all()
        pools = [joined(table.target, population) if self._together else table.target]
        binary = has_binary_outcome(table)
        self._regions = [
            _RegionSampler(pool, stated, own, world.common_shock, binary)
            for pool, stated, own in zip(
                [*pools, *table.sources], world.regions, fitted, strict=True
            )
        ]

    def sample(
        self, scale: float, index: Any, new_policy: float, rng: np.random.Generator
    ) -> Sample:
        table, size = self._table, len(self._table.target)
        (target, people), *sources = (region.draw(scale, rng) for region in self._regions)
        if self._together:
            later = people >= size
            target, population = with_dense_units(target.take(~later), target.take(later))
            people = people[later] - size
        elif table.population is table.target:
            unit = np.arange(len(target)) if target.unit is None else target.unit
            target = population = replace(target, unit=unit)
        else:
            people = rng.integers(len(table.population), size=_scaled(len(table.population), scale))
            unlabelled = replace(table.population.take(people), unit=None, cluster=None)
            target, population = with_dense_units(target, unlabelled)
        return replace(
            table,
            target=target,
            sources=tuple(rows for rows, _ in sources),
            population=population,
            new_x=None if table.new_x is None else table.new_x[people],
            new_policy=new_policy,
            index=index,
        )


class _RegionSampler:
    def __init__(
        self, pool: Rows, stated: FittedRegion, own: FittedRegion, shock: float, binary: bool
    ) -> None:
        self._pool, self._curve, self._shock = pool, stated.curve, shock
        self._index = stated.index(pool.x, pool.policy)
        self._period = dense(pool.period)
        seen = ~np.isnan(pool.outcome)
        observed, mean = pool.take(seen), own.curve(self._index[:, seen])
        self._residuals = None if binary else noise.Residuals(mean, observed)

        # Clusters of whole periods stay, as the policy's path does.
        self._keeps_clusters = pool.cluster is not None and (
            dense(pool.period, dense(pool.cluster)).max() == self._period.max()
        )
        labels = pool.unit if pool.cluster is None or self._keeps_clusters else pool.cluster
        self._is_grouped = labels is not None and len(np.unique(labels)) < len(pool)
        self._correlation = 0.0
        groups = dense(pool.period, np.unique(pool.policy, return_inverse=True)[1])
        if labels is not None and self._is_grouped:
            groups = dense(labels)
            self._correlation = noise.correlation_within(
                groups[seen], mean, observed.outcome, binary
            )
        self._members, self._sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
        self._starts = np.cumsum(self._sizes) - self._sizes

        self._wage_index = None
        if stated.wage_index is not None:
            self._wage_index = stated.wage_index(pool.x, pool.policy)[0]
            self._errors = noise.WageErrors(self._wage_index[seen], observed)
            self._reporting = noise.reporting_chances(
                replace(pool, outcome=np.nan_to_num(pool.outcome))
            )
            shifts = np.unique(shock * SHOCKS[::6])
            self._ceiling = noise.highest_errors(
                np.concatenate([self._wage_index + shift for shift in shifts]),
                np.concatenate([self._curve(self._index + shift) for shift in shifts]),
            )

    def draw(self, scale: float, rng: np.random.Generator) -> tuple[Rows, Ints]:
        """New rows, and which of the table's each one is."""
        chosen, copy = self._resampled(scale, rng)
        rows, index = self._pool.take(chosen), self._index[:, chosen]
        shocks = rng.choice(SHOCKS, self._period.max() + 1, p=SHOCK_CHANCES)
        shock = self._shock * shocks[self._period[chosen]]
        index[0] += shock
        mean, scores = self._curve(index), rng.standard_normal(len(chosen))
        shared = rng.standard_normal(copy.max() + 1)[copy]
        rank = ndtr(np.sqrt(self._correlation) * shared + np.sqrt(1 - self._correlation) * scores)
        if self._residuals is None:
            outcome = (rank < mean).astype(float)
        else:
            outcome = mean + self._residuals.at(mean, rank)
        outcome[np.isnan(rows.outcome)] = np.nan
        wage = None
        if self._wage_index is not None:
            wage = rows.policy * np.exp(self._log_premium(chosen, shock, rank))
            wage[(outcome != 1) | (rng.random(len(rank)) >= self._reporting[chosen])] = np.nan
        unit = None if rows.unit is None else dense(copy, rows.unit)
        cluster = rows.cluster if rows.cluster is None or self._keeps_clusters else copy
        return replace(rows, outcome=outcome, wage=wage, unit=unit, cluster=cluster), chosen

    def _log_premium(self, chosen: Ints, shock: Floats, rank: Floats) -> Floats:
        assert self._wage_index is not None
        ranks, ceilings = self._ceiling
        ceiling = ceilings[np.searchsorted(ranks, rank, side="right") - 1]
        return np.maximum(
            self._wage_index[chosen] + shock + np.minimum(self._errors.at(rank), ceiling), 0
        )

    def _resampled(self, scale: float, rng: np.random.Generator) -> tuple[Ints, Ints]:
        """Whole units or clusters, or else rows within each period and policy; and their copies."""
        if self._is_grouped:
            groups = rng.integers(len(self._sizes), size=_scaled(len(self._sizes), scale))
            sizes = self._sizes[groups]
            copy = np.repeat(np.arange(len(groups)), sizes)
            places = np.arange(len(copy)) - (np.cumsum(sizes) - sizes)[copy]
            return self._members[self._starts[groups][copy] + places], copy
        group = np.repeat(np.arange(len(self._sizes)), _scaled(self._sizes, scale))
        chosen = self._members[self._starts[group] + rng.integers(self._sizes[group])]
        return chosen, np.arange(len(chosen))


def _scaled(size: Any, scale: float) -> Any:
    return np.maximum(np.round(size * scale), 1).astype(int)
