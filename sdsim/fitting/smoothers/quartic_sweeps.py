"""Quartic-kernel regression on the sorted index: for local lines, and for any spread of it."""

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.compiled import kernel, leaf_kernel
from sdsim.fitting.smoothers.base import IN_GAP, INSIDE, OUTSIDE
from sdsim.fitting.smoothers.running_moments import (
    Windows,
    by_rows,
    intercept,
    new_windows,
    sum_windows,
)
from sdsim.fitting.sorting import (
    ZERO,
    Sorter,
    bucket_sort,
    count_below,
    list_with_weight,
    new_sorter,
)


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
        value = by_rows(keys[low:high], ids[low:high], y, w, query, bandwidth, linear, False)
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
        fits[k] = intercept(sums, k, linear)


@kernel
def fit_draws(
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
    sorter, windows = new_sorter(len(y)), new_windows(len(y), most, linear)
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
        sum_windows(windows, count, keys[:size], ids, y, w, bandwidth, linear)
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
def _sum_left_out_errors(
    windows: Windows,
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
    sum_windows(windows, size, keys, ids, mean, weight, bandwidth, linear)
    for own in range(size):
        query, low, high = keys[own], windows.low[own], windows.high[own]
        windows.sums[own, 0] -= weight[own]
        windows.sums[own, 1] -= weight[own] * mean[own]
        value = intercept(windows.sums, own, linear)
        if np.isnan(value):
            value = by_rows(
                keys[low:high], ids[low:high], mean, weight, query, bandwidth, linear, True
            )
        if np.isnan(value):
            left = own == size - 1 or (own > 0 and query - keys[own - 1] <= keys[own + 1] - query)
            value = mean[own - 1 if left else own + 1]
        error += weight[own] * (mean[own] - value) ** 2
    return error


@kernel
def line_left_out_error(keys: Floats, mean: Floats, weight: Floats, bandwidth: float) -> float:
    """As `left_out_errors`, for a local line and one bandwidth."""
    linear = bool(np.bool_(True))  # A literal would have every callee compiled once more.
    ids, windows = np.arange(len(keys), dtype=np.uint32), new_windows(len(keys), len(keys), linear)
    return _sum_left_out_errors(windows, keys, ids, mean, weight, bandwidth, linear)
