"""The weight set in which each w is judged by its own covariance V(w).

It is neither convex nor a union of cones, so its extremes are searched for: every point that the
search returns is a member, and a better one may exist.
"""

from collections.abc import Callable

import numpy as np

from sdsim.activity import activity
from sdsim.arrays import Bools, Floats, Ints
from sdsim.compiled import kernel
from sdsim.fitting.moments import Moments
from sdsim.fitting.weights import simplex_weights
from sdsim.inference.draws import condition_covariance, covariance
from sdsim.inference.sets import SimplexSet, random_grid
from sdsim.inference.statistic import critical_values, on_simplex, project, sum_zero_basis

Objectives = Callable[[Floats], Floats]
"""Points (goals or 1, P, K) to the value (goals, P) of each goal at its own points."""

_RIDGE = 1e-9
_LEAST_VARIANCE = 1e-30
_BARELY_POSITIVE = 1e-12
_SCATTERED_POINTS = 600
_MOST_SOURCES_FOR_EXACT_STARTS = 12
_STARTS, _PROPOSALS, _ROUNDS_PER_SOURCE = 2, 24, 6
_FIRST_STEP, _LAST_STEP = 0.2, 0.002


class RobustSet:
    """Given a grid, the search looks at its points and no others."""

    def __init__(
        self, moments: Moments, level: float, rng: np.random.Generator, grid: Floats | None = None
    ) -> None:
        self._moments, self._level, self._rng, self._grid = moments, level, rng, grid
        self._estimate = simplex_weights(moments.H[0], moments.h[0])
        sources = len(self._estimate)
        self._basis = np.ascontiguousarray(sum_zero_basis(sources).T)
        self._critical = critical_values(sources, level)
        # B₂'φ is linear in w, so its covariance is a quadratic form in w.
        columns = (moments.H - moments.h[:, None, :]) @ self._basis.T
        self._columns = columns[0]
        blocks = covariance(columns.reshape(len(columns), -1)).reshape(2 * self._columns.shape)
        self._covariances = np.ascontiguousarray(blocks.transpose(0, 2, 1, 3))
        # A direction in which duplicates leave neither signal nor noise then adds nothing to T.
        scale = np.vdot(self._basis @ condition_covariance(moments, self._estimate), self._basis)
        self._ridge = float(_RIDGE * scale + _LEAST_VARIANCE * np.sum(moments.H[0] ** 2))

    def contains(self, w: Floats) -> bool:
        return on_simplex(w) and bool(self._accepts(w[None])[0])

    def minima(self, costs: Floats) -> Floats:
        return self.search(lambda points: (points @ costs[:, :, None])[..., 0], costs)[0]

    def search(self, objectives: Objectives, slopes: Floats) -> tuple[Floats, Floats]:
        """Each goal's least value found, and where. `slopes` are the goals' rough gradients."""
        pool = self._scatter(slopes) if self._grid is None else self._grid
        pool = pool[self._accepts(pool)]
        if self._grid is None:
            pool = np.vstack([self._estimate, pool])
        elif not len(pool):
            return np.full(len(slopes), np.inf), np.tile(self._estimate, (len(slopes), 1))
        values = objectives(pool[None])
        chosen = _best_on_different_faces(pool, values)
        points, values = pool[chosen], np.take_along_axis(values, chosen, axis=1)
        if self._grid is None:
            self._refine(objectives, points, values, np.ptp(pool, axis=0).max())
        goals, best = np.arange(len(slopes)), values.argmin(axis=1)
        return values[goals, best], points[goals, best]

    def _accepts(self, points: Floats) -> Bools:
        return _accepts(
            points, self._columns, self._covariances, self._ridge, self._basis, self._critical
        )

    def _scatter(self, slopes: Floats) -> Floats:
        """Vertices, points of the interior and of random faces, and ends under V(ŵ)."""
        sources = len(self._estimate)
        interior = random_grid(sources, _SCATTERED_POINTS, self._rng)
        cutoffs = self._rng.random((_SCATTERED_POINTS, 1)) * interior.max(axis=1, keepdims=True)
        on_faces = np.where(interior >= cutoffs, interior, 0.0)
        boundary = [np.eye(sources), on_faces / on_faces.sum(axis=1, keepdims=True)]
        if sources <= _MOST_SOURCES_FOR_EXACT_STARTS:
            fixed = condition_covariance(self._moments, self._estimate)
            fixed += (self._ridge + _LEAST_VARIANCE) * np.eye(sources)
            H, h = self._moments.H[0], self._moments.h[0]
            for scale in (0.3, 0.7, 1.0, 1.5):
                boundary.append(SimplexSet(H, h, scale * fixed, self._level).minimisers(slopes))
        edge = np.vstack(boundary)
        # A weight just above zero keeps the degree of freedom that a zero can lose.
        return np.vstack([interior, edge, np.maximum(edge, _BARELY_POSITIVE)])

    def _refine(self, objectives: Objectives, points: Floats, values: Floats, width: float) -> None:
        """Improve the points (goals, starts, K) and their values by random steps that shrink."""
        goals, starts, sources = points.shape
        rounds = _ROUNDS_PER_SOURCE * sources
        index = np.indices((goals, starts))
        with activity("Searching for the robust interval's endpoints", rounds) as searching:
            for step in searching.over(width * np.geomspace(_FIRST_STEP, _LAST_STEP, rounds)):
                tried = self._propose(points[:, :, None, :], step)
                found = objectives(tried.reshape(goals, -1, sources)).reshape(goals, starts, -1)
                better = found < values[..., None]
                better[better] = self._accepts(tried[better])
                best = (*index, np.where(better, found, np.inf).argmin(axis=2))
                moved = better[best]
                points[moved], values[moved] = tried[best][moved], found[best][moved]

    def _propose(self, points: Floats, step: float) -> Floats:
        """Steps that mostly keep to a point's face, and stop on or just off a face they meet."""
        shape = (_PROPOSALS, points.shape[-1])
        moving = (points > 2 * _BARELY_POSITIVE) | (self._rng.random(shape) < 0.2)
        noise = self._rng.standard_normal(shape) * moving
        noise -= moving * noise.sum(axis=-1, keepdims=True) / moving.sum(axis=-1, keepdims=True)
        noise *= step * self._rng.lognormal(size=(_PROPOSALS, 1))
        floor = _BARELY_POSITIVE * (self._rng.random(shape) < 0.5)
        tried = np.where(moving, np.maximum(points + noise, floor), points)
        return tried / tried.sum(axis=-1, keepdims=True)


