"""The minima of linear functions over a weight set, face by face.

A face is a set A of sources, stored as bits. Its variables x are the weights outside A and the
multipliers inside, and it holds the x >= 0 with x'Gx <= its critical value. The faces that meet the
largest critical value are connected, each to the next by one variable that reaches zero, so a walk
from the estimate's face finds them all and no others. Dual bounds skip most of their programmes.
"""

import numpy as np

from sdsim.arrays import Floats
from sdsim.compiled import kernel
from sdsim.fitting.weights_solver import WELL_CONDITIONED, descend, factorise, whiten

SOLVED, TOO_MUCH_WORK, NOT_CONVERGED = 0, 1, 2

_BOUND_MARGIN = 1 + 1e-5
_DUAL_SWEEPS = 3


@kernel
def _describe(G: Floats, e: Floats, centre: Floats, shape: Floats) -> bool:
    """Write the ellipsoid that is the face without x >= 0; False if it is too long to be trusted.

    It is {centre + shape^(1/2) u : |u|² <= critical value}.
    """
    size = len(e)
    anchor = 0
    while e[anchor] == 0.0:
        anchor += 1
    moving = np.empty(size - 1, np.int64)
    for row in range(size - 1):
        moving[row] = row + (row >= anchor)
    factor, roots, unit = np.empty((size, size)), np.empty((size, size)), np.zeros(size)
    trusted = factorise(G, e, anchor, moving, size - 1, 0.0, factor)
    for i in range(size):
        unit[i] = 1.0
        whiten(unit, e, anchor, moving, size - 1, factor, roots[i])
        unit[i] = 0.0
    whiten(G[anchor], e, anchor, moving, size - 1, factor, unit)
    for i in range(size):
        centre[i] = 1.0 if i == anchor else 0.0
        for k in range(size - 1):
            centre[i] -= roots[i, k] * unit[k]
        for j in range(i + 1):
            entry = 0.0
            for k in range(size - 1):
                entry += roots[i, k] * roots[j, k]
            shape[i, j] = shape[j, i] = entry
    return trusted


@kernel
def _cannot_beat(
    best: float, cost: Floats, centre: Floats, shape: Floats, limit: float, work: Floats
) -> bool:
    """Whether some ν >= 0 keeps (cost − ν)'x above `best` on the ellipsoid: coordinate ascent."""
    size = len(cost)
    multiplier, pull = work[0], work[1]
    middle = variance = 0.0
    for i in range(size):
        multiplier[i] = pull[i] = 0.0
        for j in range(size):
            pull[i] += shape[i, j] * cost[j]
        middle += cost[i] * centre[i]
        variance += cost[i] * pull[i]
    for _ in range(_DUAL_SWEEPS):
        for j in range(size):
            if middle > best and (middle - best) ** 2 > limit * variance > 0.0:
                return True
            room = limit * shape[j, j] - centre[j] ** 2
            rest = variance - pull[j] ** 2 / shape[j, j]
            if room > 0.0 and rest > WELL_CONDITIONED * variance:
                change = pull[j] / shape[j, j] - centre[j] * np.sqrt(rest / (shape[j, j] * room))
                change = max(change, -multiplier[j])
                if change != 0.0:
                    multiplier[j] += change
                    middle -= change * centre[j]
                    variance += change * (change * shape[j, j] - 2 * pull[j])
                    for i in range(size):
                        pull[i] -= change * shape[j, i]
    return False


@kernel
def _select(gram: Floats, face: int, G: Floats, e: Floats) -> int:
    """Write the face's part of the Gram matrix and its weights' marks; return the size of A."""
    size, zeros = len(e), 0
    for i in range(size):
        inside = (face >> i) & 1
        e[i] = 1 - inside
        zeros += inside
        for j in range(size):
            G[i, j] = gram[i + size * inside, j + size * ((face >> j) & 1)]
    return zeros


@kernel
def _start(centre: Floats, e: Floats, trusted: bool, x: Floats) -> None:
    total = 0.0
    for j in range(len(x)):
        x[j] = max(centre[j], 0.0) if trusted else e[j]
        total += e[j] * x[j]
    for j in range(len(x)):
        x[j] /= total


@kernel
def minimise_over_faces(
    gram: Floats, critical: Floats, first_face: int, costs: Floats, most_faces: int, points: Floats
) -> int:
    """Improve each row of `points`, a member of the set, to a minimiser of that row of `costs`.

    `gram` is the Gram matrix of the K weights' and then the K multipliers' whitened columns, and
    `critical[d]` the critical value of a face with d zeros. Returns a status.
    """
    goals, size = costs.shape
    G, shape, work = np.empty((size, size)), np.empty((size, size)), np.empty((2, size))
    e, centre, nearest, x = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    cost, zero, best = np.empty(size), np.zeros(size), np.zeros(goals)
    for goal in range(goals):
        for j in range(size):
            best[goal] += costs[goal, j] * points[goal, j]
    queue, seen, done = [first_face], {first_face}, 0
    while done < len(queue):
        face = queue[done]
        done += 1
        limit = critical[_select(gram, face, G, e)]
        trusted = _describe(G, e, centre, shape)
        _start(centre, e, trusted, nearest)
        distance = descend(G, zero, e, zero, -np.inf, nearest)
        if np.isnan(distance):
            return NOT_CONVERGED
        if distance > critical[0]:
            continue

        for j in range(size):
            neighbour = face ^ (1 << j)
            far = centre[j] > np.sqrt(_BOUND_MARGIN * critical[0] * shape[j, j])
            if not (trusted and far) and neighbour != (1 << size) - 1 and neighbour not in seen:
                seen.add(neighbour)
                queue.append(neighbour)
        if len(queue) > most_faces:
            return TOO_MUCH_WORK
        if distance > limit:
            continue

        for goal in range(goals):
            best_vertex = np.inf
            for j in range(size):
                cost[j], x[j] = costs[goal, j] * e[j], nearest[j]
                if e[j] > 0.0:
                    best_vertex = min(best_vertex, cost[j])
            if best_vertex >= best[goal]:
                continue
            if trusted and _cannot_beat(
                best[goal], cost, centre, shape, _BOUND_MARGIN * limit, work
            ):
                continue
            if np.isnan(descend(G, zero, e, cost, limit, x)):
                return NOT_CONVERGED
            value = 0.0
            for j in range(size):
                value += cost[j] * x[j]
            if value < best[goal]:
                best[goal] = value
                for j in range(size):
                    points[goal, j] = e[j] * x[j]
    return SOLVED
