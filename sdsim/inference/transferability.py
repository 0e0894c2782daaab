"""Tests of whether the target's curve is a weighted sum of the sources' on the matched group."""

from collections.abc import Sequence

import numpy as np

from sdsim.arrays import Floats
from sdsim.fitting.moments import Moments
from sdsim.inference.draws import covariance, p_value
from sdsim.inference.rules import WeightRule

_RIDGE = 0.2
_ROUNDS = 3
_ROUNDING = 1e-10


def filled_bins(moments: Moments) -> np.ndarray:
    return np.flatnonzero(moments.binned[0, :, 0, 0] > 0)


def spare_bins(moments: Moments, rule: WeightRule) -> int:
    """The test's degrees of freedom: the bins, less the weights that are free to fit them."""
    return len(filled_bins(moments)) - rule.directions(moments.b.shape[1]).shape[1]


def residual_test(levels: Sequence[Moments], weights: Floats, rule: WeightRule) -> float:
    """The p-value of the least weighted distance from zero of the residual's sums in the bins."""
    distances = [
        _distances(level.g[:, filled_bins(level)], level.G[:, filled_bins(level)], w, rule)
        for level, w in zip(levels, weights, strict=True)
        if spare_bins(level, rule) > 0
    ]
    return p_value(np.sum(distances, axis=0)) if distances else np.nan


def _distances(g: Floats, G: Floats, w: Floats, rule: WeightRule) -> Floats:
    for _ in range(_ROUNDS):
        S = covariance(g - G @ w)
        ridge = _RIDGE * np.trace(S) / len(S) + _ROUNDING**2
        whitener = np.linalg.inv(np.linalg.cholesky(S + ridge * np.eye(len(S))))
        y, X = whitener @ g[0], whitener @ G[0]
        w = rule.fit(X.T @ X, y @ X)
    centred = g.copy()
    centred[1:] -= g[0] - G[0] @ w
    y, X = centred @ whitener.T, whitener @ G
    best = rule.fit(X.transpose(0, 2, 1) @ X, (y[:, None, :] @ X)[:, 0])
    return ((y - (X @ best[..., None])[..., 0]) ** 2).sum(axis=1)


def placebo_test(levels: Sequence[Moments], rule: WeightRule) -> float:
    return np.nan