def _best_on_different_faces(pool: Floats, values: Floats) -> Ints:
    """(goals, starts): the rows of the pool from which each goal is refined."""
    left, zeros, chosen = values.copy(), pool == 0, []
    for _ in range(_STARTS):
        chosen.append(left.argmin(axis=1))
        left[(zeros[chosen[-1], None] == zeros).all(axis=2)] = np.inf
    return np.stack(chosen, axis=1)


@kernel
def _accepts(
    points: Floats,
    columns: Floats,
    covariances: Floats,
    ridge: float,
    basis: Floats,
    critical: Floats,
) -> Bools:
    sources, rows = columns.shape
    accepted = np.empty(len(points), np.bool_)
    factor, whitener, residual = np.empty((rows, rows)), np.empty((rows, sources)), np.empty(rows)
    for point in range(len(points)):
        w = points[point]
        for i in range(rows):
            residual[i] = 0.0
            for j in range(i + 1):
                factor[i, j] = ridge if i == j else 0.0
            for k in range(sources):
                residual[i] += w[k] * columns[k, i]
                whitener[i, k] = basis[i, k]
                for other in range(sources):
                    if w[k] * w[other] > 0.0:
                        for j in range(i + 1):
                            factor[i, j] += w[k] * w[other] * covariances[k, other, i, j]
            # One more row of the Cholesky factor of B₂'V(w)B₂, and of the solves by it.
            for j in range(i):
                for k in range(j):
                    factor[i, j] -= factor[i, k] * factor[j, k]
                factor[i, j] /= factor[j, j]
                factor[i, i] -= factor[i, j] ** 2
                residual[i] -= factor[i, j] * residual[j]
                for k in range(sources):
                    whitener[i, k] -= factor[i, j] * whitener[j, k]
            factor[i, i] = np.sqrt(max(factor[i, i], ridge, _LEAST_VARIANCE))
            residual[i] /= factor[i, i]
            for k in range(sources):
                whitener[i, k] /= factor[i, i]
        value, binding = project(residual, whitener, w)
        accepted[point] = value <= critical[binding]
    return accepted
