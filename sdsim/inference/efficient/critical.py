"""How far the distance may rise above its least, and how large its least may be."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, chndtrix, fdtrc, fdtri

from sdsim.arrays import Floats
from sdsim.compiled import kernel
from sdsim.fitting.weights import SINGULAR
from sdsim.fitting.weights_solver import descend
from sdsim.inference.efficient.distance import LEAST_VARIANCE, add, dot

_BIAS = 0.5
"""The smoothing bias that is allowed for, in standard errors."""
_DIRECTIONS, _POINTS = 256, 1024


class Fit(NamedTuple):
    """What the small-sample corrections need. They are exact for a linear, normal model."""

    least: float
    """The least distance."""
    spare: int
    """The conditions, less the directions in which the positive weights can move them."""
    freedom: float
    """Of the estimated covariance."""

    def p_value(self) -> float:
        """Hotelling's, on the face of the estimate."""
        left = self.freedom - self.spare + 1
        if self.spare <= 0:
            return np.nan
        return float(fdtrc(self.spare, left, self.least * left / (self.spare * self.freedom)))

    def limit(self, quantile: float, restrictions: int) -> float:
        """Rao's counterpart of the least distance plus a quantile for a known covariance."""
        left = self.freedom - self.spare - restrictions + 1
        ratio = fdtri(restrictions, left, 1 - chdtrc(restrictions, quantile))
        return float(self.least + (self.freedom + self.least) * restrictions * ratio / left)


def quantile_with_bias(restrictions: int, alpha: float) -> float:
    return float(chndtrix(1 - alpha, restrictions, _BIAS**2))


def quantile_on_face(free: Floats, bound: Floats, quantity: Floats, alpha: float) -> float:
    """The statistic's quantile if the true weights are on a face, or that with bias if greater.

    The arguments are whitened moves, in rows: of the weights within the face, of those that leave
    it, which have one sign, and of the quantity.
    """
    least = quantile_with_bias(1, alpha)
    if not len(bound):
        return least
    moves, within = np.vstack([bound[np.argsort(bound @ quantity)], quantity]), span(free)
    # Coordinates in which the quantity's own direction is the first axis.
    across = (moves - moves @ within.T @ within)[::-1].T
    moves = np.asarray(np.linalg.qr(across, mode="r")).T[:0:-1]
    directions = _normals(_DIRECTIONS, moves.shape[1])
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    statistics, plain = (
        _statistics_on_face(np.ascontiguousarray(moves), directions),
        directions[:, 0] ** 2,
    )

    def excess(quantile: float) -> float:
        """A direction's length is χ², and is integrated out. χ²₁ serves as a control variate."""
        tails = chdtrc(moves.shape[1], quantile / np.maximum([statistics, plain], SINGULAR))
        return float(chdtrc(1, quantile) + tails[0].mean() - tails[1].mean() - alpha)

    most = float(chdtri(moves.shape[1], alpha))
    if most <= least or excess(least) <= 0:
        return least
    while most - least > 1e-3:
        middle = (least + most) / 2
        least, most = (middle, most) if excess(middle) > 0 else (least, middle)
    return most


def quantile_among(residuals: Floats, noise: Floats, alpha: float) -> float:
    """The statistic's quantile if the first of a few points is true, and the rest are its rivals.

    It draws the first's rows afresh, and keeps the part of the others' that is independent of them.
    So it needs no slopes, which are mere noise when the sources are alike.
    """
    rows = residuals.shape[1]
    whitener = np.linalg.inv(np.linalg.cholesky(noise @ noise.mT + LEAST_VARIANCE * np.eye(rows)))
    seen = whitener @ residuals[..., None]
    links = whitener @ (noise @ noise[0].T) @ whitener[0].T
    kept = (seen - links @ seen[0])[..., 0].copy()
    statistics = _statistics_among(kept, links, _normals(_POINTS, rows).T.copy())
    return float(np.sort(statistics)[int((1 - alpha) * _POINTS)])


def span(moves: Floats) -> Floats:
    """An orthonormal basis, in rows, of the rows' span. They are in standard errors."""
    _, stretches, axes = np.linalg.svd(moves, full_matrices=False)
    return axes[stretches**2 > SINGULAR * stretches.max(initial=1.0) ** 2]


@cache
def _normals(count: int, size: int) -> Floats:
    """Fixed, like the nodes of a quadrature, and in opposite pairs."""
    normals = np.random.default_rng(size).standard_normal((count // 2, size))
    return np.vstack([normals, -normals])


@kernel
def _statistics_on_face(moves: Floats, points: Floats) -> Floats:
    """Each point's squared distance from the moves' cone, less that if the first axis is free."""
    count = len(moves) + 1
    G, none, is_point = np.empty((count, count)), np.zeros(count), np.zeros(count)
    is_point[0], statistics = 1.0, np.zeros(len(points))
    for first in range(2):
        for i in range(1, count):
            for j in range(1, count):
                G[i, j] = dot(moves[i - 1, first:], moves[j - 1, first:])
        for p in range(len(points)):
            G[0, 0] = dot(points[p, first:], points[p, first:])
            for i in range(1, count):
                G[0, i] = G[i, 0] = -dot(points[p, first:], moves[i - 1, first:])
            distance = descend(G, none, is_point, none, -np.inf, is_point.copy())
            statistics[p] += -distance if first else distance
    return statistics


@kernel
def _statistics_among(kept: Floats, links: Floats, normals: Floats) -> Floats:
    """For each column z of `normals`, when the points' whitened rows are kept + links @ z."""
    rows, count = normals.shape
    row, distance = np.empty(count), np.empty(count)
    least, least_with_quantity = np.full(count, np.inf), np.full(count, np.inf)
    for p in range(len(kept)):
        distance[:] = 0.0
        for i in range(rows):
            row[:] = kept[p, i]
            for j in range(rows):
                add(row, links[p, i, j], normals[j])
            if i < rows - 1:
                for z in range(count):
                    distance[z] += row[z] ** 2
        for z in range(count):
            least[z] = min(least[z], distance[z])
            least_with_quantity[z] = min(least_with_quantity[z], distance[z] + row[z] ** 2)
    add(least_with_quantity, -1.0, least)
    return least_with_quantity
