"""A target in the sources' linear span, but not in their convex hull."""

from collections.abc import Sequence

from pydantic import Field

from dgps.minimum_wage import MinimumWage, Weights
from sdsim.design.model import remembered
from sdsim.design.shocks import ErrorLaw, Mixture


class OutsideSimplex(MinimumWage):
    """The weights that transfer are (−0.5, 0.3, 1.2): in the linear span, off the simplex."""

    kind = "outside-simplex"

    weights: Weights = (0.1, 0.3, 0.6)
    """The target's mix of the sources before the last one is diluted."""
    dilution: float = Field(default=0.5, ge=0, lt=1, title="dilution of last source")
    """The chance that the last source's error is the first's. The weights must undo this."""

    @remembered
    def error_laws(self) -> Sequence[ErrorLaw]:
        *laws, last = super().error_laws()
        return [*laws, Mixture([last, self.source_error(1)], [1 - self.dilution, self.dilution])]

    def stated_weights(self) -> Sequence[float]:
        weights = list(self.mix())
        excess = weights[-1] * self.dilution / (1 - self.dilution)
        weights[0] -= excess
        weights[-1] += excess
        return weights
