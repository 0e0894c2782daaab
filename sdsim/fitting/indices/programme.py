"""A programme that some regions never had: they take its shift of the index from those that did.

An index's scale is arbitrary in each region, so the shift is measured in standard deviations of
that region's x'γ over the target's people. No rescaling of a covariate changes that unit. Its sign
is positive if the programme moves the index the way in which the outcome rises.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np

from sdsim.arrays import Floats
from sdsim.data.names import in_a_sentence
from sdsim.data.sample import Rows
from sdsim.errors import EstimationError
from sdsim.fitting.indices.base import FittedIndex
from sdsim.fitting.indices.least_squares import Columns, FeatureIndex
from sdsim.fitting.indices.linear import linear_values
from sdsim.fitting.indices.single import SingleIndex


class ProgrammeIndex(SingleIndex):
    """x'γ + δ v. A region whose policy never varies gets the δ of the others' common shift."""

    kind: ClassVar[str] = "programme"

    def term(self, policy: Floats) -> Floats:
        """v, or log v."""
        (values,) = self.features({}, policy)[0].values()
        return values


class CovariatesOnly(FeatureIndex):
    """x'γ: all that a region with one policy can show."""

    def features(self, x: Columns, policy: Floats) -> list[Columns]:
        return [dict(x)]


class Yardstick(NamedTuple):
    """What puts one region's coefficients on the scale that all regions share."""

    covariance: Floats
    """Of the covariates, over the target's people."""
    slope: float
    """Of the outcome on the region's index, in its own rows."""

    @classmethod
    def of(cls, index: FittedIndex, rows: Rows, people: Rows) -> Self:
        values = index.values(index.coefficients[None], rows.x, rows.policy)[0, 0]
        variance, shared = np.cov(values, rows.outcome, aweights=rows.weights, ddof=0)[0]
        covariance = np.atleast_2d(np.cov(people.x.T, aweights=people.weights, ddof=0))
        if not np.ptp(people.x, axis=0).any():
            raise EstimationError(
                f"The index programme measures its shift against the differences among "
                f"{in_a_sentence(people.region)}'s people, and they all have the same covariates. "
                "Give a population whose covariates vary."
            )
        return cls(covariance, float(shared / variance))

    def spread(self, coefficients: Floats) -> Floats:
        """(draws,): the standard deviation of x'γ. The policy's coefficient may follow γ."""
        gamma = coefficients[:, : len(self.covariance)]
        squares = (gamma[:, :, None] * self.covariance * gamma[:, None]).sum(axis=(1, 2))
        return np.sqrt(np.maximum(squares, 0))


class Trial(NamedTuple):
    """A region whose policy varies."""

    k: int
    fitted: FittedIndex
    yardstick: Yardstick
    information: float
    """Its rows times the variance of its policy."""

    def move_and_spread(self, coefficients: Floats) -> Floats:
        """(2, draws), in units of the outcome. Their ratio is this region's shift."""
        slope = self.yardstick.slope
        return np.array(
            [slope * coefficients[:, -1], abs(slope) * self.yardstick.spread(coefficients)]
        )


def common_shift(trials: Sequence[Trial], coefficients: Sequence[Floats]) -> Floats:
    """(draws,). A ratio of sums, since a region whose covariates say little has a wild ratio."""
    pairs = zip(trials, coefficients, strict=True)
    move, spread = np.sum([t.information * t.move_and_spread(own) for t, own in pairs], axis=0)
    with np.errstate(all="ignore"):
        return move / spread


@dataclass(frozen=True, eq=False)
class ShiftedIndex:
    """A region's own x'γ, and a δ from the common shift."""

    model: ProgrammeIndex
    own: FittedIndex
    yardstick: Yardstick
    shift: float

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.own.names, *self.model.features({}, np.ones(1))[0])

    @property
    def coefficients(self) -> Floats:
        return self.with_shift(self.own.coefficients[None], np.array([self.shift]))[0]

    def with_shift(self, gamma: Floats, shift: Floats) -> Floats:
        """(draws, q + 1), from each draw's γ and shift."""
        delta = np.copysign(1, self.yardstick.slope) * shift * self.yardstick.spread(gamma)
        return np.column_stack([gamma, delta])

    def refit(self, weights: Floats) -> Floats:
        """At the sample's shift. `IndexFits.draws` refits that too, from the others' weights."""
        return self.with_shift(self.own.refit(weights), np.full(len(weights), self.shift))

    def values(self, coefficients: Floats, x: Floats, policy: Floats) -> Floats:
        features = np.column_stack([x, self.model.term(policy)])
        return linear_values(coefficients, features, np.zeros(len(x)))
