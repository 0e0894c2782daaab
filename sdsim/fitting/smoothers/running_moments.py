"""Exact quartic-kernel sums in constant time a window, from running moments of the sorted index.

The kernel (1 - u²)² is a polynomial, so a window's weighted sums are combinations of the sums of
powers of the index. Raw powers lose every digit over a range of many bandwidths. So the axis is
cut into blocks just over two bandwidths wide, each with its own centre; a window meets at most two.
"""

from typing import NamedTuple

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.compiled import inline_kernel, kernel, leaf_kernel

_BLOCK_WIDTH = 2.001
# A sum this small beside the terms it is a difference of has lost digits: it is redone by rows.
_CANCELLED = 1e-5
# A local line is damped where the query lies further than this from the window's mean index, in
# its standard deviations. Otherwise two close points far from the query give any value at all.
_REACH = 3.0

Sums = tuple[float, float, float, float, float]
"""Σ k, Σ k y, Σ k u, Σ k u y and Σ k u², with k the kernel times the weight."""


class Table(NamedTuple):
    """Running sums that restart in each block."""

    sums: Floats
    """Row `i + block[i]` sums the block's points before point i. Columns 2r and 2r + 1 hold
    Σ w u^r and Σ w y u^r, with u the distance from the block's centre, in bandwidths."""
    block: Ints
    centre: Floats
    stop: Ints
    """The point after each block's last."""


@kernel
def new_table(size: int, linear: bool) -> Table:
    return Table(
        np.empty((2 * size, 13 if linear else 10)),
        np.empty(size, np.uint32),
        np.empty(size),
        np.empty(size, np.uint32),
    )


@leaf_kernel
def fill(
    table: Table, keys: Floats, ids: Ints, y: Floats, w: Floats, bandwidth: float, linear: bool
) -> None:
    sums, block_of = table.sums, table.block
    size, per_unit = np.uint64(len(ids)), 1 / bandwidth
    point = block = np.uint64(0)
    one = np.uint64(1)
    while point < size:
        first = keys[point]
        centre, limit = first + bandwidth, first + _BLOCK_WIDTH * bandwidth
        for column in range(sums.shape[1]):
            sums[point + block, column] = 0.0
        w0 = y0 = w1 = y1 = w2 = y2 = w3 = y3 = w4 = y4 = w5 = y5 = w6 = 0.0
        while point < size and keys[point] <= limit:
            u, weight, outcome = (keys[point] - centre) * per_unit, w[ids[point]], y[ids[point]]
            block_of[point] = block
            point += one
            row, p1 = point + block, weight * u
            p2 = p1 * u
            p3 = p2 * u
            p4 = p3 * u
            w0, w1, w2, w3, w4 = w0 + weight, w1 + p1, w2 + p2, w3 + p3, w4 + p4
            y0, y1, y2 = y0 + weight * outcome, y1 + p1 * outcome, y2 + p2 * outcome
            y3, y4 = y3 + p3 * outcome, y4 + p4 * outcome
            sums[row, 0], sums[row, 1], sums[row, 2], sums[row, 3] = w0, y0, w1, y1
            sums[row, 4], sums[row, 5], sums[row, 6], sums[row, 7] = w2, y2, w3, y3
            sums[row, 8], sums[row, 9] = w4, y4
            if linear:
                w5, y5, w6 = w5 + p4 * u, y5 + p4 * u * outcome, w6 + p4 * u * u
                sums[row, 10], sums[row, 11], sums[row, 12] = w5, y5, w6
        table.centre[block], table.stop[block] = centre, point
        block += one


@inline_kernel
def _kernel_sum(sums: Floats, low: int, high: int, column: int, a: float) -> float:
    """Σ (1 - (u - a)²)² times the column's term, between two rows of the table."""
    below, above, d = np.uint64(low), np.uint64(high), 1 - a * a
    return (
        d * d * (sums[above, column] - sums[below, column])
        + 4 * a * d * (sums[above, column + 2] - sums[below, column + 2])
        + (4 * a * a - 2 * d) * (sums[above, column + 4] - sums[below, column + 4])
        - 4 * a * (sums[above, column + 6] - sums[below, column + 6])
        + (sums[above, column + 8] - sums[below, column + 8])
    )


@inline_kernel
def window_sums(
    table: Table, low: int, high: int, query: float, per_unit: float, linear: bool
) -> tuple[Sums, float]:
    """The sums over the points `low` to `high`, and the weight that they were derived from."""
    sums, block_of, centre, stop_of = table
    k = ky = ku = kuy = kuu = mass = 0.0
    while low < high:
        block = np.int64(block_of[np.uint64(low)])
        stop = min(high, np.int64(stop_of[np.uint64(block)]))
        a = (query - centre[np.uint64(block)]) * per_unit
        below, above = low + block, stop + block
        weight = _kernel_sum(sums, below, above, 0, a)
        outcome = _kernel_sum(sums, below, above, 1, a)
        k, ky, mass = k + weight, ky + outcome, mass + sums[np.uint64(above), 0]
        if linear:
            first = _kernel_sum(sums, below, above, 2, a)
            ku += first - a * weight
            kuy += _kernel_sum(sums, below, above, 3, a) - a * outcome
            kuu += _kernel_sum(sums, below, above, 4, a) - 2 * a * first + a * a * weight
        low = stop
    return (k, ky, ku, kuy, kuu), mass


@inline_kernel
def intercept(sums: Sums, mass: float, linear: bool) -> float:
    """The local fit at the query, or NaN if the sums have lost too many digits."""
    k, ky, ku, kuy, kuu = sums
    if k <= _CANCELLED * mass:
        return np.nan
    if not linear:
        return ky / k
    spread = max(k * kuu - ku * ku, (ku / _REACH) ** 2)
    if spread <= _CANCELLED * k * mass:
        return np.nan
    return (ky - ku * (k * kuy - ku * ky) / spread) / k


@leaf_kernel
def by_rows(
    keys: Floats,
    ids: Ints,
    y: Floats,
    w: Floats,
    query: float,
    bandwidth: float,
    linear: bool,
    leave_out: bool,
) -> float:
    """The local fit from the window's own points; NaN if none has weight."""
    total = mean_u = mean_y = spread = covariance = 0.0
    for point in range(len(ids)):
        u = (keys[point] - query) / bandwidth
        if abs(u) < 1 and not (leave_out and keys[point] == query):
            k, outcome = w[ids[point]] * (1 - u * u) ** 2, y[ids[point]]
            share = k / (total + k)
            spread += total * share * (u - mean_u) ** 2
            covariance += total * share * (u - mean_u) * (outcome - mean_y)
            mean_u += share * (u - mean_u)
            mean_y += share * (outcome - mean_y)
            total += k
    if total == 0:
        return np.nan
    spread = max(spread, total * (mean_u / _REACH) ** 2)
    return mean_y - mean_u * covariance / spread if linear and spread > 0 else mean_y
