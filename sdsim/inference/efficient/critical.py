"""How far the distance may rise above its least, and how large its least may be."""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, chdtri, chndtrix, fdtrc, fdtri, ndtr

from sdsim.arrays import Floats
from sdsim.compiled import kernel, leaf_kernel, summing_kernel
from sdsim.fitting.weights import SINGULAR
from sdsim.fitting.weights_solver import descend
from sdsim.inference.efficient.distance import add, dot, factorise_noise, solve_lower

_BIAS = 0.5
"""In standard errors: an allowance for what no draw can show, such as the bias that comes from
estimating the covariance of a skewed outcome."""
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

    def p_value_of_zero(self, estimate: float, end: float, alpha: float) -> float:
        """From an interval's end on the side of zero, which spares a search at every other α.

        The distance is taken to rise as a parabola from the estimate, through that end.
        """
        if end == estimate:
            return float(estimate == 0)
        left = self.freedom - self.spare
        ratio_at_end = fdtri(1, left, 1 - alpha_with_bias(1, alpha))
        tail = fdtrc(1, left, ratio_at_end * (estimate / (estimate - end)) ** 2)
        score = np.sqrt(chdtri(1, tail))
        return float(ndtr(_BIAS - score) + ndtr(-_BIAS - score))


def alpha_with_bias(restrictions: int, alpha: float) -> float:
    """The smaller α at which a χ² test keeps the size `alpha` when its estimate has that bias."""
    return float(chdtrc(restrictions, chndtrix(1 - alpha, restrictions, _BIAS**2)))


def quantile_on_face(free: Floats, bound: Floats, quantity: Floats, alpha: float) -> float:
    """The statistic's quantile if the true weights are on a face, or inside if that is greater.

    The arguments are whitened moves, in rows: of the weights within the face, of those that leave
    it, which have one sign, and of the quantity.
    """
    least = float(chdtri(1, alpha))
    if not len(bound):
        return least
    moves, within = np.vstack([bound[np.argsort(bound @ quantity)], quantity]), span(free)
    # Coordinates in which the quantity's own direction is the first axis.
    across = (moves - moves @ within.T @ within)[::-1].T
    moves = np.asarray(np.linalg.qr(across, mode="r")).T[:0:-1]
    directions = _normals(_DIRECTIONS, moves.shape[1])
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    statistics = _statistics_on_face(moves.copy(), np.vstack([directions, -directions]))
    statistics = np.maximum(np.concatenate([statistics, directions[:, 0] ** 2]), SINGULAR)
    shares = np.repeat([1.0, -2.0], [_DIRECTIONS, len(directions)]) / _DIRECTIONS

    def excess(quantile: float) -> float:
        """A direction's length is χ², and is integrated out. χ²₁ serves as a control variate."""
        tails = chdtrc(moves.shape[1], quantile / statistics)
        return float(chdtrc(1, quantile) + tails @ shares - alpha)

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
    count, rows = residuals.shape
    kept, links = residuals.copy(), np.empty((count, rows, rows))
    _link(noise, kept, links, np.empty((2, rows, rows)))
    least = np.full((4, _POINTS // 2), np.inf)
    _least_among(kept, links, _normals(_POINTS, rows).T.copy(), least, np.empty((3, _POINTS // 2)))
    statistics = (least[2:] - least[:2]).ravel()
    return float(np.sort(statistics)[int((1 - alpha) * _POINTS)])


def span(moves: Floats) -> Floats:
    """An orthonormal basis, in rows, of the rows' span. They are in standard errors."""
    _, stretches, axes = np.linalg.svd(moves, full_matrices=False)
    return axes[stretches**2 > SINGULAR * stretches.max(initial=1.0) ** 2]


@cache
def _normals(count: int, size: int) -> Floats:
    """Fixed, like the nodes of a quadrature. Half of them: the rest are their opposites."""
    return np.random.default_rng(size).standard_normal((count // 2, size))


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


@leaf_kernel
def _link(noise: Floats, kept: Floats, links: Floats, factors: Floats) -> None:
    """Whiten each point's rows, and split them into kept + links @ the first point's rows."""
    rows, first, own = kept.shape[1], factors[0], factors[1]
    factorise_noise(noise[0], first)
    solve_lower(first, kept[0])
    for p in range(len(kept) - 1, -1, -1):
        factorise_noise(noise[p], own)
        if p > 0:
            solve_lower(own, kept[p])
        for i in range(rows):
            link = links[p, i]
            for j in range(rows):
                link[j] = dot(noise[p, i], noise[0, j])
            solve_lower(first, link)
            for j in range(i):
                add(link, -own[i, j], links[p, j])
            for j in range(rows):
                link[j] /= own[i, i]
        for i in range(rows):
            own[0, i] = dot(links[p, i], kept[0])
        add(kept[p], -1.0, own[0])


@summing_kernel
def _least_among(kept: Floats, links: Floats, normals: Floats, least: Floats, work: Floats) -> None:
    """Lower `least` to the least distance at each column z of `normals` and at −z.

    Its last two rows are the same with the quantity's error.
    """
    (rows, count), row, along, against = normals.shape, work[0], work[1], work[2]
    for p in range(len(kept)):
        for z in range(count):
            along[z] = against[z] = row[z] = 0.0
        for i in range(rows):
            # Four terms a pass, since the stores would cost more than the sums.
            for j in range(0, rows - 3, 4):
                a, b, c = links[p, i, j], links[p, i, j + 1], links[p, i, j + 2]
                d = links[p, i, j + 3]
                for z in range(count):
                    row[z] += (
                        a * normals[j, z]
                        + b * normals[j + 1, z]
                        + c * normals[j + 2, z]
                        + d * normals[j + 3, z]
                    )
            for j in range(rows - rows % 4, rows):
                a = links[p, i, j]
                for z in range(count):
                    row[z] += a * normals[j, z]
            middle = kept[p, i]
            for z in range(count):
                along[z] += (middle + row[z]) ** 2
                against[z] += (middle - row[z]) ** 2
                row[z] = 0.0
            if i >= rows - 2:
                _lower(least[2 * (i - rows + 2)], along)
                _lower(least[2 * (i - rows + 2) + 1], against)


@leaf_kernel
def _lower(least: Floats, values: Floats) -> None:
    for z in range(len(least)):
        least[z] = values[z] if values[z] < least[z] else least[z]
