"""Quartic-kernel regression on a single index.

The kernel (1 - u²)² is a polynomial, so a window's weighted sums are combinations of the sums of
powers of the index: differences of *running moments*. Raw powers lose every digit over a range of
many bandwidths, so the moments restart every few bandwidths, about a new centre.

After the smoother come its three algorithms: the local constant in cells, which is the usual fit;
that fit's leave-out error; and a slower fit on the sorted index, for local lines and uneven draws.
"""

from typing import NamedTuple

import numpy as np

from sdsim.arrays import Bools, Floats, Ints
from sdsim.compiled import inline_kernel, kernel, leaf_kernel
from sdsim.fitting.simd import (
    count_less,
    first,
    greater,
    lane,
    load,
    powers,
    prefetch,
    quad,
    store,
    total,
)
from sdsim.fitting.smoothers.base import IN_GAP, INSIDE, OUTSIDE, Curve, Smoother
from sdsim.fitting.sorting import (
    ZERO,
    Sorter,
    bucket_sort,
    count_below,
    extremes,
    list_with_weight,
    new_sorter,
)

# Silverman's rule for this kernel. Cross-validation searches three octaves either side of it.
_RULE_OF_THUMB = 2.78
_OCTAVES = np.arange(-3, 3.25, 0.5)
_REFINEMENTS = (0.25, 0.125)
_NORMAL_QUARTILE_RANGE = 1.349
_SHARE_WITH_A_NEIGHBOUR = 0.95
# A sum this small beside the terms it is a difference of has lost digits: it is redone by rows.
_CANCELLED = 1e-5
# Running moments: Σ w u^r for r from 1 to 4, then Σ w y u^r, then Σ w, Σ w y and two unused.
_TABLE_WIDTH = 12


