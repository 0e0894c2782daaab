"""Regression on several indices, with a product of quartic kernels."""

from functools import cache
from math import ceil

import numpy as np

from sdsim.arrays import Floats
from sdsim.errors import EstimationError
from sdsim.fitting.smoothers.base import Curve, Smoother
from sdsim.fitting.smoothers.product_cells import fit_draws, leave_out_loss

# A bandwidth is its index's standard deviation times √2 to one of these powers.
_RUNGS = range(-10, 7)
_FIRST_RUNGS = (-4, -2, 0, 2)
_MOST_HELD_OUT = 5000


class ProductKernel(Smoother):
    """Weights Π_d (1 − ((μ_d − query_d) / h_d)²)², in two or more dimensions.

    A query is clamped to each coordinate's observed range. If its window is then empty, it moves to
    the observation that is nearest in bandwidths.
    """

    linear: bool = False
    """Fit a plane in each window, not a constant."""

    def cross_validate(self, index: Floats, outcome: Floats, weights: Floats) -> Floats:
        """The best multiple of the spreads, then one bandwidth at a time while any gains."""
        points, means, masses = _merge_ties(_several(index), outcome, weights)
        if len(masses) < 2 or not np.ptp(points, axis=1).all():
            raise EstimationError(
                "An index takes a single value, so its bandwidth cannot be cross-validated. "
                "Leave that index out, or give the bandwidth as a number."
            )
        spreads = np.sqrt(np.diag(np.cov(points, aweights=masses, bias=True)))
        stride = ceil(len(masses) / _MOST_HELD_OUT)

        def bandwidth(rungs: tuple[int, ...]) -> Floats:
            return spreads * np.sqrt(2.0) ** np.array(rungs)

        @cache
        def loss(rungs: tuple[int, ...]) -> float:
            return leave_out_loss(points, means, masses, bandwidth(rungs), self.linear, stride)

        best = min(((rung,) * len(index) for rung in _FIRST_RUNGS), key=loss)
        while (better := min([best, *_neighbours(best)], key=loss)) != best:
            best = better
        return bandwidth(best)

    def curve(
        self,
        index: Floats,
        outcome: Floats,
        weights: Floats,
        queries: Floats,
        query_weights: Floats,
        bandwidth: Floats,
    ) -> Curve:
        widths = np.full(len(_several(index[0])), bandwidth, dtype=float)
        y = np.ascontiguousarray(outcome, dtype=float)
        return Curve(*fit_draws(index, y, weights, queries, query_weights, widths, self.linear))


def _several(index: Floats) -> Floats:
    if len(index) < 2:
        raise ValueError("The product kernel needs two or more indices; one has its own smoother.")
    return index


def _merge_ties(index: Floats, outcome: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The distinct points that have weight, in sorted order, with their mean outcome and weight."""
    kept = np.flatnonzero(weights > 0)
    order = kept[np.lexsort(index[::-1, kept])]
    points = index[:, order]
    firsts = np.flatnonzero(np.diff(points, axis=1, prepend=np.inf).any(axis=0))
    masses = np.add.reduceat(weights[order].astype(float), firsts)
    totals = np.add.reduceat((weights * outcome)[order], firsts)
    return np.ascontiguousarray(points[:, firsts], float), totals / masses, masses


def _neighbours(rungs: tuple[int, ...]) -> list[tuple[int, ...]]:
    return [
        (*rungs[:d], rung + change, *rungs[d + 1 :])
        for d, rung in enumerate(rungs)
        for change in (-1, 1)
        if rung + change in _RUNGS
    ]
