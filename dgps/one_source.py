"""The Kitagawa–Oaxaca–Blinder transfer."""

from collections.abc import Mapping

from pydantic import Field, PositiveFloat

from dgps.minimum_wage import MinimumWage, Share, Weights
from sdsim.design.covariates import Bernoulli, Law


class OneSource(MinimumWage):
    """One source with other people than the target's, so that the composition term is not zero."""

    kind = "one-source"

    weights: Weights = (1.0,)
    source_skill: PositiveFloat = Field(default=1.4, title="source's highest skill")
    """The highest skill in the source. The target's is 1."""
    source_male: Share = Field(default=0.7, title="source's share of men")
    """The share of men in the source. The target's is 0.5."""

    def covariates(self, k: int) -> Mapping[str, Law]:
        if k == 0:
            return super().covariates(k)
        return {"skill": self._skill(0, self.source_skill), "male": Bernoulli(self.source_male)}
