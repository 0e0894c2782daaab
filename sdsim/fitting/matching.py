"""The matched group, its bins, and the sums over it."""

import numpy as np

from sdsim.arrays import Bools, Floats, Ints
from sdsim.compiled import kernel

_FEWEST_BINS = 6


def within_range(queries: Floats, index: Floats, weights: Floats) -> Bools:
    """(draws, queries): whether a query lies in the range of the index of the draw's rows."""
    present = weights[:, None, :] > 0
    low = index.min(axis=2, keepdims=True, where=present, initial=np.inf)
    high = index.max(axis=2, keepdims=True, where=present, initial=-np.inf)
    return np.asarray(((queries >= low) & (queries <= high)).all(axis=1))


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


@kernel
def sum_over_population(
    curves: Floats, shares: Floats, matched: Bools, bins: Ints, bin_count: int
) -> tuple[Floats, Floats]:
    """`Moments.binned` and `Moments.b`, from (K + 1, draws, rows) curves and each row's share."""
    regions, draws, rows = curves.shape
    binned = np.zeros((draws, bin_count, regions + 1, regions + 1))
    unmatched, z = np.zeros((draws, regions - 1)), np.ones(regions + 1)
    for draw in range(draws):
        for row in range(rows):
            share = shares[draw, row]
            if share == 0:
                continue
            if not matched[draw, row]:
                for k in range(regions - 1):
                    unmatched[draw, k] += share * curves[k + 1, draw, row]
                continue
            for k in range(regions):
                z[k + 1] = curves[k, draw, row]
            for i in range(regions + 1):
                for j in range(i + 1):
                    binned[draw, bins[row], i, j] += share * z[i] * z[j]
        for place in range(bin_count):
            for i in range(regions + 1):
                for j in range(i):
                    binned[draw, place, j, i] = binned[draw, place, i, j]
    return binned, unmatched
