"""A covariate that varies only between periods."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dgps.minimum_wage import MinimumWage, OneOrEach
from sdsim.design.covariates import Aggregate, Law
from sdsim.design.model import Region, remembered


class AggregateCovariates(MinimumWage):
    """Each region's growth rate enters the index, so pairs must be formed across periods."""

    kind = "aggregate-covariates"

    coefficients: OneOrEach = (1.0, 0.3, 0.05)
    """γ of skill, male and growth: one list, or one for each region."""

    @remembered
    def regions(self) -> Sequence[Region]:
        return [_with_growth(k, region) for k, region in enumerate(super().regions())]

    def reference_covariates(self) -> dict[str, Law]:
        return {**self.regions()[0].covariates, **super().reference_covariates()}


def _with_growth(k: int, region: Region) -> Region:
    """A cycle between 0% and 3%, with its own phase in each region."""
    growth = 1.5 + 1.5 * np.cos(2 * np.arange(len(region.policy)) + k)
    return replace(region, covariates={**region.covariates, "growth": Aggregate(growth.tolist())})
