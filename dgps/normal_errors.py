"""The design that the parametric rivals are made for."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from pydantic import Field, PositiveFloat
from scipy import special

from dgps.minimum_wage import MinimumWage
from sdsim.arrays import Floats
from sdsim.design.model import Region
from sdsim.design.shocks import Affine, ErrorLaw, Shock
from sdsim.design.wages import WageDGP

_REFERENCE = MinimumWage()


@dataclass(frozen=True)
class SkewNormal:
    """Density 2 φ(z) Φ(slant × z). Two of opposite slant average to the standard normal."""

    slant: float

    def survival(self, value: Floats) -> Floats:
        return special.ndtr(-value) + 2 * special.owens_t(value, self.slant)

    def draw(self, rng: np.random.Generator, size: int) -> Floats:
        z, other = rng.standard_normal((2, size))
        return np.where(other < self.slant * z, z, -z)


class NormalErrors(WageDGP):
    """The target's errors are normal, so Tobit and probit are right; transferability holds too."""

    kind = "normal-errors"

    new_policy: PositiveFloat = 12.0
    """The target's new minimum wage."""
    mean: float = Field(default=1.75, title="mean of target's errors")
    """The mean of the target's error."""
    sd: PositiveFloat = Field(default=0.5, title="spread of target's errors")
    """The standard deviation of the target's error."""
    source_policy: tuple[PositiveFloat, ...] = Field(
        default=(6.0, 8.0, 11.0, 13.0), title="sources' policies"
    )
    """The sources' minimum wage in each period."""

    def regions(self) -> Sequence[Region]:
        target, *sources = _REFERENCE.regions()
        return [target, *(Region(own.name, self.source_policy, own.covariates) for own in sources)]

    def gamma(self, k: int) -> Sequence[float]:
        return _REFERENCE.gamma(k)

    def error(self, k: int) -> ErrorLaw:
        halves = [Affine(SkewNormal(slant), self.mean, self.sd) for slant in (-2, 2)]
        laws: list[ErrorLaw] = [Shock(self.mean, self.sd), *halves, Shock(1.55, 0.2)]
        return laws[k]

    def stated_weights(self) -> Sequence[float]:
        return (0.5, 0.5, 0.0)
