"""The sums over the population of which the prediction, intervals and tests are functions."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from sdsim.arrays import Floats


@dataclass(frozen=True, eq=False)
class Moments:
    """The first axis of every array is the draw: 0 is the sample, the rest its bootstrap draws.

    With covariate-dependent weights there is one `Moments` a level. Their sums are all divided by
    the whole population's size, so they add up, and their draws are the same resamples.
    """

    n: int
    """The rows of the whole population."""
    binned: Floats
    """(draws, J, K + 2, K + 2): Σ z z' / n over a bin's matched rows, z = (1, m_0, m_1, ..., m_K).

    The bins cut the sample's matched rows at quantiles of the target's index. Bin 0 is at the end
    nearest to most of the unmatched rows.
    """
    b: Floats
    """(draws, K): Σ m / n over the unmatched rows."""
    baseline: Floats
    """(draws,): Σ outcome / n under the current policy; NaN if that is unknown."""
    binary: bool = False
    """Whether the target's outcome is 0 or 1, so that its mean decides its variance."""
    freedom: float = math.inf
    """The degrees of freedom of the draws' covariance, which few clusters limit."""
    curve_errors: Floats | None = None
    """(K + 1, J + 2, C): the errors of smoothing, which the draws cannot show, if asked for.

    For each region, the outer products of the C columns sum to the mean squared error of its
    curve's Σ m / n over each bin, over the unmatched rows, and over the outcomes that the baseline
    fills in.
    """

    def without_draws(self) -> "Moments":
        return replace(self, binned=self.binned[:1], b=self.b[:1], baseline=self.baseline[:1])

    def of_sources(self, kept: Sequence[int]) -> "Moments":
        """As if only these sources, counted from 0, had been given. The bins stay."""
        z = [0, 1, *(k + 2 for k in kept)]
        binned = self.binned.take(z, axis=2).take(z, axis=3)
        errors = self.curve_errors
        errors = None if errors is None else errors[[0, *(k + 1 for k in kept)]]
        return replace(self, binned=binned, b=self.b.take(kept, axis=1), curve_errors=errors)

    @cached_property
    def matched(self) -> Floats:
        """(draws, K + 2, K + 2): the sum over the bins."""
        return self.binned.sum(axis=1)

    @property
    def H(self) -> Floats:
        return self.matched[:, 2:, 2:]

    @property
    def h(self) -> Floats:
        return self.matched[:, 1, 2:]

    @property
    def a(self) -> Floats:
        return self.matched[:, 0, 1]

    @property
    def matched_share(self) -> Floats:
        return self.matched[:, 0, 0]

    @property
    def g(self) -> Floats:
        """(draws, J): Σ m_0 / n in each bin."""
        return self.binned[:, :, 0, 1]

    @property
    def G(self) -> Floats:
        """(draws, J, K): Σ m / n in each bin."""
        return self.binned[:, :, 0, 2:]
