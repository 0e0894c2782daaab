"""Regression on several indices, with a product of quartic kernels."""

from functools import cache
from math import ceil
from typing import NamedTuple

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.compiled import inline_kernel, kernel, summing_kernel
from sdsim.errors import EstimationError
from sdsim.fitting.cholesky import cholesky_solve
from sdsim.fitting.smoothers.base import IN_GAP, INSIDE, OUTSIDE, Curve, Smoother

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
        return Curve(*_fit_draws(index, y, weights, queries, query_weights, widths, self.linear))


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


# Sums over rows sorted into cells, so that a query meets only its neighbours ----------------------
#
# Rows are cut into strips along the first coordinate, and into finer cells along the second. A
# window then covers one run of adjacent rows in each of at most three strips. Coordinates are in
# bandwidths, and every sum is centred on its query.

# Added to the window's variance, which is 1/7 when it is full: rows on a line still give a fit.
SLOPE_RIDGE = 1e-3
_CELLS_A_BANDWIDTH = 8.0


class _Cells(NamedTuple):
    """The rows that have weight, in the order of their cells."""

    points: Floats
    """(D, rows), in bandwidths."""
    outcome: Floats
    weights: Floats
    origin: Ints
    """Each row's position before sorting."""
    low: Floats
    high: Floats
    density: Floats
    """Strips a bandwidth, and cells a bandwidth."""
    strips: int
    cells_a_strip: int
    starts: Ints
    """Each cell's first row."""


@kernel
def _sort_into_cells(index: Floats, outcome: Floats, weights: Floats, bandwidth: Floats) -> _Cells:
    kept, rows = np.empty(len(weights) + 1, np.int64), 0
    for i in range(len(weights)):
        kept[rows] = i
        rows += weights[i] > 0
    dimensions = len(index)
    scaled, low, high = np.empty((dimensions, rows)), np.empty(dimensions), np.empty(dimensions)
    for d in range(dimensions):
        least, most = np.inf, -np.inf
        for i in range(rows):
            value = scaled[d, i] = index[d, kept[i]] / bandwidth[d]
            least, most = min(least, value), max(most, value)
        low[d], high[d] = least, most
    # However narrow the bandwidth, there are no more cells than a few times the rows.
    density = np.empty(2)
    density[0] = min(1.0, np.sqrt(rows) / (high[0] - low[0]))
    density[1] = min(_CELLS_A_BANDWIDTH, 4 * np.sqrt(rows) / (high[1] - low[1]))
    strips = int((high[0] - low[0]) * density[0]) + 1
    cells_a_strip = int((high[1] - low[1]) * density[1]) + 1
    cell, starts = np.empty(rows, np.int64), np.zeros(strips * cells_a_strip + 2, np.int64)
    for i in range(rows):
        strip = int((scaled[0, i] - low[0]) * density[0])
        cell[i] = strip * cells_a_strip + int((scaled[1, i] - low[1]) * density[1])
        starts[cell[i] + 2] += 1
    for c in range(2, len(starts)):
        starts[c] += starts[c - 1]
    ordered, y, w = np.empty((dimensions, rows)), np.empty(rows), np.empty(rows)
    origin = np.empty(rows, np.int64)
    for i in range(rows):
        place = starts[cell[i] + 1]
        starts[cell[i] + 1] += 1
        origin[place], y[place], w[place] = kept[i], outcome[kept[i]], weights[kept[i]]
        for d in range(dimensions):
            ordered[d, place] = scaled[d, i]
    return _Cells(ordered, y, w, origin, low, high, density, strips, cells_a_strip, starts)


@inline_kernel
def _reach(offset: float, density: float, count: int) -> tuple[int, int]:
    """The strips or cells, first and past the last, within a bandwidth of a point in the range."""
    return int(max(offset - 1, 0.0) * density), min(int((offset + 1) * density) + 1, count)


@inline_kernel
def _root_kernel(distance: float) -> float:
    inside = 1.0 - distance * distance
    return inside if inside > 0.0 else 0.0


@summing_kernel
def _add_level(cells: _Cells, first: int, stop: int, point: Floats, sums: Floats) -> None:
    """Σ k and Σ k y over a run, for two dimensions: the usual case, in one pass."""
    index, outcome, weights = cells.points, cells.outcome, cells.weights
    a, b, mass, total = point[0], point[1], 0.0, 0.0
    for i in range(np.uint64(first), np.uint64(stop)):
        root = _root_kernel(index[0, i] - a) * _root_kernel(index[1, i] - b)
        k = weights[i] * root * root
        mass += k
        total += k * outcome[i]
    sums[0, 0] += mass
    sums[-1, 0] += total


@summing_kernel
def _add_plane(cells: _Cells, first: int, stop: int, point: Floats, sums: Floats) -> None:
    """`_add_moments` with distances u and v, for two dimensions, in one pass."""
    index, outcome, weights = cells.points, cells.outcome, cells.weights
    a, b = point[0], point[1]
    mass = ku = kv = kuu = kuv = kvv = ky = kuy = kvy = 0.0
    for i in range(np.uint64(first), np.uint64(stop)):
        u, v, y = index[0, i] - a, index[1, i] - b, outcome[i]
        root = _root_kernel(u) * _root_kernel(v)
        k = weights[i] * root * root
        mass, ku, kv = mass + k, ku + k * u, kv + k * v
        kuu, kuv, kvv = kuu + k * u * u, kuv + k * u * v, kvv + k * v * v
        ky, kuy, kvy = ky + k * y, kuy + k * u * y, kvy + k * v * y
    triangle = ((mass, 0.0, 0.0), (ku, kuu, 0.0), (kv, kuv, kvv), (ky, kuy, kvy))
    for row in range(4):
        for column in range(3):
            sums[row, column] += triangle[row][column]


