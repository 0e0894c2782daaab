"""Summaries of bootstrap draws. Draw 0 is the sample itself, and is no part of them."""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri, stdtrit

from sdsim.arrays import Floats
from sdsim.fitting.moments import Moments

_NORMAL_QUARTILE_RANGE = 2 * ndtri(0.75)


def critical_value(alpha: float, freedom: float) -> float:
    """Two-sided: the normal's or, for a variance from few clusters, Student's."""
    return float(-ndtri(alpha / 2) if np.isinf(freedom) else -stdtrit(freedom, alpha / 2))


def allowing_for_freedom(moments: Moments, alpha: float) -> Moments:
    """Draws spread out so that the normal's critical value does the work of Student's."""
    if np.isinf(moments.freedom):
        return moments
    factor = critical_value(alpha, moments.freedom) / critical_value(alpha, np.inf)
    binned, b, baseline = (
        values[0] + factor * (values - values[0])
        for values in (moments.binned, moments.b, moments.baseline)
    )
    return replace(moments, binned=binned, b=b, baseline=baseline, freedom=np.inf)


def covariance(values: Floats) -> Floats:
    """Of the columns, over the draws in the rows; the divisor is the number of draws."""
    deviations = values[1:] - values[1:].mean(axis=0)
    return deviations.T @ deviations / len(deviations)


def condition_covariance(moments: Moments, weights: Floats) -> Floats:
    """V(w) / n: the covariance of H*w − h*."""
    return covariance(moments.H @ weights - moments.h)


def spread(values: Floats) -> Floats:
    """The interquartile range over that of N(0, 1), with the draws along the last axis."""
    # np.quantile gives the same number at many times the cost.
    ordered = np.sort(values[..., 1:], axis=-1)
    last = ordered.shape[-1] - 1

    def quartile(which: int) -> Floats:
        below, share = divmod(which * last, 4)
        return (ordered[..., below] * (4 - share) + ordered[..., min(below + 1, last)] * share) / 4

    return (quartile(3) - quartile(1)) / _NORMAL_QUARTILE_RANGE
