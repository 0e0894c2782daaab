"""One region's fitted index and response curve."""

from dataclasses import dataclass, replace

import numpy as np

from sdsim.arrays import Bools, Floats
from sdsim.data.sample import Rows
from sdsim.fitting.indices.base import FittedIndex
from sdsim.fitting.levels import Part
from sdsim.fitting.matching import within_dense_range
from sdsim.fitting.smoothers.base import Curve, Smoother
from sdsim.fitting.smoothers.quartic import Quartic
from sdsim.fitting.smoothers.smoothing_spline import SmoothingSpline

_UNDERSMOOTHING_EXPONENT = -0.1

ROWS_THAT_STAY_CACHED = 4096
"""More rows than this are put in the order of their index, so that draws read memory in order."""


@dataclass(frozen=True, eq=False)
class FittedRegion:
    part: Part
    index: FittedIndex
    observed: Floats
    """(D, rows): the index at the policies in force."""
    smoother: Smoother
    bandwidth: Floats

    @property
    def rows(self) -> Rows:
        """The distinct rows, weighted by their copies."""
        return self.part.rows

    @property
    def direction(self) -> int:
        """1 if the outcome rises with the first index, else −1. Its own sign is arbitrary."""
        outcome = self.rows.outcome - self.rows.outcome.mean()
        return 1 if (self.observed[0] - self.observed[0].mean()) @ outcome >= 0 else -1

    def index_at(self, x: Floats, policy: float | Floats) -> Floats:
        """(D, rows): the fitted index of these covariates under a policy."""
        return self.index.values(self.index.coefficients[None], x, np.full(len(x), policy))[0]

    def covers_densely(self, queries: Floats, shares: Floats) -> Bools:
        """Whether the (D, queries) lie where no row stands for over 1/√N of the population.

        A row that stood for more would move the prediction by more than a mean's standard error.
        """
        most = np.sqrt(self.part.effective_size)
        return within_dense_range(queries, shares, self.observed, self.rows.weights, most)

    def curve_at(self, queries: Floats, outcome: Floats | None = None) -> Curve:
        """The curve of the rows' outcome, or another, at (D, queries) index values, as one draw."""
        return self.smoother.curve(
            self.observed[None],
            self.rows.outcome if outcome is None else outcome,
            self.rows.weights[None],
            np.ascontiguousarray(queries, dtype=float)[None],
            np.ones((1, queries.shape[1])),
            self.bandwidth,
        )


def fit_curve(part: Part, index: FittedIndex, kind: str, width: float | None) -> FittedRegion:
    """Choose the smoother and, unless it is given, the bandwidth. Both hold over the bootstrap."""
    observed = index.values(index.coefficients[None], part.rows.x, part.rows.policy)[0]
    if len(part.rows) > ROWS_THAT_STAY_CACHED:
        order = np.argsort(observed[0], kind="stable")
        part, observed = part.reordered(order), observed.take(order, axis=1)
    rows = part.rows
    smoother = _smoother(kind, len(observed), part)
    if width is not None:
        bandwidth = np.full(len(observed), width)
    else:
        bandwidth = smoother.cross_validate(observed, rows.outcome, rows.weights)
    return FittedRegion(part, index, observed, smoother, bandwidth)


def undersmoothed(region: FittedRegion) -> FittedRegion:
    return replace(region, bandwidth=region.bandwidth * region.part.size**_UNDERSMOOTHING_EXPONENT)


def _smoother(kind: str, dimensions: int, part: Part) -> Smoother:
    if dimensions > 1:
        from sdsim.fitting.smoothers.product import ProductKernel

        return ProductKernel(linear=kind == "local-linear")
    if kind == "spline":
        return SmoothingSpline(effective_rows=part.effective_size)
    return Quartic(linear=kind == "local-linear")
