"""Intervals for a + Σ b'w, a sum over the levels of a covariate that each have their weights."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from sdsim.arrays import Floats
from sdsim.fitting.moments import Moments
from sdsim.inference.draws import critical_value, spread
from sdsim.inference.robust import RobustSet
from sdsim.inference.sets import ConfidenceSet

_SIGNS = np.array([[1.0], [-1.0]])


class Interval(NamedTuple):
    theta: float
    se: float = np.nan
    lower: float = np.nan
    upper: float = np.nan


def predictions(levels: Sequence[Moments], weights: Floats) -> Floats:
    """(draws,): θ̂*(w) at the same weights (S, K) in every draw."""
    return np.sum([level.a + level.b @ w for level, w in zip(levels, weights, strict=True)], axis=0)


def widened(values: Floats, moves: Floats, alpha: float, freedom: float = np.inf) -> Interval:
    """The normal interval from a quantity's draws, with its two ends moved by the weights."""
    if len(values) == 1 or np.isnan(values).any():
        return Interval(float(values[0]))
    se = float(spread(values))
    lower, upper = values[0] + moves - critical_value(alpha, freedom) * se * _SIGNS[:, 0]
    return Interval(float(values[0]), se, float(lower), float(upper))


def weight_moves(
    levels: Sequence[Moments], weights: Floats, sets: Sequence[ConfidenceSet]
) -> Floats:
    """The least and the greatest change of the prediction as the weights range over their sets."""
    moves = np.zeros(2)
    for level, w, weight_set in zip(levels, weights, sets, strict=True):
        if level.b[0].any():
            moves += _SIGNS[:, 0] * weight_set.minima(_SIGNS * level.b[0]) - level.b[0] @ w
    return moves


def searched(
    values: Floats,
    levels: Sequence[Moments],
    weights: Floats,
    sets: Sequence[RobustSet],
    alpha: float,
) -> Interval:
    """The extremes of θ̂(w) ∓ z σ(w) / √n, where `values` are the draws at `weights`.

    σ couples the levels, so each is searched in turn with the others at their best so far.
    """
    at_estimate = widened(values, np.zeros(2), alpha)
    if np.isnan(at_estimate.se):
        return at_estimate
    z = -ndtri(alpha / 2)
    current = np.array([values, values])  # The draws at the best weights for each end.
    best = np.repeat(weights[:, None, :], 2, axis=1)
    for level in list(range(len(levels))) * min(len(levels), 2):
        b = levels[level].b
        others = current - best[level] @ b.T

        def ends(points: Floats, others: Floats = others, b: Floats = b) -> Floats:
            draws = others[:, None, :] + points @ b.T
            return _SIGNS * draws[..., 0] - z * spread(draws)

        found, best[level] = sets[level].search(ends, _SIGNS * b[0])
        if np.isinf(found).any():
            break
        current = others + best[level] @ b.T
    return at_estimate._replace(lower=float(found[0]), upper=float(-found[1]))
