"""Sources whose data do not reach the new policy."""

from collections.abc import Sequence
from dataclasses import replace

from pydantic import Field, PositiveFloat

from dgps.minimum_wage import MinimumWage
from sdsim.design.model import Region


class ShortSupport(MinimumWage):
    """The sources never had a minimum wage as high as the new one, so they lack support."""

    kind = "short-support"

    highest_policy: PositiveFloat = Field(default=9.0, title="sources' highest policy")
    """A cap on the sources' minimum wages."""

    def regions(self) -> Sequence[Region]:
        target, *sources = super().regions()
        return [target] + [
            replace(source, policy=[min(policy, self.highest_policy) for policy in source.policy])
            for source in sources
        ]
