"""Summaries of bootstrap draws. Draw 0 is the sample itself, and is no part of them."""

import numpy as np
from scipy.special import ndtri

from sdsim.arrays import Floats
from sdsim.fitting.moments import Moments

_NORMAL_QUARTILE_RANGE = 2 * ndtri(0.75)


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
