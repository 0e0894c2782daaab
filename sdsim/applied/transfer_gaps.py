"""How far a mix of the sources misses a region's curve, where that can be seen."""

from collections.abc import Sequence

import numpy as np

from sdsim.arrays import Floats
from sdsim.fitting.moments import Moments
from sdsim.fitting.weights import simplex_weights
from sdsim.inference.draws import critical_value, spread
from sdsim.inference.transferability import bins_beside_unmatched

_NOBODY = 1e-9


def unmatched_share(levels: Sequence[Moments]) -> float:
    """The population whose prediction comes from the sources."""
    share = 1 - sum(float(level.matched_share[0]) for level in levels)
    return share if share > _NOBODY else 0.0


def matched_error(levels: Sequence[Moments], weights: Floats) -> float:
    """The root mean square of m₀ − m'w on the matched group."""
    squares = sum(
        level.matched[0, 1, 1] - 2 * w @ level.h[0] + w @ level.H[0] @ w
        for level, w in zip(levels, weights, strict=True)
    )
    return float(np.sqrt(max(squares, 0.0) / (1 - unmatched_share(levels))))


def edge_gap(levels: Sequence[Moments], weights: Floats) -> float:
    """The mean of m₀ − m'w on the matched bins nearest the unmatched group."""
    gap = share = 0.0
    for level, w in zip(levels, weights, strict=True):
        sums = level.binned[0, bins_beside_unmatched(level), 0].sum(axis=0)
        gap, share = gap + sums[1] - sums[2:] @ w, share + sums[0]
    return float(gap / share)


def source_gaps(levels: Sequence[Moments]) -> Floats:
    """Each source in turn plays the target: the others' mean miss on the unmatched group."""
    sources, share = levels[0].b.shape[1], unmatched_share(levels)
    if sources == 1 or not share:
        return np.full(sources, np.nan)
    gaps = np.zeros(sources)
    for level in levels:
        H, b = level.H[0], level.b[0]
        for k in range(sources):
            others = np.delete(np.arange(sources), k)
            w = simplex_weights(H[np.ix_(others, others)], H[k, others])
            gaps[k] += b[k] - b[others] @ w
    return gaps / share


def breakdown(lower: float, upper: float, share: float) -> float:
    """The least mean gap on the unmatched group at which the effect's interval holds zero."""
    if np.isnan([lower, upper]).any() or lower > upper:
        return np.nan
    distance = max(lower, -upper, 0.0)
    if not distance:
        return 0.0
    return distance / share if share else np.inf


def side_of_sources(levels: Sequence[Moments], alpha: float) -> tuple[int, bool]:
    """−1 if the target's mean on the matched group is below every source's, 1 if above, else 0.

    Also whether each of those differences is significant.
    """
    gaps = np.sum([level.a[:, None] - level.G.sum(axis=1) for level in levels], axis=0).T
    signs = np.sign(gaps[:, 0])
    if np.ptp(signs):
        return 0, False
    margin = (
        critical_value(alpha, levels[0].freedom) * spread(gaps) if gaps.shape[1] > 1 else np.inf
    )
    return int(signs[0]), bool((np.abs(gaps[:, 0]) > margin).all())
