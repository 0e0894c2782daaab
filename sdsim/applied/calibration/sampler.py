"""Samples of a calibrated design: the table's rows drawn again, with new outcomes and wages."""

from dataclasses import fields, replace
from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermevander
from scipy.special import factorial, ndtr, ndtri

from sdsim.applied.calibration.regions import SmoothRegion, World, has_binary_outcome
from sdsim.arrays import Floats, Ints
from sdsim.data.sample import Rows, Sample
from sdsim.data.table import with_dense_units
from sdsim.design.wages import SHOCK_CHANCES, SHOCKS
from sdsim.estimators.regression import dense
from sdsim.fitting.missing_wages import WageReporting

_RESIDUAL_BINS = 5
_HERMITE_TERMS = 12
_CORRELATIONS = np.linspace(0, 0.95, 96)
_NEGLIGIBLE = 1e-9


class Sampler:
    def __init__(self, world: World, fitted: list[SmoothRegion]) -> None:
        """`fitted` has the target's own curve, from which its residuals are measured."""
        self._table = table = world.table
        population = table.population
        # A reference sample has no outcomes to mimic, and shares no units or clusters.
        self._together = population is not table.target and not np.isnan(population.outcome).all()
        pools = [_stacked(table.target, population) if self._together else table.target]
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
        self, pool: Rows, stated: SmoothRegion, own: SmoothRegion, shock: float, binary: bool
    ) -> None:
        self._pool, self._curve, self._shock = pool, stated.curve, shock
        self._index = stated.index(pool.x, pool.policy)
        self._period = dense(pool.period)
        seen = ~np.isnan(pool.outcome)
        observed, mean = pool.take(seen), own.curve(self._index[:, seen])
        self._residuals = None if binary else Residuals(mean, observed)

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
            self._correlation = correlation_within(groups[seen], mean, observed.outcome, binary)
        self._members, self._sizes = np.argsort(groups, kind="stable"), np.bincount(groups)
        self._starts = np.cumsum(self._sizes) - self._sizes

        self._wage_index = None
        if stated.wage_index is not None:
            self._wage_index = stated.wage_index(pool.x, pool.policy)[0]
            self._errors = WageErrors(self._wage_index[seen], observed)
            self._reporting = reporting_chances(replace(pool, outcome=np.nan_to_num(pool.outcome)))
            shifts = np.unique(shock * SHOCKS[::6])
            self._ceiling = highest_errors(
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


def _stacked(first: Rows, second: Rows) -> Rows:
    """Rows of one region. A column that the second lacks is NaN there."""
    columns: dict[str, Any] = {}
    for name in (field.name for field in fields(Rows) if field.name != "region"):
        one, other = getattr(first, name), getattr(second, name)
        if one is not None:
            columns[name] = np.concatenate(
                [one, np.full(len(second), np.nan) if other is None else other]
            )
    return Rows(first.region, **columns)


class Residuals:
    """A continuous outcome's, in a few bins of its mean, so that its spread may vary with it."""

    def __init__(self, mean: Floats, rows: Rows) -> None:
        self._edges = np.unique(
            np.quantile(mean, np.linspace(0, 1, _RESIDUAL_BINS + 1)[1:-1], method="lower")
        )
        self._edges = self._edges[self._edges < mean.max()]
        place, errors = np.searchsorted(self._edges, mean), rows.outcome - mean
        pools = (np.sort(errors[place == at]) for at in range(len(self._edges) + 1))
        self._pools = [pool - pool.mean() for pool in pools]

    def at(self, mean: Floats, rank: Floats) -> Floats:
        place, result = np.searchsorted(self._edges, mean), np.empty(len(mean))
        for at, pool in enumerate(self._pools):
            own = place == at
            result[own] = pool[np.minimum((rank[own] * len(pool)).astype(int), len(pool) - 1)]
        return result


class WageErrors:
    """The law of ε in log wage = log v + max(μ + ε, 0), with μ = x'γ − log v.

    It is the Kaplan–Meier estimate for errors censored from the left.
    """

    def __init__(self, index: Floats, rows: Rows) -> None:
        assert rows.wage is not None
        weights = WageReporting(rows).reweighted(rows.weights[None])[0]
        wage = np.where(rows.outcome == 0, 0.0, np.nan_to_num(rows.wage))
        above = np.log(np.maximum(wage / rows.policy, 1.0))
        order = np.lexsort([above > 0, above - index])
        values, weights, seen = (above - index)[order], weights[order], above[order] > 0
        seen &= weights > 0
        staying = 1 - weights[seen] / np.cumsum(weights)[seen]
        self._values = values[seen][::-1]
        self._ranks = 1 - np.cumprod(staying[::-1])
        """The chance of an error of at least each of those values, which fall."""

    def at(self, rank: Floats) -> Floats:
        """The error that this share of people exceed; −∞ if that is below all that were seen."""
        return np.interp(rank, self._ranks, self._values, right=-np.inf)


def highest_errors(index: Floats, employment: Floats) -> tuple[Floats, Floats]:
    """Rising ranks, and the most that an error can be from each on.

    The wage equation takes the non-employed for censored rows. So wherever a rank means no job, it
    must also mean an error below −μ.
    """
    order = np.argsort(employment)
    ceiling = np.minimum.accumulate(-index[order])
    falls = np.diff(ceiling, prepend=np.inf) < 0
    return np.append(0, employment[order][falls]), np.append(np.inf, ceiling[falls])


def reporting_chances(rows: Rows) -> Floats:
    """Each row's chance of a reported wage if it had a job."""
    assert rows.wage is not None
    idle = rows.outcome == 0
    # The non-employed join the logit with next to no weight, which gives them its fitted values.
    everyone = replace(
        rows,
        outcome=np.ones(len(rows)),
        wage=np.where(idle, 1.0, rows.wage),
        weight=rows.weights * np.where(idle, _NEGLIGIBLE, 1.0),
    )
    return WageReporting(everyone).chances()


def correlation_within(groups: Ints, mean: Floats, outcome: Floats, binary: bool) -> float:
    """Of normal scores, such that rows of one group have the table's correlation of residuals."""

    def mean_product(values: Floats) -> float:
        """Over the pairs of rows in one group."""
        return float(np.sum(np.bincount(groups, values) ** 2) - values @ values) / pairs

    errors, sizes = outcome - mean, np.bincount(groups)
    if not (pairs := int(sizes @ (sizes - 1))) or not errors.any():
        return 0.0
    covariance = mean_product(errors)
    if not binary:
        return float(np.clip(covariance / np.mean(errors**2), 0, _CORRELATIONS[-1]))
    # The tetrachoric series: the covariance of two thresholded normals, by their correlation.
    cut = ndtri(np.clip(mean, _NEGLIGIBLE, 1 - _NEGLIGIBLE))
    terms = hermevander(cut, _HERMITE_TERMS - 1).T * np.exp(-(cut**2) / 2) / np.sqrt(2 * np.pi)
    orders = np.arange(1, _HERMITE_TERMS + 1)
    series = np.array([mean_product(term) for term in terms]) / factorial(orders)
    implied = np.maximum.accumulate(_CORRELATIONS[:, None] ** orders @ series)
    return float(np.interp(covariance, implied, _CORRELATIONS))
