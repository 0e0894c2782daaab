"""The test of no effect: the least α at which the interval for the effect excludes zero."""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr, stdtr

from sdsim.inference.draws import critical_value
from sdsim.inference.intervals import Interval


def two_sided(value: float, se: float, freedom: float = np.inf) -> float:
    """The p-value of zero by the normal distribution, or by Student's."""
    if se == 0:
        return float(value == 0)
    score = -abs(value / se)
    return float(2 * (ndtr(score) if np.isinf(freedom) else stdtr(freedom, score)))


def of_widened(found: Interval, alpha: float, kappa: float = 0, freedom: float = np.inf) -> float:
    """For limits that lie a critical value at α − κ times `se` beyond a range of estimates.

    The range has used up κ, so as in Berger and Boos's test the p-value is never below that.
    """
    margin = critical_value(alpha - kappa, freedom) * found.se
    distance = np.maximum(np.maximum(found.lower, -found.upper) + margin, 0)
    p_value = np.minimum(kappa + two_sided(distance, found.se, freedom), 1)
    return agreeing(p_value, found.lower, found.upper, alpha)


def of_union(p_values: Sequence[float], effects: Sequence[float]) -> float:
    """For the span of several intervals, which excludes zero only if all do on the same side."""
    greatest = float(np.fmax.reduce(p_values))
    return 1.0 if min(effects) < 0 < max(effects) and not np.isnan(greatest) else greatest


def agreeing(p_value: float, lower: float, upper: float, alpha: float) -> float:
    """At most α exactly when the limits exclude zero, despite rounding and an outcome's bounds."""
    if np.isnan(lower) or np.isnan(upper):
        return np.nan
    if not lower <= 0 <= upper:
        return float(np.fmin(p_value, alpha))
    # If it is not rounding, then a limit was put at a bound, where it stays at every level.
    return float(max(p_value, np.nextafter(alpha, 1)) if p_value > alpha * (1 - 1e-6) else 1)
