"""What designs draw, tables are read into, and estimators are given."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, Self

import numpy as np

from sdsim.arrays import Bools, Floats, Ints


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows of one region. Every array has one entry a row."""

    region: str
    x: Floats
    """Covariates, rows by columns."""
    policy: Floats
    """The policy in force."""
    period: Ints
    """Codes that rise with time."""
    outcome: Floats
    """Finite, except in a sample's population, where NaN is an outcome that was not observed."""
    wage: Floats | None = None
    """NaN where missing. It is ignored where the outcome is 0: such a row is censored."""
    weight: Floats | None = None
    """Positive survey weights."""
    unit: Ints | None = None
    """Codes 0, 1, ... of the units that the bootstrap resamples; by default each row is one."""
    cluster: Ints | None = None
    """Labels of groups that share shocks, such as villages, for an estimator's `cluster_by`."""

    def __len__(self) -> int:
        return len(self.policy)

    @property
    def weights(self) -> Floats:
        """The survey weights, or ones."""
        return np.ones(len(self)) if self.weight is None else self.weight

    def take(self, which: Ints | Bools) -> Self:
        """The chosen rows."""
        columns = {each.name: getattr(self, each.name) for each in fields(self)}
        chosen: dict[str, Any] = {
            name: column[which]
            for name, column in columns.items()
            if isinstance(column, np.ndarray)
        }
        return replace(self, **chosen)


@dataclass(frozen=True, eq=False)
class Sample:
    """The data of one prediction problem."""

    target: Rows
    """The target's rows before its last period."""
    sources: tuple[Rows, ...]
    population: Rows
    """The rows that the prediction averages over: the target's last period, or a reference sample.

    Their outcomes give the observed baseline and never enter the prediction. Their `unit` codes
    are the target's, so a panel's units are resampled whole. With a single period these are the
    target's own rows, and both have the units 0, 1, ...
    """
    covariates: tuple[str, ...]
    """The names of the columns of `x`."""
    new_policy: float
    new_x: Floats | None = None
    """The population's covariates under the new policy, when it moves them (a spillover)."""
    index: Any = "minimum-wage"
    """The index model of these data, in any form that an estimator's `index` option takes."""
    categories: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    """The values of each covariate that became dummies, the base first."""

    @property
    def source_names(self) -> tuple[str, ...]:
        return tuple(rows.region for rows in self.sources)

    @property
    def x_under_new_policy(self) -> Floats:
        return self.population.x if self.new_x is None else self.new_x


def dummy_names(covariate: str, values: tuple[str, ...]) -> list[str]:
    """The columns of a categorical covariate. Its first value has none."""
    return [f"{covariate}={value}" for value in values[1:]]


def level_label(value: float) -> str:
    """A discrete covariate's value, with the digits that tell it from any other."""
    return repr(float(value) + 0.0).removesuffix(".0")
