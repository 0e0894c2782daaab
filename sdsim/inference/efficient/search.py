"""Local searches over the weights and the quantity, by a sequence of quadratic programmes.

Each programme has the distance's exact slope. Its curvature starts as Gauss–Newton's and learns
from the steps, as in BFGS.
"""

import numpy as np

from sdsim.arrays import Floats
from sdsim.compiled import kernel
from sdsim.fitting.weights_solver import descend
from sdsim.inference.efficient.conditions import Conditions
from sdsim.inference.efficient.distance import dot, linearise

TOLERANCE = 1e-5
"""By how much a point's distance may exceed the limit."""

_ZERO = 1e-9
_STEPS = 100
_HALVINGS = 20
_SETTLED = 1e-9
_LEAST_CURVATURE = 1e-6
# Steps may cut outside the limit by this much, shrinking, or they would creep along its edge.
_FIRST_EXCESS, _EXCESS_KEPT = 2.0, 0.85
# The programmes' variables are not negative, so in them the quantity is moved to here.
_ROOM = 10.0


@kernel
def _distance(found: Conditions, x: Floats, residual: Floats, slopes: Floats, out: Floats) -> float:
    """Writes half the gradient."""
    linearise(found, x, residual, slopes)
    for i in range(len(x)):
        out[i] = dot(slopes[i], residual)
    return dot(residual, residual)


@kernel
def _propose(
    curvature: Floats, gradient: Floats, x: Floats, sources: int, cost: Floats, slack: float
) -> Floats:
    """The best point if the distance were quadratic, and might grow by `slack`."""
    size = len(x)
    G, h, is_weight = curvature.copy(), np.empty(size), np.ones(size)
    y, centred_cost = x.copy(), cost.copy()
    y[-1], is_weight[-1] = _ROOM, 0.0
    # The solver keeps only the sum of all weights. This penalty keeps each level's nearly.
    for first in range(0, size - 1 if size - 1 > sources else 0, sources):
        penalty, mean = 1.0, dot(cost[first : first + sources], x[first : first + sources])
        for i in range(first, first + sources):
            penalty += 100 * curvature[i, i]
            centred_cost[i] -= mean
        for i in range(first, first + sources):
            for j in range(first, first + sources):
                G[i, j] += penalty
    for i in range(size):
        h[i] = dot(G[i], y) - gradient[i]
    descend(G, h, is_weight, centred_cost, slack + dot(gradient, y) - dot(h, y), y)
    y[-1] += x[-1] - _ROOM
    for first in range(0, size - 1, sources):
        total = dot(is_weight[:sources], y[first : first + sources])
        for i in range(first, first + sources):
            y[i] /= total
    return y


@kernel
def _learn(curvature: Floats, step: Floats, change: Floats) -> float:
    """Powell's damped update, for that change in the gradient. Returns the step's squared size."""
    size = len(step)
    expected = np.empty(size)
    for i in range(size):
        expected[i] = dot(curvature[i], step)
    length, seen = dot(step, expected), dot(step, change)
    if not length > _SETTLED:
        return length
    if seen < 0.2 * length:
        share = 0.8 * length / (length - seen)
        for i in range(size):
            change[i] = share * change[i] + (1 - share) * expected[i]
        seen = 0.2 * length
    for i in range(size):
        for j in range(size):
            curvature[i, j] += change[i] * change[j] / seen - expected[i] * expected[j] / length
    return length


@kernel
def search(found: Conditions, weights: Floats, cost: Floats, limit: float, best: Floats) -> float:
    """From these weights, seek the least cost'x at a distance within the limit.

    Writes the best such point, and returns its distance; inf if none was met. With a limit of -inf
    the distance itself is minimised.
    """
    (levels, rows, sources), size = found.values.shape, len(best)
    residual = np.empty(levels * (rows - 1) + 1)
    slopes, curvature = np.empty((size, len(residual))), np.empty((size, size))
    x, y, step = np.zeros(size), np.empty(size), np.empty(size)
    gradient, change = np.empty(size), np.empty(size)
    for i in range(size - 1):
        x[i] = weights[i]
    x[-1] = linearise(found, x, residual, slopes) * residual[-1]
    distance = _distance(found, x, residual, slopes, gradient)
    for i in range(size):
        for j in range(size):
            curvature[i, j] = dot(slopes[i], slopes[j]) + _LEAST_CURVATURE * (i == j)

    excess, reached, moved = _FIRST_EXCESS, np.inf, np.inf
    for _ in range(_STEPS):
        inside = distance <= limit + TOLERANCE
        if limit == -np.inf or (inside and (reached == np.inf or dot(cost, x) <= dot(cost, best))):
            reached = distance
            for i in range(size):
                best[i] = x[i]
        if not moved > _SETTLED:
            break
        goal, new = _propose(curvature, gradient, x, sources, cost, limit - distance), np.inf
        for halving in range(_HALVINGS):
            for i in range(size):
                step[i] = (goal[i] - x[i]) * 0.5**halving
                y[i] = x[i] + step[i]
            new = _distance(found, y, residual, slopes, change)
            if new <= max(limit + excess, distance + _SETTLED):
                break
        else:
            break
        for i in range(size):
            x[i], gradient[i], change[i] = y[i], change[i], change[i] - gradient[i]
        distance, excess, moved = new, excess * _EXCESS_KEPT, _learn(curvature, step, change)
    return reached


@kernel
def search_from_each(
    found: Conditions, starts: Floats, cost: Floats, limit: float, points: Floats
) -> int:
    """Write the points that the searches reach, with exact zeros and ones. Returns their number."""
    count = 0
    for start in range(len(starts)):
        point = points[count]
        if np.isfinite(search(found, starts[start], cost, limit, point)):
            count += 1
            for i in range(len(point) - 1):
                point[i] = 0.0 if point[i] < _ZERO else 1.0 if point[i] > 1 - _ZERO else point[i]
    return count
