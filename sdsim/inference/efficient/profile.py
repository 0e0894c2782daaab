"""The least distance, and the ends of the sets in which the distance stays near it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from itertools import combinations

import numpy as np
from scipy.special import chdtri

from sdsim.activity import activity
from sdsim.arrays import Floats
from sdsim.errors import EstimationError
from sdsim.inference.efficient.conditions import Scaled
from sdsim.inference.efficient.critical import (
    Fit,
    alpha_with_bias,
    quantile_among,
    quantile_on_face,
    span,
)
from sdsim.inference.efficient.distance import linearise, rows_at_each
from sdsim.inference.efficient.search import search_from_each
from sdsim.inference.intervals import Interval
from sdsim.inference.statistic import on_simplex

_SAME_POINT = 1e-3
_MOST_VERTICES = 6
# A point's rivals lie on the way to the estimate, the vertices and the midpoints of a few.
_PAIRED = 5
_STRIDES = (0.125, 0.25, 0.5, 0.75, 1.0)


class Profile:
    """Weights are flat here: each level's in turn. The distance is not convex in them."""

    def __init__(self, scaled: Scaled, minima: Sequence[Floats] | None = None) -> None:
        """`minima` are those of another quantity's profile, since all share the conditions."""
        self.conditions, self._origin, self._unit = scaled
        self.levels, rows, self.sources = self.conditions.values.shape
        self._rows = self.levels * (rows - 1) + 1
        self._vertices = np.tile(np.eye(self.sources), self.levels)
        self._slope = self.conditions.values[:, -1].ravel()
        self.minima = list(self._local_minima() if minima is None else minima)
        self.weights = self.minima[0]

    def distance(self, weights: Floats) -> float:
        """Q(w)."""
        residual = self._linearised(np.append(weights, 0.0))[0][:-1]
        return float(residual @ residual)

    def at(self, weights: Floats) -> Interval:
        """The quantity, less the noise that the conditions reveal, and its standard error."""
        residual, _, se = self._linearised(np.append(weights, 0.0))
        return Interval(float(self._origin + self._unit * se * residual[-1]), self._unit * se)

    @cached_property
    def free_directions(self) -> int:
        """In how many ways the estimate's positive weights can move the conditions."""
        point = np.append(self.weights, (self.at(self.weights).theta - self._origin) / self._unit)
        return len(span(self._moves(point)[0][:, :-1]))

    @activity("Searching for the interval's endpoints")
    def interval(self, fit: Fit, alpha: float) -> Interval:
        alpha = alpha_with_bias(1, alpha)
        lower, upper = (
            self.end(sign, fit.limit(self.quantile(sign, fit, alpha), 1)) for sign in (1.0, -1.0)
        )
        return self.at(self.weights)._replace(lower=lower, upper=upper)

    def end(self, sign: float, limit: float) -> float:
        """The quantity's least value within the limit or, for a sign of -1, its greatest."""
        return float(self._origin + self._unit * self._farthest(sign, limit)[-1])

    def quantile(self, sign: float, fit: Fit, alpha: float) -> float:
        """For that end, at its least favourable point: the farthest that is at all plausible."""
        point = self._farthest(sign, fit.least + chdtri(self._rows, alpha))
        on_face = quantile_on_face(*self._moves(point), alpha)
        goals = np.vstack([self.weights, self._corners(-sign * self._slope, self.sources, _PAIRED)])
        points = np.tile(point, (1 + len(_STRIDES) * len(goals), 1))
        points[1:, :-1] += np.concatenate(np.multiply.outer(_STRIDES, goals - point[:-1]))
        return max(on_face, quantile_among(*self._rows_at_each(points), alpha))

    def weight_limits(self, limit: float) -> Floats:
        """(2, S, K): each weight's least and greatest value where Q is within the limit."""
        each = np.eye(len(self.weights))
        negated, least = np.split(self.lowest(np.vstack([-each, each]), limit), 2)
        return np.reshape([least, 0.0 - negated], (2, self.levels, self.sources))

    def lowest(self, costs: Floats, limit: float) -> Floats:
        """For each row of `costs`, the least cost'w where Q is within the limit."""
        members = [w for w in (*self.minima, *self._vertices) if self.distance(w) <= limit]
        with activity("Searching for the weights' limits", len(costs)) as searching:
            for cost in searching.over(costs):
                best = members[np.argmin(members @ cost)]
                if cost @ best > cost.reshape(self.levels, -1).min(axis=1).sum():
                    starts = [best, *self._starts(cost, _MOST_VERTICES**2 // len(cost))]
                    members += list(self._searched(starts, np.append(cost, 0.0), limit)[:, :-1])
        return (members @ costs.T).min(axis=0)

    def _farthest(self, sign: float, limit: float) -> Floats:
        cost = np.append(np.zeros(len(self.weights)), sign)
        starts = self._starts(sign * self._slope, _MOST_VERTICES)
        found = list(self._searched(starts, cost, limit))
        # A search may leave a start for a nearer end than the start's own.
        for w in starts:
            residual, _, se = self._linearised(np.append(w, 0.0))
            if (room := limit - residual[:-1] @ residual[:-1]) >= 0:
                found.append(np.append(w, se * (residual[-1] - sign * np.sqrt(room))))
        return min(found, key=lambda point: sign * point[-1])

    def _local_minima(self) -> Iterator[Floats]:
        """Distinct ones, the least first."""
        centre, none = self._vertices.mean(axis=0), np.zeros(self.levels * self.sources + 1)
        starts = [centre, *sorted(self._vertices, key=self.distance)[:_MOST_VERTICES]]
        found = sorted((x[:-1] for x in self._searched(starts, none, -np.inf)), key=self.distance)
        if not found:
            raise EstimationError(
                "The efficient weights could not be computed. Rescale the outcome, or use the "
                "estimator `synthetic`."
            )
        for i, w in enumerate(found):
            if all(np.abs(w - other).max() > _SAME_POINT for other in found[:i]):
                yield w

    def _starts(self, slope: Floats, vertices: int) -> list[Floats]:
        return [*self.minima, *self._corners(slope, vertices, vertices // 2)]

    def _corners(self, slope: Floats, vertices: int, paired: int) -> Floats:
        """So many of the vertices at which the slope is least, and midpoints of the first few."""
        order = np.argsort(slope.reshape(self.levels, self.sources), axis=1, kind="stable")
        best_first = np.eye(self.sources)[order.T].reshape(self.sources, -1)
        return _mixes(self.sources, vertices, paired) @ best_first

    def _searched(self, starts: Sequence[Floats], cost: Floats, limit: float) -> Floats:
        points = np.empty((len(starts), len(cost)))
        return points[: search_from_each(self.conditions, np.array(starts), cost, limit, points)]

    def _rows_at_each(self, points: Floats) -> tuple[Floats, Floats]:
        residuals = np.empty((len(points), self._rows))
        noise = np.zeros((*residuals.shape, self.conditions.noise.shape[-1]))
        rows_at_each(self.conditions, points, residuals, noise)
        return residuals, noise

    def _linearised(self, point: Floats) -> tuple[Floats, Floats, float]:
        residual, slopes = np.empty(self._rows), np.empty((len(point), self._rows))
        return residual, slopes, linearise(self.conditions, point, residual, slopes)

    def _moves(self, point: Floats) -> tuple[Floats, Floats, Floats]:
        """The slopes towards the sources with weight, towards the others, and of the quantity."""
        slopes, positive = self._linearised(point)[1], point[:-1] > 0
        return slopes[:-1][positive], slopes[:-1][~positive], slopes[-1]


@cache
def _mixes(sources: int, vertices: int, paired: int) -> Floats:
    each = np.eye(sources)
    midpoints = ((one + other) / 2 for one, other in combinations(each[:paired], 2))
    return np.reshape([*each[:vertices], *midpoints], (-1, sources))


@dataclass(frozen=True)
class LevelSet:
    """One level's view of the joint weight set, in which Q is within the limit."""

    profile: Profile
    level: int
    limit: float

    def contains(self, w: Floats) -> bool:
        """With the other levels at their estimates."""
        weights = self.profile.weights.reshape(self.profile.levels, -1).copy()
        weights[self.level] = w
        return on_simplex(w) and self.profile.distance(weights.ravel()) <= self.limit

    def minima(self, costs: Floats) -> Floats:
        """With the other levels free."""
        only_here = np.eye(self.profile.levels)[self.level]
        return self.profile.lowest(np.kron(only_here, costs), self.limit)
