"""What designs draw, tables are read into, and estimators are given."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from sdsim.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Rows:
    """The rows of one region. Every array has one entry for each row.

    Parameters
    ----------
    region : str
        The region's name.
    x : ndarray of shape (rows, covariates)
        The covariates, with categories as dummies.
    policy : ndarray
        The policy in force.
    period : ndarray of int
        Codes that rise with time.
    outcome : ndarray
        Finite, except in a sample's population, where NaN is an outcome that was not observed.
    wage : ndarray, optional
        NaN where missing. It is ignored where the outcome is 0: such a row is censored.
    weight : ndarray, optional
        Positive survey weights. Read them as `weights`, which gives ones if there are none.
    unit : ndarray of int, optional
        Codes 0, 1, ... of the units that the bootstrap resamples. By default each row is one.
    cluster : ndarray of int, optional
        Labels of groups that share shocks, such as villages, for an estimator's `cluster_by`.

    Examples
    --------
    >>> import numpy as np
    >>> from dgps.minimum_wage import MinimumWage
    >>> rows = MinimumWage(n=50).sample(np.random.default_rng(0)).population
    >>> rows.region, len(rows), rows.x.shape
    ('T', 50, (50, 2))
    >>> employed = rows.take(rows.outcome == 1)
    >>> float(np.average(employed.outcome, weights=employed.weights))
    1.0
    """

    region: str
    x: Floats
    policy: Floats
    period: Ints
    outcome: Floats
    wage: Floats | None = None
    weight: Floats | None = None
    unit: Ints | None = None
    cluster: Ints | None = None

    def __len__(self) -> int:
        return len(self.policy)

    @property
    def weights(self) -> Floats:
        """The survey weights, or ones."""
        return np.ones(len(self)) if self.weight is None else self.weight

    def take(self, which: Ints | Bools) -> Self:
        """The rows at these positions, or where this mask is true, as new `Rows`."""
        columns = {each.name: getattr(self, each.name) for each in fields(self)}
        chosen: dict[str, Any] = {
            name: column[which]
            for name, column in columns.items()
            if isinstance(column, np.ndarray)
        }
        return replace(self, **chosen)


@dataclass(frozen=True, eq=False)
class Sample:
    """The data of one prediction problem, as an estimator is given them.

    Parameters
    ----------
    target : Rows
        The target's rows before its last period.
    sources : tuple of Rows
        The rows of each source region.
    population : Rows
        The rows that the prediction averages over: the target's last period, or a reference
        sample. Their outcomes give the observed baseline and never enter the prediction. Their
        `unit` codes are the target's, so a panel's units are resampled whole. With a single period
        these are the target's own rows, and both have the units 0, 1, ...
    covariates : tuple of str
        The names of the columns of `x`.
    new_policy : float
        The policy at which to predict.
    new_x : ndarray, optional
        The population's covariates under the new policy, when it moves them (a spillover).
    index : str or IndexModel, default "minimum-wage"
        The index model of these data, in any form that an estimator's `index` option takes.
    categories : mapping of str to tuple of str, optional
        The values of each covariate that became dummies, the base first.

    Examples
    --------
    >>> import numpy as np
    >>> from dgps.minimum_wage import MinimumWage
    >>> sample = MinimumWage(n=50).sample(np.random.default_rng(0))
    >>> sample.target.region, sample.source_names, sample.covariates
    ('T', ('A', 'B', 'C'), ('skill', 'male'))
    >>> sample.x_under_new_policy.shape
    (50, 2)
    """

    target: Rows
    sources: tuple[Rows, ...]
    population: Rows
    covariates: tuple[str, ...]
    new_policy: float
    new_x: Floats | None = None
    index: Any = "minimum-wage"
    categories: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    @property
    def source_names(self) -> tuple[str, ...]:
        """The sources' names, in their order."""
        return tuple(rows.region for rows in self.sources)

    @property
    def x_under_new_policy(self) -> Floats:
        """The population's covariates, moved by the spillover if there is one."""
        return self.population.x if self.new_x is None else self.new_x


def dummy_names(covariate: str, values: tuple[str, ...]) -> list[str]:
    """The columns of a categorical covariate. Its first value has none."""
    return [f"{covariate}={value}" for value in values[1:]]


def level_label(value: float) -> str:
    """A discrete covariate's value, with the digits that tell it from any other."""
    return repr(float(value) + 0.0).removesuffix(".0")
