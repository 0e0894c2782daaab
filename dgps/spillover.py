"""A policy that also changes who lives in the target."""

from pydantic import Field

from dgps.minimum_wage import MinimumWage
from sdsim.arrays import Floats


class Spillover(MinimumWage):
    """The new minimum wage draws in skilled workers, so it moves the target's covariates too."""

    kind = "spillover"

    spillover: float = Field(default=0.15, ge=0, lt=1, title="spillover on skill")
    """Each person's skill rises by this share of its distance from the highest skill."""

    def moved(self, x: Floats) -> Floats:
        moved = x.copy()
        moved[:, 0] += self.spillover * (1 - x[:, 0])
        return moved
