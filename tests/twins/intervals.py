"""The normal interval at known weights, written out."""

import numpy as np
from scipy import stats

from sdsim.inference.intervals import Interval


def fixed_weight_interval(levels, weights, alpha):
    rows = np.broadcast_to(weights, (len(levels), levels[0].b.shape[1]))
    theta, *draws = sum(level.a + level.b @ w for level, w in zip(levels, rows, strict=True))
    se = stats.iqr(draws, scale="normal")
    return Interval(theta, se, *stats.norm.interval(1 - alpha, theta, se))
