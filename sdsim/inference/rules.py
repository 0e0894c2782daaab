"""Where the weights may lie."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from sdsim.arrays import Floats
from sdsim.fitting.weights import Solver, simplex_weights, span_weights
from sdsim.inference.sets import ConfidenceSet, SimplexSet, SpanSet
from sdsim.inference.statistic import sum_zero_basis


class WeightRule(Protocol):
    @property
    def least_weight(self) -> float: ...

    def fit(self, H: Floats, h: Floats) -> Floats:
        """A minimiser of w'Hw − 2w'h. Leading axes hold separate problems."""

    def directions(self, sources: int) -> Floats:
        """An orthonormal basis, in columns, of the ways in which the weights can move."""

    def confidence_set(
        self, H: Floats, h: Floats, covariance: Floats, level: float
    ) -> ConfidenceSet: ...


@dataclass(frozen=True)
class Simplex:
    solver: Solver = "active-set"
    least_weight = 0.0

    def fit(self, H: Floats, h: Floats) -> Floats:
        return simplex_weights(H, h, self.solver)

    def directions(self, sources: int) -> Floats:
        return sum_zero_basis(sources)

    def confidence_set(self, H: Floats, h: Floats, covariance: Floats, level: float) -> SimplexSet:
        return SimplexSet(H, h, covariance, level)


class Span:
    least_weight = -np.inf

    def fit(self, H: Floats, h: Floats) -> Floats:
        return span_weights(H, h)

    def directions(self, sources: int) -> Floats:
        return np.eye(sources)

    def confidence_set(self, H: Floats, h: Floats, covariance: Floats, level: float) -> SpanSet:
        return SpanSet(H, h, covariance, level)
