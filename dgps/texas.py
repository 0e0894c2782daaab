"""Teenage employment in six states, 2002 to 2014. A calibration, not a replication.

From the paper's tables: each state's employment rate, mean wage, demographic means, teenage share
and mean inflation, and the weights of each specification. From Vaghul and Zipperer's historical
state minimum wages: the December minimum wage. All else is assumed.
"""

from collections.abc import Sequence
from functools import cache
from typing import Literal

import numpy as np
from pydantic import Field, PositiveFloat
from scipy.special import ndtr

from sdsim.design.covariates import Aggregate, Bernoulli, Discrete, Law
from sdsim.design.model import Region, Sizes
from sdsim.design.quadrature import nodes
from sdsim.design.shocks import ErrorLaw, Mixture, Shock
from sdsim.design.wages import WageDGP

_MINIMUM_WAGES = {
    "TX": (5.15, 5.15, 5.15, 5.15, 5.15, 5.85, 6.55, 7.25, 7.25, 7.25, 7.25, 7.25, 7.25),
    "CA": (6.75, 6.75, 6.75, 6.75, 6.75, 7.5, 8.0, 8.0, 8.0, 8.0, 8.0, 8.0, 9.0),
    "CT": (6.7, 6.9, 7.1, 7.1, 7.4, 7.65, 7.65, 8.0, 8.25, 8.25, 8.25, 8.25, 8.7),
    "FL": (5.15, 5.15, 5.15, 6.15, 6.4, 6.67, 6.79, 7.25, 7.25, 7.31, 7.67, 7.79, 7.93),
    "LA": (5.15, 5.15, 5.15, 5.15, 5.15, 5.85, 6.55, 7.25, 7.25, 7.25, 7.25, 7.25, 7.25),
    "WA": (6.9, 7.01, 7.16, 7.35, 7.63, 7.93, 8.07, 8.55, 8.55, 8.67, 9.04, 9.19, 9.32),
}
# Employment, wage; age, male, married, Hispanic, Black; teenage share, inflation.
_SUMMARY = {
    "TX": (0.295, 7.51, 17.42, 0.516, 0.020, 0.459, 0.123, 0.077, 2.35),
    "CA": (0.248, 8.74, 17.45, 0.510, 0.012, 0.468, 0.066, 0.075, 2.39),
    "CT": (0.359, 8.76, 17.44, 0.513, 0.004, 0.145, 0.107, 0.073, 2.05),
    "FL": (0.311, 7.67, 17.45, 0.507, 0.012, 0.244, 0.198, 0.062, 2.43),
    "LA": (0.275, 7.40, 17.41, 0.489, 0.009, 0.038, 0.384, 0.077, 2.13),
    "WA": (0.326, 8.81, 17.36, 0.512, 0.010, 0.122, 0.036, 0.069, 2.58),
}
_WEIGHTS = {
    1: {"CA": 0.753, "CT": 0.0, "WA": 0.247},
    2: {"CA": 0.496, "CT": 0.0, "WA": 0.504},
    3: {"CA": 0.332, "CT": 0.0, "FL": 0.389, "LA": 0.0, "WA": 0.279},
    4: {"CA": 0.496, "CT": 0.0, "FL": 0.0, "LA": 0.0, "WA": 0.504},
}
# Assumed, like the share of other races and the aggregates' cycles.
_WORKERS_SHARE = 0.6
_GAMMA = {"age": 0.15, "male": 0.05, "married": 0.1, "hispanic": -0.04, "black": -0.1}
_GAMMA |= {"other_race": -0.04, "teen_share": -2.0, "inflation": 0.02}


class Texas(WageDGP):
    """Texas raises its minimum wage to $9 in 2014, calibrated to the paper's application."""

    kind = "texas"
    workers_share = _WORKERS_SHARE

    n: Sizes = 1000
    new_policy: PositiveFloat = 9.0
    """Texas's new minimum wage."""
    specification: Literal[1, 2, 3, 4] = Field(default=1, title="specification")
    """The paper's column: 2 and 4 add aggregate covariates, 3 and 4 add Florida and Louisiana."""
    transferable: bool = Field(default=True, title="transferability holds")
    """If true, Texas's errors are a mix of the sources' errors, with the paper's weights. If false,
    they are calibrated separately, like each source's."""

    def regions(self) -> Sequence[Region]:
        return [_region(state, self._has_aggregates) for state in ("TX", *self._weights)]

    def gamma(self, k: int) -> Sequence[float]:
        return [_GAMMA[name] for name in self.regions()[k].covariates]

    def error(self, k: int) -> ErrorLaw:
        if k or not self.transferable:
            return _calibrated(self.regions()[k].name, self._has_aggregates)
        sources = [_calibrated(state, self._has_aggregates) for state in self._weights]
        return Mixture(sources, list(self._weights.values()))

    def stated_weights(self) -> Sequence[float] | None:
        return list(self._weights.values()) if self.transferable else None

    @property
    def _weights(self) -> dict[str, float]:
        return _WEIGHTS[self.specification]

    @property
    def _has_aggregates(self) -> bool:
        return self.specification in (2, 4)


@cache
def _region(state: str, has_aggregates: bool) -> Region:
    _, _, age, male, married, hispanic, black, teen_share, inflation = _SUMMARY[state]
    ages = np.arange(16, 20)
    tilted = 0.25 + (age - ages.mean()) * (ages - ages.mean()) / (len(ages) * ages.var())
    covariates: dict[str, Law] = {
        "age": Discrete(ages.tolist(), tilted.tolist()),
        "male": Bernoulli(male),
        "married": Bernoulli(married),
        "hispanic": Bernoulli(hispanic),
        "black": Bernoulli(black),
        "other_race": Bernoulli(0.08),
    }
    if has_aggregates:
        # Whole cycles, so that each path averages to the table's figure.
        angle = 2 * np.pi * np.arange(13) / 13 + list(_SUMMARY).index(state)
        covariates["teen_share"] = Aggregate((teen_share + 0.005 * np.cos(angle)).tolist())
        covariates["inflation"] = Aggregate((inflation + np.sin(2 * angle)).tolist())
    return Region(state, _MINIMUM_WAGES[state], covariates)


@cache
def _calibrated(state: str, has_aggregates: bool) -> Shock:
    """The normal error that gives the state its employment rate and its employed's mean wage."""
    from scipy.optimize import fsolve

    region = _region(state, has_aggregates)
    gamma = [_GAMMA[name] for name in region.covariates]
    x, mass = map(np.array, zip(*(nodes(region.laws, t) for t in range(13)), strict=True))
    skill, floor, mass = x @ gamma, np.array(region.policy)[:, None], mass / 13

    def misses(guess: Sequence[float]) -> list[float]:
        mean, sd = skill + guess[0], guess[1]
        employed = ndtr((mean - np.log(floor)) / sd)
        z = (mean - np.log(floor / _WORKERS_SHARE)) / sd
        pay = floor * (employed - ndtr(z)) + _WORKERS_SHARE * np.exp(mean + sd**2 / 2) * ndtr(
            z + sd
        )
        rate, wage = _SUMMARY[state][:2]
        return [np.sum(mass * employed) - rate, np.sum(mass * pay) / rate - wage]

    return Shock(*fsolve(misses, [1.6 - skill.mean(), 0.7]).tolist())
