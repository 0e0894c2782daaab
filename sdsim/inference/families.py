"""The minima of linear functions over a weight set, by branch and bound on families of faces.

On a face each source has either a weight or a multiplier, and the face holds the x >= 0 of these
with x'Gx <= its critical value. A family of faces leaves some sources open. Its programme gives
them both variables, and takes the family's greatest critical value, so it bounds every face in it.
The bounds are close when the sources are alike, which is when the set meets too many faces to walk.
"""

import numpy as np

from sdsim.arrays import Floats, Ints
from sdsim.compiled import kernel
from sdsim.fitting.weights_solver import descend
from sdsim.inference.faces import NOT_CONVERGED, SOLVED, TOO_MUCH_WORK

_OPEN, _WEIGHT, _MULTIPLIER = 0, 1, 2
# Costs span 0 to 1. Without this, rounding would keep alive the families that tie with the best.
_NEGLIGIBLE = 1e-11


@kernel
def _relax(
    gram: Floats, family: Ints, cost: Floats, limit: float, to_beat: float, point: Floats
) -> float:
    """Move `point`, the weights and then the multipliers, to the family's least cost.

    Returns x'Gx there; inf if the family is empty or does not beat that cost; NaN on a failure.
    """
    sources = len(family)
    kept, size, total = np.empty(2 * sources, np.int64), 0, 0.0
    for j in range(2 * sources):
        if family[j % sources] == (_MULTIPLIER if j < sources else _WEIGHT):
            point[j] = 0.0
        else:
            kept[size] = j
            size += 1
        total += point[j] if j < sources else 0.0
    if total == 0.0:
        point[kept[0]] = total = 1.0
    G, work = np.empty((size, size)), np.empty((4, size))
    x, e, own_cost, zero = work[0], work[1], work[2], work[3]
    for i in range(size):
        j = kept[i]
        e[i], own_cost[i] = (1.0, cost[j]) if j < sources else (0.0, 0.0)
        x[i], zero[i] = point[j] / total if j < sources else point[j], 0.0
        for k in range(size):
            G[i, k] = gram[j, kept[k]]

    distance, value = descend(G, zero, e, own_cost, limit, x), 0.0
    for i in range(size):
        point[kept[i]] = x[i]
        value += own_cost[i] * x[i]
    if np.isnan(distance):
        return distance
    if value >= to_beat:
        return np.inf
    if distance <= limit:
        return distance
    # Only the least distance tells an empty family from a point that rounding put outside.
    least = descend(G, zero, e, zero, -np.inf, x)
    return np.inf if least > limit else least if np.isnan(least) else limit


@kernel
def _to_decide(gram: Floats, family: Ints, point: Floats, distance: float, critical: Floats) -> int:
    """The open source whose multiplier does most for the point; -1 if the point is in the set."""
    sources = len(family)
    chosen, most, multipliers, on_a_face = -1, -1.0, 0, True
    for j in range(sources):
        multiplier = point[sources + j]
        multipliers += family[j] == _MULTIPLIER or multiplier > 0.0
        if family[j] == _OPEN and multiplier > 0.0:
            on_a_face &= point[j] == 0.0
            pull = multiplier * multiplier * gram[sources + j, sources + j]
            if pull > most:
                chosen, most = j, pull
    return -1 if on_a_face and distance <= critical[multipliers] else chosen


@kernel
def _offer(point: Floats, costs: Floats, best: Floats, points: Floats) -> None:
    """A member that was found for one cost often settles another."""
    goals, sources = costs.shape
    for goal in range(goals):
        value = 0.0
        for j in range(sources):
            value += costs[goal, j] * point[j]
        if value < best[goal]:
            best[goal] = value
            for j in range(sources):
                points[goal, j] = point[j]


@kernel
def minimise_over_families(
    gram: Floats,
    critical: Floats,
    costs: Floats,
    goal: int,
    most_programmes: int,
    best: Floats,
    points: Floats,
) -> int:
    """Make row `goal` of `points` a minimiser of that row of `costs`, and return a status.

    The rows of `points` are members of the set, and `best` their costs; any may improve. `gram` is
    the Gram matrix of the K weights' and then the K multipliers' whitened columns, and
    `critical[d]` the critical value of a face with d multipliers.
    """
    cost, sources = costs[goal], costs.shape[1]
    # A stack of families, each with its parent's solution to start from.
    families = np.empty((sources + 1, sources), np.int64)
    starts = np.empty((sources + 1, 2 * sources))
    for j in range(sources):
        families[0, j], starts[0, j], starts[0, sources + j] = _OPEN, points[goal, j], 0.0
    top = programmes = 0
    while top >= 0:
        family, point, to_beat = families[top], starts[top], best[goal] - _NEGLIGIBLE
        source, weights, multipliers = -1, 0, 0
        for j in range(sources):
            weights += family[j] == _WEIGHT
            multipliers += family[j] == _MULTIPLIER
            if family[j] != _MULTIPLIER and cost[j] < to_beat:
                source = j if source < 0 or cost[j] < cost[source] else source
        # While every source may have a multiplier, any weights fit: the cheapest is decided first.
        if source >= 0 and weights > 0:
            programmes += 1
            if programmes > most_programmes:
                return TOO_MUCH_WORK
            distance, source = _relax(gram, family, cost, critical[multipliers], to_beat, point), -1
            if np.isnan(distance):
                return NOT_CONVERGED
            if distance < np.inf:
                source = _to_decide(gram, family, point, distance, critical)
                if source < 0:
                    _offer(point, costs, best, points)
        if source < 0:
            top -= 1
            continue
        top += 1
        for j in range(sources):
            families[top, j] = family[j]
            starts[top, j], starts[top, sources + j] = point[j], point[sources + j]
        family[source], families[top, source] = _MULTIPLIER, _WEIGHT
    return SOLVED
