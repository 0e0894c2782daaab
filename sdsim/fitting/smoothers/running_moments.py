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
CANCELLED = 1e-5
# A local line is damped where the query lies further than this from the window's mean index, in
# its standard deviations. Otherwise two close points far from the query give any value at all.
_REACH = 3.0


class Windows(NamedTuple):
    """Queries, the sorted points from `low` up to `high` in reach of each, and buffers."""

    query: Floats
    low: Ints
    high: Ints
    sums: Floats
    """For each window Σ k, Σ k y, Σ k u, Σ k u y and Σ k u², with k the kernel times the weight
    and u the distance from the query in bandwidths; then the weight that they were derived from."""
    table: Floats
    """Row i sums one block's points before its i-th. Columns 2r and 2r + 1 hold Σ w u^r and
    Σ w y u^r, with u the distance from the block's centre. One block at a time stays cached."""
    block: Ints
    """Each point's block."""
    block_start: Ints
    grouped: Ints
    """The windows, by the block in which they begin."""
    group_start: Ints


@kernel
def new_windows(points: int, queries: int, linear: bool) -> Windows:
    return Windows(
        np.empty(queries),
        np.empty(queries, np.int64),
        np.empty(queries, np.int64),
        np.empty((queries, 6)),
        np.empty((points + 1, 13 if linear else 10)),
        np.empty(points, np.uint32),
        np.empty(points + 1, np.int64),
        np.empty(queries, np.uint32),
        np.empty(points + 2, np.int64),
    )


@leaf_kernel
def _cut_into_blocks(windows: Windows, keys: Floats, count: int, bandwidth: float) -> int:
    """Find the blocks, and group the first `count` windows by them. Gives the number of blocks."""
    block, group_start, blocks, limit = windows.block, windows.group_start, 0, -np.inf
    for point in range(len(keys)):
        if keys[point] > limit:
            windows.block_start[blocks], limit = point, keys[point] + _BLOCK_WIDTH * bandwidth
            blocks += 1
        block[point] = blocks - 1
    windows.block_start[blocks] = len(keys)
    for k in range(blocks + 2):
        group_start[k] = 0
    for k in range(count):
        group_start[block[windows.low[k]] + 2] += 1
    for k in range(blocks + 1):
        group_start[k + 1] += group_start[k]
    for k in range(count):
        cursor = block[windows.low[k]] + 1
        windows.grouped[group_start[cursor]] = k
        group_start[cursor] += 1
    return blocks


@leaf_kernel
def _fill(
    table: Floats, keys: Floats, ids: Ints, y: Floats, w: Floats, bandwidth: float, linear: bool
) -> None:
    """The running sums of one block's points."""
    centre, per_unit = keys[0] + bandwidth, 1 / bandwidth
    for column in range(table.shape[1]):
        table[0, column] = 0.0
    w0 = y0 = w1 = y1 = w2 = y2 = w3 = y3 = w4 = y4 = w5 = y5 = w6 = 0.0
    for point in range(len(ids)):
        u, weight, outcome = (keys[point] - centre) * per_unit, w[ids[point]], y[ids[point]]
        row, p1 = np.uint64(point + 1), weight * u
        p2 = p1 * u
        p3 = p2 * u
        p4 = p3 * u
        w0, w1, w2, w3, w4 = w0 + weight, w1 + p1, w2 + p2, w3 + p3, w4 + p4
        y0, y1, y2 = y0 + weight * outcome, y1 + p1 * outcome, y2 + p2 * outcome
        y3, y4 = y3 + p3 * outcome, y4 + p4 * outcome
        table[row, 0], table[row, 1], table[row, 2], table[row, 3] = w0, y0, w1, y1
        table[row, 4], table[row, 5], table[row, 6], table[row, 7] = w2, y2, w3, y3
        table[row, 8], table[row, 9] = w4, y4
        if linear:
            w5, y5, w6 = w5 + p4 * u, y5 + p4 * u * outcome, w6 + p4 * u * u
            table[row, 10], table[row, 11], table[row, 12] = w5, y5, w6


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


@leaf_kernel
def sum_windows(
    windows: Windows,
    count: int,
    keys: Floats,
    ids: Ints,
    y: Floats,
    w: Floats,
    bandwidth: float,
    linear: bool,
) -> None:
    """Write the `sums` of the first `count` windows, over the rows `ids` with these sorted keys."""
    sums, table, per_unit = windows.sums, windows.table, 1 / bandwidth
    for k in range(count):
        for column in range(6):
            sums[k, column] = 0.0
    for block in range(_cut_into_blocks(windows, keys, count, bandwidth)):
        start, stop = windows.block_start[block], windows.block_start[block + 1]
        first, last = windows.group_start[max(block - 1, 0)], windows.group_start[block + 1]
        if first == last:
            continue
        _fill(table, keys[start:stop], ids[start:stop], y, w, bandwidth, linear)
        centre = keys[start] + bandwidth
        for k in windows.grouped[first:last]:
            low, high = windows.low[k], windows.high[k]
            below, above = max(low, start) - start, min(high, stop) - start
            if below >= above:
                continue
            a = (windows.query[k] - centre) * per_unit
            weight = _kernel_sum(table, below, above, 0, a)
            outcome = _kernel_sum(table, below, above, 1, a)
            sums[k, 0] += weight
            sums[k, 1] += outcome
            # Only rounding can take a window into a third block. It is then redone by rows.
            sums[k, 5] += np.inf if low < start and high > stop else table[np.uint64(above), 0]
            if linear:
                moment = _kernel_sum(table, below, above, 2, a)
                sums[k, 2] += moment - a * weight
                sums[k, 3] += _kernel_sum(table, below, above, 3, a) - a * outcome
                sums[k, 4] += (
                    _kernel_sum(table, below, above, 4, a) - 2 * a * moment + a * a * weight
                )


@inline_kernel
def intercept(sums: Floats, window: int, linear: bool) -> float:
    """The local fit at a window's query, or NaN if its sums have lost too many digits."""
    k, ky, ku = sums[window, 0], sums[window, 1], sums[window, 2]
    kuy, kuu, mass = sums[window, 3], sums[window, 4], sums[window, 5]
    if k <= CANCELLED * mass:
        return np.nan
    if not linear:
        return ky / k
    spread = max(k * kuu - ku * ku, (ku / _REACH) ** 2)
    if spread <= CANCELLED * k * mass:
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
