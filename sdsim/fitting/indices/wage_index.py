"""The minimum-wage index as the pipeline fits it: with missing wages, clusters and a strength."""

from dataclasses import dataclass, replace
from typing import TypeGuard

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.data.sample import Rows
from sdsim.fitting.indices.base import IndexModel
from sdsim.fitting.indices.honore_powell import FittedHonorePowell, HonorePowell, log_minimum_wage
from sdsim.fitting.indices.linear import linear_values
from sdsim.fitting.missing_wages import WageReporting, lacks_wage


@dataclass(frozen=True, eq=False)
class WageIndex:
    """x'γ − ρ log v. The wages alone give γ, so one fit serves every strength ρ."""

    pairs: FittedHonorePowell
    reporting: WageReporting | None
    periods: tuple[Ints, Floats] | None
    """Each row's period and each period's weight, if draws repeat whole periods."""
    strength: float = 1.0

    @property
    def names(self) -> tuple[str, ...]:
        return self.pairs.names

    @property
    def coefficients(self) -> Floats:
        return self.pairs.coefficients

    def refit(self, weights: Floats) -> Floats:
        used = weights if self.reporting is None else self.reporting.reweighted(weights)
        if self.periods is not None:
            # A period drawn twice has twice its pairs, not four times.
            period, totals = self.periods
            copies = np.array([np.bincount(period, draw) for draw in weights]) / totals
            used = used / np.sqrt(np.where(copies > 0, copies, 1.0))[:, period]
        return self.pairs.refit(np.ascontiguousarray(used))

    def values(self, coefficients: Floats, x: Floats, policy: Floats) -> Floats:
        return linear_values(coefficients, x, -self.strength * log_minimum_wage(policy))


def is_wage_index(model: IndexModel) -> TypeGuard[HonorePowell]:
    """A subclass with a `fit` of its own is a user's index like any other."""
    return type(model).fit is HonorePowell.fit


def fit_wage_index(
    model: HonorePowell, rows: Rows, covariates: tuple[str, ...], reweight: bool, by_periods: bool
) -> WageIndex:
    reporting = periods = None
    if by_periods and model.pairs == "within-periods":
        period = np.unique(rows.period, return_inverse=True)[1]
        periods = period, np.bincount(period, rows.weights).astype(float)
    if reweight and lacks_wage(rows).any():
        reporting = WageReporting(rows)
        rows = replace(rows, weight=reporting.reweighted(rows.weights[None])[0])
    return WageIndex(model.fit(rows, covariates), reporting, periods)
