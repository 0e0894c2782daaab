"""Local-constant quartic regression over many draws, without sorting the rows.

The axis is cut into blocks two bandwidths wide, and those into equal cells of a few rows each. A
window then ends in the same cell of two neighbouring blocks. The cells between its ends are summed
from running moments about their block's centre, and the two at its ends row by row.

A cell's slot counts the cells before it, and one empty slot at the start of each block.
"""

import numpy as np

from sdsim.arrays import Bools, Floats, Ints
from sdsim.compiled import leaf_kernel
from sdsim.fitting.simd import first, greater, lane, load, powers, prefetch, quad, store, total
from sdsim.fitting.smoothers.base import IN_GAP, INSIDE, OUTSIDE
from sdsim.fitting.smoothers.running_moments import CANCELLED
from sdsim.fitting.sorting import ZERO, extremes, list_with_weight

_ROWS_PER_CELL = 3.5
_ROWS_AT_ONCE = 8
_SPARE_SLOTS = 2048
# A draw whose windows end in cells this much fuller than planned is quicker sorted.
_CROWDED = 16
# A slot holds Σ w u^r for r from 1 to 4, then Σ w y u^r, then Σ w, Σ w y and two unused.
_WIDTH = 12


def fit_in_cells(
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
    table = np.empty(_WIDTH * slots + 4)
    aligned = table[-table.ctypes.data // 8 % 4 :]
    buffers = np.zeros((5, longest)), np.empty((3, longest), np.uint32), np.empty(slots, np.uint32)
    problem = index, y, weights, queries, query_weights, bandwidth
    _fit(*problem, *buffers, aligned, values, places, declined)
    return values, places, declined


@leaf_kernel
def _fit(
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
        _place(points, size, low, high, per_unit, cells, cells / 2, offsets, slots, blocks)

        for slot in range(used):
            starts[slot] = 0
        for k in range(used * _WIDTH):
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
            at, terms = own * _WIDTH, powers(offsets[k]) * weight
            store(table, at, load(table, at) + terms)
            store(table, at + 4, load(table, at + 4) + terms * outcome)
            store(table, at + 8, load(table, at + 8) + quad(1.0, outcome, 0.0, 0.0) * weight)
        for block in range(int(span) + 2):
            of_w = of_y = plain = zero
            for slot in range(block * (cells + 1), (block + 1) * (cells + 1)):
                at = slot * _WIDTH
                of_w, of_y = of_w + load(table, at), of_y + load(table, at + 4)
                plain = plain + load(table, at + 8)
                store(table, at, of_w)
                store(table, at + 4, of_y)
                store(table, at + 8, plain)

        count = _with_weight(queries[draw], query_weights[draw], points, ids)
        _place(points, count, low, high, per_unit, cells, 0.0, offsets, slots, blocks)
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
            begin, end, then = left * _WIDTH, last * _WIDTH, (right - 1) * _WIDTH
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
            mass = lane(load(table, end + 8) + load(table, right * _WIDTH + 8), 0)
            if weight <= CANCELLED * mass:
                value, in_gap = _by_rows(keys, ws, ys, starts, used, left, right, query, bandwidth)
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
def _place(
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
def _by_rows(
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
