"""The matched group, its bins, and the sums over it."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from sdsim.arrays import Bools, Floats, Ints
from sdsim.compiled import leaf_kernel
from sdsim.fitting.simd import load, store
from sdsim.fitting.sorting import ZERO, extremes, list_with_weight

_FEWEST_BINS = 6
_AT_ONCE = 64


class Cuts(NamedTuple):
    """A matched group and its bins as places on the standardised index, to cut each draw at.

    A noisy index sorts people by their own noise. Draws show that bias only if they sort afresh.
    """

    shares: Floats
    """Of the sample's population, by which every draw's index is standardised."""
    edges: Floats
    """(D, 2): the matched group's ends on each index."""
    between_bins: Floats
    bins: Ints
    """Those below the first cut, between the cuts, and above the last."""

    @classmethod
    def of(cls, index: Floats, shares: Floats, matched: Bools, bins: Ints) -> "Cuts":
        """Each cut lies midway between two people, so that rounding moves nobody."""
        shares = shares / shares.sum()
        axes, edges = _standardised(index[None], shares)[0], []
        for z in axes:
            low, high = z[matched].min(), z[matched].max()
            below, above = z[z < low].max(initial=-np.inf), z[z > high].min(initial=np.inf)
            edges.append([(low + below) / 2, (high + above) / 2])
        order = np.argsort(axes[0], kind="stable")
        z, bins = axes[0, order], bins[order]
        last = np.flatnonzero(np.diff(bins))
        return cls(shares, np.array(edges), (z[last] + z[last + 1]) / 2, bins[np.append(last, -1)])

    def apply(self, index: Floats) -> tuple[Bools, Ints]:
        """(draws, D, rows) -> who is matched in each draw, and their bins."""
        z = _standardised(index, self.shares)
        matched = ((z >= self.edges[:, :1]) & (z <= self.edges[:, 1:])).all(axis=1)
        return np.asarray(matched), self.bins[self.between_bins.searchsorted(z[:, 0])]


class MatchedGroup(NamedTuple):
    """In the sample, for each row of the population."""

    matched: Bools
    bins: Ints
    cuts: Cuts | None
    """Without them a draw keeps the sample's bins, and matches on the range of its own rows."""


def _standardised(index: Floats, shares: Floats) -> Floats:
    centred = index - np.einsum("dai,i->da", index, shares)[..., None]
    spread = np.sqrt(np.einsum("dai,dai,i->da", centred, centred, shares))[..., None]
    return centred / np.where(spread > 0, spread, 1.0)


def within_dense_range(
    queries: Floats, shares: Floats, index: Floats, weights: Floats, most: float
) -> Bools:
    """Whether each of the (D, queries) lies in the range of the index, less its thin ends.

    An end is thin where the queries are over `most` times as dense as the rows. The edge that
    maximises `most` times the rows' share within it, less the queries' share, is where the ratio
    of their densities crosses `most`. So neither density needs to be estimated.
    """
    inside = np.ones(queries.shape[1], bool)
    for sign in (1, -1):
        for asked, seen in zip(sign * queries, sign * index, strict=True):
            rows, people = np.argsort(seen), np.argsort(asked)
            within = asked[people].searchsorted(seen[rows], side="right")
            covered = np.append(0, shares[people].cumsum())[within] / shares.sum()
            excess = most * weights[rows].cumsum() / weights.sum() - covered
            inside &= asked <= seen[rows[excess.argmax()]]
    return inside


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
    curves: Sequence[Floats], shares: Floats, matched: Bools, bins: Ints, count: int
) -> tuple[Floats, Floats]:
    """`Moments.binned` and `Moments.b`, from K + 1 (draws, rows) curves and each row's share.

    The `count` bins are given for each draw, or once for all.
    """
    (draws, rows), size = shares.shape, len(curves) + 1
    width = -(-size // 4) * 4
    # The unmatched rows are one more bin.
    sums, z = np.zeros((draws, count + 1, size, width)), np.zeros((_AT_ONCE, width))
    z[:, 0] = 1.0
    bins = np.atleast_2d(bins)
    _sum_products(np.stack(curves), shares, matched, bins, np.empty(rows, np.uint32), z, sums)
    return sums[:, :-1, :, :size], sums[:, -1, 0, 2:size]


@leaf_kernel
def _sum_products(
    curves: Floats, shares: Floats, matched: Bools, bins: Ints, ids: Ints, z: Floats, sums: Floats
) -> None:
    places, size, width = sums.shape[1:]
    for draw in range(len(shares)):
        count, own = list_with_weight(shares[draw], ZERO, len(ids), ids, ZERO), sums[draw]
        bin_of = bins[draw % len(bins)]
        for begin in range(0, count, len(z)):
            rows = ids[begin : min(begin + len(z), count)]
            for region in range(len(curves)):
                curve, column = curves[region, draw], np.uint64(region + 1)
                for k in range(len(rows)):
                    z[k, column] = curve[rows[k]]
            for k in range(len(rows)):
                row = rows[k]
                place = places - 1 + matched[draw, row] * (bin_of[row] + 1 - places)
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
