"""Tests of whether the target's curve is a weighted sum of the sources' on the matched group.

Each adds up over the levels that have bins to spare, and is NaN if none has.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import chdtri, fdtrc

from sdsim.arrays import Floats, Ints
from sdsim.fitting.moments import Moments
from sdsim.fitting.weights import SINGULAR
from sdsim.inference.rules import WeightRule

_RIDGE = 0.5
_ROUNDS = 3
_BINS_PER_HELD_OUT_BIN = 6
# A target with no event in a bin has no variance of its own there; the noise left is the sources'.
_MOST_VARIANCE_RATIO = 25.0


def filled_bins(moments: Moments) -> Ints:
    return np.flatnonzero(moments.binned[0, :, 0, 0] > 0)


def bins_beside_unmatched(moments: Moments) -> Ints:
    """The sixth of the bins where extrapolation begins, and at least one."""
    bins = filled_bins(moments)
    return bins[: max(len(bins) // _BINS_PER_HELD_OUT_BIN, 1)]


def spare_bins(moments: Moments, rule: WeightRule) -> int:
    """The tests' degrees of freedom: the bins, less the weights that are free to fit them."""
    return len(filled_bins(moments)) - rule.directions(moments.b.shape[1]).shape[1]


def residual_test(levels: Sequence[Moments], weights: Floats, rule: WeightRule) -> float:
    """The p-value of the least weighted distance from zero of the residual's sums in the bins."""
    testable = _testable(levels, weights, rule)
    if not testable:
        return np.nan
    distances = np.sum([_distances(level, w, rule) for level, w in testable], axis=0)
    spare = sum(spare_bins(level, rule) for level, _ in testable)
    return _with_few_clusters(_p_value(distances), spare, levels[0].freedom)


def placebo_test(levels: Sequence[Moments], weights: Floats, rule: WeightRule) -> float:
    """The p-value of the error in predicting the bins beside the unmatched group from the rest."""
    errors = [_held_out_errors(level, w, rule) for level, w in _testable(levels, weights, rule)]
    if not errors:
        return np.nan
    return _with_few_clusters(_p_value(np.abs(np.sum(errors, axis=0))), 1, levels[0].freedom)


def _with_few_clusters(p_value: float, restrictions: int, freedom: float) -> float:
    """The draws' p-value takes their variance as known. This reads it in the F table instead."""
    if np.isinf(freedom):
        return p_value
    return float(fdtrc(restrictions, freedom, chdtri(restrictions, p_value) / restrictions))


def _testable(
    levels: Sequence[Moments], weights: Floats, rule: WeightRule
) -> list[tuple[Moments, Floats]]:
    pairs = zip(levels, weights, strict=True)
    return [(level, w) for level, w in pairs if spare_bins(level, rule) > 0]


def _distances(moments: Moments, w: Floats, rule: WeightRule) -> Floats:
    """(draws,): the sample's least distance, then that of each draw's noise."""
    bins = filled_bins(moments)
    g, G = moments.g[:, bins], moments.G[:, bins]
    residuals = _residual_and_noise(moments, bins, w)
    for _ in range(_ROUNDS):
        if not residuals.any():
            return np.zeros(len(g))
        # The sample counts as one more draw, so that it is no farther out merely for being new.
        S = residuals.T @ residuals / len(residuals)
        S += _RIDGE * np.trace(S) / len(S) * np.eye(len(S))
        whitener = np.linalg.inv(np.linalg.cholesky(S))
        y, X = whitener @ g[0], whitener @ G[0]
        w = rule.fit(X.T @ X, y @ X)
        residuals = _residual_and_noise(moments, bins, w)
    # The draws may refit only the weights that the sample left off their bounds. Letting them
    # refit all on the simplex rejects too often when several true weights are zero.
    free = w > rule.least_weight
    moves = X[:, free] @ rule.directions(int(free.sum()))
    axes, stretches, _ = np.linalg.svd(moves, full_matrices=False)
    axes = axes[:, stretches**2 > SINGULAR * np.sum(X**2)]
    whitened = residuals @ whitener.T
    return ((whitened - whitened @ axes @ axes.T) ** 2).sum(axis=1)


def _residual_and_noise(moments: Moments, bins: Ints, w: Floats) -> Floats:
    direct = moments.g[:, bins]
    residuals = direct - moments.G[:, bins] @ w
    residuals[1:] -= residuals[1:].mean(axis=0)
    if moments.binary:
        residuals[1:] *= _pooling(direct[0], residuals[0], moments.binned[0, bins, 0, 0])
    return _without_rounding(residuals, direct)


def _held_out_errors(moments: Moments, w: Floats, rule: WeightRule) -> Floats:
    """(draws,): the sample's error, then those of draws that are shifted to fit w perfectly."""
    bins, count = filled_bins(moments), len(bins_beside_unmatched(moments))
    first_kept = bins[count] if count < len(bins) else bins[-1] + 1
    held, kept = (part.sum(axis=1) for part in np.split(moments.binned, [first_kept], axis=1))
    H, h, direct, sources = kept[:, 2:, 2:], kept[:, 1, 2:], held[:, 0, 1], held[:, 0, 2:]
    h[1:] -= h[0] - H[0] @ w
    direct[1:] -= direct[0] - sources[0] @ w
    errors = direct - (sources * rule.fit(H, h)).sum(axis=1)
    if moments.binary:
        errors[1:] *= _pooling(direct[0], errors[0], held[0, 0, 0])
    return _without_rounding(errors, direct)


def _pooling(direct: Floats, residual: Floats, share: Floats) -> Floats:
    """The factor that takes a rate's noise from the target's own rate to the pooled one.

    A sample with too few rare events has a large residual and a small bootstrap variance at once.
    As in the test of two proportions, the variance under the null is that of the rates' mean.
    """
    own, pooled = direct / share, (direct - residual / 2) / share
    ratio = pooled * (1 - pooled) / np.maximum(own * (1 - own), SINGULAR)
    return np.sqrt(np.clip(ratio, 1, _MOST_VARIANCE_RATIO))


def _without_rounding(differences: Floats, terms: Floats) -> Floats:
    """A perfect fit must tie with its draws, and not be ranked by its last digits."""
    return np.where(np.abs(differences) > SINGULAR * np.abs(terms).max(), differences, 0.0)


def _p_value(statistics: Floats) -> float:
    """The share of the statistics, the sample's included, that reach the sample's."""
    return float(np.mean(statistics >= statistics[0]))
