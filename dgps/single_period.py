"""One cross-section of each region."""

from pydantic import PositiveFloat

from dgps.minimum_wage import MinimumWage, OneOrEach
from sdsim.design.model import Sizes


class SinglePeriod(MinimumWage):
    """One period: the target's rows both fit its curve and are the population."""

    kind = "single-period"

    n: Sizes = 2000
    target_policy: tuple[PositiveFloat, ...] = (7.25,)
    source_policy: OneOrEach = (12.0,)
