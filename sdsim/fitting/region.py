"""One region's fitted index and response curve."""

from dataclasses import dataclass, replace

import numpy as np

from sdsim.arrays import Floats
from sdsim.data.sample import Rows
from sdsim.fitting.indices.base import FittedIndex
from sdsim.fitting.levels import Part
from sdsim.fitting.smoothers.base import Curve, Smoother
from sdsim.fitting.smoothers.quartic import Quartic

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


def fit_curve(part: Part, index: FittedIndex, linear: bool, width: float | None) -> FittedRegion:
    """Choose the smoother and, unless it is given, the bandwidth. Both hold over the bootstrap."""
    observed = index.values(index.coefficients[None], part.rows.x, part.rows.policy)[0]
    if len(part.rows) > ROWS_THAT_STAY_CACHED:
        order = np.argsort(observed[0], kind="stable")
        part, observed = part.reordered(order), observed.take(order, axis=1)
    rows = part.rows
    smoother = _smoother(len(observed), linear)
    if width is not None:
        bandwidth = np.full(len(observed), width)
    else:
        bandwidth = smoother.cross_validate(observed, rows.outcome, rows.weights)
    return FittedRegion(part, index, observed, smoother, bandwidth)


def undersmoothed(region: FittedRegion) -> FittedRegion:
    return replace(region, bandwidth=region.bandwidth * region.part.size**_UNDERSMOOTHING_EXPONENT)


def with_local_line(region: FittedRegion) -> FittedRegion:
    return replace(region, smoother=_smoother(len(region.observed), linear=True))


def _smoother(dimensions: int, linear: bool) -> Smoother:
    if dimensions == 1:
        return Quartic(linear=linear)
    from sdsim.fitting.smoothers.product import ProductKernel

    return ProductKernel(linear=linear)
