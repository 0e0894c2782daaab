"""The matched group, its bins, and the sums over it."""

from collections.abc import Sequence

import numpy as np

from sdsim.arrays import Bools, Floats, Ints
from sdsim.compiled import leaf_kernel
from sdsim.fitting.simd import load, store
from sdsim.fitting.sorting import ZERO, extremes, list_with_weight

_FEWEST_BINS = 6
_AT_ONCE = 64


def within_range(queries: Floats, index: Floats, weights: Floats) -> Bools:
    """(draws, queries): whether a query lies in the range of the index of the draw's rows."""
    low, high = np.empty((2, *index.shape[:2], 1))
    index, weights = (np.ascontiguousarray(each, dtype=float) for each in (index, weights))
    _ranges(
        index, weights, np.empty(index.shape[2], np.uint32), np.empty(index.shape[2]), low, high
    )
    return np.asarray(((queries >= low) & (queries <= high)).all(axis=1))


@leaf_kernel
def _ranges(
    index: Floats, weights: Floats, ids: Ints, kept: Floats, low: Floats, high: Floats
) -> None:
    for draw in range(len(index)):
        count = list_with_weight(weights[draw], ZERO, len(ids), ids, ZERO)
        for axis in range(index.shape[1]):
            for k in range(count):
                kept[k] = index[draw, axis, ids[k]]
            ends = extremes(kept[:count]) if count else (np.inf, -np.inf)
            low[draw, axis, 0], high[draw, axis, 0] = ends


def assign_bins(index: Floats, weights: Floats, matched: Bools, sources: int) -> Ints:
    """A bin for each row, by quantiles of the matched rows' index; equal values share one.

    Bin 0 is at the end with more unmatched rows. An unmatched row, which a bootstrap draw may
    match, has the bin next to it.
    """
    wanted = max(_FEWEST_BINS, 2 * sources)
    values, which = np.unique(index[matched], return_inverse=True)
    if len(values) > wanted:
        mass = np.bincount(which, weights[matched])
        # Rounded first, so that a value exactly on an edge always falls on the same side.
        quantile = np.floor(np.round((np.cumsum(mass) - mass / 2) / mass.sum() * wanted, 9))
        values = values[np.diff(quantile, prepend=-1) > 0]
    bins = np.searchsorted(values[1:], index, side="right")
    last = len(values) - 1
    below = weights[~matched & (bins == 0)].sum()
    above = weights[~matched & (bins == last)].sum()
    return (last - bins if above > below else bins).astype(np.uint32)


def sum_over_population(
    curves: Sequence[Floats], shares: Floats, matched: Bools, bins: Ints
) -> tuple[Floats, Floats]:
    """`Moments.binned` and `Moments.b`, from K + 1 (draws, rows) curves and each row's share."""
    (draws, rows), size = shares.shape, len(curves) + 1
    width = -(-size // 4) * 4
    # The unmatched rows are one more bin.
    sums, z = np.zeros((draws, int(bins.max()) + 2, size, width)), np.zeros((_AT_ONCE, width))
    z[:, 0] = 1.0
    _sum_products(np.stack(curves), shares, matched, bins, np.empty(rows, np.uint32), z, sums)
    return sums[:, :-1, :, :size], sums[:, -1, 0, 2:size]


@leaf_kernel
def _sum_products(
    curves: Floats, shares: Floats, matched: Bools, bins: Ints, ids: Ints, z: Floats, sums: Floats
) -> None:
    places, size, width = sums.shape[1:]
    for draw in range(len(shares)):
        count, own = list_with_weight(shares[draw], ZERO, len(ids), ids, ZERO), sums[draw]
        for begin in range(0, count, len(z)):
            rows = ids[begin : min(begin + len(z), count)]
            for region in range(len(curves)):
                curve, column = curves[region, draw], np.uint64(region + 1)
                for k in range(len(rows)):
                    z[k, column] = curve[rows[k]]
            for k in range(len(rows)):
                row = rows[k]
                place = places - 1 + matched[draw, row] * (bins[row] + 1 - places)
                for j in range(0, size, 4):
                    scaled, at = (
                        shares[draw, row] * load(z, k * width + j),
                        place * size * width + j,
                    )
                    for i in range(j, size):
                        entry = at + i * width
                        store(own, entry, load(own, entry) + z[k, np.uint64(i)] * scaled)
        for place in range(places):
            for i in range(size):
                for j in range(i):
                    own[place, j, i] = own[place, i, j]
