"""The errors of the fitted curves that no bootstrap draw shows."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.fitting.batch import Batch, Question
from sdsim.fitting.region import FittedRegion, with_local_line

_LEAST_ROWS_A_VALUE = 2
"""With fewer, the gaps shrink as the sample grows, and their error is negligible."""
# At a value, the smoothed curve counts as a few rows, and a share of the others in its window.
# Without the share, a sparse value among close neighbours would bring in more noise than bias.
_BORROWED_ROWS, _BORROWED_SHARE = 10, 0.2
_DEPENDENCE = 2
"""The variance of target minus mix is at most twice the sum of theirs, however they are related."""


class Interpolation(NamedTuple):
    """Zeros for a region whose index is not discrete."""

    offset: Floats
    """(K + 1, J + 1): the fitted curve, less the straight lines between the index's values."""
    covariance: Floats
    """(K + 1, J + 1, J + 1): that of the true curve about those lines."""


@dataclass(frozen=True, eq=False)
class CurveErrors:
    """In each region's Σ m / n over each bin, and then over the unmatched rows.

    They are computed on demand, since only `efficient` reads them.
    """

    batch: Batch
    """The sample's."""
    question: Question
    bins: Ints
    regions: tuple[int, ...]

    def of_regions(self, kept: list[int]) -> "CurveErrors":
        return replace(self, regions=tuple(self.regions[k] for k in kept))

    @cached_property
    def interpolation(self) -> Interpolation | None:
        """None if no index is discrete."""
        discrete = [_is_discrete(self.batch.regions[k]) for k in self.regions]
        if not any(discrete):
            return None
        offset = np.zeros((len(discrete), self._size))
        covariance = np.zeros((*offset.shape, self._size))
        for i in np.flatnonzero(discrete):
            region, outcome, queries, fitted = self._curve(self.regions[i])
            gaps, lines, spread = _between_values(*_at_values(region, outcome), queries[0])
            offset[i] = self._sums(fitted - lines)
            columns = np.zeros((self._size, gaps.max() + 1))
            np.add.at(columns, (self._places, gaps), self.batch.shares[0] * spread)
            covariance[i] = _DEPENDENCE * columns @ columns.T
        return Interpolation(offset, covariance)

    @cached_property
    def baseline(self) -> tuple[float, float]:
        """The filled-in outcomes' offset, and their standard deviation about the lines."""
        target, filled = self.batch.regions[0], self.batch.filled_in
        if not (filled.any() and _is_discrete(target)):
            return 0.0, 0.0
        outcome = self.question.outcome(target.rows.outcome)
        queries, shares = self.batch.current_index()[0][:, filled], self.batch.shares[0, filled]
        gaps, lines, spread = _between_values(*_at_values(target, outcome), queries[0])
        offset = shares @ (target.curve_at(queries, outcome).values[0] - lines)
        return float(offset), float(np.linalg.norm(np.bincount(gaps, shares * spread)))

    @cached_property
    def smoothing(self) -> Floats:
        """(K + 1, J + 1, 2): estimates of the smoothing bias from a curve's slope and its bend.

        A local line has no bias from the slope, and smoothing the curve again repeats its bias.
        """
        biases = []
        for region, outcome, queries, fitted in map(self._curve, self.regions):
            line = with_local_line(region).curve_at(queries, outcome).values[0]
            at_rows = region.curve_at(region.observed, outcome).values[0]
            again = region.curve_at(queries, at_rows).values[0]
            biases.append(np.column_stack([self._sums(fitted - line), self._sums(again - fitted)]))
        return np.array(biases)

    def _curve(self, k: int) -> tuple[FittedRegion, Floats, Floats, Floats]:
        """The region, its outcome, and the population's index and fitted values there."""
        region = self.batch.regions[k]
        queries = region.index_at(self.batch.level.new_x, self.question.policy)
        fitted = self.batch.curve(k, self.question).values[0]
        return region, self.question.outcome(region.rows.outcome), queries, fitted

    def _sums(self, values: Floats) -> Floats:
        return np.bincount(self._places, self.batch.shares[0] * values, self._size).astype(float)

    @cached_property
    def _size(self) -> int:
        return int(self.bins.max()) + 2

    @cached_property
    def _places(self) -> Ints:
        return np.where(self.batch.target_curve(self.question)[1][0], self.bins, self._size - 1)


def _is_discrete(region: FittedRegion) -> bool:
    values = len(np.unique(region.observed[0]))
    return len(region.observed) == 1 and 1 < values <= region.part.size / _LEAST_ROWS_A_VALUE


def _at_values(region: FittedRegion, outcome: Floats) -> tuple[Floats, Floats]:
    """The index's values, and the curve there: nearer their own mean the more rows they have.

    The bandwidth must span the gaps, so the smoothed curve's bias stays as the sample grows.
    """
    values, which = np.unique(region.observed[0], return_inverse=True)
    weights = region.rows.weights * region.part.size / region.rows.weights.sum()
    rows, reach = np.bincount(which, weights), region.bandwidth[0] / 2
    below = np.append(0, rows.cumsum())
    near = below[values.searchsorted(values + reach)] - below[values.searchsorted(values - reach)]
    borrowed = _BORROWED_ROWS + _BORROWED_SHARE * (near - rows)
    smoothed = region.curve_at(values[None], outcome).values[0]
    return values, (np.bincount(which, weights * outcome) + borrowed * smoothed) / (rows + borrowed)


def _between_values(values: Floats, curve: Floats, queries: Floats) -> tuple[Ints, Floats, Floats]:
    """Each query's gap, the straight line across it, and the curve's standard deviation there.

    A monotone curve may take its whole step across a gap at any one place. If every place is as
    likely, the variance a share t of the way across is t (1 − t) times the squared step.
    """
    gaps = np.clip(values.searchsorted(queries) - 1, 0, len(values) - 2)
    across = np.clip((queries - values[gaps]) / np.diff(values)[gaps], 0, 1)
    steps = np.diff(curve)[gaps]
    return gaps, curve[gaps] + across * steps, steps * np.sqrt(across * (1 - across))