@summing_kernel
def _add_moments(
    cells: _Cells, first: int, stop: int, point: Floats, sums: Floats, work: Floats
) -> None:
    """The lower triangle of Σ k t t' over a run, t = (1, the distances if `sums` has room, y)."""
    index, outcome, weights = cells.points, cells.outcome, cells.weights
    run, last = range(np.uint64(first), np.uint64(stop)), len(sums) - 1
    k = work[-1]
    for i in run:
        k[i], work[0, i], work[last, i] = weights[i], 1.0, outcome[i]
    for d in range(len(index)):
        centre = point[d]
        for i in run:
            k[i] *= _root_kernel(index[d, i] - centre) ** 2
        if last > 1:
            for i in run:
                work[1 + d, i] = index[d, i] - centre
    for row in range(last + 1):
        for column in range(min(row + 1, last)):
            total = 0.0
            for i in run:
                total += k[i] * work[row, i] * work[column, i]
            sums[row, column] += total


@kernel
def _fit_at(cells: _Cells, point: Floats, sums: Floats, work: Floats) -> float:
    """The regression at a point inside the range, or NaN if its window is empty."""
    last = len(sums) - 1
    for row in range(last + 1):
        for column in range(last):
            sums[row, column] = 0.0
    first_strip, stop_strip = _reach(point[0] - cells.low[0], cells.density[0], cells.strips)
    near, far = _reach(point[1] - cells.low[1], cells.density[1], cells.cells_a_strip)
    for strip in range(first_strip, stop_strip):
        first = cells.starts[strip * cells.cells_a_strip + near]
        stop = cells.starts[strip * cells.cells_a_strip + far]
        if len(point) > 2:
            _add_moments(cells, first, stop, point, sums, work)
        elif last == 1:
            _add_level(cells, first, stop, point, sums)
        else:
            _add_plane(cells, first, stop, point, sums)
    if last == 1 or sums[0, 0] == 0:
        return sums[last, 0] / sums[0, 0]
    for d in range(1, last):
        sums[d, d] += SLOPE_RIDGE * sums[0, 0]
    cholesky_solve(sums, sums[last])
    return sums[last, 0]


@kernel
def _move_to_nearest(cells: _Cells, point: Floats) -> None:
    """Among rows equally near, the one that came first."""
    nearest, least = 0, np.inf
    for i in range(len(cells.weights)):
        distance = 0.0
        for d in range(len(point)):
            distance += (cells.points[d, i] - point[d]) ** 2
        if cells.weights[i] > 0 and (
            distance < least or (distance == least and cells.origin[i] < cells.origin[nearest])
        ):
            nearest, least = i, distance
    for d in range(len(point)):
        point[d] = cells.points[d, nearest]


@kernel
def _workspace(cells: _Cells, linear: bool) -> tuple[Floats, Floats, Floats]:
    dimensions, rows = cells.points.shape
    terms = 1 + dimensions if linear else 1
    return np.empty(dimensions), np.empty((terms + 1, terms)), np.empty((terms + 2, rows))


@kernel
def _fit_draws(
    index: Floats,
    outcome: Floats,
    weights: Floats,
    queries: Floats,
    query_weights: Floats,
    bandwidth: Floats,
    linear: bool,
) -> tuple[Floats, Ints]:
    """`Smoother.curve`. A draw with no rows, or with an index that is not finite, gives NaN."""
    values, places = np.zeros(query_weights.shape), np.full(query_weights.shape, INSIDE, np.int8)
    for draw in range(len(index)):
        if not (weights[draw].sum() > 0 and np.isfinite(index[draw].sum() + queries[draw].sum())):
            values[draw] = np.nan
            continue
        cells = _sort_into_cells(index[draw], outcome, weights[draw], bandwidth)
        point, sums, work = _workspace(cells, linear)
        for query in range(query_weights.shape[1]):
            if query_weights[draw, query] == 0:
                continue
            for d in range(len(point)):
                wanted = queries[draw, d, query] / bandwidth[d]
                point[d] = min(max(wanted, cells.low[d]), cells.high[d])
                if point[d] != wanted:
                    places[draw, query] = OUTSIDE
            value = _fit_at(cells, point, sums, work)
            if np.isnan(value):
                _move_to_nearest(cells, point)
                value = _fit_at(cells, point, sums, work)
                if places[draw, query] == INSIDE:
                    places[draw, query] = IN_GAP
            values[draw, query] = value
    return values, places


@kernel
def leave_out_loss(
    index: Floats, outcome: Floats, weights: Floats, bandwidth: Floats, linear: bool, stride: int
) -> float:
    """Σ w (y − the fit without that row)² over every `stride`-th of two or more distinct rows."""
    cells = _sort_into_cells(index, outcome, weights, bandwidth)
    point, sums, work = _workspace(cells, linear)
    loss = 0.0
    for row in range(len(cells.weights)):
        if cells.origin[row] % stride:
            continue
        weight, cells.weights[row] = cells.weights[row], 0.0
        for d in range(len(point)):
            point[d] = cells.points[d, row]
        value = _fit_at(cells, point, sums, work)
        if np.isnan(value):
            _move_to_nearest(cells, point)
            value = _fit_at(cells, point, sums, work)
        cells.weights[row] = weight
        loss += weight * (cells.outcome[row] - value) ** 2
    return loss
