"""Sources that merge, until their weights are not identified."""

from pydantic import Field

from dgps.minimum_wage import MinimumWage, Share
from sdsim.design.shocks import ErrorLaw, Mixture


class DuplicateSources(MinimumWage):
    """The last source is a near or exact copy of the one before it, on the matched group."""

    kind = "duplicate-sources"

    gap: Share = Field(default=0.1, title="distance between twin sources")
    """The chance that the last source's error is its own. At 0 the source is a duplicate."""
    tail_gap: Share = Field(default=0.5, title="twins' difference in the tails")
    """The share by which the copy's tails shrink. Above 0, the two differ on the unmatched
    group."""

    def source_error(self, k: int) -> ErrorLaw:
        own = super().source_error(k)
        if k < len(self.mix()):
            return own
        copy = self.squeezed(super().source_error(k - 1), self.tail_gap)
        return Mixture([own, copy], [self.gap, 1 - self.gap])

    def check(self) -> None:
        super().check()
        if len(self.mix()) < 2:
            raise ValueError("a duplicate needs two sources or more. Give more weights.")
