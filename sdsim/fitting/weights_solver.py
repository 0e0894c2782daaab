"""One primal active-set method for the small convex programmes of weights and weight sets.

With q(x) = x'Gx − 2h'x, the feasible x are non-negative and have e'x = 1, where e marks with ones
the variables that are weights; the others are multipliers. Every iterate is feasible, and a
variable at its bound is exactly zero. G may be singular.
"""

import numpy as np

from sdsim.arrays import Bools, Floats, Ints
from sdsim.compiled import kernel
from sdsim.fitting.sorting import ZERO

WELL_CONDITIONED = 1e-9
"""The least share of a number that must survive a cancellation."""

_ROUNDING = 1e-14
_SMALLEST_PIVOT = 1e-200
_STEPS_PER_VARIABLE = 50


@kernel
def factorise(
    G: Floats, e: Floats, anchor: int, moving: Ints, count: int, ridge: float, factor: Floats
) -> bool:
    """Cholesky factor of G along the directions in which `anchor` makes up for a moving variable.

    Returns whether G is well conditioned along them. If not, only a factor with a ridge is of use.
    """
    well_conditioned = True
    for row in range(count):
        i = moving[row]
        for column in range(row + 1):
            j = moving[column]
            entry = G[i, j] - e[i] * G[anchor, j] - e[j] * (G[i, anchor] - e[i] * G[anchor, anchor])
            for k in range(column):
                entry -= factor[row, k] * factor[column, k]
            if column < row:
                factor[row, column] = entry / factor[column, column]
            else:
                scale = abs(G[i, i]) + e[i] * abs(G[anchor, anchor]) + _SMALLEST_PIVOT
                well_conditioned &= entry > WELL_CONDITIONED * scale
                factor[row, row] = np.sqrt(max(entry, 0.0) + ridge * scale)
    return well_conditioned


@kernel
def whiten(
    slope: Floats, e: Floats, anchor: int, moving: Ints, count: int, factor: Floats, out: Floats
) -> float:
    """Write the slope along those directions, solved by the factor; return its squared length."""
    length = 0.0
    for row in range(count):
        entry = slope[moving[row]] - e[moving[row]] * slope[anchor]
        for k in range(row):
            entry -= factor[row, k] * out[k]
        out[row] = entry / factor[row, row]
        length += out[row] ** 2
    return length


@kernel
def _evaluate(G: Floats, h: Floats, x: Floats, gradient: Floats, magnitude: Floats) -> float:
    """q(x). Writes half its gradient, and the size of the terms that cancel in it."""
    value = 0.0
    for i in range(len(x)):
        total, size = -h[i], abs(h[i])
        for j in range(len(x)):
            total += G[i, j] * x[j]
            size += abs(G[i, j] * x[j])
        gradient[i], magnitude[i] = total, size
        value += x[i] * (total - h[i])
    return value


@kernel
def _advance(x: Floats, step: Floats, free: Bools) -> int:
    """Take the step or stop at the first bound. Returns the variable that met it, or -1."""
    length, blocking = 1.0, -1
    for j in range(len(x)):
        if x[j] + length * step[j] < 0.0:
            length, blocking = -x[j] / step[j], j
    for j in range(len(x)):
        x[j] = max(x[j] + length * step[j], 0.0)
    if blocking >= 0:
        x[blocking], free[blocking] = 0.0, False
    return blocking


@kernel
def descend(G: Floats, h: Floats, e: Floats, cost: Floats, limit: float, x: Floats) -> float:
    """Move the feasible x to the minimum of cost'x subject to q(x) <= limit, and return q there.

    With a limit of -inf the minimum is that of q itself. NaN means that it was not reached.
    """
    size = len(x)
    free, moving = np.empty(size, np.bool_), np.empty(size, np.int64)
    factor, work = np.empty((size, size)), np.empty((5, size))
    gradient, magnitude, newton, tilt, step = work[0], work[1], work[2], work[3], work[4]
    for j in range(size):
        free[j] = x[j] > 0.0
    value, entering = _evaluate(G, h, x, gradient, magnitude), -1
    for _ in range(_STEPS_PER_VARIABLE * size):
        anchor = count = ZERO
        for j in range(size):
            if e[j] * x[j] > e[anchor] * x[anchor]:
                anchor = j
        for j in range(size):
            step[j] = 0.0
            if free[j] and j != anchor:
                moving[count] = j
                count += 1

        if not factorise(G, e, anchor, moving, count, 0.0, factor):
            # A flat direction gets a tiny curvature, so that a step along it runs into a bound.
            factorise(G, e, anchor, moving, count, _ROUNDING * count, factor)
        # Without their bounds, the free variables' optimum minimises q / 2 + price * cost'x.
        slack = limit - value + whiten(gradient, e, anchor, moving, count, factor, newton)
        steepness = whiten(cost, e, anchor, moving, count, factor, tilt)
        price = np.sqrt(slack / steepness) if slack > 0.0 and steepness > 0.0 else 0.0
        for row in range(count - 1, -1, -1):
            entry = -newton[row] - price * tilt[row]
            for k in range(row + 1, count):
                entry -= factor[k, row] * step[moving[k]]
            step[moving[row]] = entry / factor[row, row]
            step[anchor] -= e[moving[row]] * step[moving[row]]
        if entering >= 0 and step[entering] <= 0.0:
            return value  # Only rounding made that variable look useful.
        blocking = _advance(x, step, free)
        value, entering = _evaluate(G, h, x, gradient, magnitude), -1
        if blocking >= 0:
            continue

        steepest = 0.0
        for j in range(size):
            gain = cost[j] - e[j] * cost[anchor]
            if slack <= 0.0 or steepness > 0.0:  # Otherwise the limit does not bind.
                gain = price * gain + gradient[j] - e[j] * gradient[anchor]
                gain += _ROUNDING * (magnitude[j] + e[j] * magnitude[anchor])
            if not free[j] and gain < steepest:
                steepest, entering = gain, j
        if entering < 0:
            return value
        free[entering] = True
    return np.nan