class Quartic(Smoother):
    linear: bool = False
    """Fit a local line, not a local constant."""

    def cross_validate(self, index: Floats, outcome: Floats, weights: Floats) -> Floats:
        keys, mean, weight = _merge_ties(index[0], outcome, weights)
        if len(keys) == 1:
            return np.ones(1)  # Every bandwidth gives the same fit.
        # Counted from where the outcome is low, since an index's sign is arbitrary.
        rising = keys if (keys - keys.mean()) @ (mean - mean.mean()) >= 0 else keys[::-1]
        quartile_range = abs(rising[3 * len(keys) // 4] - rising[len(keys) // 4])
        spread = min(keys.std(), quartile_range / _NORMAL_QUARTILE_RANGE)
        pilot = _RULE_OF_THUMB * spread * len(keys) ** -0.2
        least = _least_bandwidth(keys, weight)
        pilot = max(pilot, least)

        def best_of(octaves: Floats) -> tuple[float, float]:
            widths, errors = pilot * 2**octaves, np.full(len(octaves), np.inf)
            tried = widths >= least
            errors[tried] = self.left_out_errors(keys, mean, weight, widths[tried])
            return octaves[errors.argmin()], errors.min()

        best, error = best_of(_OCTAVES)
        for step in _REFINEMENTS:
            near, lower = best_of(np.array([best - step, best + step]))
            if lower < error:
                best, error = near, lower
        return np.array([pilot * 2**best])

    def left_out_errors(self, keys: Floats, mean: Floats, weight: Floats, widths: Floats) -> Floats:
        """For each bandwidth, Σ weight (mean - fit without it)² over distinct, sorted values."""
        if self.linear:
            return np.array([_line_left_out_error(keys, mean, weight, width) for width in widths])
        return _constant_left_out_errors(keys, mean, weight, widths)

    def curve(
        self,
        index: Floats,
        outcome: Floats,
        weights: Floats,
        queries: Floats,
        query_weights: Floats,
        bandwidth: Floats,
    ) -> Curve:
        index, queries = index.reshape(weights.shape), queries.reshape(query_weights.shape)
        y, width = np.ascontiguousarray(outcome, dtype=float), float(bandwidth[0])
        if self.linear:
            return Curve(*_fit_sorted(index, y, weights, queries, query_weights, width, True))
        values, places, uneven = _fit_in_cells(index, y, weights, queries, query_weights, width)
        if uneven.any():
            values[uneven], places[uneven] = _fit_sorted(
                index[uneven],
                y,
                weights[uneven],
                queries[uneven],
                query_weights[uneven],
                width,
                False,
            )
        return Curve(values, places)


def _merge_ties(index: Floats, outcome: Floats, weights: Floats) -> tuple[Floats, Floats, Floats]:
    """The distinct index values in order, with the mean outcome and the weight at each."""
    order = index.argsort()
    keys, is_new = index[order], np.ones(len(index), bool)
    np.not_equal(keys[1:], keys[:-1], out=is_new[1:])
    if is_new.all():
        return keys, outcome[order].astype(float), weights[order].astype(float)
    which = np.empty_like(order)
    which[order] = np.cumsum(is_new) - 1
    weight = np.bincount(which, weights).astype(float)
    return keys[is_new], np.bincount(which, weights * outcome) / weight, weight


def _least_bandwidth(keys: Floats, weight: Floats) -> float:
    """The bandwidth that puts another index value in the window of almost every row.

    Below it the fit left out is the nearest neighbour's whatever the bandwidth, so on discrete
    covariates the criterion is flat there and says nothing.
    """
    gaps = np.full(len(keys) + 1, np.inf)
    gaps[1:-1] = keys[1:] - keys[:-1]
    nearest = np.minimum(gaps[:-1], gaps[1:])
    order = nearest.argsort()
    reached = weight[order].cumsum() / weight.sum()
    return float(nearest[order[reached.searchsorted(_SHARE_WITH_A_NEIGHBOUR)]])


# The local constant, in cells, without sorting the rows -------------------------------------------
#
# The axis is cut into blocks two bandwidths wide, and those into equal cells of a few rows each. A
# window then ends in the same cell of two neighbouring blocks. The cells between its ends are
# summed from running moments about their block's centre, and the two at its ends row by row.
#
# A cell's slot counts the cells before it, and one empty slot at the start of each block.

_ROWS_PER_CELL = 3.5
_ROWS_AT_ONCE = 8
_SPARE_SLOTS = 2048
# A draw whose windows end in cells this much fuller than planned is quicker sorted.
_CROWDED = 16


def _fit_in_cells(
    index: Floats,
    y: Floats,
    weights: Floats,
    queries: Floats,
    query_weights: Floats,
    bandwidth: float,
) -> tuple[Floats, Ints, Bools]:
    """Values and places for (draws, rows) arrays, and the draws too uneven for equal cells."""
    values, places = np.zeros(queries.shape), np.zeros(queries.shape, np.int8)
    declined = np.ones(len(index), bool)
    longest, slots = max(len(y), queries.shape[1]) + _ROWS_AT_ONCE, len(y) + _SPARE_SLOTS
    table = np.empty(_TABLE_WIDTH * slots + 4)
    aligned = table[-table.ctypes.data // 8 % 4 :]
    buffers = np.zeros((5, longest)), np.empty((3, longest), np.uint32), np.empty(slots, np.uint32)
    problem = index, y, weights, queries, query_weights, bandwidth
    _fit_cells(*problem, *buffers, aligned, values, places, declined)
    return values, places, declined


@leaf_kernel
def _fit_cells(
    index: Floats,
    y: Floats,
    weights: Floats,
    queries: Floats,
    query_weights: Floats,
    bandwidth: float,
    floats: Floats,
    ints: Ints,
    starts: Ints,
    table: Floats,
    values: Floats,
    places: Ints,
    declined: Bools,
) -> None:
    points, offsets, keys, ws, ys = floats[0], floats[1], floats[2], floats[3], floats[4]
    ids, slots, blocks = ints[0], ints[1], ints[2]
    zero, per_unit = quad(0.0, 0.0, 0.0, 0.0), 1 / bandwidth
    for draw in range(len(index)):
        w = weights[draw]
        size = _with_weight(index[draw], w, points, ids)
        if size == 0:
            continue
        low, high = extremes(points[:size])
        span = (high - low) * per_unit / 2
        cells = int(size / _ROWS_PER_CELL / max(span, 1.0)) + 1
        if not (span + 3) * (cells + 1) < len(starts):
            continue
        used = (int(span) + 3) * (cells + 1)
        _assign_cells(points, size, low, high, per_unit, cells, cells / 2, offsets, slots, blocks)

        for slot in range(used):
            starts[slot] = 0
        for k in range(used * _TABLE_WIDTH):
            table[k] = 0.0
        for k in range(size):
            starts[slots[k]] += 1
        filled = 0
        for slot in range(used):
            filled += starts[slot]
            starts[slot] = filled
        for k in range(size):
            own, weight, outcome = slots[k], w[ids[k]], y[ids[k]]
            place = np.uint32(starts[own] - 1)
            starts[own], keys[place], ws[place], ys[place] = place, points[k], weight, outcome
            at, terms = own * _TABLE_WIDTH, powers(offsets[k]) * weight
            store(table, at, load(table, at) + terms)
            store(table, at + 4, load(table, at + 4) + terms * outcome)
            store(table, at + 8, load(table, at + 8) + quad(1.0, outcome, 0.0, 0.0) * weight)
        for block in range(int(span) + 2):
            of_w = of_y = plain = zero
            for slot in range(block * (cells + 1), (block + 1) * (cells + 1)):
                at = slot * _TABLE_WIDTH
                of_w, of_y = of_w + load(table, at), of_y + load(table, at + 4)
                plain = plain + load(table, at + 8)
                store(table, at, of_w)
                store(table, at + 4, of_y)
                store(table, at + 8, plain)

        count = _with_weight(queries[draw], query_weights[draw], points, ids)
        _assign_cells(points, count, low, high, per_unit, cells, 0.0, offsets, slots, blocks)
        allowance, fits, found = _CROWDED * (size + count), values[draw], places[draw]
        next_rows, next_queries = (draw + 1) * len(y), (draw + 1) * len(fits)
        for k in range(count):
            # Memory is idle in this loop, so it fetches what the next draw begins with.
            ahead, asked = next_rows + min(8 * k, len(y)), next_queries + ids[k]
            prefetch(index, ahead)
            prefetch(weights, ahead)
            prefetch(queries, asked)
            prefetch(query_weights, asked)
            prefetch(values, asked)
            query, left = min(max(points[k], low), high), int(np.int64(slots[k]))
            right, last = left + cells + 1, blocks[k] * (cells + 1) + cells
            a, b = offsets[k] + 1, offsets[k] - 1
            # The kernel (1 - (u - a)²)² as a polynomial in u, in each of the two blocks.
            cubic, square = quad(-4.0, 0.0, 0.0, 0.0), quad(0.0, 6.0, 0.0, 0.0)
            linear, constant = quad(4.0, 0.0, -4.0, 0.0), quad(0.0, -2.0, 0.0, 1.0)
            at_a = ((cubic * a + square) * a + linear) * a + constant
            at_b = ((cubic * b + square) * b + linear) * b + constant
            begin, end, then = left * _TABLE_WIDTH, last * _TABLE_WIDTH, (right - 1) * _TABLE_WIDTH
            of_w = at_a * (load(table, end) - load(table, begin)) + at_b * load(table, then)
            of_y = at_a * (load(table, end + 4) - load(table, begin + 4))
            of_y = of_y + at_b * load(table, then + 4)
            plain = (1 - a * a) ** 2 * (load(table, end + 8) - load(table, begin + 8))
            plain = plain + (1 - b * b) ** 2 * load(table, then + 8)

            for slot in (left, right):
                row, stop = np.int64(starts[np.uint64(slot)]), starts[np.uint64(slot + 1)]
                while True:
                    for _ in range(_ROWS_AT_ONCE // 4):
                        u = (load(keys, row) - query) * per_unit
                        root = greater(1.0 - u * u, zero)
                        terms = first(stop - row, root * root * load(ws, row))
                        of_w, of_y = of_w + terms, of_y + terms * load(ys, row)
                        row += 4
                    if row >= stop:
                        break
                    allowance -= 1
            weight, outcome = total(of_w) + lane(plain, 0), total(of_y) + lane(plain, 1)
            value, in_gap = outcome / weight, False
            mass = lane(load(table, end + 8) + load(table, right * _TABLE_WIDTH + 8), 0)
            if weight <= _CANCELLED * mass:
                value, in_gap = _cells_by_rows(
                    keys, ws, ys, starts, used, left, right, query, bandwidth
                )
            fits[ids[k]] = value
            found[ids[k]] = IN_GAP if in_gap else INSIDE if query == points[k] else OUTSIDE
            if allowance < 0:
                break
        declined[draw] = allowance < 0


@leaf_kernel
def _with_weight(values: Floats, weights: Floats, kept: Floats, ids: Ints) -> int:
    """Keep the values of positive weight, and their ids. Gives their number."""
    count = list_with_weight(weights, ZERO, len(weights), ids, ZERO)
    for k in range(count):
        kept[k] = values[ids[k]]
    return count


@leaf_kernel
def _assign_cells(
    points: Floats,
    count: int,
    low: float,
    high: float,
    per_unit: float,
    cells: int,
    shift: float,
    offsets: Floats,
    slots: Ints,
    blocks: Ints,
) -> None:
    """Each point's slot, block and offset from that block's centre, `shift` cells further on."""
    per_cell, scale = 1 / cells, per_unit * cells / 2
    for k in range(count):
        point = points[k] if points[k] > low else low
        position = ((point if point < high else high) - low) * scale + shift
        cell = np.int32(position)
        block = np.int32((cell + 0.5) * per_cell)
        slots[k], blocks[k] = cell + block + 1, block
        offsets[k] = (position - (block + 0.5) * cells) * (2 * per_cell)


@leaf_kernel
def _cells_by_rows(
    keys: Floats,
    w: Floats,
    y: Floats,
    starts: Ints,
    used: int,
    left: int,
    right: int,
    query: float,
    bandwidth: float,
) -> tuple[float, bool]:
    """The fit at a query or, if its window is empty (which the flag says), at the nearest key."""
    reach, begin, end = right - left + 2, starts[left], starts[right + 1]
    in_gap, below, above = False, left, right + 1
    # Out to the nearest row on each side, which also makes up for the rounding of the cells.
    while below > 0 and starts[below] == begin:
        below -= 1
    while above < used - 1 and starts[above] == end:
        above += 1
    while True:
        weight, outcome, nearest = 0.0, 0.0, np.inf
        for row in range(starts[below], starts[above]):
            u = (keys[row] - query) / bandwidth
            term = w[row] * max(1 - u * u, 0.0) ** 2
            weight, outcome = weight + term, outcome + term * y[row]
            distance, best = abs(keys[row] - query), abs(nearest - query)
            if distance < best or (distance == best and keys[row] < nearest):
                nearest = keys[row]
        if weight > 0 or in_gap:
            return outcome / weight, in_gap
        query, in_gap = nearest, True
        below, above = max(below - reach, 0), min(above + reach, used - 1)


# The leave-out error of the local constant --------------------------------------------------------
#
# The sorted index is taken a stretch at a time. All the points in reach of a stretch are summed
# about its centre, so a window's sums are the difference of two rows of one table.

_STRETCH = 4.0
"""In bandwidths. A longer one sums fewer points twice, and keeps fewer digits."""
_CANCELLED_LEFT_OUT = 1e-4


def _constant_left_out_errors(
    keys: Floats, mean: Floats, weight: Floats, bandwidths: Floats
) -> Floats:
    """Σ weight (mean - fit without that value)² over two or more distinct, sorted index values.

    A value with no other in its window is predicted by the mean at the nearest one.
    """
    errors, table = np.empty(len(bandwidths)), np.empty(_TABLE_WIDTH * (len(keys) + 1))
    _sum_constant_errors(np.append(keys, [np.inf] * 8), mean, weight, bandwidths, table, errors)
    return errors


@leaf_kernel
def _sum_constant_errors(
    keys: Floats, mean: Floats, weight: Floats, bandwidths: Floats, table: Floats, errors: Floats
) -> None:
    cubic, square = quad(-4.0, 0.0, 0.0, 0.0), quad(0.0, 6.0, 0.0, 0.0)
    linear, constant = quad(4.0, 0.0, -4.0, 0.0), quad(0.0, -2.0, 0.0, 1.0)
    size = len(mean)
    for candidate in range(len(bandwidths)):
        bandwidth, per_unit = bandwidths[candidate], 1 / bandwidths[candidate]
        error, begin, low, high = 0.0, 0, 0, 0
        while begin < size:
            centre = keys[begin] + _STRETCH / 2 * bandwidth
            end = max(count_less(keys, begin, keys[begin] + _STRETCH * bandwidth), begin + 1)
            origin = low = count_less(keys, low, keys[begin] - bandwidth)
            reach = max(count_less(keys, high, keys[end - 1] + bandwidth), end)
            of_w = of_y = plain = quad(0.0, 0.0, 0.0, 0.0)
            for row in range(np.uint64(origin), np.uint64(reach + 1)):
                at = (np.int64(row) - origin) * _TABLE_WIDTH
                store(table, at, of_w)
                store(table, at + 4, of_y)
                store(table, at + 8, plain)
                if np.int64(row) < reach:
                    terms = powers((keys[row] - centre) * per_unit) * weight[row]
                    of_w, of_y = of_w + terms, of_y + terms * mean[row]
                    plain = plain + quad(1.0, mean[row], 0.0, 0.0) * weight[row]

            for own in range(np.uint64(begin), np.uint64(end)):
                query, y = keys[own], mean[own]
                low = count_less(keys, low, query - bandwidth)
                high = count_less(keys, high, query + bandwidth)
                below, above = (low - origin) * _TABLE_WIDTH, (high - origin) * _TABLE_WIDTH
                # The kernel (1 - (u - a)²)² as a polynomial in u.
                a = (query - centre) * per_unit
                factors = ((cubic * a + square) * a + linear) * a + constant
                mass = load(table, above + 8)
                plain = (1 - a * a) ** 2 * (mass - load(table, below + 8))
                inside = total(factors * (load(table, above) - load(table, below))) + lane(plain, 0)
                of_y = factors * (load(table, above + 4) - load(table, below + 4))
                # The point's own term cancels from Σ k (y - own y), so only Σ k must lose it.
                others = inside - weight[own]
                miss = (total(of_y) + lane(plain, 1) - y * inside) / others
                if not others > _CANCELLED_LEFT_OUT * lane(mass, 0):
                    signed = int(np.int64(own))
                    miss = _left_out_by_rows(keys, mean, weight, signed, low, high, bandwidth) - y
                error += weight[own] * miss * miss
            begin = end
        errors[candidate] = error


@leaf_kernel
def _left_out_by_rows(
    keys: Floats, mean: Floats, weight: Floats, own: int, low: int, high: int, bandwidth: float
) -> float:
    inside = outcome = 0.0
    # One more point on each side makes up for the rounding of the window's ends.
    for row in range(max(low - 1, 0), min(high + 1, len(mean))):
        u = (keys[row] - keys[own]) / bandwidth
        term = weight[row] * max(1 - u * u, 0.0) ** 2 * (row != own)
        inside, outcome = inside + term, outcome + term * mean[row]
    if inside > 0:
        return outcome / inside
    left = own > 0 and keys[own] - keys[own - 1] <= keys[own + 1] - keys[own]
    return float(mean[own - 1 if left else own + 1])


# Local constants and lines, on the sorted index ---------------------------------------------------
#
# The axis is cut into blocks just over two bandwidths wide, each with its own centre. A window
# meets at most two.

_BLOCK_WIDTH = 2.001
# A local line is damped where the query lies further than this from the window's mean index, in
# its standard deviations. Otherwise two close points far from the query give any value at all.
_REACH = 3.0


class _Windows(NamedTuple):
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
def _new_windows(points: int, queries: int, linear: bool) -> _Windows:
    return _Windows(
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
def _cut_into_blocks(windows: _Windows, keys: Floats, count: int, bandwidth: float) -> int:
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
def _fill_table(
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
def _sum_windows(
    windows: _Windows,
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
        begin, end = windows.group_start[max(block - 1, 0)], windows.group_start[block + 1]
        if begin == end:
            continue
        _fill_table(table, keys[start:stop], ids[start:stop], y, w, bandwidth, linear)
        centre = keys[start] + bandwidth
        for k in windows.grouped[begin:end]:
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
def _intercept(sums: Floats, window: int, linear: bool) -> float:
    """The local fit at a window's query, or NaN if its sums have lost too many digits."""
    k, ky, ku = sums[window, 0], sums[window, 1], sums[window, 2]
    kuy, kuu, mass = sums[window, 3], sums[window, 4], sums[window, 5]
    if k <= _CANCELLED * mass:
        return np.nan
    if not linear:
        return ky / k
    spread = max(k * kuu - ku * ku, (ku / _REACH) ** 2)
    if spread <= _CANCELLED * k * mass:
        return np.nan
    return (ky - ku * (k * kuy - ku * ky) / spread) / k


@leaf_kernel
def _window_by_rows(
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
    mass = mean_u = mean_y = spread = covariance = 0.0
    for point in range(len(ids)):
        u = (keys[point] - query) / bandwidth
        if abs(u) < 1 and not (leave_out and keys[point] == query):
            k, outcome = w[ids[point]] * (1 - u * u) ** 2, y[ids[point]]
            share = k / (mass + k)
            spread += mass * share * (u - mean_u) ** 2
            covariance += mass * share * (u - mean_u) * (outcome - mean_y)
            mean_u += share * (u - mean_u)
            mean_y += share * (outcome - mean_y)
            mass += k
    if mass == 0:
        return np.nan
    spread = max(spread, mass * (mean_u / _REACH) ** 2)
    return mean_y - mean_u * covariance / spread if linear and spread > 0 else mean_y


@kernel
def _nearest(keys: Floats, query: float) -> float:
    best = keys[0]
    for key in keys:
        if abs(key - query) < abs(best - query):
            best = key
    return best


@kernel
def _by_rows_or_nearest(
    keys: Floats, ids: Ints, y: Floats, w: Floats, query: float, bandwidth: float, linear: bool
) -> tuple[float, bool]:
    """The fit at a query or, if its window is empty (which the flag says), at the nearest key."""
    in_gap = False
    while True:
        # One more point on each side makes up for the rounding of the window's ends.
        low = max(np.searchsorted(keys, query - bandwidth) - 1, 0)
        high = np.searchsorted(keys, query + bandwidth, side="right") + 1
        value = _window_by_rows(
            keys[low:high], ids[low:high], y, w, query, bandwidth, linear, False
        )
        if in_gap or not np.isnan(value):
            return value, in_gap
        query, in_gap = _nearest(keys[low:high], query), True


@leaf_kernel
def _locate(
    sorter: Sorter, size: int, density: float, points: Floats, shift: float, counts: Ints
) -> None:
    keys, starts = sorter.keys, sorter.starts
    for k in range(len(points)):
        counts[k] = count_below(keys, starts, size, density, points[k] + shift)


@leaf_kernel
def _intercepts(sums: Floats, linear: bool, fits: Floats) -> None:
    for k in range(len(fits)):
        fits[k] = _intercept(sums, k, linear)


@kernel
def _fit_sorted(
    index: Floats,
    y: Floats,
    weights: Floats,
    queries: Floats,
    query_weights: Floats,
    bandwidth: float,
    linear: bool,
) -> tuple[Floats, Ints]:
    """Values and places as `Smoother.curve` gives them, for (draws, rows) arrays."""
    values, places = np.zeros(queries.shape), np.zeros(queries.shape, np.int8)
    most = queries.shape[1]
    sorter, windows = new_sorter(len(y)), _new_windows(len(y), most, linear)
    rows, wanted = np.empty(len(y) + 1, np.uint32), np.empty(most + 1, np.uint32)
    keys, points, fits = sorter.keys, windows.query, np.empty(most)
    for draw in range(len(index)):
        w = weights[draw]
        size = list_with_weight(w, ZERO, len(w), rows, ZERO)
        count = list_with_weight(query_weights[draw], ZERO, most, wanted, ZERO)
        ids = rows[:size]
        if size == 0:
            values[draw, :] = np.nan
            continue
        density = bucket_sort(index[draw], ids, sorter)
        for k in range(count):
            query = queries[draw, wanted[k]]
            points[k] = min(max(query, keys[0]), keys[size - 1])
            places[draw, wanted[k]] = INSIDE if points[k] == query else OUTSIDE
        _locate(sorter, size, density, points[:count], -bandwidth, windows.low)
        _locate(sorter, size, density, points[:count], bandwidth, windows.high)
        _sum_windows(windows, count, keys[:size], ids, y, w, bandwidth, linear)
        _intercepts(windows.sums, linear, fits[:count])
        for k in range(count):
            value = fits[k]
            if np.isnan(value):
                value, in_gap = _by_rows_or_nearest(
                    keys[:size], ids, y, w, points[k], bandwidth, linear
                )
                if in_gap:
                    places[draw, wanted[k]] = IN_GAP
            values[draw, wanted[k]] = value
    return values, places


@leaf_kernel
def _sum_line_errors(
    windows: _Windows,
    keys: Floats,
    ids: Ints,
    mean: Floats,
    weight: Floats,
    bandwidth: float,
    linear: bool,
) -> float:
    size, error, low, high = len(keys), 0.0, 0, 0
    for own in range(size):
        while keys[low] < keys[own] - bandwidth:
            low += 1
        while high < size and keys[high] <= keys[own] + bandwidth:
            high += 1
        windows.query[own], windows.low[own], windows.high[own] = keys[own], low, high
    _sum_windows(windows, size, keys, ids, mean, weight, bandwidth, linear)
    for own in range(size):
        query, low, high = keys[own], windows.low[own], windows.high[own]
        windows.sums[own, 0] -= weight[own]
        windows.sums[own, 1] -= weight[own] * mean[own]
        value = _intercept(windows.sums, own, linear)
        if np.isnan(value):
            value = _window_by_rows(
                keys[low:high], ids[low:high], mean, weight, query, bandwidth, linear, True
            )
        if np.isnan(value):
            left = own == size - 1 or (own > 0 and query - keys[own - 1] <= keys[own + 1] - query)
            value = mean[own - 1 if left else own + 1]
        error += weight[own] * (mean[own] - value) ** 2
    return error


@kernel
def _line_left_out_error(keys: Floats, mean: Floats, weight: Floats, bandwidth: float) -> float:
    """As `_constant_left_out_errors`, for a local line and one bandwidth."""
    linear = bool(np.bool_(True))  # A literal would have every callee compiled once more.
    ids, windows = np.arange(len(keys), dtype=np.uint32), _new_windows(len(keys), len(keys), linear)
    return _sum_line_errors(windows, keys, ids, mean, weight, bandwidth, linear)
